//! Where threads, memory and interrupts belong on a host.
//!
//! A [`Host`] describes the machine and the part of it that this process may use. [`plan`] completes an operator's
//! [`Request`] into a [`Plan`], and is a pure function, so it plans as well for a host that is only described.
//! Threads then take their places with [`enter`] and [`enter_housekeeping`].

mod cgroup;
mod cpulist;
pub mod doctor;
mod drawing;
mod error;
mod files;
mod host;
pub mod memory;
mod nic;
mod plan;
mod report;
mod rivals;
mod room;
mod sandbox;
mod soft_pin;
mod steering;
mod thread;
pub mod tune;

pub use cpulist::CpuList;
pub use drawing::Drawing;
pub use error::Error;
pub use files::Files;
pub use host::{Cache, Cpu, Host, Node};
pub use nic::Nic;
pub use plan::{MAX_SHARDS, Place, Plan, Request, plan};
pub use report::Report;
pub use rivals::rival_warnings;
pub use room::{GroupRoom, MemoryRoom};
pub use sandbox::Liberty;
pub use soft_pin::SoftPin;
pub use steering::Steering;
pub use thread::{enter, enter_housekeeping};
