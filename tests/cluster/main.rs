//! Clusters: simulated, and of real processes, with percore alone and mixed with Redis 7.0 and 8.8.

mod bus;
mod commands;
mod failover;
mod partition;
mod proxy;
mod redirection;
mod rig;
mod simulation;
mod slot_migration;
mod tools;
mod witnesses;
