//! How records reach a run: in chunks from a reader thread, or in a call that awaits a reply.

pub mod bodies;
pub mod call;
pub mod cpu_time;
mod entry_spool;
pub mod feed;
pub(crate) mod in_turn;
