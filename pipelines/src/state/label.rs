//! Parses the first line of a checkpoint or a log file, which gives its kind and its format version.

use std::io;

/// The format version in `line`, or `None` if the line is not `magic` and a number. A version outside 1 to
/// `newest` is an error.
pub(super) fn version_in(line: &[u8], magic: &str, newest: u32) -> io::Result<Option<u32>> {
    match str::from_utf8(line).ok().and_then(|line| line.trim_end().strip_prefix(magic)?.parse().ok()) {
        Some(version) if !(1..=newest).contains(&version) => Err(io::Error::other(format!(
            "it has format version {version}, and this streamlsh reads up to {newest}"
        ))),
        version => Ok(version),
    }
}
