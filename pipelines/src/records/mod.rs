//! The records and answers of the library, as Rust values. The operators and the synchronous index share
//! them.
//!
//! Building a record never fails. One that cannot be used is refused when an index gets it.

pub(crate) mod answer;
pub(crate) mod batch;
pub(crate) mod check;
pub(crate) mod content;
pub(crate) mod input;
