//! The databases that a selector allows: Valkey's `alldbs`, `resetdbs` and `db=`.

use std::sync::Arc;

use super::user::RuleError;
use crate::resp::integer;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) enum Databases {
    #[default]
    All,
    /// In rising order.
    Only(Arc<[u32]>),
}

impl Databases {
    pub fn none() -> Self {
        Self::Only(Arc::default())
    }

    /// Reads the list after `db=`. It may name databases that this server does not have.
    pub fn parse(list: &[u8]) -> Result<Self, RuleError> {
        let number = |word: &[u8]| {
            let number = integer::parse(word).ok_or(RuleError::Syntax)?;
            let number = i32::try_from(number).ok().and_then(|number| u32::try_from(number).ok());
            number.ok_or(RuleError::DatabaseOutOfRange)
        };
        let mut numbers = list.split(|&byte| byte == b',').map(number).collect::<Result<Vec<_>, _>>()?;
        numbers.sort_unstable();
        numbers.dedup();
        Ok(Self::Only(numbers.into()))
    }

    #[inline]
    pub fn are_all(&self) -> bool {
        matches!(self, Self::All)
    }

    pub fn allow(&self, db: u32) -> bool {
        match self {
            Self::All => true,
            Self::Only(numbers) => numbers.binary_search(&db).is_ok(),
        }
    }

    /// There is no rule for `alldbs`, which is the default, and which Redis could not read.
    pub fn describe(&self) -> Option<Vec<u8>> {
        match self {
            Self::All => None,
            Self::Only(numbers) if numbers.is_empty() => Some(b"resetdbs".to_vec()),
            Self::Only(numbers) => {
                Some(format!("db={}", numbers.iter().map(u32::to_string).collect::<Vec<_>>().join(",")).into_bytes())
            }
        }
    }
}
