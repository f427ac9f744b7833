//! A checkpoint as bytes: a line with the version, a sequence of CBOR values, and a checksum. Every version
//! of the format begins and ends in this way.
//!
//! The values are the header, the entries, and a null. A part has the same layout, with its own name for a
//! header. Items make up nearly all of a checkpoint, so runs of
//! them are packed with bincode into byte strings, which saves repeating their fields' names.

use std::fs::File;
use std::io::{self, BufRead, BufReader, BufWriter, Read, Seek, Write};

use bincode::Options;
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_bytes::{ByteBuf, Bytes};
use streamlsh_core::base::bounds::MAX_RECORD_BYTES;
use streamlsh_core::index::store::saved::SavedItem;
use streamlsh_core::message::checkpoint::StateEntry;
use xxhash_rust::xxh3::Xxh3;

use super::label::version_in;

/// How the two kinds of file begin.
pub(super) const CHECKPOINT: &str = "streamlsh checkpoint ";
pub(super) const PART: &str = "streamlsh part ";

/// Version 2 has the layout of version 1, and a header that names any parts and says how text is analysed. A
/// reader of version 1 would pass over both, and give wrong answers.
const VERSION: u32 = 2;
const CHECKSUM_BYTES: u64 = 8;
const BUFFER_BYTES: usize = 1 << 18;

/// A run of items ends once it takes this much memory.
const RUN_BYTES: usize = 1 << 16;

/// The values that the first byte of a CBOR byte string can have.
const BYTE_STRING: std::ops::Range<u8> = 0x40..0x60;

/// A writer that computes the checksum of the bytes that pass through it.
struct HashingWriter<W> {
    inner: W,
    hasher: Box<Xxh3>,
}

impl<W> HashingWriter<W> {
    fn new(inner: W) -> Self {
        Self { inner, hasher: Box::default() }
    }
}

impl<W: Write> Write for HashingWriter<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let written = self.inner.write(bytes)?;
        self.hasher.update(&bytes[..written]);
        Ok(written)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.inner.flush()
    }
}

/// Writes a whole checkpoint or part, by its `magic`, to `file`, but does not sync it.
pub(super) fn write(
    file: &File,
    magic: &str,
    header: &impl Serialize,
    state_entries: impl Iterator<Item = io::Result<StateEntry>>,
) -> io::Result<()> {
    fn put(out: &mut impl Write, value: &impl Serialize) -> io::Result<()> {
        ciborium::into_writer(value, out).map_err(|error| match error {
            ciborium::ser::Error::Io(error) => error,
            ciborium::ser::Error::Value(cause) => io::Error::other(cause),
        })
    }
    let mut out = BufWriter::with_capacity(BUFFER_BYTES, HashingWriter::new(file));
    writeln!(out, "{magic}{VERSION}")?;
    put(&mut out, header)?;
    let (mut run, mut run_bytes) = (Vec::new(), 0);
    // The `None` at the end is written as the closing null.
    for state_entry in state_entries.map(|state_entry| state_entry.map(Some)).chain([Ok(None)]) {
        let state_entry = state_entry?;
        let is_item = matches!(state_entry, Some(StateEntry::Item(_)));
        let run_has_ended = if is_item { run_bytes >= RUN_BYTES } else { run_bytes > 0 };
        if run_has_ended {
            put(&mut out, &Bytes::new(&bincode::options().serialize(&run).map_err(io::Error::other)?))?;
            run.clear();
            run_bytes = 0;
        }
        let bytes = state_entry.as_ref().map_or(0, StateEntry::bytes);
        match state_entry {
            Some(StateEntry::Item(item)) => {
                run.push(item);
                run_bytes += bytes;
            }
            other => put(&mut out, &other)?,
        }
    }
    let HashingWriter { inner: mut file, hasher } = out.into_inner()?;
    file.write_all(&hasher.digest().to_le_bytes())
}

/// Whether the file's checksum is right. Nothing in a checkpoint is used before this is known.
pub(super) fn is_intact(mut file: &File) -> io::Result<bool> {
    file.rewind()?;
    let Some(length) = file.metadata()?.len().checked_sub(CHECKSUM_BYTES) else { return Ok(false) };
    let mut hashed = HashingWriter::new(io::sink());
    io::copy(&mut BufReader::with_capacity(BUFFER_BYTES, file.take(length)), &mut hashed)?;
    let mut expected = [0; CHECKSUM_BYTES as usize];
    file.read_exact(&mut expected)?;
    Ok(hashed.hasher.digest() == u64::from_le_bytes(expected))
}

/// The checksum with which an intact checkpoint ends.
pub(super) fn stored_checksum(mut file: &File) -> io::Result<u64> {
    let mut checksum = [0; CHECKSUM_BYTES as usize];
    file.seek(io::SeekFrom::End(-(CHECKSUM_BYTES as i64)))?;
    file.read_exact(&mut checksum)?;
    Ok(u64::from_le_bytes(checksum))
}

/// Reads an intact checkpoint of any released version, or a part.
pub(super) struct CheckpointReader {
    pub(super) version: u32,
    input: BufReader<File>,
    /// ciborium's buffer, which must have room for the longest id. Its pages take no memory until they are
    /// touched.
    scratch: Vec<u8>,
    /// The items of the current run that have not been returned yet.
    run: std::vec::IntoIter<SavedItem>,
}

impl CheckpointReader {
    /// Reads the header of a file that begins with `magic`, and returns it with a reader for the entries. Only
    /// one reader of a file can be used at a time.
    pub(super) fn open<H: DeserializeOwned>(mut file: &File, magic: &str) -> io::Result<(H, Self)> {
        file.rewind()?;
        let mut input = BufReader::with_capacity(BUFFER_BYTES, file.try_clone()?);
        let mut line = Vec::new();
        input.by_ref().take(64).read_until(b'\n', &mut line)?;
        let version =
            version_in(&line, magic, VERSION)?.ok_or_else(|| io::Error::other("it is not a checkpoint"))?;
        let mut reader =
            Self { version, input, scratch: vec![0; MAX_RECORD_BYTES], run: Vec::new().into_iter() };
        Ok((reader.read_value()?, reader))
    }

    fn read_value<T: DeserializeOwned>(&mut self) -> io::Result<T> {
        ciborium::from_reader_with_buffer(&mut self.input, &mut self.scratch).map_err(|error| match error {
            ciborium::de::Error::Io(error) => error,
            ciborium::de::Error::Semantic(_, cause) => io::Error::other(cause),
            _ => io::Error::other("it is malformed"),
        })
    }

    /// The next entry, or `None` at the closing null.
    fn next_entry(&mut self) -> io::Result<Option<StateEntry>> {
        while self.run.len() == 0 {
            if !self.input.fill_buf()?.first().is_some_and(|first| BYTE_STRING.contains(first)) {
                return self.read_value();
            }
            let run: bincode::Result<Vec<_>> = bincode::options().deserialize(&self.read_value::<ByteBuf>()?);
            self.run = run.map_err(|_| io::Error::other("it has a malformed item"))?.into_iter();
        }
        Ok(self.run.next().map(StateEntry::Item))
    }

    pub(super) fn state_entries(mut self) -> impl Iterator<Item = io::Result<StateEntry>> {
        std::iter::from_fn(move || self.next_entry().transpose())
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};
    use streamlsh_connectors::sink::SinkPosition;

    use super::*;
    use crate::{Flips, MissRate, Probe, Retention};

    /// Decodes a `T` from CBOR that has the shape of this JSON.
    fn read<T: DeserializeOwned>(stored: Value) -> T {
        let mut bytes = Vec::new();
        ciborium::into_writer(&stored, &mut bytes).unwrap();
        ciborium::from_reader(&bytes[..]).unwrap()
    }

    #[test]
    fn what_version_1_stores_and_no_fixture_has_keeps_its_meaning() {
        let policies =
            json!(["Auto", "None", {"HalfLife": 1_000_000_000}, {"Bucket": 2}, {"Window": 3_000_000}]);
        let policies = read::<[Retention; 5]>(policies).map(|policy| policy.to_string());
        assert_eq!(policies.join(" "), "auto none half-life:1s bucket:2 window:3ms");

        let probes = json!([
            "Exact", "Near", {"Random": 1}, {"Distance": 2}, {"Best": 3},
            {"NoRed": 4}, {"RFullRed": 5}, {"RSmartRed": 6}, {"PSmartRed": 7}
        ]);
        assert_eq!(
            read::<[Probe; 9]>(probes).map(|probe| probe.to_string()).join(" "),
            "exact near random:1 distance:2 best:3 no-red:4 r-full-red:5 r-smart-red:6 p-smart-red:7"
        );
        assert_eq!(
            read::<(Flips, Flips, MissRate)>(json!([{"Random": 1}, {"Distance": 2}, "Auto"])),
            (Flips::Random(1), Flips::Distance(2), MissRate::Auto)
        );

        let topic = b"\xa1\x65Topic\xa3\x66writer\x07\x64ends\xa1\x00\x09\x65ahead\x81\x82\x05\x01";
        let Ok(SinkPosition::Topic(topic)) = ciborium::from_reader(&topic[..]) else { panic!() };
        assert_eq!((topic.writer, topic.ends, topic.ahead), (7, [(0, 9)].into(), vec![(5, 1)]));
        let file = read(json!({"File": {"length": 3, "tail": 4}}));
        assert!(matches!(file, SinkPosition::File { length: 3, tail: 4 }));
    }
}
