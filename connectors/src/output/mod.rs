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

/// Writes records as JSON Lines, which is the default, or as the rows of a table.
#[derive(Clone, Copy, Default)]
pub struct LineFormat(Option<Table>);

impl LineFormat {
    /// A table has these `columns`.
    pub fn new(format: OutputFormat, columns: Columns) -> Self {
        Self(match format {
            OutputFormat::JsonLines => None,
            OutputFormat::Csv => Some(Table { columns, delimiter: "," }),
            OutputFormat::Tsv => Some(Table { columns, delimiter: "\t" }),
        })
    }

    /// Appends `record`, without a last line end: as one line of JSON, or as a row for each of its matches.
    #[inline]
    pub fn write(&self, out: &mut Vec<u8>, record: &impl OutputRecord) {
        match &self.0 {
            Some(table) => table.write(out, record),
            None => json::write(out, record),
        }
    }
}

/// A sink, with the format in which records are written to it.
pub struct FormattedSink {
    /// Where the lines go.
    pub sink: Box<dyn Sink>,
    format: LineFormat,
    line: Vec<u8>,
}

impl FormattedSink {
    /// Writes to `sink` in this `format`. A table gets its header now if it is new.
    pub fn new(mut sink: Box<dyn Sink>, format: LineFormat) -> Result<Self, Error> {
        if let Some(table) = &format.0 {
            sink.write_header(&table.header())?;
        }
        Ok(Self { sink, format, line: Vec::new() })
    }

    /// Formats and sends `record`.
    pub fn send(&mut self, label: RecordLabel<'_>, record: &impl OutputRecord) -> Result<(), Error> {
        self.line.clear();
        self.format.write(&mut self.line, record);
        self.sink.send(label, &self.line)
    }
}
