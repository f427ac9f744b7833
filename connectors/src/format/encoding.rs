//! Turns text in any encoding into UTF-8. That comes before splitting, since a byte of a Shift JIS character
//! may look like a backslash.

use std::borrow::Cow;
use std::fmt;
use std::io::{self, BufRead, Read};
use std::str::FromStr;

use encoding_rs::{Decoder, DecoderResult, UTF_8, UTF_16BE, UTF_16LE};
use streamlsh_core::{Invalid, invalid};

use super::{Input, is_json};

/// The byte that is written for input that cannot be decoded. It never occurs in UTF-8, so only the record
/// that has it is refused.
const MALFORMED: u8 = 0xff;

/// Names of encodings that Windows and Python use, each with the label that `encoding_rs` knows it by.
const ALIASES: [(&str, &str); 7] = [
    ("cp874", "windows-874"),
    ("cp932", "shift_jis"),
    ("cp936", "gbk"),
    ("cp949", "euc-kr"),
    ("cp950", "big5"),
    ("macroman", "macintosh"),
    ("utf8sig", "utf-8"),
];

/// A character encoding, such as `cp1252` or `shift_jis`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Encoding(&'static encoding_rs::Encoding);

impl FromStr for Encoding {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let bare = text.to_ascii_lowercase().replace(['-', '_'], "");
        let alias = ALIASES.iter().find(|(alias, _)| *alias == bare).map_or(&*bare, |(_, label)| label);
        let labels = [text, &text.replace('_', "-"), alias];
        let found =
            labels.iter().find_map(|label| encoding_rs::Encoding::for_label_no_replacement(label.as_bytes()));
        found.map(Self).ok_or_else(|| {
            invalid!("expected an encoding such as cp1252, cp1251, gbk, shift_jis or utf-16le")
        })
    }
}

impl fmt::Display for Encoding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.0.name())
    }
}

impl Encoding {
    /// The refusal of a record of which only the first `valid_bytes` are UTF-8. `given` is `--encoding`.
    pub(crate) fn explain(given: Option<Self>, valid_bytes: usize) -> Invalid {
        let at = valid_bytes + 1;
        match given {
            Some(given) => {
                invalid!(Syntax: "byte {at} is not in the encoding of the rest of the source (--encoding {given})")
            }
            None => invalid!(Syntax:
                "not valid UTF-8 at byte {at}; for a legacy code page, give --encoding, such as cp1252"
            ),
        }
    }

    /// Converts a Kafka message to UTF-8. A message that is UTF-8 already, or is not valid in this encoding,
    /// stays as it is.
    pub(crate) fn decode(self, bytes: &[u8]) -> Cow<'_, [u8]> {
        let is_foreign = !self.0.is_ascii_compatible() && !is_json(bytes) || str::from_utf8(bytes).is_err();
        if is_foreign && let Some(text) = self.0.decode_without_bom_handling_and_without_replacement(bytes) {
            return text.into_owned().into_bytes().into();
        }
        bytes.into()
    }
}

/// Converts `input` to UTF-8. Its encoding is told by a byte-order mark, or else by the NUL bytes of UTF-16,
/// or else is the `given` one.
pub(super) fn as_utf8(mut input: Input, given: Option<Encoding>, source: &str) -> io::Result<Input> {
    let head = input.signature(4)?;
    let (encoding, unconfirmed_source) = match (encoding_rs::Encoding::for_bom(head), head, given) {
        (Some((encoding, mark)), ..) => {
            input.consume(mark);
            (encoding, None)
        }
        (None, [1..=255, 0, 1..=255, 0, ..], _) => (UTF_16LE, None),
        (None, [0, 1..=255, 0, 1..=255, ..], _) => (UTF_16BE, None),
        (None, _, Some(Encoding(given))) if given.is_ascii_compatible() => (given, Some(source.to_owned())),
        (None, _, Some(Encoding(given))) if !is_json(head) => (given, None),
        _ => (UTF_8, None),
    };
    if encoding == UTF_8 {
        return Ok(input);
    }
    Ok(Input::new(
        Transcoder { input, decoder: Some(encoding.new_decoder_without_bom_handling()), unconfirmed_source },
        None,
    ))
}

/// Reads `input` as UTF-8.
struct Transcoder {
    input: Input,
    /// `None` once the input has ended, or has turned out to be UTF-8.
    decoder: Option<Decoder>,
    /// The source's name, for the log. It is set until the first bytes beyond ASCII show whether the input is
    /// UTF-8 after all, as the queries beside a legacy file often are.
    unconfirmed_source: Option<String>,
}

impl Read for Transcoder {
    /// Only [`Input`] calls this, so `buffer` always has room for many characters.
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if let Some(source) = &self.unconfirmed_source {
            let ascii = encoding_rs::Encoding::ascii_valid_up_to(self.input.fill_buf()?).min(buffer.len());
            if ascii > 0 || self.input.buffered() == 0 {
                return self.input.read(&mut buffer[..ascii]);
            }
            let sample = str::from_utf8(self.input.signature(4)?);
            if sample.map_or_else(|error| error.error_len().is_none() && error.valid_up_to() > 0, |_| true) {
                tracing::info!("{source}: it is UTF-8, so --encoding does not apply to it");
                self.decoder = None;
            }
            self.unconfirmed_source = None;
        }
        while let Some(decoder) = &mut self.decoder {
            let bytes = self.input.fill_buf()?;
            // One byte is left free for `MALFORMED`.
            let room = buffer.len() - 1;
            let is_last = bytes.is_empty();
            let (result, read, written) =
                decoder.decode_to_utf8_without_replacement(bytes, &mut buffer[..room], is_last);
            self.input.consume(read);
            match result {
                DecoderResult::Malformed(..) => {
                    buffer[written] = MALFORMED;
                    return Ok(written + 1);
                }
                DecoderResult::InputEmpty if is_last => self.decoder = None,
                _ => {}
            }
            if written > 0 {
                return Ok(written);
            }
        }
        self.input.read(buffer)
    }
}
