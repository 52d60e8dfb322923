//! `VSIM`.

use super::{BAD_VECTOR, check_inputs, parse_breadth, parse_vector, positive, similarity, wrong_dimension};
use crate::commands::prelude::*;
use crate::types::vector_set::filter::{self, Filter, Refusal};
use crate::types::vector_set::{Members, Near, Projection, Scope, VectorSet};

const DEFAULT_COUNT: usize = 10;
const DEFAULT_BREADTH: usize = 100;
/// The default of `FILTER-EF` is this many times `COUNT`.
const VISITS_PER_RESULT: usize = 100;

struct Options<'a> {
    scope: Scope,
    filter: Option<Filter<'a>>,
    /// The most by which a result's similarity may fall short of one.
    epsilon: f32,
    with_scores: bool,
    with_attributes: bool,
}

impl<'a> Options<'a> {
    fn parse(mut args: Args<'a>) -> Result<Options<'a>, Error> {
        let scope = Scope { breadth: DEFAULT_BREADTH, ..Scope::of(DEFAULT_COUNT) };
        let mut options = Options { scope, filter: None, epsilon: 2.0, with_scores: false, with_attributes: false };
        let mut max_visits = None;
        while let Some(option) = args.option() {
            match option.as_str() {
                "WITHSCORES" => options.with_scores = true,
                "WITHATTRIBS" => options.with_attributes = true,
                "TRUTH" => options.scope.is_exact = true,
                // It keeps Redis from starting a thread for the search.
                "NOTHREAD" => {}
                "COUNT" if !args.is_done() => {
                    options.scope.count = positive(&mut args).ok_or(Error::new("ERR invalid COUNT"))?;
                }
                "EPSILON" if !args.is_done() => {
                    let epsilon = args.parse::<f64>().ok().filter(|&epsilon| epsilon > 0.0);
                    options.epsilon = epsilon.ok_or(Error::new("ERR invalid EPSILON"))? as f32;
                }
                "EF" if !args.is_done() => options.scope.breadth = parse_breadth(&mut args)?,
                "FILTER-EF" if !args.is_done() => {
                    max_visits = Some(positive(&mut args).ok_or(Error::new("ERR invalid FILTER-EF"))?);
                }
                "FILTER" if !args.is_done() => options.filter = Some(parse_filter(args.parse()?)?),
                _ => return Err(Error::new("ERR syntax error in VSIM command")),
            }
        }
        let scope = &mut options.scope;
        scope.breadth = scope.breadth.max(scope.count);
        if options.filter.is_some() {
            scope.max_visits = max_visits.unwrap_or(scope.count.saturating_mul(VISITS_PER_RESULT));
        }
        Ok(options)
    }

    /// What it takes to write the reply.
    fn reply_effort(&self, members: &Members) -> Effort {
        let count = self.scope.count.min(members.count());
        let attribute_bytes = if self.with_attributes { members.mean_attribute_bytes() } else { 0 };
        Effort::of(count, count.saturating_mul(members.mean_name_bytes() + attribute_bytes)).with_searching()
    }

    /// RESP3 maps each name to what was asked for, which is a pair if both were. RESP2 lays it all flat.
    fn reply(&self, reply: &mut Replies, members: &Members, found: &[Near]) {
        let extras = usize::from(self.with_scores) + usize::from(self.with_attributes);
        if reply.is_resp3() && extras > 0 {
            reply.map(found.len());
        } else {
            reply.array(found.len() * (1 + extras));
        }
        for near in fiber::stepping(found.iter()) {
            reply.stream();
            reply.bulk(members.name(near.slot()));
            if reply.is_resp3() && extras == 2 {
                reply.array(2);
            }
            if self.with_scores {
                reply.double(similarity(near.distance()));
            }
            if self.with_attributes {
                reply.bulk_or_null(members.attributes(near.slot()));
            }
        }
    }
}

fn parse_filter(text: &[u8]) -> Result<Filter<'_>, Error> {
    Filter::parse(text).map_err(|refusal| match refusal {
        Refusal::Syntax(offset) => {
            let shown = if offset < text.len() { &text[offset..] } else { text };
            Error::quoting("ERR syntax error in FILTER expression near: ", shown, "")
        }
        Refusal::TooLong => format!("ERR the FILTER expression is longer than {} bytes", filter::MAX_BYTES).into(),
        Refusal::TooDeep => format!("ERR the FILTER expression is nested deeper than {}", filter::MAX_DEPTH).into(),
    })
}

/// Reads the vector to search for, and says what must still be applied to it. It may have been reduced already.
fn parse_target<'s>(args: &mut Args, set: &'s VectorSet) -> Result<(Vec<f32>, Option<&'s Projection>), Error> {
    if args.keyword("ELE") {
        let slot = set.members().find(args.parse()?).ok_or(Error::new("ERR element not found in set"))?;
        return Ok((set.encoding().decode(set.vector(slot)), None));
    }
    let values = parse_vector(args).ok_or(BAD_VECTOR)?;
    let dimension = set.encoding().dimension;
    if values.len() == dimension {
        return Ok((values, None));
    }
    let projection = set.projection().ok_or_else(|| wrong_dimension(values.len(), dimension))?;
    check_inputs(projection, values.len())?;
    Ok((values, Some(projection)))
}

command! {
    /// Returns the elements of a vector set that are most like a vector, or like one of its elements.
    "VSIM key <ELE element | FP32 vector | VALUES count value [value ...]> [WITHSCORES] [WITHATTRIBS] [COUNT count] [EPSILON distance] [EF effort] [FILTER expression] [FILTER-EF effort] [TRUTH] [NOTHREAD]",
    group = VectorSet, arity = -4, flags = [ReadOnly], keys = [key_at(1, READ)], run = vsim
}

fn vsim(call: &mut Call) -> Outcome {
    let Some(set) = call.keys.read::<VectorSet>(call.args.parse()?)? else {
        call.reply.array(0);
        return Ok(());
    };
    let set = set.value();
    // A long vector or filter takes long even to parse.
    call.context.foresee(Effort::of(0, call.args.extent_bytes()).with_searching())?;
    let (values, projection) = parse_target(&mut call.args, set)?;
    let options = Options::parse(call.args)?;
    let steps = [set.search_steps(options.scope, options.filter.as_ref()), projection.map_or(0, Projection::steps)];
    let efforts = steps.into_iter().map(|steps| Effort::of(steps, 0)).chain([options.reply_effort(set.members())]);
    call.context.foresee(efforts.sum())?;

    let values = projection.map(|projection| projection.apply(&values)).unwrap_or(values);
    let found = set.search(&values, options.scope, options.filter.as_ref());
    let near_enough = found.partition_point(|near| near.distance() / 2.0 <= options.epsilon);
    options.reply(call.reply, set.members(), &found[..near_enough]);
    Ok(())
}
