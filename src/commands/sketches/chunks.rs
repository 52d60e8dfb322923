//! Moving a Bloom or cuckoo filter in chunks.
//!
//! The cursor 0 asks for the header, which comes with the cursor 1. From there on a cursor is one more than the offset at
//! which the next chunk starts, and so than that at which the chunk that came with it ends.

use super::*;
use crate::commands::CallContext;
use crate::types::sketches::{Bloom, Cuckoo, Layered, Misfit, StandardBloom};

const HEADER_CURSOR: i64 = 1;
const BAD_DATA: &str = "ERR received bad data";
const BAD_POSITION: &str = "Invalid position";

/// Replies with the next cursor and what `cursor` asks for, or says that nothing is there.
fn reply_chunk(
    filter: &impl Layered,
    cursor: i64,
    context: &mut CallContext,
    reply: &mut Replies,
) -> Result<bool, Error> {
    if cursor == 0 {
        reply.array(2);
        reply.integer(HEADER_CURSOR);
        reply.bulk(filter.header());
        return Ok(true);
    }
    let Some(chunk) = usize::try_from(cursor).ok().and_then(|cursor| filter.chunk_at(cursor - 1)) else {
        return Ok(false);
    };
    context.foresee(Effort::of(0, chunk.size_bytes()))?;
    reply.stream();
    reply.array(2);
    reply.integer(cursor + chunk.size_bytes() as i64);
    reply.bulk_with(chunk.size_bytes(), |reply| chunk.pieces().for_each(|piece| reply.encoded(piece)));
    Ok(true)
}

fn reply_end(reply: &mut Replies, data: Option<&[u8]>) {
    reply.array(2);
    reply.integer(0);
    reply.bulk_or_null(data);
}

fn load_chunk(filter: &mut impl Layered, cursor: i64, bytes: &[u8]) -> Result<(), Misfit> {
    let offset = usize::try_from(cursor).ok().and_then(|cursor| cursor.checked_sub(bytes.len() + 1));
    filter.load_chunk(offset.ok_or(Misfit::StartsOutside)?, bytes)
}

command! {
    /// Returns a chunk of a Bloom filter, and the cursor of the next.
    "BF.SCANDUMP key cursor", group = Bloom, arity = 3, flags = [ReadOnly], keys = [key_at(1, READ)], run = dump_bloom
}

fn dump_bloom(call: &mut Call) -> Outcome {
    let filter = existing::<Bloom>(call.keys, call.args, NOT_FOUND)?;
    let cursor = number(&mut call.args.from(2), "Second argument must be numeric")?;
    if !reply_chunk(bloom::standard(filter.value())?, cursor, call.context, call.reply)? {
        reply_end(call.reply, Some(b""));
    }
    Ok(())
}

command! {
    /// Restores a chunk that BF.SCANDUMP returned.
    "BF.LOADCHUNK key cursor data", group = Bloom, arity = 4, flags = [Write, DenyOom], keys = [key_at(1, UPDATE)],
    run = load_bloom
}

fn load_bloom(call: &mut Call) -> Outcome {
    let cursor = number(&mut call.args.from(2), "ERR Second argument must be numeric")?;
    let (bytes, room) = (call.args.word(3), room(call));
    if cursor == HEADER_CURSOR && !call.keys.contains(call.args.word(1)) {
        let build = || StandardBloom::from_header(bytes, &room).map(Bloom::Standard).map_err(refused(BAD_DATA));
        return create(call, ITEM_EXISTS, build);
    }
    let mut filter = opened::<Bloom>(call.keys, call.args, NOT_FOUND)?;
    bloom::standard(filter.value())?;
    if cursor < 1 || cursor < bytes.len() as i64 {
        return Err(Error::new(BAD_DATA));
    }
    let Bloom::Standard(value) = filter.value_mut() else { unreachable!("its kind was just checked") };
    let outcome = load_chunk(value, cursor, bytes);
    filter.changed_if(outcome.is_ok(), Event::NONE);
    outcome.map(|()| call.reply.ok()).map_err(|misfit| match misfit {
        Misfit::StartsOutside => Error::new("ERR invalid offset - no link found"),
        Misfit::EndsOutside => Error::new("ERR invalid chunk - Too big for current filter"),
    })
}

command! {
    /// Returns a chunk of a cuckoo filter, and the cursor of the next.
    "CF.SCANDUMP key cursor", group = Cuckoo, arity = 3, flags = [ReadOnly], keys = [key_at(1, READ)], run = dump_cuckoo
}

fn dump_cuckoo(call: &mut Call) -> Outcome {
    let cursor = number(&mut call.args.from(2), BAD_POSITION)?;
    if cursor < 0 {
        return Err(Error::new(BAD_POSITION));
    }
    let filter = existing::<Cuckoo>(call.keys, call.args, NOT_FOUND)?;
    if filter.value().items() == 0 || !reply_chunk(filter.value(), cursor, call.context, call.reply)? {
        reply_end(call.reply, None);
    }
    Ok(())
}

command! {
    /// Restores a chunk that CF.SCANDUMP returned.
    "CF.LOADCHUNK key cursor data", group = Cuckoo, arity = 4, flags = [Write, DenyOom], keys = [key_at(1, UPDATE)],
    run = load_cuckoo
}

fn load_cuckoo(call: &mut Call) -> Outcome {
    let (bytes, room) = (call.args.word(3), room(call));
    match number(&mut call.args.from(2), BAD_POSITION)? {
        0 => Err(Error::new(BAD_POSITION)),
        HEADER_CURSOR => create(call, ITEM_EXISTS, || {
            let header = bytes.try_into().or(Err(Error::new("Invalid header")))?;
            Cuckoo::from_header(header, &room).map_err(refused("Couldn't create filter!"))
        }),
        cursor => {
            let mut filter = opened::<Cuckoo>(call.keys, call.args, NOT_FOUND)?;
            let is_loaded = !bytes.is_empty() && load_chunk(filter.value_mut(), cursor, bytes).is_ok();
            filter.changed_if(is_loaded, Event::NONE);
            is_loaded.then(|| call.reply.ok()).ok_or(Error::new("Couldn't load chunk!"))
        }
    }
}
