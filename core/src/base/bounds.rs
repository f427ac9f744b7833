//! The limits on what one record may hold. Each is far above real use, and bounds the work of reading it.

use crate::{Invalid, invalid};

/// The bytes of a record. The rest of a longer one is skipped, not held.
pub const MAX_RECORD_BYTES: usize = 16 << 20;

/// The keys of a record, or the columns of a table: room for a column for each component of a vector.
pub const MAX_FIELDS: usize = 100_000;

/// Arrays and objects within each other. serde_json, which reads `meta` for `where`, stops at 128.
pub const MAX_NESTING: usize = 100;

/// The components of a dense vector. Past this, rounding would show in scores.
pub const MAX_DIMENSION: usize = 65_536;

/// The words of a text, the members of a set, or the weights of a sparse vector.
pub const MAX_TERMS: usize = 1_000_000;

/// The bytes of an id or a key.
pub const MAX_ID_BYTES: usize = 64 << 10;

/// The bytes of an item's `meta`, and of a query's `where`.
pub const MAX_META_BYTES: usize = 1 << 20;

/// The greatest `top` that is a number.
pub(crate) const MAX_TOP: usize = 1_000_000;

/// Says that there are more of `what` than `limit`.
pub fn exceeded(limit: usize, what: &str) -> Invalid {
    invalid!(Limit: "it is over the limit of {limit} {what}")
}

/// Says that something is larger than `limit`, which is a whole number of KiB.
pub fn too_large(limit: usize, what: &str) -> Invalid {
    match limit >> 20 {
        0 => exceeded(limit >> 10, &format!("KiB for {what}")),
        mebibytes => exceeded(mebibytes, &format!("MiB for {what}")),
    }
}
