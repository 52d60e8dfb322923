//! Access control: logging in, the check of each request against its user's rights, and `ACL`.

mod acl;
mod check;
mod databases;
mod login;

pub use check::{Refusal, check_in, may_read};
pub(super) use check::{enforce, recheck};
pub use databases::named as named_database;
pub use login::{authenticate, credentials, log_in, log_out, user_of_certificate};
