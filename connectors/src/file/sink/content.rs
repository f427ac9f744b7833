//! What a sink is to hold, which decides how it is written.

use std::path::{Path, PathBuf};

use crate::Error;
use crate::file::bytes;
use crate::file::compression::WindowBudget;
use crate::format::{self, FileLayout, Input};
use crate::output::Columns;
use crate::source::{ReadOptions, Source};

/// What a sink is to hold.
pub enum SinkContent<'a> {
    /// Lines of text, or a topic's messages.
    Lines,
    /// A Parquet file with these columns.
    Table(Columns),
    /// Some records of these files, in their own format: a folder with a file for each, or one Parquet file.
    Copies(OriginalFiles<'a>),
}

/// The files whose records a sink gets.
pub struct OriginalFiles<'a> {
    /// Each source, in order, with the name that it is to have in a folder.
    pub files: Vec<(Source, PathBuf)>,
    /// How they are read.
    pub options: &'a ReadOptions,
}

/// One of those, which must not change until its rows have been copied.
pub(super) struct OriginalFile {
    source: Source,
    pub(super) path: PathBuf,
    pub(super) metadata: std::fs::Metadata,
}

impl OriginalFile {
    /// `sink` is named in the error for a source that cannot be read twice.
    pub(super) fn new(source: Source, sink: &Path) -> Result<Self, Error> {
        let found = source.endpoint.path().and_then(|path| Some((path.clone(), path.metadata().ok()?)));
        match found.filter(|(_, metadata)| metadata.is_file()) {
            Some((path, metadata)) => Ok(Self { source, path, metadata }),
            None => Err(Error::Usage(format!(
                "--emit to {} copies from files, and {} is none",
                sink.display(),
                source.name()
            ))),
        }
    }

    pub(super) fn failed(&self, cause: impl std::fmt::Display) -> Error {
        Error::at(self.path.display(), cause)
    }

    fn open(&self) -> std::io::Result<Input> {
        bytes::reopen(
            &self.path,
            &WindowBudget { memory_bytes: self.source.memory_bytes, ..WindowBudget::default() },
        )
    }

    pub(super) fn layout(&self, options: &ReadOptions) -> Result<FileLayout, Error> {
        let layout =
            self.open().and_then(|input| format::layout_of(input, &self.source.format_hints(options)));
        layout.map_err(|error| self.failed(format_args!("cannot be read: {error}")))
    }

    /// Opens the file to copy rows from it.
    pub(super) fn reopen(&self) -> std::io::Result<Input> {
        let now = self.path.metadata()?;
        if (now.len(), now.modified()?) != (self.metadata.len(), self.metadata.modified()?) {
            return Err(std::io::Error::other("it has changed during the run"));
        }
        self.open()
    }
}
