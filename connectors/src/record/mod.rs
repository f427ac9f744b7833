//! What a source delivers: records, and their positions in the source.

pub mod entry;
pub mod envelope;
pub mod head;
pub mod needs;
pub mod offset;
