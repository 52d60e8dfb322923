//! Access control: logging in, the check of each request against its user's rights, and `ACL`.

mod acl;
mod check;
mod login;

pub(super) use check::enforce;
pub use check::{Refusal, check, may_read};
pub use login::{authenticate, credentials, log_in, log_out};
