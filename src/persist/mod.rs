//! Redis's file formats, the saving and loading of whole files, and the file layer under them.

pub mod aof;
pub mod congestion;
pub mod disk;
pub mod handover;
pub mod load;
pub mod rdb;
pub mod save;
pub mod yielding;
