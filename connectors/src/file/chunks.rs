//! Decodes a file or pipe into chunks of entries, one read at a time.

use std::io;

use streamlsh_core::base::time::Time;

use crate::Error;
use crate::format::{self, Frame, FrameBody, FrameDecoder, Input, Splitter};
use crate::record::entry::{Entry, wall_clock};
use crate::record::offset::RunningDigest;
use crate::source::{ReadOptions, Source, SourceKind};

/// The most records in a chunk. One read can bring more if they are tiny, or if a stray quote has held them
/// back.
const MAX_RECORDS: usize = 2048;

/// Opens the same file again, at its start.
pub(crate) type Reopen = Box<dyn FnOnce() -> io::Result<Input>>;

/// An open file or pipe, with all that is needed to turn its bytes into entries.
pub(crate) struct Chunks<'a> {
    source: &'a Source,
    options: &'a ReadOptions,
    splitter: Box<dyn Splitter>,
    pub(super) decoder: FrameDecoder,
    source_kind: SourceKind,
    pub(super) digest: RunningDigest,
    /// Set for a file that can be read a second time, until [`look_for_date_order`] has used it.
    pub(super) reopen: Option<Reopen>,
}

impl<'a> Chunks<'a> {
    pub(crate) fn open(
        input: Input,
        source: &'a Source,
        options: &'a ReadOptions,
        source_kind: SourceKind,
        digest: RunningDigest,
    ) -> Result<Self, Error> {
        let splitter = format::open(input, &source.format_hints(options))
            .map_err(|error| unreadable(source, 0, &error))?;
        Ok(Self {
            source,
            options,
            splitter,
            decoder: source.decoder(options),
            source_kind,
            digest,
            reopen: None,
        })
    }

    /// Reads to the end. After each read it calls `take` with the table's header, if any, and the new
    /// entries, even if there are none.
    pub(crate) fn read(
        &mut self,
        mut take: impl FnMut(Option<&str>, Vec<Entry>) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let Self { source, options, splitter, decoder, source_kind, digest, reopen } = self;
        let first_position = splitter.first_position();
        let mut now = Time::START;
        let mut hand_over = |heading: &Option<String>, entries: &mut Vec<Entry>| {
            // `now` never goes back, though the wall clock may.
            now = now.max(wall_clock());
            for entry in entries.iter_mut() {
                let position = entry.split_offset.position - 1 + first_position;
                entry.complete(now, (*source_kind == SourceKind::Pipe).then_some(now), || {
                    source.positional_id(0, position)
                });
            }
            let next = Vec::with_capacity(entries.len() + entries.len() / 8);
            take(heading.as_deref(), std::mem::replace(entries, next))
        };
        let mut entries = Vec::new();
        let mut heading = None;
        let mut last_place = 0;
        loop {
            let mut add = |frame: Frame<'_>| {
                last_place = frame.place;
                if heading.is_none() {
                    heading = frame.heading().map(str::to_owned);
                }
                let added = match &frame.body {
                    FrameBody::Text(bytes, _) | FrameBody::Refused(bytes, _) => digest.add_text(bytes),
                    FrameBody::Row(row) => digest.add_row(row.hash, || row.to_json()),
                };
                let Some(split_offset) = added.map_err(|cause| Error::at(&source.endpoint, cause))? else {
                    return Ok(());
                };
                let mut entry = decoder.decode(&frame, None);
                if decoder.fields.time_parser.needs_date_order.get()
                    && let Some(reopen) = reopen.take()
                {
                    look_for_date_order(reopen, source, options, decoder);
                    entry = decoder.decode(&frame, None);
                }
                entries.push(Entry { split_offset, ..entry });
                if entries.len() < MAX_RECORDS { Ok(()) } else { hand_over(&heading, &mut entries) }
            };
            // A visitor cannot fail, so the first error is kept, and the rest of the read is ignored.
            let mut outcome = Ok(());
            let has_more = splitter.read_some(&mut |frame| {
                if outcome.is_ok() {
                    outcome = add(frame);
                }
            });
            outcome?;
            hand_over(&heading, &mut entries)?;
            if !has_more.map_err(|error| unreadable(source, last_place, &error))? {
                return Ok(());
            }
        }
    }
}

/// The error for a source that cannot be read past the record at `last_place`, which is 0 before the first.
pub(super) fn unreadable(source: &Source, last_place: u64, error: &io::Error) -> Error {
    match last_place {
        0 => Error::at(source.name(), format_args!("cannot be read: {error}")),
        line => Error::at(source.name(), format_args!("cannot be read past line {line}: {error}")),
    }
}

/// Reads the file from its start until a date shows whether the day or the month comes first, and tells
/// `decoder`. Errors and log messages are dropped here, since the main pass will meet them too.
fn look_for_date_order(reopen: Reopen, source: &Source, options: &ReadOptions, decoder: &FrameDecoder) {
    let scout = source.decoder(options);
    let _ = tracing::subscriber::with_default(tracing::subscriber::NoSubscriber::new(), || {
        let mut splitter = format::open(reopen()?, &source.format_hints(options))?;
        while scout.fields.time_parser.date_order.get().is_none()
            && splitter.read_some(&mut |frame| _ = scout.decode(&frame, None))?
        {}
        io::Result::Ok(())
    });
    decoder.fields.time_parser.date_order.set(scout.fields.time_parser.date_order.get());
}
