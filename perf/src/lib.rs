//! A RESP load generator.
