//! What travels through a dataflow: batches of records, each shard's part of a batch, and checkpoint entries.

pub mod batch;
pub mod cell_state;
pub mod checkpoint;
pub mod group_state;
pub mod group_step;
pub mod parcel;
pub mod shard_batch;
pub mod term_splits;
