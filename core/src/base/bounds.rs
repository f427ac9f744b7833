//! The limits on what one record may hold. Each is far above real use, and bounds the work of reading a
//! record.

use crate::{Invalid, invalid};

/// The most bytes in a record. The rest of a longer record is skipped without being buffered.
pub const MAX_RECORD_BYTES: usize = 16 << 20;

/// The most keys in a record, or columns in a table. It leaves room for a column for each component of a
/// vector.
pub const MAX_FIELDS: usize = 100_000;

/// The deepest nesting of JSON arrays and objects. serde_json, which reads `meta` for `where`, stops at 128.
pub const MAX_NESTING: usize = 100;

/// The most components in a dense vector. With more, fixed-point rounding would change scores visibly.
pub const MAX_DIMENSION: usize = 65_536;

/// The most words in a text, members in a set, or weights in a sparse vector.
pub const MAX_TERMS: usize = 1_000_000;

/// The most bytes in an id or a key.
pub const MAX_ID_BYTES: usize = 64 << 10;

/// The most bytes in an item's `meta`, or in a query's `where`.
pub const MAX_META_BYTES: usize = 1 << 20;

/// The greatest `top`, other than `all`.
pub(crate) const MAX_TOP: usize = 1_000_000;

/// The error for a record that has more than `limit` of `what`.
pub fn exceeded(limit: usize, what: &str) -> Invalid {
    invalid!(Limit: "it is over the limit of {limit} {what}")
}

/// The error for `what` being larger than `limit` bytes, which must be a whole number of KiB.
pub fn too_large(limit: usize, what: &str) -> Invalid {
    match limit >> 20 {
        0 => exceeded(limit >> 10, &format!("KiB for {what}")),
        mebibytes => exceeded(mebibytes, &format!("MiB for {what}")),
    }
}
