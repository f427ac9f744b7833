//! A JSON file that is one object with an array for each column, as Chroma exports a collection.

use std::collections::VecDeque;
use std::fs::File;
use std::io::{self, BufRead, Read, Seek};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use serde::de::IgnoredAny;
use streamlsh_core::base::bounds::MAX_RECORD_BYTES;
use streamlsh_core::quoted;

use super::input::READ_BYTES;
use super::json::{Json, JsonSplitter};
use super::{Frame, FrameBody, FrameVisitor, Input, Splitter};
use crate::fields::SourceLog;

/// The keys that such an object starts with. No record has an array under one of them.
const FIRST_KEYS: [&str; 6] = ["ids", "id", "documents", "texts", "text", "embeddings"];

/// Names of columns, each with the name that its values have in a record.
const SINGULARS: [(&str, &str); 5] = [
    ("ids", "id"),
    ("documents", "document"),
    ("texts", "text"),
    ("vectors", "vector"),
    ("metadatas", "meta"),
];

/// Each column has a buffer.
const MAX_COLUMNS: usize = 64;

/// A part of a file.
struct Section(Arc<File>, Range<u64>);

impl Read for Section {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let Self(file, unread) = self;
        let length = (unread.end - unread.start).min(buffer.len() as u64) as usize;
        file.read_at(&mut buffer[..length], unread.start).inspect(|&read| unread.start += read as u64)
    }
}

/// An array of the object.
struct ColumnArray {
    name: String,
    bytes: Range<u64>,
    rows: usize,
}

/// Returns the splitter for `input`, or gives that back if it is other JSON.
pub(super) fn open(mut input: Input, log: &SourceLog) -> io::Result<Result<Box<dyn Splitter>, Input>> {
    let start: Vec<_> =
        input.fill_buf()?.iter().filter(|byte| !byte.is_ascii_whitespace()).take(20).copied().collect();
    if !FIRST_KEYS.iter().any(|key| start.starts_with(format!("{{\"{key}\":[").as_bytes())) {
        return Ok(Err(input));
    }
    let mut file = input.into_file()?;
    let whole = file.stream_position()?..file.metadata()?.len();
    let file = Arc::new(file);
    let section = |bytes| Input::new(Section(Arc::clone(&file), bytes), None);
    let mut arrays = find_arrays(section(whole.clone()), whole.start).unwrap_or_default();
    // Chroma adds a list of the columns that it was asked for.
    arrays.retain(|array| array.name != "included");
    let rows = arrays.first().map_or(0, |first| first.rows);
    let (arrays, others): (Vec<_>, Vec<_>) = arrays.into_iter().partition(|array| array.rows == rows);
    if arrays.len() < 2 {
        return Ok(Err(section(whole)));
    }
    log.info("reading it as a table with an array for each column");
    for other in others {
        log.warn(format_args!(
            "{} is left out, since it has {} members and not {rows}",
            quoted(&other.name),
            other.rows
        ));
    }
    let column = |ColumnArray { name, bytes, .. }| {
        let name =
            SINGULARS.iter().find(|(plural, _)| *plural == name).map_or(&*name, |(_, singular)| singular);
        let key = serde_json::Value::from(name).to_string();
        ColumnReader { key, splitter: JsonSplitter::new(section(bytes)), values: VecDeque::new() }
    };
    Ok(Ok(Box::new(ColumnSplitter { columns: arrays.into_iter().map(column).collect(), rows_read: 0 })))
}

/// Finds the arrays of the object that is all of `input`, which begins at `offset`.
fn find_arrays(input: Input, offset: u64) -> Option<Vec<ColumnArray>> {
    /// Reads one value, and the byte after it if that is needed to find its end.
    fn parse<T: serde::de::DeserializeOwned>(input: &mut impl Read) -> Option<T> {
        T::deserialize(&mut serde_json::Deserializer::from_reader(input)).ok()
    }
    /// Passes white space, and returns the next byte without taking it.
    fn peek(input: &mut impl BufRead) -> Option<u8> {
        loop {
            match *input.fill_buf().ok()?.first()? {
                byte if byte.is_ascii_whitespace() => input.consume(1),
                byte => return Some(byte),
            }
        }
    }
    let (mut input, mut arrays) = (input.take(u64::MAX), Vec::new());
    while matches!(peek(&mut input)?, b'{' | b',') && arrays.len() <= MAX_COLUMNS {
        input.consume(1);
        let name = parse(&mut (&mut input).take(1024))?;
        (peek(&mut input)? == b':').then(|| input.consume(1))?;
        let (first, start) = (peek(&mut input)?, offset + (u64::MAX - input.limit()));
        match first {
            b'[' => {
                let rows = parse::<Vec<IgnoredAny>>(&mut input)?.len();
                arrays.push(ColumnArray { name, bytes: start..offset + (u64::MAX - input.limit()), rows });
            }
            b'-' | b'0'..=b'9' => {
                while !matches!(peek(&mut input)?, b',' | b'}') {
                    input.consume(1);
                }
            }
            _ => _ = parse::<IgnoredAny>(&mut input)?,
        }
    }
    (peek(&mut input)? == b'}').then(|| input.consume(1))?;
    peek(&mut input).is_none().then_some(arrays)
}

struct ColumnReader {
    /// The column's name, as JSON.
    key: String,
    splitter: JsonSplitter,
    /// The values that have been read ahead. One that is over the limit on a record is `None`.
    values: VecDeque<Option<Vec<u8>>>,
}

/// Makes a JSON object of the next member of each array.
struct ColumnSplitter {
    columns: Vec<ColumnReader>,
    rows_read: u64,
}

impl Splitter for ColumnSplitter {
    fn read_some(&mut self, visit: &mut FrameVisitor<'_>) -> io::Result<bool> {
        let mut bytes = 0;
        while bytes < READ_BYTES {
            let (mut row, mut is_whole) = (Vec::new(), true);
            for ColumnReader { key, splitter, values } in &mut self.columns {
                while values.is_empty()
                    && splitter.read_some(&mut |frame| {
                        values.push_back(if let FrameBody::Text(text, _) = frame.body {
                            Some(text.into())
                        } else {
                            None
                        })
                    })?
                {}
                let Some(value) = values.pop_front() else { return Ok(false) };
                is_whole &= value.is_some() && row.len() <= MAX_RECORD_BYTES;
                if let Some(value) = value.filter(|_| is_whole) {
                    row.extend(
                        [if row.is_empty() { b"{" } else { b"," }, key.as_bytes(), b":", &value].concat(),
                    );
                }
            }
            row.push(b'}');
            (self.rows_read, bytes) = (self.rows_read + 1, bytes + row.len());
            visit(match is_whole && row.len() <= MAX_RECORD_BYTES {
                true => Frame::text(self.rows_read, &row, &Json),
                false => Frame::too_long(self.rows_read, &row),
            });
        }
        Ok(true)
    }
}
