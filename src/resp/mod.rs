//! Redis's wire protocol: requests in, replies out, and the spelling of numbers.

pub mod glob;
pub mod float;
pub mod integer;
pub mod quoting;
