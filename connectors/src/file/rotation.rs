//! Finds where to go on in a log that may have been rotated.
//!
//! Each file that the log's name has stood for is a *generation*. Positions count on through all generations, but
//! the digest begins again with each. So a saved digest shows which file has the last record that was read, whatever
//! that file is now called, and even if it has been copied or compressed.

use std::fs::{self, File};
use std::io::{self, Seek};
use std::path::Path;
use std::sync::Arc;

use tracing::subscriber::NoSubscriber;

use super::{FileContext, bytes};
use crate::format::{self, FrameBody};
use crate::record::offset::{ResumePoint, RunningDigest};
use crate::source::Source;

/// The most rotated files that are looked through. All are open at once.
const MOST_GENERATIONS: usize = 100;

/// The generations that are left to read.
pub(super) struct Generations {
    /// Oldest first, each at its start.
    pub(super) files: Vec<File>,
    /// The position before the first record of the first.
    pub(super) start: u64,
    /// False if no file has the last record that was read. The only one to read is then the log itself.
    pub(super) is_continued: bool,
}

impl Generations {
    /// Finds the generations that have the records after `point`.
    pub(super) fn find(
        path: &Path,
        point: ResumePoint,
        source: &Source,
        context: &FileContext,
    ) -> io::Result<Self> {
        let (current, last) = (File::open(path)?, point.last_read.position);
        if last == 0 {
            return Ok(Self { files: vec![current], start: 0, is_continued: true });
        }
        let finder = RecordFinder { source, context, point };
        let (mut files, mut start) = (Vec::new(), None::<u64>);
        for file in [current].into_iter().chain(rotated(path)?) {
            // Under `--lateness`, records before the last may be left to read too.
            let (count, found) = finder.scan(&file, start.is_none())?;
            start = start.map_or(found.map(|found| last - found), |start| Some(start.saturating_sub(count)));
            files.push(file);
            if start.is_some_and(|start| start <= point.skip) {
                break;
            }
        }
        files.truncate(if start.is_some() { files.len() } else { 1 });
        files.reverse();
        Ok(Self { files, start: start.unwrap_or(last), is_continued: start.is_some() })
    }
}

/// Whether `name` is what a rotation may call the log `own`: `app.log.1`, `app.log-20240301.gz` or
/// `app-2024-03-01.log` for `app.log`.
///
/// Before the extension only a date counts, since `worker-2.log` is more likely another program's log.
pub(super) fn is_rotated(name: &str, own: &str) -> bool {
    const LEAST_DIGITS_IN_DATE: usize = 6;
    let name = name.trim_end_matches(".gz").trim_end_matches(".zst");
    let (stem, extension) = own.split_at(own.rfind('.').unwrap_or(own.len()));
    let is_mark = |mark: &str| {
        matches!(mark.as_bytes(), [b'.' | b'-' | b'_', b'0'..=b'9', ..])
            && mark.bytes().all(|byte| byte.is_ascii_digit() || b".-_:TZ".contains(&byte))
    };
    let is_date =
        |mark: &str| is_mark(mark) && mark.bytes().filter(u8::is_ascii_digit).count() >= LEAST_DIGITS_IN_DATE;
    name.strip_prefix(own)
        .is_some_and(|mark| (is_mark(mark) && mark.starts_with('.')) || is_date(mark) || mark == ".old")
        || name.strip_prefix(stem).and_then(|rest| rest.strip_suffix(extension)).is_some_and(is_date)
}

pub(super) fn has_rotated_files(path: &Path) -> bool {
    rotated(path).is_ok_and(|files| !files.is_empty())
}

/// Opens the rotated files beside `path`, newest first.
fn rotated(path: &Path) -> io::Result<Vec<File>> {
    let path = std::path::absolute(path)?;
    let (Some(folder), Some(own)) = (path.parent(), path.file_name()) else { return Ok(Vec::new()) };
    let mut found = Vec::new();
    for entry in fs::read_dir(folder).into_iter().flatten().flatten() {
        let (name, path) = (entry.file_name(), entry.path());
        // A compressor leaves the plain file until its own is whole.
        let is_unfinished = path.extension().is_some_and(|end| end == "gz" || end == "zst")
            && path.with_extension("").exists();
        if is_rotated(&name.to_string_lossy(), &own.to_string_lossy())
            && !is_unfinished
            && let Some(metadata) = path.metadata().ok().filter(fs::Metadata::is_file)
        {
            found.push((std::cmp::Reverse(metadata.modified()?), name.len(), path));
        }
    }
    found.sort_unstable();
    Ok(found.into_iter().take(MOST_GENERATIONS).filter_map(|(.., path)| File::open(path).ok()).collect())
}

/// Looks through files for the last record that was read.
struct RecordFinder<'a> {
    source: &'a Source,
    context: &'a FileContext,
    point: ResumePoint,
}

impl RecordFinder<'_> {
    /// Counts the records of `file`, and rewinds it. If it `seeks` the last that was read, it stops there, and also
    /// returns that record's number. A file that cannot be read has the records before its fault.
    fn scan(&self, mut file: &File, seeks: bool) -> io::Result<(u64, Option<u64>)> {
        let last_read = self.point.last_read;
        // A run without `--tail` may have read only the start of that record, which this digest allows for.
        let (mut digest, mut found) = (RunningDigest::after(0, self.point), None);
        let _ = tracing::subscriber::with_default(NoSubscriber::new(), || {
            let input = bytes::open(file.try_clone()?, true, Arc::default(), None, &self.context.window)?;
            let mut splitter = format::open(input, &self.source.format_hints(&self.context.options))?;
            while found.is_none()
                && splitter.read_some(&mut |frame| {
                    let (FrameBody::Text(text, _) | FrameBody::Refused(text, _)) = frame.body else { return };
                    let (is_same, offset) = (digest.add_text(text).is_ok(), digest.last());
                    let is_last = offset.digest == last_read.digest
                        || (offset.position == last_read.position && is_same);
                    found = found.or(Some(offset.position)
                        .filter(|&number| seeks && is_last && number <= last_read.position));
                })?
            {}
            io::Result::Ok(())
        });
        file.rewind()?;
        Ok((digest.last().position, found))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_number_or_a_date_marks_a_rotated_file() {
        for name in ["app.log.1", "app.log.12.gz", "app.log-20240301.zst", "app-2024-03-01T10-00.log"] {
            assert!(is_rotated(name, "app.log"), "{name}");
        }
        for name in ["app.log", "app-errors.log", "app.log.lock", "app-2.log", "app.1.txt"] {
            assert!(!is_rotated(name, "app.log"), "{name}");
        }
    }
}
