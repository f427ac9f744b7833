//! The formats of sources.
//!
//! A format's `Splitter` cuts bytes into frames, one for each record. The frame of a text format holds the
//! record's text, whose values a `Syntax` names; that of a binary format holds typed values. What the values
//! mean is the same in every format, and is left to [`crate::fields`].

mod avro;
mod detect;
mod encoding;
mod foreign;
mod frame;
mod fvecs;
mod input;
mod json;
mod json_columns;
mod lines;
mod npy;
mod parquet;
mod row_set;
mod sets;
mod svmlight;
mod table;
mod text;
mod typed_rows;
mod vectors;

use std::io::{self, BufRead, Write};

use streamlsh_core::base::choice::Choice;
use tracing::subscriber::NoSubscriber;

use self::detect::FormatDetector;
pub use self::encoding::Encoding;
use self::frame::FrameVisitor;
pub(crate) use self::frame::{Frame, FrameBody, FrameDecoder, Syntax};
pub(crate) use self::input::Input;
use self::lines::LineSplitter;
pub use self::parquet::is_catching_damage;
pub(crate) use self::parquet::{ParquetCopy, check_same_schema, parquet_bytes};
pub(crate) use self::row_set::RowSet;
pub(crate) use self::typed_rows::RowFramer;
use crate::fields::{Fields, SourceLog};
use crate::record::entry::Role;
use crate::record::needs::RecordNeeds;

streamlsh_core::choice_enum! {
    /// How a source's records are written.
    #[derive(Eq)]
    Format {
        /// A JSON object on each line.
        JsonLines = "jsonl",
        /// An array of JSON objects, or such objects over many lines each.
        Json = "json",
        /// A table with a header, and commas, semicolons, tabs or bars between its cells.
        Csv = "csv",
        /// The same, for a table that has tabs.
        Tsv = "tsv",
        /// A text on each line.
        Lines = "lines",
        /// Tokens with white space between them, a record on each line.
        Sets = "sets",
        /// A label and a sparse vector on each line.
        Svmlight = "svmlight",
        /// A NumPy array, with a vector in each row.
        Npy = "npy",
        /// Vectors of 32-bit floats, each after its length.
        Fvecs = "fvecs",
        /// Apache Parquet.
        Parquet = "parquet",
        /// An Apache Avro container file.
        Avro = "avro",
    }
}

/// The code for one format. A format with a record on each line implements `syntax`, and any other `open`.
trait Codec {
    /// The file extensions that stand for the format, besides its own name.
    fn extensions(&self) -> &[&str] {
        &[]
    }

    /// For a binary format, the bytes that its files start with: up to [`SIGNATURE_BYTES`], and possibly
    /// none. `None` for a text format.
    fn signature(&self) -> Option<&[u8]> {
        None
    }

    /// The syntax of a record that stands alone, on a line or in a message. `None` if a record cannot be read
    /// without the rest of its file.
    fn syntax(&self, _role: Role) -> Option<&'static dyn Syntax> {
        None
    }

    /// Returns the splitter for `input`. The default one cuts it into lines.
    fn open(&self, input: Input, opening: &Opening<'_>) -> io::Result<Box<dyn Splitter>> {
        let syntax = self.syntax(opening.hints.role).unwrap_or(Format::JSON);
        Ok(Box::new(LineSplitter::new(input, syntax, opening.is_guess)))
    }

    /// See [`Format::copy_rows`].
    fn copy_rows(&self, _input: Input, _kept: &RowSet, _out: &mut (dyn Write + Send)) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }
}

/// The longest signature. A pipe's format is not detected until this many bytes, or a line end, have come.
const SIGNATURE_BYTES: usize = 6;

/// What is known of a source's format before its bytes are seen.
pub(crate) struct FormatHints<'a> {
    pub(crate) log: SourceLog,
    pub(crate) role: Role,
    /// The user's `--format`.
    pub(crate) format: Option<Format>,
    /// The user's `--encoding`.
    pub(crate) encoding: Option<Encoding>,
    /// The user's names for fields, by which a table's header is recognised.
    pub(crate) fields: &'a Fields,
    pub(crate) needs: RecordNeeds,
    /// Whether the source is resumed from a digest of the JSON that the first release made of its rows.
    pub(crate) has_first_release_digest: bool,
}

/// What a [`Codec`] is told of the source that it opens.
struct Opening<'a> {
    hints: &'a FormatHints<'a>,
    /// Whether the format was guessed from the first lines, and not stated by `--format` or the file's name.
    is_guess: bool,
}

impl Format {
    /// The code that reads this format.
    fn codec(self) -> &'static dyn Codec {
        match self {
            Self::JsonLines => &json::JsonLinesCodec,
            Self::Json => &json::JsonCodec,
            Self::Csv => &table::TableCodec(&[]),
            Self::Tsv => &table::TableCodec(&["tab"]),
            Self::Lines => &text::LinesCodec,
            Self::Sets => &sets::SetsCodec,
            Self::Svmlight => &svmlight::Svmlight,
            Self::Npy => &npy::NpyCodec,
            Self::Fvecs => &fvecs::FvecsCodec,
            Self::Avro => &avro::AvroCodec,
            Self::Parquet => &parquet::ParquetCodec,
        }
    }

    /// The syntax of a JSON object.
    pub(crate) const JSON: &dyn Syntax = &json::Json;

    fn all() -> impl Iterator<Item = Self> {
        Self::SYNTAX.iter().flat_map(|name| name.parse())
    }

    fn of_extension(extension: &str) -> Option<Self> {
        let has_it = |format: &Self| format.codec().extensions().contains(&extension);
        extension.parse().ok().or_else(|| Self::all().find(has_it))
    }

    fn of_signature(head: &[u8]) -> Option<Self> {
        let fits = |codec: &dyn Codec| {
            codec.signature().is_some_and(|sign| !sign.is_empty() && head.starts_with(sign))
        };
        Self::all().find(|format| fits(format.codec()))
    }

    fn is_binary(&self) -> bool {
        self.codec().signature().is_some()
    }

    /// For a binary format, writes a file like `input` that has only the `kept` rows.
    pub(crate) fn copy_rows(
        self,
        input: Input,
        kept: &RowSet,
        out: &mut (dyn Write + Send),
    ) -> io::Result<()> {
        self.codec().copy_rows(input, kept, out)
    }

    pub(crate) fn syntax(self, role: Role) -> Option<&'static dyn Syntax> {
        self.codec().syntax(role)
    }
}

/// Cuts a source into records, in bounded memory.
pub(crate) trait Splitter {
    /// Reads once, and visits the records that this completes, so that a record on a pipe never waits for the
    /// next one. Returns false at the end.
    fn read_some(&mut self, visit: &mut FrameVisitor<'_>) -> io::Result<bool>;

    /// Whether the frames are text, and not typed rows.
    fn is_of_text(&self) -> bool {
        true
    }

    /// A table's header line, once it has been read.
    fn heading(&self) -> Option<&str> {
        None
    }

    /// The positional id of the first record.
    fn first_position(&self) -> u64 {
        1
    }
}

/// Detects the format of `input`, and returns it with the input to read, which is UTF-8 if it is text.
fn detect(
    mut input: Input,
    detector: &FormatDetector<'_>,
    hints: &FormatHints<'_>,
) -> io::Result<(Format, Input)> {
    if let Some(format) = detector.binary_format(&mut input)? {
        return Ok((format, input));
    }
    let mut input = encoding::as_utf8(input, hints.encoding, &hints.log.name)?;
    Ok((detector.text_format(&mut input)?, input))
}

/// What a file has around its records.
pub(crate) enum FileLayout {
    /// Each record is text that ends a line, beneath any header.
    Lines {
        heading: Option<String>,
    },
    JsonArray,
    /// The records are the rows of this binary format.
    Rows(Format),
}

/// Reads the start of `input` to find its layout. It logs nothing, since the file's reader does that.
pub(crate) fn layout_of(input: Input, hints: &FormatHints<'_>) -> io::Result<FileLayout> {
    tracing::subscriber::with_default(NoSubscriber::new(), || {
        Ok(match detect(input, &FormatDetector::new(hints), hints)? {
            (format, _) if format.is_binary() => FileLayout::Rows(format),
            (Format::Json, mut input) => match input.fill_buf()?.trim_ascii_start() {
                [b'[', ..] => FileLayout::JsonArray,
                _ => FileLayout::Lines { heading: None },
            },
            (format @ (Format::Csv | Format::Tsv), input) => {
                let mut splitter = format.codec().open(input, &Opening { hints, is_guess: false })?;
                let mut has_rows = false;
                while !has_rows && splitter.read_some(&mut |_| has_rows = true)? {}
                FileLayout::Lines { heading: splitter.heading().map(str::to_owned) }
            }
            _ => FileLayout::Lines { heading: None },
        })
    })
}

/// Detects the format of `input`, and returns the splitter for it.
pub(crate) fn open(input: Input, hints: &FormatHints<'_>) -> io::Result<Box<dyn Splitter>> {
    let detector = FormatDetector::new(hints);
    let (format, mut input) = detect(input, &detector, hints)?;
    if !matches!(format, Format::JsonLines | Format::Csv | Format::Tsv) && hints.format != Some(format) {
        hints.log.info(format_args!("reading it as --format {format}"));
    }
    if matches!(format, Format::Json | Format::JsonLines) && detector.named() == Some(Format::Json) {
        match json_columns::open(input, &hints.log)? {
            Ok(splitter) => return Ok(splitter),
            Err(unread) => input = unread,
        }
    }
    format.codec().open(input, &Opening { hints, is_guess: detector.is_guess(format) })
}

/// Returns the splitter for input that must be JSON: a stream of values if it `is_whole`, or else JSON Lines.
pub(crate) fn of_json(input: Input, is_whole: bool) -> Box<dyn Splitter> {
    if is_whole {
        Box::new(json::JsonSplitter::new(input))
    } else {
        Box::new(LineSplitter::new(input, Format::JSON, false))
    }
}

/// Whether a line or a message starts with a brace and a quote, as a JSON object does and no other format.
pub(crate) fn is_json(bytes: &[u8]) -> bool {
    bytes.trim_ascii_start().strip_prefix(b"{").is_some_and(|rest| rest.trim_ascii_start().starts_with(b"\""))
}

/// The error for a file that cannot be read any further.
fn malformed(cause: impl ToString) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, cause.to_string())
}
