//! Detects a source's format: by its signature, or else by `--format`, its name or its first lines, in that
//! order.

use std::io;

use streamlsh_core::base::bounds::MAX_DIMENSION;

use super::lines::{self, Line};
use super::{Format, FormatHints, Input, SIGNATURE_BYTES, foreign, is_json, malformed, svmlight, table};
use crate::fields::{Fields, SourceLog};
use crate::record::entry::Role;

/// Detects the format of one source.
pub(super) struct FormatDetector<'a> {
    log: &'a SourceLog,
    role: Role,
    /// The user's `--format`.
    given: Option<Format>,
    /// The file's extension in lower case, beneath any `.gz` or `.zst`.
    extension: String,
    fields: &'a Fields,
}

/// Whether `head` starts a JSON array of objects. `None` if it is too short to tell.
fn starts_array(head: &[u8]) -> Option<bool> {
    match head.trim_ascii_start() {
        [b'[', rest @ ..] => rest.trim_ascii_start().first().map(|next| matches!(next, b'{' | b']')),
        other => (!other.is_empty()).then_some(false),
    }
}

/// Whether a line has a time of day near its start, as those of logs do.
fn starts_with_time(line: &Line<'_>) -> bool {
    let is_time = |bytes: &[u8]| matches!(bytes, [b'0'..=b'9', b':', b'0'..=b'9', b'0'..=b'9', b':']);
    line.bytes.windows(5).take(24).any(is_time)
}

impl<'a> FormatDetector<'a> {
    pub(super) fn new(hints: &'a FormatHints<'a>) -> Self {
        let name = hints.log.name.to_lowercase();
        let name = name.trim_end_matches(".gz").trim_end_matches(".zst");
        let extension = name.rsplit_once('.').map_or("", |(_, extension)| extension).to_owned();
        Self { log: &hints.log, role: hints.role, given: hints.format, extension, fields: hints.fields }
    }

    /// The format that the file's extension stands for.
    pub(super) fn named(&self) -> Option<Format> {
        Format::of_extension(&self.extension)
    }

    /// The format that `--format` states, or else the extension.
    fn stated(&self) -> Option<Format> {
        self.given.or(self.named())
    }

    /// Whether the source has items. `--format` is meant for those; other sources often have another format.
    fn has_items(&self) -> bool {
        self.role == Role::Items
    }

    /// Whether `format` was stated neither by `--format` nor by the file's name.
    pub(super) fn is_guess(&self, format: Format) -> bool {
        self.stated() != Some(format)
    }

    /// Detects a binary format, or returns `None` for text. Fails for a known kind of file that cannot be
    /// read.
    pub(super) fn binary_format(&self, input: &mut Input) -> io::Result<Option<Format>> {
        let head = input.signature(SIGNATURE_BYTES)?;
        let first = head.first_chunk().map(|&bytes| u32::from_le_bytes(bytes) as usize);
        // fvecs has no signature, but starts with the length of a vector.
        let has_length = first.is_some_and(|first| (1..=MAX_DIMENSION).contains(&first));
        let stated = self.stated();
        let signed = Format::of_signature(head);
        Ok(match foreign::by_signature(head, &self.extension) {
            Some(cause) if !(self.given == Some(Format::Fvecs) && has_length) => {
                return Err(malformed(cause));
            }
            _ if head.is_empty() => None,
            _ if signed.is_some() => signed,
            _ if has_length && stated.is_none_or(|stated| stated.is_binary()) => Some(Format::Fvecs),
            _ if self.has_items() => stated.filter(Format::is_binary),
            _ => self.named().filter(Format::is_binary),
        })
    }

    /// Detects the format of text. On a pipe it waits only for the first line that is not blank; but for a
    /// second if the source has items, states no format, and does not start as JSON.
    pub(super) fn text_format(&self, input: &mut Input) -> io::Result<Format> {
        let head = input.peek(|head| match starts_array(head) {
            Some(false) => {
                // The first line may be a greeting, and the first item fixes the run's kind of content.
                let wanted = if self.has_items() && self.stated().is_none() { 2 } else { 1 };
                let lines = lines::sample(lines::whole(head));
                lines.len() >= wanted
                    || lines.first().is_some_and(|line| line.bytes.trim_ascii_start().starts_with(b"{"))
            }
            is_array => is_array.is_some(),
        })?;
        let lines = lines::sample(head);
        let json = self.json_format(head, &lines);
        let given = self.given.filter(|given| !given.is_binary() && (self.has_items() || json.is_none()));
        let named = if json.is_none() { self.named() } else { None };
        if given.is_none()
            && json.is_none()
            && let Some(cause) = foreign::by_text(head)
        {
            return Err(malformed(cause));
        }
        let format = match given.or(named).or(json) {
            _ if head.is_empty() => Format::JsonLines,
            Some(Format::Json) if head.trim_ascii_start().starts_with(b"[") => Format::Json,
            Some(Format::Json) => json.unwrap_or(Format::JsonLines),
            Some(format) => format,
            None => self.by_content(head, &lines).ok_or_else(|| {
                malformed("these are lines of numbers; save vectors as .npy or CSV, or give --format")
            })?,
        };
        let is_one_list =
            |line: &Line<'_>| line.bytes.contains(&b',') && !line.bytes.iter().any(u8::is_ascii_whitespace);
        if format == Format::Sets && 2 * lines.iter().filter(|line| is_one_list(line)).count() > lines.len() {
            self.log.warn("only white space parts tokens, and not commas; for a table, see --format csv");
        }
        if let Some(named) =
            named.filter(|&named| self.has_items() && matches!(named, Format::Csv | Format::Tsv))
            && !matches!(format, Format::Csv | Format::Tsv)
            && !head.is_empty()
        {
            self.log.warn(format_args!("reading it as --format {format}, though its name says {named}"));
        }
        Ok(format)
    }

    /// Tells `json` from `jsonl`. Returns `None` if the text does not start as JSON.
    fn json_format(&self, head: &[u8], lines: &[Line<'_>]) -> Option<Format> {
        let first = lines.first()?.bytes.trim_ascii();
        let stated = self.stated();
        // Unless `json` is stated, a first line that seems to go on in the next is more likely a line of JSON
        // Lines that was cut off.
        let goes_on = first == b"{"
            || (stated == Some(Format::Json) && matches!(first, [b'{', .., b',' | b'{' | b'[']));
        let is_array = starts_array(head) == Some(true) && !(first == b"[]" && lines.len() > 1);
        if is_array || goes_on { Some(Format::Json) } else { is_json(first).then_some(Format::JsonLines) }
    }

    /// Guesses the format from the first lines. Returns `None` for lines of numbers, which may be vectors or
    /// text.
    fn by_content(&self, head: &[u8], lines: &[Line<'_>]) -> Option<Format> {
        let wants_tokens = matches!(self.role, Role::Objects | Role::Events) || self.extension == "dat";
        let texts: Vec<_> = lines.iter().map(|line| String::from_utf8_lossy(line.bytes)).collect();
        // Whether all tokens of each line pass the test, apart from its `first` few, and some line has at
        // least `least` tokens.
        let are_all = |is_one: fn(&str) -> bool, first: usize, least: usize| {
            texts.iter().all(|text| text.split_whitespace().skip(first).all(is_one))
                && texts.iter().any(|text| text.split_whitespace().nth(least - 1).is_some())
        };
        let is_fraction = |token: &str| token.contains('.') && token.parse::<f64>().is_ok();
        let is_log =
            self.has_items() && (self.extension == "log" || lines.first().is_some_and(starts_with_time));
        let json_lines = lines.iter().filter(|line| is_json(line.bytes)).count();
        Some(match () {
            // A third of the lines is enough, since the first may be cut off or be a comment.
            () if head.trim_ascii_start().starts_with(b"{") || 3 * json_lines >= lines.len() => {
                Format::JsonLines
            }
            () if !matches!(self.role, Role::Objects | Role::Events) && svmlight::is_likely(&texts) => {
                Format::Svmlight
            }
            () if self.role != Role::Interests && are_all(|token| token.parse::<i64>().is_ok(), 0, 2) => {
                Format::Sets
            }
            () if is_log && table::is_likely_in_log(head, self.fields) => Format::Csv,
            () if !is_log && table::is_likely(head, self.fields, wants_tokens) => Format::Csv,
            () if self.role == Role::Interests => Format::Lines,
            () if wants_tokens || head.starts_with(b"@CONVERTED_FROM_") => Format::Sets,
            // The second test is for a word followed by its vector, as in GloVe's files.
            () if are_all(|token| token.parse::<f64>().is_ok(), 0, 2) || are_all(is_fraction, 1, 4) => {
                return None;
            }
            () => Format::Lines,
        })
    }
}
