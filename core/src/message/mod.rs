//! What travels through a dataflow: batches of records, each shard's part of a batch, and checkpoint entries.

pub mod batch;
pub mod cell_state;
pub mod checkpoint;
pub mod shard_batch;
pub(crate) mod term_splits;
