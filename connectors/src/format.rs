//! The formats of records, and how a source's is told.

use std::cell::OnceCell;

use streamlsh_core::record::Id;

use crate::entry::{Entry, Role};
use crate::source::{ReadOptions, Source};
use crate::{json, sets};

streamlsh_core::named_enum! {
    /// How a source's records are written.
    Format {
        /// A JSON object on each line.
        JsonLines = "jsonl",
        /// Tokens with white space between them, a record on each line.
        Sets = "sets",
    }
}

/// Turns a source's lines or messages into entries.
pub(crate) struct Decoder {
    role: Role,
    given: Option<Format>,
    by_name: Option<Format>,
    /// Settled by the first record.
    format: OnceCell<Format>,
    json: json::Decoder,
}

impl Decoder {
    pub(crate) fn new(source: &Source, options: &ReadOptions) -> Self {
        let name = source.endpoint.to_string().to_lowercase();
        let by_name = match name.trim_end_matches(".gz").trim_end_matches(".zst").rsplit('.').next() {
            // One stray message must not decide for a whole topic.
            _ if source.endpoint.is_topic() => Some(Format::JsonLines),
            Some("jsonl" | "ndjson" | "json") => Some(Format::JsonLines),
            // As JSON its rows are refused, where as tokens they would be misread.
            Some("csv" | "tsv") => Some(Format::JsonLines),
            Some("dat") => Some(Format::Sets),
            _ => None,
        };
        let json = json::Decoder::new(source.role, options.fields.clone(), options.limits);
        Self { role: source.role, given: options.format, by_name, format: OnceCell::new(), json }
    }

    fn detect(&self, first: &[u8]) -> Format {
        let first = first.trim_ascii_start();
        let is_tokens =
            matches!(self.role, Role::Objects | Role::Events) && !matches!(first.first(), Some(b'{' | b'['));
        // `--format` is for the data, and queries or events beside it are often JSON all the same.
        if self.role != Role::Items && first.starts_with(br#"{""#) {
            return Format::JsonLines;
        }
        self.given.or(self.by_name).unwrap_or(if is_tokens { Format::Sets } else { Format::JsonLines })
    }

    fn format(&self, bytes: &[u8]) -> Format {
        *self.format.get_or_init(|| self.detect(bytes))
    }

    pub(crate) fn is_record(&self, bytes: &[u8]) -> bool {
        self.format(bytes) != Format::Sets || !sets::is_header(bytes)
    }

    /// `id` is the one to use if the record has none.
    pub(crate) fn decode(&self, place: u64, bytes: &[u8], mut id: Option<Id>) -> Entry {
        let text = match str::from_utf8(bytes) {
            Ok(text) => text,
            Err(error) => {
                let reason = format!("not valid UTF-8 at byte {}", error.valid_up_to() + 1);
                return Entry {
                    id,
                    ..Entry::refused(place, reason, String::from_utf8_lossy(bytes).into_owned())
                };
            }
        };
        let decoded = match self.format(bytes) {
            Format::JsonLines => self.json.decode(text, &mut id),
            Format::Sets => sets::decode(text, self.role, self.json.limits()).map(|action| (None, action)),
        };
        let (time, action) =
            decoded.map_or_else(|cause| (None, Err(cause.0)), |(time, action)| (time, Ok(action)));
        Entry { id, time, action, ..Entry::refused(place, String::new(), text.to_owned()) }
    }
}
