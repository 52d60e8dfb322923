//! Finds where each reply of a node ends. Replies are passed on as they are, so nothing is decoded.

use crate::resp::integer;

/// The bytes are no reply in RESP2 or RESP3.
#[derive(Debug, PartialEq, Eq)]
pub(super) struct Malformed;

/// Remembers how much of an incomplete reply has been checked, so that its cost stays linear.
#[derive(Default)]
pub(super) struct Framer {
    checked_bytes: usize,
    values_left: usize,
}

impl Framer {
    /// The length of the reply that `input` starts with. After `None`, the next call must be for the same reply.
    pub fn frame(&mut self, input: &[u8]) -> Result<Option<usize>, Malformed> {
        self.values_left = self.values_left.max(1);
        while self.values_left > 0 {
            let Some((len, inner)) = step(&input[self.checked_bytes..])? else { return Ok(None) };
            self.checked_bytes += len;
            self.values_left = (self.values_left - 1).checked_add(inner).ok_or(Malformed)?;
        }
        Ok(Some(std::mem::take(&mut self.checked_bytes)))
    }
}

/// The length of a value, or of an aggregate's header, and how many values that header announces.
fn step(input: &[u8]) -> Result<Option<(usize, usize)>, Malformed> {
    let Some(end) = memchr::memchr(b'\n', input) else { return Ok(None) };
    let [marker, text @ .., b'\r'] = &input[..end] else { return Err(Malformed) };
    let count = || integer::parse(text).and_then(|count| u32::try_from(count).ok()).ok_or(Malformed);
    let (body_bytes, inner) = match marker {
        b'+' | b'-' | b':' | b'_' | b',' | b'#' | b'(' => (0, 0),
        b'$' | b'*' if text == b"-1" => (0, 0),
        b'$' | b'=' | b'!' => (count()? as usize + 2, 0),
        b'*' | b'~' | b'>' => (0, count()? as usize),
        b'%' => (0, 2 * count()? as usize),
        // Attributes, and then the value that they describe.
        b'|' => (0, 2 * count()? as usize + 1),
        _ => return Err(Malformed),
    };
    let len = end + 1 + body_bytes;
    Ok((len <= input.len()).then_some((len, inner)))
}

/// The items of a whole reply, if it is an array or a push.
pub(super) fn items(reply: &[u8]) -> Option<Vec<&[u8]>> {
    let (header_bytes, count) = step(reply).ok()?.filter(|_| matches!(reply[0], b'*' | b'>'))?;
    let mut rest = &reply[header_bytes..];
    let next_item = |_| {
        let len = Framer::default().frame(rest).ok()??;
        rest.split_off(..len)
    };
    (0..count).map(next_item).collect()
}

/// The bytes of a whole reply, if it is a string.
pub(super) fn text(reply: &[u8]) -> Option<&[u8]> {
    let body = reply[memchr::memchr(b'\n', reply)? + 1..].strip_suffix(b"\r\n")?;
    match reply[0] {
        b'$' => Some(body),
        b'=' => body.strip_prefix(b"txt:"),
        _ => None,
    }
}

pub(super) fn error_text(reply: &[u8]) -> Option<&[u8]> {
    reply.strip_prefix(b"-")?.strip_suffix(b"\r\n")
}

pub(super) fn number(reply: &[u8]) -> Option<i64> {
    integer::parse(reply.strip_prefix(b":")?.strip_suffix(b"\r\n")?)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn a_reply_ends_at_its_last_byte_however_it_arrives() {
        for reply in [
            "+OK\r\n",
            "$-1\r\n",
            "*0\r\n",
            "$4\r\n\r\n\r\n\r\n",
            "*3\r\n*-1\r\n*1\r\n:1\r\n-ERR no\r\n",
            "%2\r\n_\r\n,1.5\r\n=5\r\ntxt:a\r\n~2\r\n#t\r\n(12\r\n",
            "|1\r\n+about\r\n:1\r\n+value\r\n",
        ] {
            let mut framer = Framer::default();
            let input = format!("{reply}+next\r\n").into_bytes();
            (0..reply.len()).for_each(|len| assert_eq!(framer.frame(&input[..len]), Ok(None), "{reply:?}"));
            assert_eq!(framer.frame(&input), Ok(Some(reply.len())));
            assert_eq!(framer.frame(b":1\r\n"), Ok(Some(4)));
        }
    }

    proptest! {
        #[test]
        fn noise_is_judged_the_same_however_it_is_cut(noise in "([*$%+|]-?[0-9]{0,2}(\r\n)?|[a\r\n]){0,20}") {
            let mut framer = Framer::default();
            let noise = noise.as_bytes();
            let by_bytes = (0..=noise.len()).map(|len| framer.frame(&noise[..len])).find(|found| *found != Ok(None));
            prop_assert_eq!(by_bytes.unwrap_or(Ok(None)), Framer::default().frame(noise));
        }
    }
}
