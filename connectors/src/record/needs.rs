//! What readers must keep of a record.

use serde::{Deserialize, Serialize};

/// What a run needs of its records, besides their fields. Each costs its readers time.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
pub struct RecordNeeds {
    /// The [text](crate::record::entry::Entry::text) of each record of a text format, to write it out again.
    pub text: bool,
    /// The same for each row of a binary format, as JSON.
    pub row_json: bool,
    /// Every column in that JSON, and not only those in use.
    pub all_columns: bool,
    /// Whole Kafka messages, to pass them on.
    pub envelopes: bool,
    /// A digest of each file's records, for checkpoints.
    pub digest: bool,
}
