//! A sample of each RESP3 type. Client libraries test their parsers on these, so the values are Redis's.

use crate::commands::prelude::*;

const UNKNOWN_TYPE: Error = Error::new(
    "ERR Wrong protocol type name. Please use one of the following: \
     string|integer|double|bignum|null|array|set|map|attrib|push|verbatim|true|false",
);

#[expect(clippy::approx_constant, reason = "clients expect these very digits")]
const DOUBLE: f64 = 3.141;

pub(super) fn sample(call: &mut Call) -> Outcome {
    let reply = &mut *call.reply;
    match call.args.parse::<Keyword>()?.as_str() {
        "STRING" => reply.bulk("Hello World"),
        "INTEGER" => reply.integer(12345),
        "DOUBLE" => reply.double(DOUBLE),
        "BIGNUM" => reply.big_number(b"1234567999999999999999999999999999999"),
        "NULL" => reply.null(),
        "TRUE" => reply.boolean(true),
        "FALSE" => reply.boolean(false),
        "VERBATIM" => reply.verbatim("This is a verbatim\nstring"),
        "ARRAY" => three(reply, Replies::array, Replies::count),
        "SET" => three(reply, Replies::set, Replies::count),
        "MAP" => three(reply, Replies::map, |reply, number| {
            reply.count(number);
            reply.boolean(number == 1);
        }),
        "ATTRIB" => {
            if reply.is_resp3() {
                reply.raw(b"|1\r\n");
                reply.field("key-popularity").array(2);
                reply.field("key:123").integer(90);
            }
            reply.bulk("Some real reply following the attribute");
        }
        "PUSH" if reply.is_resp3() => {
            reply.bulk("Some real reply following the push reply");
            reply.push(2);
            reply.field("server-cpu-usage").integer(42);
        }
        "PUSH" => return Err(Error::new("ERR RESP2 is not supported by this command")),
        _ => return Err(UNKNOWN_TYPE),
    }
    Ok(())
}

fn three(reply: &mut Replies, header: fn(&mut Replies, usize), item: fn(&mut Replies, usize)) {
    header(reply, 3);
    (0..3).for_each(|number| item(reply, number));
}
