//! Changing numbers, booleans and strings.

use super::editing::{Edit, Growth};
use super::replies::{self, Format};
use super::{Request, parse_operand, wrong_path_type};
use crate::commands::prelude::*;
use crate::types::json::path::Path;
use crate::types::json::text::Style;
use crate::types::json::{Node, Number, Value};

/// Two integers give an integer, and anything else a float.
struct Arithmetic {
    event: Event,
    on_integers: fn(i64, i64) -> Option<i64>,
    on_floats: fn(f64, f64) -> f64,
}

impl Arithmetic {
    const ADD: Arithmetic =
        Arithmetic { event: Event::module("json.numincrby"), on_integers: i64::checked_add, on_floats: |a, b| a + b };
    const MULTIPLY: Arithmetic =
        Arithmetic { event: Event::module("json.nummultby"), on_integers: i64::checked_mul, on_floats: |a, b| a * b };
    const RAISE: Arithmetic = Arithmetic {
        event: Event::module("json.numpowby"),
        on_integers: |base, exponent| base.checked_pow(exponent.try_into().ok()?),
        on_floats: f64::powf,
    };

    fn apply(&self, left: Number, right: Number) -> Result<Number, Error> {
        if let (Number::Integer(left), Number::Integer(right)) = (left, right) {
            return (self.on_integers)(left, right).map(Number::Integer).ok_or(Error::new("ERR numeric overflow"));
        }
        Number::of_float((self.on_floats)(left.to_float(), right.to_float()))
            .ok_or(Error::new("ERR result is not a number"))
    }
}

command! {
    /// Adds to each number at a path of a JSON document.
    "JSON.NUMINCRBY key path value", group = Json, arity = -4, flags = [Write], keys = [key_at(1, UPDATE.reading())],
    run = |call| calculate(call, &Arithmetic::ADD)
}

command! {
    /// Multiplies each number at a path of a JSON document.
    "JSON.NUMMULTBY key path value", group = Json, arity = -4, flags = [Write], keys = [key_at(1, UPDATE.reading())],
    run = |call| calculate(call, &Arithmetic::MULTIPLY)
}

command! {
    /// Raises each number at a path of a JSON document to a power.
    "JSON.NUMPOWBY key path value", group = Json, arity = -4, flags = [Write], keys = [key_at(1, UPDATE.reading())],
    run = |call| calculate(call, &Arithmetic::RAISE)
}

fn calculate(call: &mut Call, arithmetic: &Arithmetic) -> Outcome {
    let mut request = Request::of(call);
    let mut edit = Edit::parse(&mut request, arithmetic.event, |value| value.as_number().is_some())?;
    edit.may_fail_late = true;
    // A bad operand is an error only if there is a number to use it on.
    let operand = parse_operand(request.text()?)
        .and_then(|parsed| parsed.node.value().as_number().ok_or(Error::new("bad input number")));
    let results = edit.apply(call, |node, _, _| {
        let number = arithmetic.apply(node.value().as_number().expect("only numbers are wanted"), operand.clone()?)?;
        *node = Node::scalar(Value::Number(number));
        Ok(Value::Number(number))
    })?;
    let style = Style::default();
    if call.reply.is_resp3() {
        replies::array(call.reply, results, |reply, result| {
            replies::formatted(reply, result.unwrap_or(Value::Null), Format::Expand, &style);
        });
    } else if edit.path.is_legacy {
        let result = edit.last(results, "does not contains a number")?;
        replies::formatted(call.reply, result, Format::Text, &style);
    } else {
        replies::text(call.reply, &style, |writer| {
            writer.container(false, &results, |writer, result| writer.value(result.unwrap_or(Value::Null)))
        });
    }
    Ok(())
}

command! {
    /// Turns each boolean at a path of a JSON document into the other.
    "JSON.TOGGLE key path", group = Json, arity = -3, flags = [Write, DenyOom], keys = [key_at(1, UPDATE.reading())],
    run = toggle
}

fn toggle(call: &mut Call) -> Outcome {
    let is_bool = |value: Value| matches!(value, Value::Bool(_));
    let edit = Edit::parse(&mut Request::of(call), Event::module("json.toggle"), is_bool)?;
    let results = edit.apply(call, |node, _, _| {
        let toggled = matches!(node.value(), Value::Bool(false));
        *node = Node::scalar(Value::Bool(toggled));
        Ok(toggled)
    })?;
    if edit.path.is_legacy {
        call.reply.bulk(if edit.last(results, "not a bool")? { "true" } else { "false" });
    } else {
        replies::array(call.reply, results, |reply, result| replies::count_or_null(reply, result.map(usize::from)));
    }
    Ok(())
}

command! {
    /// Adds to the end of each string at a path of a JSON document.
    "JSON.STRAPPEND key [path] value", group = Json, arity = -3, flags = [Write, DenyOom],
    keys = [key_at(1, UPDATE.reading())], run = strappend
}

fn strappend(call: &mut Call) -> Outcome {
    let mut request = Request::of(call);
    let key = request.word()?;
    let path = if request.args.len() > 1 { request.path()? } else { Path::DEFAULT };
    let text = request.text()?;
    let mut edit = Edit::new(key, path, Event::module("json.strappend"), |value| value.as_string().is_some());
    let operand = parse_operand(text);
    edit.growth = Growth { depth: 0, bytes: operand.as_ref().map_or(0, |parsed| parsed.node.memory()) };
    let lengths = edit.apply(call, |node, _, _| {
        let operand = operand.as_ref().map_err(Error::clone)?;
        let more = operand.node.value().as_string().ok_or_else(|| wrong_path_type("string", text))?;
        fiber::step_over(more.len());
        Ok(node.append(more))
    })?;
    edit.reply_counts(call.reply, lengths, "not a string")
}
