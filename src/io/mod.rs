//! A core's loop on io_uring or epoll, and the host's sockets, files and clocks.

pub mod backend;
pub mod blocking_socket;
pub mod clock;
pub mod disk;
pub mod epoll;
pub mod event_loop;
pub mod executor;
pub mod fd;
pub mod inbox;
pub mod peer_socket;
pub mod ports;
pub mod socket;
mod spin;
pub mod task;
pub mod thread;
pub mod tls;
pub mod uring;
pub mod yielding;
