//! Runs a timely dataflow on this process's worker threads.

pub(crate) mod collector;
pub(crate) mod engine;
pub(crate) mod network;
pub(crate) mod sink_share;
pub(crate) mod snapshots;
pub(crate) mod workers;
