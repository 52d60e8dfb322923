//! Where threads, memory and interrupts belong on a host.
