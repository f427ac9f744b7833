//! A folder with a file for each source, which has that source's name, format and compression.
//!
//! Records of text are appended to their files from a shared buffer, so no file stays open. The rows of a binary
//! format are copied from their source at the end of the run.

use std::collections::{HashMap, HashSet};
use std::fs::{self, File};
use std::io::{self, BufWriter, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use super::content::{OriginalFile, OriginalFiles};
use super::kept_rows::KeptRows;
use crate::Error;
use crate::file::compression::{Compression, Compressor};
use crate::file::decoder_memory::on_large_stack;
use crate::format::FileLayout;
use crate::sink::{OriginalParts, RecordLabel, Sink, SinkOptions, Stopping};
use crate::source::ReadOptions;

/// One source, and its file in the folder.
struct OutputShard {
    original: OriginalFile,
    target: PathBuf,
    /// It is found when it is first needed.
    form: Option<(FileLayout, Option<Compression>)>,
    has_records: bool,
    /// The text that has not been written yet.
    buffer: Vec<u8>,
    /// Whether the target has been created.
    is_begun: bool,
}

impl OutputShard {
    /// Returns the layout. The first call also buffers what stands before the records.
    fn layout(&mut self, options: &ReadOptions) -> Result<&FileLayout, Error> {
        if self.form.is_none() {
            let layout = self.original.layout(options)?;
            match &layout {
                FileLayout::Lines { heading: Some(heading) } => self.buffer = format!("{heading}\n").into(),
                FileLayout::JsonArray => self.buffer.push(b'['),
                _ => {}
            }
            let compression =
                Compression::of_file(&self.original.path).map_err(|error| self.original.failed(error))?;
            self.form = Some((layout, compression));
        }
        Ok(&self.form.as_ref().expect("it has just been set").0)
    }

    /// Appends to the target what `write` writes, as one gzip member or zstd frame.
    fn append(
        &mut self,
        write: impl FnOnce(&Self, &mut (dyn Write + Send)) -> io::Result<()>,
    ) -> Result<(), Error> {
        let is_new = !std::mem::replace(&mut self.is_begun, true);
        let written = (|| {
            let file = match self.target.parent().filter(|_| is_new) {
                Some(folder) => fs::create_dir_all(folder).and_then(|()| File::create(&self.target))?,
                None => File::options().append(true).open(&self.target)?,
            };
            let mut out = Compressor::new(BufWriter::new(file), self.form.as_ref().and_then(|form| form.1))?;
            write(self, &mut out).and_then(|()| out.finish())
        })();
        self.buffer = Vec::new();
        let (target, source) = (self.target.display(), self.original.path.display());
        written.map_err(|error| Error::at(target, format_args!("copying {source}: {error}")))
    }

    fn write_buffer(&mut self) -> Result<(), Error> {
        self.append(|shard, out| out.write_all(&shard.buffer))
    }
}

pub(super) struct ShardSink {
    shards: Vec<OutputShard>,
    options: ReadOptions,
    kept: KeptRows,
    /// The shards that have text in their buffers, and the size of that.
    buffered: Vec<usize>,
    bytes: usize,
    buffer_bytes: usize,
    stopping: Stopping,
}

impl ShardSink {
    pub(super) fn open(
        folder: &Path,
        originals: OriginalFiles<'_>,
        options: SinkOptions<'_>,
    ) -> Result<Self, Error> {
        let shard = |(source, name): (_, PathBuf)| {
            let (original, target) = (OriginalFile::new(source, folder)?, folder.join(name));
            Ok(OutputShard {
                original,
                target,
                form: None,
                has_records: false,
                buffer: Vec::new(),
                is_begun: false,
            })
        };
        let shards: Vec<_> = originals.files.into_iter().map(shard).collect::<Result<_, Error>>()?;
        check_targets(&shards)?;
        fs::create_dir_all(folder).map_err(|error| Error::at(folder.display(), error))?;
        Ok(Self {
            kept: KeptRows::new(shards.len()),
            shards,
            options: originals.options.clone(),
            buffered: Vec::new(),
            bytes: 0,
            buffer_bytes: options.buffer_bytes,
            stopping: options.stopping,
        })
    }

    /// Writes the rest of each shard. After a stop, those that have had no record get no file, since an empty one
    /// would say that all their records were left out.
    fn write_all(&mut self) -> Result<(), Error> {
        let is_stopped = (self.stopping)();
        for (number, mut shard) in std::mem::take(&mut self.shards).into_iter().enumerate() {
            if is_stopped && !shard.has_records {
                continue;
            }
            let is_written = shard.is_begun && shard.buffer.is_empty();
            match *shard.layout(&self.options)? {
                FileLayout::Rows(format) => shard.append(|shard, out| {
                    format.copy_rows(shard.original.reopen()?, &self.kept.take(number)?, out)
                })?,
                FileLayout::JsonArray => {
                    shard.buffer.extend(b"\n]\n");
                    shard.write_buffer()?;
                }
                FileLayout::Lines { .. } if is_written => {}
                FileLayout::Lines { .. } => shard.write_buffer()?,
            }
        }
        Ok(())
    }
}

/// Fails if two shards would have one target, or a target is a source.
fn check_targets(shards: &[OutputShard]) -> Result<(), Error> {
    let inode = |metadata: &fs::Metadata| (metadata.dev(), metadata.ino());
    let sources: HashSet<_> = shards.iter().map(|shard| inode(&shard.original.metadata)).collect();
    let mut by_target = HashMap::new();
    for OutputShard { original, target, .. } in shards {
        if target.metadata().is_ok_and(|found| sources.contains(&inode(&found))) {
            return Err(Error::Usage(format!("{} is both read and written", target.display())));
        }
        if let Some(other) = by_target.insert(target, &original.path) {
            return Err(Error::Usage(format!(
                "{} and {} would both be written to {}; give --items the folder above both",
                other.display(),
                original.path.display(),
                target.display()
            )));
        }
    }
    Ok(())
}

impl Sink for ShardSink {
    fn pass_on(&mut self, _: RecordLabel<'_>, text: &[u8], original: OriginalParts) -> Result<(), Error> {
        let number = original.source as usize;
        let shard = &mut self.shards[number];
        let (before, had_records) =
            (shard.buffer.capacity(), std::mem::replace(&mut shard.has_records, true));
        let parts: [&[u8]; 2] = match shard.layout(&self.options)? {
            FileLayout::Rows(_) => return self.kept.add(number, original.place),
            FileLayout::JsonArray => [if had_records { b",\n" } else { b"\n" }, text],
            FileLayout::Lines { .. } => [text, b"\n"],
        };
        parts.into_iter().for_each(|part| shard.buffer.extend_from_slice(part));
        self.buffered.extend((before == 0).then_some(number));
        self.bytes += shard.buffer.capacity() - before;
        if self.bytes > self.buffer_bytes {
            self.bytes = 0;
            self.buffered.drain(..).try_for_each(|number| self.shards[number].write_buffer())?;
        }
        Ok(())
    }

    fn send(&mut self, _: RecordLabel<'_>, _: &[u8]) -> Result<(), Error> {
        Err(Error::Usage("a folder takes only the records of --emit".into()))
    }

    fn close(&mut self) -> Result<(), Error> {
        on_large_stack(|| self.write_all()).map_err(|error| Error::at("--output", error))?
    }
}
