//! Memory stays within its limits. The measure is what the allocator has given the server, not what the server reports.

use crate::world::World;

pub const MB: usize = 1 << 20;

/// Whatever the server has had in use, at the end of any step.
pub fn check_peak(world: &mut World, port: u16, max_bytes: usize, what: &str) {
    let peak_bytes = world.node(port).peak_bytes;
    assert!(peak_bytes <= max_bytes, "too much memory: {what} took {peak_bytes} bytes, where {max_bytes} is the most");
}

/// A cache whose values are all of one size has about as many keys at any time.
pub fn check_keeps_keys(full_keys: i64, keys: i64) {
    assert!(keys >= full_keys * 3 / 4, "the cache has lost its keys: it had {full_keys}, and has {keys}");
}
