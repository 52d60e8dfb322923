//! The name of a script.

/// A SHA-1 sum in lower-case hexadecimal.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Digest([u8; 40]);

impl Digest {
    pub fn of(bytes: &[u8]) -> Self {
        let sum = sha1_smol::Sha1::from(bytes).digest().bytes();
        Self(std::array::from_fn(|at| b"0123456789abcdef"[usize::from(sum[at / 2] >> (4 - at % 2 * 4) & 15)]))
    }

    /// Takes any 40 bytes, in either case. Those that are not hexadecimal just name no script.
    pub fn parse(text: &[u8]) -> Option<Self> {
        <[u8; 40]>::try_from(text).ok().map(|text| Self(text.map(|byte| byte.to_ascii_lowercase())))
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }
}
