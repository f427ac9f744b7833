//! Keeps a damaged file from ending the process.

use std::cell::Cell;
use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};

use crate::format::malformed;

thread_local! {
    /// Whether this thread is inside [`guarded`].
    static IS_GUARDED: Cell<bool> = const { Cell::new(false) };
}

/// Whether a panic on this thread will be caught and reported as a damaged file, so that a panic hook need
/// not print it.
pub fn is_catching_damage() -> bool {
    IS_GUARDED.get()
}

/// Runs `work`, and turns a panic into an error: the `parquet` crate panics on some damaged files.
pub(super) fn guarded<T>(work: impl FnOnce() -> io::Result<T>) -> io::Result<T> {
    IS_GUARDED.set(true);
    let outcome = catch_unwind(AssertUnwindSafe(work));
    IS_GUARDED.set(false);
    outcome.unwrap_or_else(|_| Err(malformed("the Parquet file is damaged")))
}
