//! Output as a table: a row for each match, safe to open in a spreadsheet.

use std::fs::File;

use streamlsh_core::Invalid;

use crate::Error;
use crate::endpoint::Endpoint;
use crate::fields::{Object, Value};
use crate::sink::{RecordLabel, Sink, SinkPosition};

streamlsh_core::named_enum! {
    /// How answers are written.
    OutputFormat {
        /// A JSON object on each line.
        JsonLines = "jsonl",
        /// A table with commas, and a row for each match.
        Csv = "csv",
        /// The same with tabs.
        Tsv = "tsv",
    }
}

#[doc(hidden)]
impl OutputFormat {
    /// The one that the name of `sink` asks for.
    pub fn of(sink: &Endpoint) -> Self {
        let Some(name) = sink.file_name() else { return Self::JsonLines };
        let extension = name.extension().unwrap_or_default().to_string_lossy().to_lowercase();
        extension.parse().unwrap_or(Self::JsonLines)
    }

    /// Has `sink` write its records in this format, with these `columns` if that is a table.
    pub fn apply(self, mut sink: Box<dyn Sink>, columns: Columns) -> Result<Box<dyn Sink>, Error> {
        let delimiter = match self {
            Self::JsonLines => return Ok(sink),
            Self::Csv => ",",
            Self::Tsv => "\t",
        };
        sink.head(&columns.0.join(delimiter))?;
        Ok(Box::new(Table { sink, columns, delimiter, row: String::new() }))
    }
}

/// The keys of a record, in order. `rank` counts its matches, and those after `match_` are theirs.
#[derive(Debug, Clone, Copy)]
pub struct Columns(&'static [&'static str]);

#[rustfmt::skip]
impl Columns {
    /// Those of `run`.
    pub const ANSWERS: Self = Self(&[
        "query", "time", "rank", "match_id", "match_score", "match_time", "match_meta", "partial", "coverage", "as_of", "error",
    ]);
    /// Those of `dedup`.
    pub const VERDICTS: Self =
        Self(&["id", "time", "duplicate", "rank", "match_id", "match_score", "match_time", "match_meta"]);
    /// Those of `follow`.
    pub const WINDOWS: Self = Self(&["key", "n", "rank", "match_id", "match_score"]);
    /// Those of `--rejects`.
    pub const REFUSALS: Self = Self(&["source", "line", "partition", "offset", "reason", "text"]);
}

/// Rewrites lines of JSON, so that each kind of record is formatted in one place.
struct Table {
    sink: Box<dyn Sink>,
    columns: Columns,
    delimiter: &'static str,
    row: String,
}

/// A spreadsheet runs a cell that starts as a formula does, unless an apostrophe comes first.
fn push_cell(row: &mut String, text: &str) {
    let is_number = text
        .strip_prefix('-')
        .is_some_and(|rest| rest.bytes().all(|byte| byte.is_ascii_digit() || byte == b'.'));
    let starts_formula = text.trim_start().starts_with(['=', '+', '-', '@', '＝', '＋', '－', '＠']);
    let guard = if (starts_formula && !is_number) || text.starts_with(['\t', '\r']) { "'" } else { "" };
    if text.contains([',', ';', '\t', '"', '\n', '\r']) || text.trim().len() < text.len() {
        row.extend(["\"", guard, &text.replace('"', "\"\""), "\""]);
    } else {
        row.extend([guard, text]);
    }
}

impl Table {
    fn format_row(&mut self, record: &Object<'_>, found: Option<(usize, Value<'_>)>) -> Result<(), Invalid> {
        let own = found.map(|(_, found)| Object::parse_trusted(found.raw())).transpose()?;
        self.row.clear();
        for (index, &column) in self.columns.0.iter().enumerate() {
            self.row.push_str(if index == 0 { "" } else { self.delimiter });
            let field = match column.strip_prefix("match_") {
                Some(key) => own.as_ref().and_then(|own| own.get(key)),
                None => record.get(column),
            };
            match (field.map(|field| field.value), found) {
                (Some(value), _) if value.is_text() => push_cell(&mut self.row, &value.string()?),
                (Some(value), _) => push_cell(&mut self.row, value.raw()),
                (None, Some((rank, _))) if column == "rank" => self.row.push_str(&rank.to_string()),
                (None, _) => {}
            }
        }
        Ok(())
    }
}

impl Sink for Table {
    fn send(&mut self, label: RecordLabel<'_>, record: &[u8]) -> Result<(), Error> {
        let (text, failed) = (String::from_utf8_lossy(record), |cause| Error::at("formatting output", cause));
        let record = Object::parse_trusted(&text).map_err(failed)?;
        let matches = record.get("matches").map(|matches| matches.value.members(usize::MAX, "matches"));
        let matches = matches.transpose().map_err(failed)?.unwrap_or_default();
        // An answer without matches still has its row.
        for found in (1..).zip(matches.iter().copied()).map(Some).chain(matches.is_empty().then_some(None)) {
            self.format_row(&record, found).map_err(failed)?;
            self.sink.send(label, self.row.as_bytes())?;
        }
        Ok(())
    }

    fn flush(&mut self) -> Result<(), Error> {
        self.sink.flush()
    }

    fn finish(&mut self) -> Result<(), Error> {
        self.sink.finish()
    }

    fn position(&mut self) -> Result<Option<(SinkPosition, Option<File>)>, Error> {
        self.sink.position()
    }
}
