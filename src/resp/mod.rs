//! Redis's wire protocol: requests in, replies out, and the spelling of numbers.

mod args;
mod error;
pub mod float;
pub mod glob;
pub mod integer;
pub mod quoting;
mod replies;
pub mod request;

pub use args::{Args, FromArgs, Keyword, Span, Words, head};
pub use error::{Error, Outcome};
pub use replies::{Mark, Progress, Protocol, Replies, SharedBytes};
