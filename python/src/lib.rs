//! The native module of the Python package. It converts values, and holds no search logic.
//!
//! The package cuts its input into chunks of [`rows`], and passes each to an [`index`] or to a running [`task`].
//! Python runs between chunks, which is when it sees Ctrl-C, shows progress and passes on the [`log`]. No thread
//! of the library ever takes the GIL.

mod content;
mod errors;
mod index;
mod log;
mod rows;
mod task;
mod verdicts;

use pyo3::prelude::*;

/// Records are allocated on one thread and freed on another, which the system allocator does slowly.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

#[pymodule]
mod _native {
    use std::ffi::OsString;

    use pyo3::prelude::*;

    #[pymodule_export]
    use crate::errors::Error;
    #[pymodule_export]
    use crate::index::NativeIndex;
    #[pymodule_export]
    use crate::log::take_log;
    #[pymodule_export]
    use crate::rows::{Rows, TimeColumn};
    #[pymodule_export]
    use crate::task::RunningJob;

    #[pymodule_export]
    const VERSION: &str = env!("CARGO_PKG_VERSION");

    /// Runs the `streamlsh` command, and returns its exit code.
    #[pyfunction]
    fn main(py: Python<'_>, arguments: Vec<OsString>) -> u8 {
        py.detach(|| streamlsh::main(arguments))
    }

    /// Each flag of `command`, with whether it takes a value and whether it may be repeated.
    #[pyfunction]
    fn flags(command: &str) -> Vec<(String, bool, bool)> {
        let flags = streamlsh::embedding::flags().filter(|flag| flag.command == command);
        flags.map(|flag| (flag.name, flag.takes_value, flag.is_repeatable)).collect()
    }
}
