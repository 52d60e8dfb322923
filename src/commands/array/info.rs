//! `ARINFO`.

use super::reply_index;
use crate::commands::prelude::*;
use crate::types::array::{Array, MAX_INDEX, Shape};

command! {
    /// Describes an array, and how its indices are stored.
    "ARINFO key [FULL]", group = Array, arity = -2, flags = [ReadOnly], keys = [key_at(1, READ)], run = arinfo
}

fn arinfo(call: &mut Call) -> Outcome {
    let key: Key = call.args.parse()?;
    let is_full = call.args.keyword("FULL");
    call.args.end()?;
    let array = call.keys.read::<Array>(key)?.ok_or(Error::NO_SUCH_KEY)?;
    if is_full {
        call.context.foresee(Effort::of(array.slice_count(), 0))?;
    }
    let reply = &mut *call.reply;
    reply.map(if is_full { 12 } else { 7 });
    reply.field("count").count(array.count());
    reply_index(reply.field("len"), array.length());
    reply_index(reply.field("next-insert-index"), if array.cursor() > MAX_INDEX { 0 } else { array.cursor() });
    reply.field("slices").count(array.slice_count());
    // Our directory is one tree, with an entry for each slice.
    reply.field("directory-size").count(array.slice_count());
    reply.field("super-dir-entries").count(0);
    reply.field("slice-size").count(array.slice_size());
    if is_full {
        reply_shapes(reply, array.shapes());
    }
    Ok(())
}

#[derive(Default)]
struct Totals {
    slices: usize,
    count: usize,
    capacity: usize,
}

fn reply_shapes(reply: &mut Replies, shapes: impl Iterator<Item = Shape>) {
    let mut dense = Totals::default();
    let mut sparse = Totals::default();
    for shape in shapes {
        let totals = if shape.is_dense { &mut dense } else { &mut sparse };
        totals.slices += 1;
        totals.count += shape.count;
        totals.capacity += shape.capacity;
    }
    let ratio = |part: usize, whole: usize| part as f64 / whole.max(1) as f64;
    reply.field("dense-slices").count(dense.slices);
    reply.field("sparse-slices").count(sparse.slices);
    reply.field("avg-dense-size").double(ratio(dense.capacity, dense.slices));
    reply.field("avg-dense-fill").double(ratio(dense.count, dense.capacity));
    reply.field("avg-sparse-size").double(ratio(sparse.capacity, sparse.slices));
}
