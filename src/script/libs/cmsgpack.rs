//! `cmsgpack`: MessagePack, without the binary and extension types, as in Redis.

use crate::script::sandbox::push_unsealed;
use crate::script::vm::{Index, Native, Raise, Return, Returned, Stack, TOP, Type};

const FUNCTIONS: &[(&str, Native)] = &[
    ("pack", pack),
    ("unpack", |stack| unpack(stack, 0, 0)),
    ("unpack_one", unpack_one),
    ("unpack_limit", unpack_limit),
];

/// Tables nested deeper than this are packed as nil, which also ends cycles.
const MAX_PACK_DEPTH: usize = 16;

const NIL: u8 = 0xc0;
const FALSE: u8 = 0xc2;
const TRUE: u8 = 0xc3;
const FLOAT32: u8 = 0xca;
const FLOAT64: u8 = 0xcb;
// Each of these starts a run of tags whose payloads double in width.
const UINT8: u8 = 0xcc;
const INT8: u8 = 0xd0;
const STR8: u8 = 0xd9;
const ARRAY16: u8 = 0xdc;
const MAP16: u8 = 0xde;
// These hold a small length in their low bits.
const FIXMAP: u8 = 0x80;
const FIXARRAY: u8 = 0x90;
const FIXSTR: u8 = 0xa0;

pub fn push_table(stack: &mut Stack) {
    stack.push_table(0, FUNCTIONS.len() + 2);
    stack.set_natives(FUNCTIONS);
    super::set_identity(stack, "cmsgpack", "lua-cmsgpack 0.4.0");
}

fn pack(stack: &mut Stack) -> Returned {
    if stack.height() == 0 {
        return Err(Raise::argument(0, "MessagePack pack needs input."));
    }
    let mut packer = Packer { stack, out: Vec::new() };
    for index in 1..=packer.stack.height() {
        packer.value(index, 0)?;
    }
    packer.stack.return_bytes(&packer.out)
}

struct Packer<'a, 'vm> {
    stack: &'a mut Stack<'vm>,
    out: Vec<u8>,
}

impl Packer<'_, '_> {
    fn value(&mut self, index: Index, depth: usize) -> Result<(), Raise> {
        match self.stack.type_of(index) {
            Type::Boolean => self.out.push(if self.stack.is_truthy(index) { TRUE } else { FALSE }),
            Type::Number => self.number(self.stack.number(index).unwrap_or_default()),
            Type::String => {
                match self.stack.bytes(index).map_or(0, <[u8]>::len) {
                    length @ ..32 => self.out.push(FIXSTR | length as u8),
                    length => self.tagged(STR8, 1, length as u64, |bits| length >> bits == 0),
                }
                self.out.extend_from_slice(self.stack.bytes(index).unwrap_or_default());
            }
            Type::Table if depth < MAX_PACK_DEPTH => self.table(index, depth + 1)?,
            _ => self.out.push(NIL),
        }
        self.stack.checkpoint(self.out.len())
    }

    fn number(&mut self, number: f64) {
        let integer = number as i64;
        if integer as f64 != number || integer == i64::MAX {
            if f64::from(number as f32) == number {
                self.tagged(FLOAT32, 4, (number as f32).to_bits().into(), |_| true);
            } else {
                self.tagged(FLOAT64, 8, number.to_bits(), |_| true);
            }
        } else if (-32..128).contains(&integer) {
            self.out.push(integer as u8);
        } else if integer > 0 {
            self.tagged(UINT8, 1, integer as u64, |bits| integer >> bits == 0);
        } else {
            self.tagged(INT8, 1, integer as u64, |bits| integer >> (bits - 1) == -1);
        }
    }

    /// Writes `payload` under the first tag of a run whose width in bits `fits` it.
    fn tagged(&mut self, mut tag: u8, mut width: usize, payload: u64, fits: impl Fn(usize) -> bool) {
        while width < 8 && !fits(8 * width) {
            tag += 1;
            width *= 2;
        }
        self.out.push(tag);
        self.out.extend_from_slice(&payload.to_be_bytes()[8 - width..]);
    }

    fn table(&mut self, index: Index, depth: usize) -> Result<(), Raise> {
        if !self.stack.reserve(6) {
            return Err(Raise::located("stack overflow (in function mp_encode_lua_table)"));
        }
        if !push_unsealed(self.stack, index) {
            self.stack.push_copy(index);
        }
        let table = self.stack.height();
        let (count, is_array) = survey(self.stack, table);
        let (small, large) = if is_array { (FIXARRAY, ARRAY16) } else { (FIXMAP, MAP16) };
        match count {
            ..16 => self.out.push(small | count as u8),
            _ => self.tagged(large, 2, count as u64, |bits| i64::from(count) >> bits == 0),
        }
        if is_array {
            for position in 1..=count {
                self.stack.push_item(table, position);
                self.value(table + 1, depth)?;
                self.stack.pop(1);
            }
        } else {
            self.stack.push_nil();
            while self.stack.next(table) {
                self.value(table + 1, depth)?;
                self.value(table + 2, depth)?;
                self.stack.pop(1);
            }
        }
        self.stack.pop(1);
        Ok(())
    }
}

/// How many keys a table has, and whether they are just the numbers from 1 to that.
fn survey(stack: &mut Stack, table: Index) -> (i32, bool) {
    let mut count = 0;
    let mut highest = 0.0f64;
    stack.push_nil();
    while stack.next(table) {
        stack.pop(1);
        let key = if stack.type_of(TOP) == Type::Number { stack.number(TOP) } else { None };
        highest = highest.max(key.filter(|key| *key >= 1.0 && key.fract() == 0.0).unwrap_or(f64::INFINITY));
        count += 1;
    }
    (count, highest == f64::from(count))
}

fn unpack_one(stack: &mut Stack) -> Returned {
    let offset = stack.integer_argument_or(2, 0)?;
    unpack(stack, 1, offset)
}

fn unpack_limit(stack: &mut Stack) -> Returned {
    let limit = stack.integer_argument(2)?;
    let offset = stack.integer_argument_or(3, 0)?;
    unpack(stack, limit, offset)
}

/// Unpacks `limit` values from `offset` on, and gives first the offset of the next, or -1. With neither a limit
/// nor an offset it gives all the values alone.
fn unpack(stack: &mut Stack, limit: i64, offset: i64) -> Returned {
    let ([data], stack) = stack.pin_strings()?;
    let length = data.len();
    if offset < 0 || limit < 0 {
        return Err(Raise::located(format!(
            "Invalid request to unpack with offset of {offset} and limit of {length}."
        )));
    }
    let Some(rest) = data.get(offset as usize..) else {
        return Err(Raise::located(format!("Start offset {offset} greater than input length {length}.")));
    };
    let everything = limit == 0 && offset == 0;
    let mut unpacker = Unpacker { stack, rest };
    unpacker.stack.truncate(1);
    while !unpacker.rest.is_empty() && (everything || i64::from(unpacker.stack.height()) <= limit) {
        unpacker.value()?;
    }
    let Unpacker { mut stack, rest } = unpacker;
    if !everything {
        stack.push_number(if rest.is_empty() { -1.0 } else { (length - rest.len()) as f64 });
        stack.insert(2);
    }
    Ok(Return::Values(stack.height() - 1))
}

struct Unpacker<'a> {
    stack: Stack<'a>,
    rest: &'a [u8],
}

impl<'a> Unpacker<'a> {
    fn take(&mut self, length: u64) -> Result<&'a [u8], Raise> {
        self.rest.split_off(..length as usize).ok_or_else(|| Raise::located("Missing bytes in input."))
    }

    fn unsigned(&mut self, width: u64) -> Result<u64, Raise> {
        Ok(self.take(width)?.iter().fold(0, |bits, &byte| bits << 8 | u64::from(byte)))
    }

    /// The length that follows a tag of the run that starts at `first`, with a payload of `width` bytes.
    fn length(&mut self, tag: u8, first: u8, width: u64) -> Result<u64, Raise> {
        if tag < NIL {
            Ok(u64::from(tag & if tag < FIXSTR { 15 } else { 31 }))
        } else {
            self.unsigned(width << (tag - first))
        }
    }

    fn value(&mut self) -> Result<(), Raise> {
        if !self.stack.reserve(3) {
            return Err(Raise::located("stack overflow (in function mp_decode_to_lua_array)"));
        }
        self.stack.checkpoint(0)?;
        match self.unsigned(1)? as u8 {
            tag @ (FIXMAP..FIXARRAY | MAP16..=0xdf) => self.map(tag)?,
            tag @ (FIXARRAY..FIXSTR | ARRAY16..MAP16) => self.array(tag)?,
            tag => self.scalar(tag)?,
        }
        Ok(())
    }

    fn scalar(&mut self, tag: u8) -> Result<(), Raise> {
        match tag {
            FIXSTR..NIL | STR8..ARRAY16 => {
                let length = self.length(tag, STR8, 1)?;
                let text = self.take(length)?;
                self.stack.push_bytes(text);
            }
            NIL => self.stack.push_nil(),
            FALSE | TRUE => self.stack.push_boolean(tag == TRUE),
            _ => {
                let number = self.number(tag)?;
                self.stack.push_number(number);
            }
        }
        Ok(())
    }

    fn number(&mut self, tag: u8) -> Result<f64, Raise> {
        Ok(match tag {
            ..FIXMAP | 0xe0.. => (tag as i8).into(),
            FLOAT32 => f32::from_bits(self.unsigned(4)? as u32).into(),
            FLOAT64 => f64::from_bits(self.unsigned(8)?),
            UINT8..INT8 => self.unsigned(1 << (tag - UINT8))? as i64 as f64,
            INT8..=0xd3 => {
                let width = 1 << (tag - INT8);
                let spare_bits = 64 - 8 * width;
                ((self.unsigned(width)? << spare_bits) as i64 >> spare_bits) as f64
            }
            _ => return Err(Raise::located("Bad data format in input.")),
        })
    }

    fn array(&mut self, tag: u8) -> Result<(), Raise> {
        let count = self.length(tag, ARRAY16, 2)?;
        self.stack.push_table(0, 0);
        for position in 1..=count {
            self.value()?;
            self.stack.set_item(-2, position as i32);
        }
        Ok(())
    }

    fn map(&mut self, tag: u8) -> Result<(), Raise> {
        let count = self.length(tag, MAP16, 2)?;
        self.stack.push_table(0, 0);
        for _ in 0..count {
            self.value()?;
            self.value()?;
            let is_nil = self.stack.type_of(-2) == Type::Nil;
            if !self.stack.store(-3) {
                return Err(Raise::Plain(if is_nil { "table index is nil" } else { "table index is NaN" }));
            }
        }
        Ok(())
    }
}
