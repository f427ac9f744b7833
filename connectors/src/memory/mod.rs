//! Keeps buffers within the memory budget, by reserving room for them or by spilling them to disk.

pub mod extra_memory;
pub mod readers;
pub mod spool;
