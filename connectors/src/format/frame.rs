//! A record as its format cuts it out, and the step from there to an [`Entry`].

use std::num::NonZeroU64;

use streamlsh_core::Invalid;
use streamlsh_core::base::bounds::{self, MAX_RECORD_BYTES};
use streamlsh_core::record::Id;

use super::Encoding;
use crate::fields::{Decoder, Object, Typed, write_object};
use crate::record::entry::Entry;

/// How the text of a record is split into named values.
pub(crate) trait Syntax: BoxedSyntax + Send + Sync + 'static {
    fn parse<'a>(&'a self, text: &'a str) -> Result<Object<'a>, Invalid>;

    /// Translates a record that [`Self::parse`] has refused, if it may be one as Python writes it.
    fn translate(&self, _text: &str) -> Option<String> {
        None
    }

    /// False for a line that holds no record, such as a comment.
    fn is_record(&self, _bytes: &[u8]) -> bool {
        true
    }

    /// The header line that must stand above the records if they are written out again.
    fn heading(&self) -> Option<&str> {
        None
    }
}

/// Copies a syntax, for another thread.
pub(crate) trait BoxedSyntax {
    fn boxed(&self) -> Box<dyn Syntax>;
}

impl<S: Syntax + Clone> BoxedSyntax for S {
    fn boxed(&self) -> Box<dyn Syntax> {
        Box::new(self.clone())
    }
}

/// One record, as its format cuts it out.
pub(crate) struct Frame<'a> {
    /// The record's first line or its row, from 1; or its offset in a partition.
    pub(crate) place: u64,
    pub(crate) body: FrameBody<'a>,
}

/// What a [`Frame`] holds. Checkpoints keep a hash of it, so the frames of a given file must never change.
pub(crate) enum FrameBody<'a> {
    /// The record's bytes, and the syntax to parse them by.
    Text(&'a [u8], &'a dyn Syntax),
    /// What is shown of a record that its format has refused, and the reason.
    Refused(&'a [u8], Invalid),
    Row(TypedRow<'a>),
}

/// A row of a binary format that is within the limits on a record.
pub(crate) struct TypedRow<'a> {
    /// Every column that is read, even if it is null in this row.
    pub(super) columns: &'a [(&'a str, Typed<'a>)],
    /// A hash of the row's names and values, if the run needs one.
    pub(crate) hash: NonZeroU64,
}

impl TypedRow<'_> {
    /// The row as a JSON object, to show it to a user.
    pub(crate) fn to_json(&self) -> Vec<u8> {
        let mut json = Vec::new();
        write_object(self.columns, &mut json);
        json
    }
}

impl<'a> Frame<'a> {
    pub(crate) fn text(place: u64, bytes: &'a [u8], syntax: &'a dyn Syntax) -> Self {
        Self { place, body: FrameBody::Text(bytes, syntax) }
    }

    pub(crate) fn refused(place: u64, bytes: &'a [u8], reason: Invalid) -> Self {
        Self { place, body: FrameBody::Refused(bytes, reason) }
    }

    /// Refuses a record that is over the limit, and keeps only enough of its `start` to show which it was.
    pub(crate) fn too_long(place: u64, start: &'a [u8]) -> Self {
        const SHOWN_BYTES: usize = 1024;
        let shown = &start[..start.len().min(SHOWN_BYTES)];
        Self::refused(place, shown, bounds::too_large(MAX_RECORD_BYTES, "a record"))
    }

    /// The header of the table that the record is a row of.
    pub(crate) fn heading(&self) -> Option<&'a str> {
        if let FrameBody::Text(_, syntax) = self.body { syntax.heading() } else { None }
    }
}

/// The callback to which a splitter gives each frame.
pub(crate) type FrameVisitor<'v> = dyn FnMut(Frame<'_>) + 'v;

/// Turns the frames of one source into entries.
#[derive(Clone)]
pub(crate) struct FrameDecoder {
    pub(crate) fields: Decoder,
    /// The user's `--encoding`, to name in the refusal of bytes that are not text.
    pub(crate) encoding: Option<Encoding>,
    /// Whether the entry of an accepted record of a text format keeps that text.
    pub(crate) keeps_text: bool,
    /// Whether the entry of a typed row gets the row's JSON as its text.
    pub(crate) keeps_row_json: bool,
}

impl FrameDecoder {
    /// `None` if `text` is not Python's either. A request must be JSON, since its text is parsed again.
    #[cold]
    fn read_as_python<T>(
        &self,
        text: &str,
        syntax: &dyn Syntax,
        read: impl FnOnce(Object<'_>) -> T,
    ) -> Option<T> {
        let translated = syntax.translate(text).filter(|_| self.fields.is_of_a_source)?;
        let record = syntax.parse(&translated).ok()?;
        self.fields.warn_of_python();
        Some(read(record))
    }

    /// Decodes or refuses one record. `id` is used if the record has none.
    pub(crate) fn decode(&self, frame: &Frame<'_>, mut id: Option<Id>) -> Entry {
        let lossy = |bytes| String::from_utf8_lossy(bytes).into_owned();
        let mut is_parsed = false;
        let mut read = |record: Object<'_>| {
            is_parsed = true;
            self.fields.read(record, &mut id)
        };
        let (decoded, text) = match frame.body {
            FrameBody::Text(bytes, syntax) => match str::from_utf8(bytes) {
                Ok(text) => {
                    let decoded = match syntax.parse(text) {
                        Ok(record) => read(record),
                        Err(cause) => self.read_as_python(text, syntax, read).unwrap_or(Err(cause)),
                    };
                    let text = if decoded.is_ok() && !self.keeps_text { "" } else { text };
                    (decoded, text.to_owned())
                }
                Err(error) => (Err(Encoding::explain(self.encoding, error.valid_up_to())), lossy(bytes)),
            },
            FrameBody::Refused(bytes, ref reason) => (Err(reason.clone()), lossy(bytes)),
            FrameBody::Row(ref row) => {
                let decoded = read(Object::of_typed(row.columns));
                let json = if self.keeps_row_json { row.to_json() } else { Vec::new() };
                (
                    decoded,
                    String::from_utf8(json).expect("a row with broken text is not framed as a typed row"),
                )
            }
        };
        let (time, action) = match decoded {
            Ok((time, action)) => (time, Ok(action)),
            Err(reason) => (None, Err(reason)),
        };
        let mut entry = Entry { id, time, is_parsed, ..Entry::new(frame.place, action, text) };
        match &frame.body {
            FrameBody::Row(row) => entry.mark_as_row(row.hash),
            FrameBody::Text(bytes, _) if entry.text.is_empty() => entry.count_dropped_text(bytes.len()),
            _ => {}
        }
        entry
    }
}
