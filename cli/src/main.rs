//! The `streamlsh` command.

use std::process::ExitCode;

/// Records are allocated on one thread and freed on another, which the system allocator does slowly.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> ExitCode {
    streamlsh::main(std::env::args_os().collect()).into()
}
