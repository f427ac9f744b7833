//! Writes answers, verdicts and refusals to a sink, as JSON Lines or as a table.
//!
//! Each kind of [`record`] lists its typed fields once, and both formats are made from that list.

mod csv;
pub mod json;
pub mod record;

pub use self::csv::Columns;
use self::csv::Table;
use self::record::OutputRecord;
use crate::Error;
use crate::endpoint::Endpoint;
use crate::sink::{RecordLabel, Sink};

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
    /// The format that the name of `sink` asks for.
    pub fn of(sink: &Endpoint) -> Self {
        let Some(name) = sink.file_name() else { return Self::JsonLines };
        let extension = name.extension().unwrap_or_default().to_string_lossy().to_lowercase();
        extension.parse().unwrap_or(Self::JsonLines)
    }
}

/// A sink, with the format in which records are written to it.
pub struct FormattedSink {
    /// Where the lines go.
    pub sink: Box<dyn Sink>,
    /// `None` for JSON Lines.
    table: Option<Table>,
    line: Vec<u8>,
}

impl FormattedSink {
    /// Writes JSON Lines to `sink`.
    pub fn json(sink: Box<dyn Sink>) -> Self {
        Self { sink, table: None, line: Vec::new() }
    }

    /// Writes to `sink` in this `format`. A table has these `columns`, and gets its header now if it is new.
    pub fn new(mut sink: Box<dyn Sink>, format: OutputFormat, columns: Columns) -> Result<Self, Error> {
        let table = match format {
            OutputFormat::JsonLines => return Ok(Self::json(sink)),
            OutputFormat::Csv => Table { columns, delimiter: "," },
            OutputFormat::Tsv => Table { columns, delimiter: "\t" },
        };
        sink.write_header(&table.header())?;
        Ok(Self { table: Some(table), ..Self::json(sink) })
    }

    /// Sends `record`: as one line of JSON, or as a row for each of its matches.
    pub fn send(&mut self, label: RecordLabel<'_>, record: &impl OutputRecord) -> Result<(), Error> {
        match &self.table {
            Some(table) => table.write(record, &mut self.line, |row| self.sink.send(label, row)),
            None => {
                self.line.clear();
                json::write(&mut self.line, record);
                self.sink.send(label, &self.line)
            }
        }
    }
}
