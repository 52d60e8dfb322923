//! Users and their rights, as plain data.
//!
//! This module knows a command only by its entry in a [`Catalog`], and a request only as the databases, keys and
//! channels that it touches.
//!
//! [`Users`] is a value: a change makes a new one, which the server swaps in at one point in its order.

mod catalog;
mod command_rights;
mod databases;
mod file;
mod foreign;
mod log;
mod password;
mod rule_list;
mod selector;
mod user;
mod users;

pub use catalog::{Catalog, Categories, CommandEntry};
pub use log::{AclLog, DenialPlace, Incident, LogEntry, Reason};
pub use selector::{Access, AccessRequest, Denial, KeyUse, Selector};
pub use user::{RuleError, User, UserId};
pub use users::{DEFAULT_USER, Users};
