//! Apache Parquet: each row as a JSON object, with structs as objects and lists as arrays.

mod column;
mod pages;
mod scalar;

use std::cell::Cell;
use std::fs::File;
use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};

use parquet::basic::{Compression, ConvertedType, Repetition};
use parquet::file::reader::{FileReader, SerializedFileReader};
use parquet::schema::types::{SchemaDescriptor, Type};
use streamlsh_core::base::bounds::{self, MAX_RECORD_BYTES, MAX_TERMS};
use streamlsh_core::quoted;

use self::column::Column;
use self::pages::Pages;
use super::input::READ_BYTES;
use super::json::Json;
use super::{Codec, Frame, Input, Opening, Splitter, Visit, malformed};

pub(super) struct Files;

impl Codec for Files {
    fn extensions(&self) -> &[&str] {
        &["pq"]
    }

    fn signature(&self) -> Option<&[u8]> {
        Some(b"PAR1\x15")
    }

    fn open(&self, input: Input, opening: &Opening<'_>) -> io::Result<Box<dyn Splitter>> {
        Ok(Box::new(Parquet::open(input.into_file()?, &opening.hints.name)?))
    }
}

enum Node {
    /// With its place among the columns that are read.
    Column(usize),
    /// Each member with its name as JSON, and a colon.
    Struct(Vec<(String, Node)>),
}

/// Walks a schema, whose leaves are its columns in order.
struct Survey<'a> {
    schema: &'a SchemaDescriptor,
    passed: usize,
    read: Vec<usize>,
    left_out: Vec<String>,
}

impl Survey<'_> {
    fn members(&mut self, group: &Type) -> Vec<(String, Node)> {
        let name = |field: &Type| format!("{}:", serde_json::Value::from(field.name()));
        group.get_fields().iter().filter_map(|field| Some((name(field), self.node(field)?))).collect()
    }

    fn node(&mut self, field: &Type) -> Option<Node> {
        fn leaves(field: &Type) -> usize {
            if field.is_primitive() { 1 } else { field.get_fields().iter().map(|field| leaves(field)).sum() }
        }
        let info = field.get_basic_info();
        let is_repeated = info.has_repetition() && info.repetition() == Repetition::REPEATED;
        if field.is_group() && !is_repeated && info.converted_type() == ConvertedType::NONE {
            return Some(Node::Struct(self.members(field)));
        }
        let (first, count) = (self.passed, leaves(field));
        self.passed += count;
        // A list's members are two levels down. Any further is a struct around them.
        let depth = std::iter::successors(Some(field), |field| {
            Some(&**field.is_group().then(|| field.get_fields().first())??)
        });
        if count != 1 || depth.count() > 3 || self.schema.column(first).max_rep_level() > 1 {
            self.left_out.push(quoted(field.name()));
            return None;
        }
        self.read.push(first);
        Some(Node::Column(self.read.len() - 1))
    }
}

struct Parquet {
    file: SerializedFileReader<Pages>,
    members: Vec<(String, Node)>,
    /// The numbers of the columns that are read.
    read: Vec<usize>,
    groups_begun: usize,
    columns: Vec<Box<dyn Column>>,
    rows_left: i64,
    count: u64,
}

thread_local! {
    static IS_GUARDED: Cell<bool> = const { Cell::new(false) };
}

/// Whether a panic on this thread is about to be reported as a damaged file, so that a hook need not print it.
pub fn is_catching_damage() -> bool {
    IS_GUARDED.get()
}

/// The `parquet` crate takes some kinds of damage for faults of its own.
fn guarded<T>(work: impl FnOnce() -> io::Result<T>) -> io::Result<T> {
    IS_GUARDED.set(true);
    let outcome = catch_unwind(AssertUnwindSafe(work));
    IS_GUARDED.set(false);
    outcome.unwrap_or_else(|_| Err(malformed("the Parquet file is damaged")))
}

impl Parquet {
    fn open(file: File, name: &str) -> io::Result<Self> {
        let file = guarded(|| Pages::new(file).and_then(SerializedFileReader::new).map_err(malformed))?;
        let schema = file.metadata().file_metadata().schema_descr();
        let mut survey = Survey { schema, passed: 0, read: Vec::new(), left_out: Vec::new() };
        let members = guarded(|| Ok(survey.members(schema.root_schema())))?;
        let Survey { read, left_out, .. } = survey;
        if read.is_empty() {
            return Err(malformed("it has no column of values, or of lists of them"));
        }
        if !left_out.is_empty() {
            tracing::warn!(
                "{name}: maps, and lists of lists or structs, are not read: {}",
                left_out.join(", ")
            );
        }
        Ok(Self { file, members, read, groups_begun: 0, columns: Vec::new(), rows_left: 0, count: 0 })
    }

    fn begin_group(&mut self) -> io::Result<()> {
        let group = self.file.get_row_group(self.groups_begun).map_err(malformed)?;
        (self.groups_begun, self.rows_left) = (self.groups_begun + 1, group.metadata().num_rows());
        self.columns.clear();
        for &number in &self.read {
            let chunk = group.metadata().column(number);
            if matches!(chunk.compression(), Compression::BROTLI(_) | Compression::LZO) {
                return Err(malformed(
                    "Brotli and LZO are not unpacked; save it with Snappy, zstd, gzip or LZ4",
                ));
            }
            // A row's list is read whole, so it is too late to refuse it then.
            if chunk.num_values() / self.rows_left.max(1) > MAX_TERMS as i64 {
                let cause = bounds::exceeded(MAX_TERMS, "members in a list");
                return Err(malformed(format_args!("the column {}: {cause}", chunk.column_path())));
            }
            self.columns.push(column::open(
                group.get_column_reader(number).map_err(malformed)?,
                chunk.column_descr_ptr(),
            ));
        }
        Ok(())
    }

    /// Each with where it ends.
    fn write_rows(&mut self, rows: &mut Vec<u8>) -> io::Result<Vec<usize>> {
        while self.rows_left <= 0 && self.groups_begun < self.file.num_row_groups() {
            self.begin_group()?;
        }
        let mut ends = Vec::new();
        while self.rows_left > 0 && rows.len() < READ_BYTES {
            write_members(&self.members, &mut self.columns, true, rows)?;
            self.rows_left -= 1;
            ends.push(rows.len());
        }
        Ok(ends)
    }
}

/// Only a row names its nulls, to show which columns there are. A struct of nothing but nulls is one itself.
fn write_members(
    members: &[(String, Node)],
    columns: &mut [Box<dyn Column>],
    is_row: bool,
    out: &mut Vec<u8>,
) -> io::Result<()> {
    let start = out.len();
    for (name, node) in members {
        let before = out.len();
        out.push(if before == start { b'{' } else { b',' });
        out.extend(name.as_bytes());
        let named = out.len();
        match node {
            Node::Column(index) => columns[*index].write_next(out)?,
            Node::Struct(members) => write_members(members, columns, false, out)?,
        }
        match out.len() == named {
            true if is_row => out.extend(b"null"),
            true => out.truncate(before),
            false => out.truncate(start + MAX_RECORD_BYTES + 1),
        }
    }
    out.extend((out.len() > start).then_some(b'}'));
    Ok(())
}

impl Splitter for Parquet {
    fn read_some(&mut self, visit: &mut Visit<'_>) -> io::Result<bool> {
        let (mut rows, mut start) = (Vec::new(), 0);
        for end in guarded(|| self.write_rows(&mut rows))? {
            self.count += 1;
            visit(match &rows[std::mem::replace(&mut start, end)..end] {
                bytes if bytes.len() > MAX_RECORD_BYTES => Frame::too_long(self.count, bytes),
                bytes => Frame { place: self.count, bytes, syntax: Ok(&Json) },
            });
        }
        Ok(start > 0)
    }
}
