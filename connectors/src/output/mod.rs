//! Writes answers, verdicts and refusals to a sink, as JSON Lines or as a table.
//!
//! Each kind of [`record`] lists its typed fields once, and all formats are made from that list.

pub mod changes;
pub mod groups;
pub mod json;
pub mod record;
mod table;

use self::record::OutputRecord;
pub use self::table::Columns;
pub(crate) use self::table::{ColumnType, read_cells};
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
        /// The same table in Apache Parquet. It can be read only once the run has ended.
        Parquet = "parquet",
    }
}

#[doc(hidden)]
impl OutputFormat {
    /// The format that the name of `sink` asks for.
    pub fn of(sink: &Endpoint) -> Self {
        let Some(name) = sink.file_name() else {
            return if sink.is_of_rows() { Self::Parquet } else { Self::JsonLines };
        };
        let name = name.to_string_lossy().to_lowercase();
        match name.trim_end_matches(".gz").trim_end_matches(".zst").rsplit_once('.') {
            Some((_, "pq")) => Self::Parquet,
            Some((_, extension)) => extension.parse().unwrap_or(Self::JsonLines),
            None => Self::JsonLines,
        }
    }
}

/// Writes records as JSON Lines, which is the default, or as the rows of a table.
#[derive(Clone, Copy, Default)]
pub struct LineFormat(LineSpelling);

#[derive(Clone, Copy, Default)]
enum LineSpelling {
    #[default]
    Json,
    /// With this delimiter.
    Text(Columns, &'static str),
    Cells(Columns),
}

impl LineFormat {
    /// A table has these `columns`.
    pub fn new(format: OutputFormat, columns: Columns) -> Self {
        Self(match format {
            OutputFormat::JsonLines => LineSpelling::Json,
            OutputFormat::Csv => LineSpelling::Text(columns, ","),
            OutputFormat::Tsv => LineSpelling::Text(columns, "\t"),
            OutputFormat::Parquet => LineSpelling::Cells(columns),
        })
    }

    /// The columns, if the records are for a Parquet file.
    pub fn parquet_columns(&self) -> Option<Columns> {
        if let LineSpelling::Cells(columns) = self.0 { Some(columns) } else { None }
    }

    /// Appends `record`, without a last line end: as one line of JSON, or as a row for each of its matches.
    #[inline]
    pub fn write(&self, out: &mut Vec<u8>, record: &impl OutputRecord) {
        match self.0 {
            LineSpelling::Json => json::write(out, record),
            LineSpelling::Text(columns, delimiter) => columns.write_text(out, delimiter, record),
            LineSpelling::Cells(columns) => columns.write_cells(out, record),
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
        if let LineSpelling::Text(columns, delimiter) = format.0 {
            sink.write_header(&columns.header(delimiter))?;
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
