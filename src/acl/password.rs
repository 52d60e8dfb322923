//! Passwords, which are only kept as their SHA-256.

use std::fmt;

use sha2::{Digest, Sha256};
use subtle::{Choice, ConstantTimeEq};

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct PasswordHash([u8; 32]);

impl PasswordHash {
    pub fn of(password: &[u8]) -> Self {
        Self(Sha256::digest(password).into())
    }

    /// Reads 64 lower-case hexadecimal digits.
    pub fn from_hex(digits: &[u8]) -> Option<Self> {
        let value = |digit: u8| b"0123456789abcdef".iter().position(|&known| known == digit).map(|at| at as u8);
        let (pairs, []) = digits.as_chunks() else { return None };
        let bytes: Option<Vec<u8>> = pairs.iter().map(|&[high, low]| Some(value(high)? << 4 | value(low)?)).collect();
        bytes?.try_into().ok().map(Self)
    }

    /// Takes the same time whichever of `accepted` matches, and however much of it.
    pub fn is_among<'a>(&self, accepted: impl Iterator<Item = &'a Self>) -> bool {
        accepted.fold(Choice::from(0), |found, hash| found | hash.0.ct_eq(&self.0)).into()
    }
}

impl fmt::Display for PasswordHash {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        self.0.iter().try_for_each(|byte| write!(out, "{byte:02x}"))
    }
}
