//! Finds where RESP2 frames end, without decoding them.

/// The whole frames that `bytes` starts with.
pub fn frames(mut bytes: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || bytes.split_off(..frame_len(bytes)?))
}

fn frame_len(bytes: &[u8]) -> Option<usize> {
    let mut len = 0usize;
    let mut missing_items = 1usize;
    while missing_items > 0 {
        let rest = bytes.get(len..)?;
        let line = &rest[..=rest.iter().position(|&byte| byte == b'\n')?];
        len += line.len();
        missing_items -= 1;
        match line {
            [b'$', digits @ .., b'\r', b'\n'] if line[1] != b'-' => len = len.saturating_add(count(digits) + 2),
            [b'*', digits @ .., b'\r', b'\n'] if line[1] != b'-' => missing_items += count(digits),
            _ => {}
        }
    }
    (len <= bytes.len()).then_some(len)
}

fn count(digits: &[u8]) -> usize {
    digits.iter().fold(0u32, |sum, digit| sum.wrapping_mul(10).wrapping_add(u32::from(digit & 0xf))) as usize
}

#[cfg(test)]
mod tests {
    use super::frames;

    #[test]
    fn a_frame_ends_only_when_it_is_whole() {
        for frame in ["+OK\r\n", "$-1\r\n", "*-1\r\n", "*0\r\n", "$2\r\n\n\n\r\n", "*2\r\n*1\r\n:1\r\n$0\r\n\r\n"] {
            let twice = frame.repeat(2);
            assert_eq!(frames(twice.as_bytes()).collect::<Vec<_>>(), [frame.as_bytes(); 2]);
            assert!((0..frame.len()).all(|len| frames(&frame.as_bytes()[..len]).next().is_none()), "{frame:?}");
        }
    }
}
