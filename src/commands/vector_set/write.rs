//! The commands that change a vector set. As in Redis, none sends a keyspace notification.

use super::{BAD_VECTOR, check_inputs, parse_breadth, parse_vector, positive, wrong_dimension};
use crate::commands::prelude::*;
use crate::keyspace::{Keys, Write};
use crate::types::custom::Custom;
use crate::types::vector_set::{
    DEFAULT_DEGREE, DEGREES, Encoding, MAX_MEMBERS, MAX_WEIGHTS, Projection, Quantization, Slot, VectorSet,
};

const DEFAULT_BREADTH: usize = 200;

/// What a `VADD` asks for.
struct Addition<'a> {
    reduced_dimension: Option<usize>,
    values: Vec<f32>,
    name: &'a [u8],
    attributes: Option<&'a [u8]>,
    quantization: Quantization,
    degree: usize,
    breadth: usize,
    /// Where the request says `CAS`, which has Redis look for neighbours on another thread.
    cas_indices: Vec<usize>,
}

impl<'a> Addition<'a> {
    fn parse(mut args: Args<'a>) -> Result<Addition<'a>, Error> {
        let reduced_dimension = args.keyword("REDUCE").then(|| positive(&mut args).ok_or(BAD_VECTOR)).transpose()?;
        let values = parse_vector(&mut args).filter(|values| reduced_dimension <= Some(values.len()));
        let mut addition = Addition {
            reduced_dimension,
            values: values.ok_or(BAD_VECTOR)?,
            name: args.next().ok_or_else(|| Error::arity_as_spelled("VADD"))?,
            attributes: None,
            quantization: Quantization::Bytes,
            degree: DEFAULT_DEGREE,
            breadth: DEFAULT_BREADTH,
            cas_indices: Vec::new(),
        };
        while let Some(option) = args.option() {
            match option.as_str() {
                "CAS" => addition.cas_indices.push(args.index() - 1),
                "NOQUANT" => addition.quantization = Quantization::Floats,
                "Q8" => addition.quantization = Quantization::Bytes,
                "BIN" => addition.quantization = Quantization::Bits,
                "SETATTR" if !args.is_done() => addition.attributes = args.next(),
                "EF" if !args.is_done() => addition.breadth = parse_breadth(&mut args)?,
                "M" if !args.is_done() => {
                    let degree = positive(&mut args).filter(|degree| DEGREES.contains(degree));
                    addition.degree = degree.ok_or(Error::new("ERR invalid M"))?;
                }
                _ => return Err(Error::new("ERR invalid option after element")),
            }
        }
        Ok(addition)
    }

    fn new_set(&self) -> Result<VectorSet, Error> {
        let too_big = || Error::from(format!("ERR the projection would have more than {MAX_WEIGHTS} weights"));
        let project = |outputs| Projection::new(self.values.len(), outputs).ok_or_else(too_big);
        let dimension = self.reduced_dimension.unwrap_or(self.values.len());
        let encoding = Encoding { dimension, quantization: self.quantization };
        Ok(VectorSet::new(encoding, self.degree, self.reduced_dimension.map(project).transpose()?))
    }

    /// Every `VADD` must repeat the options that its set was made with.
    fn check_against(&self, set: &VectorSet) -> Outcome {
        let Encoding { dimension, quantization } = set.encoding();
        if quantization != self.quantization {
            return Err(Error::new("ERR asked quantization mismatch with existing vector set"));
        }
        if set.degree() != self.degree {
            return Err(Error::new("ERR asked M value mismatch with existing vector set"));
        }
        if set.members().count() == MAX_MEMBERS {
            return Err(Error::new("ERR the vector set is full"));
        }
        match (set.projection(), self.reduced_dimension) {
            (Some(projection), Some(reduced)) if reduced == dimension => check_inputs(projection, self.values.len()),
            (None, None) if self.values.len() == dimension => Ok(()),
            (None, Some(_)) if self.values.len() == dimension => {
                Err(Error::new("ERR cannot add projection to existing set without projection"))
            }
            _ => Err(wrong_dimension(self.values.len(), dimension)),
        }
    }
}

command! {
    /// Adds an element to a vector set or replaces its vector, and says whether it is new.
    "VADD key [REDUCE dimension] <FP32 vector | VALUES count value [value ...]> element [CAS] [NOQUANT | Q8 | BIN] [EF effort] [SETATTR attributes] [M links]",
    group = VectorSet, arity = -5, flags = [Write, DenyOom], keys = [key_at(1, UPDATE.reading())], run = vadd
}

fn vadd(call: &mut Call) -> Outcome {
    let key: Key = call.args.parse()?;
    let addition = Addition::parse(call.args)?;
    let mut set = call.keys.write_or_create::<VectorSet>(key)?;
    if set.is_new() {
        set.set(addition.new_set()?);
    } else {
        addition.check_against(set.value())?;
    }
    let Addition { values, name, attributes, breadth, cas_indices, .. } = addition;
    let values = set.value().projection().map(|projection| projection.apply(&values)).unwrap_or(values);
    let is_new = set.value_mut().insert(name, &values, attributes, breadth);
    set.changed(Event::NONE);
    // Redis crashes on a `CAS` in an AOF.
    if !cas_indices.is_empty() {
        let kept = call.args.from(0).enumerate().filter(|(index, _)| cas_indices.binary_search(index).is_err());
        call.log.instead(|words| words.all(kept.map(|(_, word)| word)));
    }
    call.reply.boolean(is_new);
    Ok(())
}

type OpenSet<'a> = Custom<VectorSet, Write<'a>>;

/// The set at a key and the slot of one of its elements, if there are both.
fn open_element<'a>(keys: &'a mut Keys, key: Key<'a>, name: &[u8]) -> Result<Option<(OpenSet<'a>, Slot)>, Error> {
    let Some(set) = keys.write::<VectorSet>(key)? else { return Ok(None) };
    Ok(set.value().members().find(name).map(|slot| (set, slot)))
}

command! {
    /// Removes an element from a vector set, and says whether it was there.
    "VREM key element", group = VectorSet, arity = 3, flags = [Write], keys = [key_at(1, UPDATE.reading())], run = vrem
}

fn vrem(call: &mut Call) -> Outcome {
    let (key, name): (Key, &[u8]) = call.args.parse()?;
    let found = open_element(call.keys, key, name)?;
    call.reply.boolean(found.is_some());
    let Some((mut set, slot)) = found else { return Ok(()) };
    if set.value().members().count() > 1 {
        set.value_mut().remove(slot);
        set.changed(Event::NONE);
    } else {
        set.into_place().delete(Event::NONE);
    }
    Ok(())
}

command! {
    /// Sets the JSON attributes of an element of a vector set, or removes them if they are empty.
    "VSETATTR key element attributes", group = VectorSet, arity = 4, flags = [Write, Fast],
    keys = [key_at(1, UPDATE.reading())], run = vsetattr
}

fn vsetattr(call: &mut Call) -> Outcome {
    let (key, name, attributes): (Key, &[u8], &[u8]) = call.args.parse()?;
    let found = open_element(call.keys, key, name)?;
    call.reply.boolean(found.is_some());
    if let Some((mut set, slot)) = found {
        set.value_mut().set_attributes(slot, attributes);
        set.changed(Event::NONE);
    }
    Ok(())
}
