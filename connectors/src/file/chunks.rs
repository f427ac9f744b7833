//! Decodes a file or pipe into chunks of entries, one read at a time.

use std::cell::Cell;
use std::io;
use std::rc::Rc;

use streamlsh_core::base::time::Time;

use super::parsers::Parsers;
use crate::Error;
use crate::format::{self, Frame, FrameBody, FrameDecoder, Input, Splitter};
use crate::handoff::feed::RecordSender;
use crate::record::entry::{Entry, wall_clock};
use crate::record::offset::RunningDigest;
use crate::source::{ReadOptions, Source, SourceKind};

/// The most records in a chunk. One read can bring more if they are tiny, or if a stray quote has held them
/// back.
const MAX_RECORDS: usize = 2048;

/// Opens the same file again, at its start.
pub(crate) type Reopen = Box<dyn FnOnce() -> io::Result<Input>>;

/// Takes the table's header, if any, and the next entries.
type ChunkVisitor<'v> = dyn FnMut(Option<&str>, Vec<Entry>) -> Result<(), Error> + 'v;

/// An open file or pipe, with all that is needed to turn its bytes into entries.
pub(crate) struct Chunks<'a> {
    splitter: Box<dyn Splitter>,
    pub(super) builder: ChunkBuilder<'a>,
}

/// Turns a source's frames into chunks of entries, in order.
pub(super) struct ChunkBuilder<'a> {
    source: &'a Source,
    options: &'a ReadOptions,
    pub(super) decoder: FrameDecoder,
    source_kind: SourceKind,
    pub(super) digest: RunningDigest,
    /// Set for a file that can be read a second time, until [`look_for_date_order`] has used it.
    pub(super) reopen: Option<Reopen>,
    pub(super) parsers: Parsers,
    /// The entries that the reader has decoded itself. They come before any that the `parsers` have.
    entries: Vec<Entry>,
    pub(super) heading: Option<String>,
    /// If set, it is an error for the table to have another header.
    pub(super) required_heading: Option<String>,
    first_position: u64,
    /// The latest reading of the wall clock, which may itself go back.
    now: Time,
    /// While it is set, the time of the records that have none, in place of the wall clock's.
    pub(super) backlog_time: Rc<Cell<Option<Time>>>,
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
        let builder = ChunkBuilder {
            source,
            options,
            decoder: source.decoder(options),
            source_kind,
            digest,
            reopen: None,
            parsers: Parsers::default(),
            entries: Vec::new(),
            heading: None,
            required_heading: None,
            first_position: splitter.first_position(),
            now: Time::START,
            backlog_time: Rc::default(),
        };
        Ok(Self { splitter, builder })
    }

    /// Whether the source's records are text, which parsers can decode.
    pub(super) fn are_of_text(&self) -> bool {
        self.splitter.is_of_text()
    }

    /// Sends all records in the file's order, as fast as credit allows.
    pub(super) fn send(&mut self, sender: &mut RecordSender) -> Result<(), Error> {
        self.read(|heading, entries| {
            sender.report_heading(heading)?;
            sender.send(0, entries)?;
            sender.wait(false)?;
            sender.await_credit(0)
        })
    }

    /// Reads to the end. It calls `take` with the table's header, if any, and the entries that are ready,
    /// even if there are none: after each read, or for the rows of a binary file after every few.
    pub(crate) fn read(
        &mut self,
        mut take: impl FnMut(Option<&str>, Vec<Entry>) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let Self { splitter, builder } = self;
        let mut last_place = 0;
        loop {
            // A visitor cannot fail, so the first error is kept, and the rest of the read is ignored.
            let mut outcome = Ok(());
            let has_more = splitter.read_some(&mut |frame| {
                if outcome.is_ok() {
                    last_place = frame.place;
                    outcome = builder.add(&frame, &mut take);
                }
            });
            outcome?;
            let is_last = !matches!(has_more, Ok(true));
            if is_last || !builder.wants_more() {
                builder.end_chunk(is_last, &mut take)?;
            }
            if !has_more.map_err(|error| unreadable(builder.source, last_place, &error))? {
                return Ok(());
            }
        }
    }
}

impl ChunkBuilder<'_> {
    #[inline]
    fn add(&mut self, frame: &Frame<'_>, take: &mut ChunkVisitor<'_>) -> Result<(), Error> {
        if self.heading.is_none() {
            self.heading = frame.heading().map(str::to_owned);
            if self.heading.is_some()
                && self.required_heading.is_some()
                && self.heading != self.required_heading
            {
                return Err(Error::at(
                    &self.source.endpoint,
                    "its header has changed, so --emit cannot go on in one file",
                ));
            }
        }
        let added = match &frame.body {
            FrameBody::Text(bytes, _) | FrameBody::Refused(bytes, _) => self.digest.add_text(bytes),
            FrameBody::Row(row) => self.digest.add_row(row.hash, || row.to_json()),
        };
        let Some(split_offset) = added.map_err(|cause| Error::at(&self.source.endpoint, cause))? else {
            return Ok(());
        };
        if !self.parsers.take_frame(frame, split_offset) {
            if self.parsers.has_frames() {
                self.end_chunk(true, take)?;
            }
            let entry = self.decode(frame);
            self.entries.push(Entry { split_offset, ..entry });
        }
        if self.entries.len().max(self.parsers.unsent_frames()) >= MAX_RECORDS {
            self.end_chunk(false, take)?;
        }
        Ok(())
    }

    #[inline]
    fn decode(&mut self, frame: &Frame<'_>) -> Entry {
        let entry = self.decoder.decode(frame, None);
        if self.decoder.fields.time_parser.needs_date_order.get()
            && let Some(reopen) = self.reopen.take()
        {
            look_for_date_order(reopen, self.source, self.options, &self.decoder);
            return self.decoder.decode(frame, None);
        }
        entry
    }

    /// Whether the chunk should wait for another read. Each chunk wakes two threads, which is a large part of
    /// the cost of a few dozen rows of a binary format.
    fn wants_more(&self) -> bool {
        const LEAST_BYTES: usize = 192 << 10;
        let is_of_rows = self.entries.first().is_some_and(|entry| entry.row_hash.is_some());
        is_of_rows
            && self.source_kind == SourceKind::File
            && self.entries.iter().map(Entry::size).sum::<usize>() < LEAST_BYTES
    }

    /// Hands over the entries so far. Those of the last few chunks stay with the parsers, unless it
    /// `awaits_all`.
    fn end_chunk(&mut self, awaits_all: bool, take: &mut ChunkVisitor<'_>) -> Result<(), Error> {
        self.parsers.send(&self.decoder);
        let next = Vec::with_capacity(self.entries.len() + self.entries.len() / 8);
        let entries = std::mem::replace(&mut self.entries, next);
        self.hand_over(entries, take)?;
        while (awaits_all || self.parsers.are_busy())
            && let Some(parsed) = self.parsers.receive(&self.decoder)
        {
            let entries = parsed.unwrap_or_else(|chunk| chunk.decode(|frame| self.decode(frame)));
            self.hand_over(entries, take)?;
        }
        Ok(())
    }

    fn hand_over(&mut self, mut entries: Vec<Entry>, take: &mut ChunkVisitor<'_>) -> Result<(), Error> {
        self.now = self.now.max(wall_clock());
        let arrival =
            (self.source_kind != SourceKind::File).then(|| self.backlog_time.get().unwrap_or(self.now));
        for entry in &mut entries {
            let position = entry.split_offset.position - 1 + self.first_position;
            entry.source = self.source.number as u32;
            entry.complete(self.now, arrival, || self.source.positional_id(0, position));
        }
        take(self.heading.as_deref(), entries)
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
