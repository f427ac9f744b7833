//! Tells a source's format. A signature comes first, then `--format`, then the name, and then the first lines.

use std::io;

use streamlsh_core::bounds::MAX_DIMENSION;

use super::{Format, Input, foreign, is_json, lines, malformed, npy, svmlight, table};
use crate::entry::Role;
use crate::fields::Fields;
use crate::source::{ReadOptions, Source};

pub(super) struct Clues<'a> {
    role: Role,
    given: Option<Format>,
    extension: String,
    fields: &'a Fields,
}

fn is_binary(format: &Format) -> bool {
    matches!(format, Format::Npy | Format::Fvecs | Format::Parquet)
}

/// Whether it starts an array of objects. `None` until that shows.
fn starts_array(head: &[u8]) -> Option<bool> {
    match head.trim_ascii_start() {
        [b'[', rest @ ..] => rest.trim_ascii_start().first().map(|next| matches!(next, b'{' | b']')),
        other => (!other.is_empty()).then_some(false),
    }
}

impl<'a> Clues<'a> {
    pub(super) fn new(source: &Source, options: &'a ReadOptions) -> Self {
        let name = source.endpoint.to_string().to_lowercase();
        let name = name.trim_end_matches(".gz").trim_end_matches(".zst");
        let extension = name.rsplit_once('.').map_or("", |(_, extension)| extension).to_owned();
        Self { role: source.role, given: options.format, extension, fields: &options.fields }
    }

    fn named(&self) -> Option<Format> {
        Format::of_extension(&self.extension)
    }

    /// `--format` is for the data. What stands beside it is often in another.
    fn is_data(&self) -> bool {
        self.role == Role::Items
    }

    /// Whether nothing but the first lines spoke for `format`.
    pub(super) fn is_guess(&self, format: Format) -> bool {
        self.given.or(self.named()) != Some(format)
    }

    /// `None` if it is text.
    pub(super) fn binary_format(&self, input: &mut Input) -> io::Result<Option<Format>> {
        let head = input.signature(npy::SIGNATURE.len())?;
        let first = head.first_chunk().map(|&bytes| u32::from_le_bytes(bytes) as usize);
        let (has_length, stated) =
            (first.is_some_and(|first| (1..=MAX_DIMENSION).contains(&first)), self.given.or(self.named()));
        Ok(match foreign::by_signature(head, &self.extension) {
            Some(cause) if !(self.given == Some(Format::Fvecs) && has_length) => {
                return Err(malformed(cause));
            }
            _ if head.is_empty() => None,
            _ if head.starts_with(npy::SIGNATURE) => Some(Format::Npy),
            _ if head.starts_with(b"PAR1\x15") => Some(Format::Parquet),
            _ if has_length && stated.is_none_or(|stated| is_binary(&stated)) => Some(Format::Fvecs),
            _ if self.is_data() => stated.filter(is_binary),
            _ => self.named().filter(is_binary),
        })
    }

    /// Reads no further than the end of the first line that is not blank, unless more is at hand.
    pub(super) fn text_format(&self, input: &mut Input) -> io::Result<Format> {
        let head = input.peek(|head| match starts_array(head) {
            Some(false) => {
                head.trim_ascii_start().starts_with(b"{\"")
                    || !lines::whole(head.trim_ascii_start()).is_empty()
            }
            is_array => is_array.is_some(),
        })?;
        let (start, lines) = (head.trim_ascii_start(), lines::sample(head));
        let json = match lines.first() {
            Some(first) if starts_array(head) == Some(true) || first.bytes.trim_ascii() == b"{" => {
                Some(Format::Json)
            }
            Some(first) if is_json(first.bytes) => Some(Format::JsonLines),
            _ => None,
        };
        let given = self.given.filter(|given| !is_binary(given) && (self.is_data() || json.is_none()));
        let named = self.named().filter(|_| json.is_none());
        if let Some(cause) = foreign::by_text(head).filter(|_| given.is_none() && json.is_none()) {
            return Err(malformed(cause));
        }
        Ok(match given.or(named).or(json) {
            _ if head.is_empty() => Format::JsonLines,
            Some(Format::Json) if start.starts_with(b"[") => Format::Json,
            Some(Format::Json | Format::JsonLines) => json.unwrap_or(Format::JsonLines),
            Some(format) => format,
            None => self.by_content(head, &lines).ok_or_else(|| {
                malformed("these are lines of numbers; save vectors as .npy, or as CSV with a header, or give --format")
            })?,
        })
    }

    fn by_content(&self, head: &[u8], lines: &[lines::Line<'_>]) -> Option<Format> {
        let wants_tokens = matches!(self.role, Role::Objects | Role::Events);
        let texts: Vec<_> = lines.iter().map(|line| String::from_utf8_lossy(line.bytes)).collect();
        let are_all = |is_one: fn(&str) -> bool| {
            texts.iter().all(|text| text.split_whitespace().all(is_one))
                && texts.iter().any(|text| text.split_whitespace().nth(1).is_some())
        };
        let json_lines = lines.iter().filter(|line| is_json(line.bytes)).count();
        Some(match () {
            // The first may be cut off, or a comment.
            () if head.trim_ascii_start().starts_with(b"{") || 3 * json_lines >= lines.len() => {
                Format::JsonLines
            }
            () if !wants_tokens && svmlight::is_likely(&texts) => Format::Svmlight,
            () if table::is_likely(head, self.fields, wants_tokens) => Format::Csv,
            () if self.role == Role::Interests => Format::JsonLines,
            () if wants_tokens || self.extension == "dat" || head.starts_with(b"@CONVERTED_FROM_") => {
                Format::Sets
            }
            () if are_all(|token| token.parse::<i64>().is_ok()) => Format::Sets,
            () if are_all(|token| token.parse::<f64>().is_ok()) => return None,
            () => Format::Lines,
        })
    }
}
