//! A record as its format cuts it out, and the step from there to an [`Entry`].

use streamlsh_core::Invalid;
use streamlsh_core::base::bounds::{self, MAX_RECORD_BYTES};
use streamlsh_core::record::Id;

use super::Encoding;
use crate::entry::Entry;
use crate::fields::{Decoder, Object};

/// How the text of a record names its values.
pub(crate) trait Syntax: Sync {
    fn parse<'a>(&'a self, text: &'a str) -> Result<Object<'a>, Invalid>;

    /// False for a comment, or the like.
    fn is_record(&self, _bytes: &[u8]) -> bool {
        true
    }

    /// The line that must stand above its records if they are written out again.
    fn heading(&self) -> Option<&str> {
        None
    }
}

/// One record, as its format cuts it out. A binary format writes it as JSON.
///
/// Checkpoints keep a hash of the `bytes`, so those of a given file must never change.
pub(crate) struct Frame<'a> {
    /// Its first line or its row, from 1; or its offset in a partition.
    pub(crate) place: u64,
    pub(crate) bytes: &'a [u8],
    /// Or why it is refused.
    pub(crate) syntax: Result<&'a dyn Syntax, Invalid>,
}

impl<'a> Frame<'a> {
    /// A record that is over the limit, of which only enough is kept to show which it was.
    pub(crate) fn too_long(place: u64, start: &'a [u8]) -> Self {
        const SHOWN_BYTES: usize = 1024;
        let syntax = Err(bounds::too_large(MAX_RECORD_BYTES, "a record"));
        Self { place, bytes: &start[..start.len().min(SHOWN_BYTES)], syntax }
    }
}

pub(crate) type Visit<'v> = dyn FnMut(Frame<'_>) + 'v;

/// Turns the frames of one source into entries.
pub(crate) struct FrameDecoder {
    pub(crate) fields: Decoder,
    /// The user's `--encoding`, to name in the refusal of bytes that are not text.
    pub(crate) encoding: Option<Encoding>,
}

impl FrameDecoder {
    /// Decodes or refuses one record. `id` is used if the record has none.
    pub(crate) fn decode(&self, frame: &Frame<'_>, mut id: Option<Id>) -> Entry {
        let text = str::from_utf8(frame.bytes);
        let decoded = frame.syntax.clone().and_then(|syntax| {
            let text = text.map_err(|error| Encoding::explain(self.encoding, error.valid_up_to()))?;
            self.fields.read(&syntax.parse(text)?, &mut id)
        });
        let (time, action) =
            decoded.map_or_else(|cause| (None, Err(cause)), |(time, action)| (time, Ok(action)));
        let text = text.map_or_else(|_| String::from_utf8_lossy(frame.bytes).into_owned(), str::to_owned);
        Entry { id, time, ..Entry::new(frame.place, action, text) }
    }
}
