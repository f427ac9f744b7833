//! Decodes a file or pipe, one read at a time.

use std::io;

use streamlsh_core::time::Time;

use crate::Error;
use crate::bookmark::Trail;
use crate::entry::{Entry, wall_clock};
use crate::fields::Decoder;
use crate::format::{self, Input, Splitter};
use crate::source::{Pace, ReadOptions, Source};

/// Gives the same bytes again, from their start.
pub(crate) type Reopen = Box<dyn FnOnce() -> io::Result<Input>>;

pub(crate) struct Chunks<'a> {
    source: &'a Source,
    options: &'a ReadOptions,
    splitter: Box<dyn Splitter>,
    decoder: Decoder,
    pace: Pace,
    pub(super) trail: Trail,
    pub(super) reopen: Option<Reopen>,
    last_chunk: usize,
    last_place: u64,
    /// Never goes back, though the wall clock may.
    now: Time,
    /// Held back until the records before it have been given out.
    ending: Option<Result<(), Error>>,
}

impl<'a> Chunks<'a> {
    pub(crate) fn open(
        input: Input,
        source: &'a Source,
        options: &'a ReadOptions,
        pace: Pace,
        trail: Trail,
    ) -> Result<Self, Error> {
        let splitter = format::open(input, source, options).map_err(|error| unreadable(source, 0, &error))?;
        let (decoder, now) = (Decoder::new(source, options), Time::START);
        let (reopen, ending) = (None, None);
        Ok(Self {
            source,
            options,
            splitter,
            decoder,
            pace,
            trail,
            reopen,
            last_chunk: 0,
            last_place: 0,
            now,
            ending,
        })
    }

    pub(super) fn heading(&self) -> Option<&str> {
        self.splitter.heading()
    }

    /// `None` at the end.
    pub(crate) fn next(&mut self) -> Result<Option<Vec<Entry>>, Error> {
        if let Some(ending) = self.ending.take() {
            return ending.map(|()| None);
        }
        let Self { source, options, decoder, trail, reopen, last_place, .. } = self;
        let (mut entries, mut change) = (Vec::with_capacity(self.last_chunk + self.last_chunk / 8), None);
        let has_more = self.splitter.read_some(&mut |frame| {
            *last_place = frame.place;
            let Ok(Some(bookmark)) = trail.pass(frame.bytes).map_err(|cause| change = Some(cause)) else {
                return;
            };
            let mut entry = decoder.decode(&frame, None);
            if let Some(reopen) = reopen.take_if(|_| decoder.calendar.has_doubted.get()) {
                look_for_date_order(reopen, source, options, decoder);
                entry = decoder.decode(&frame, None);
            }
            entries.push(Entry { bookmark, ..entry });
        });
        change.map_or(Ok(()), |cause| Err(Error::at(&source.endpoint, cause)))?;
        self.ending = match has_more {
            Ok(has_more) => (!has_more).then_some(Ok(())),
            Err(error) => Some(Err(unreadable(source, *last_place, &error))),
        };
        (self.last_chunk, self.now) = (entries.len(), self.now.max(wall_clock()));
        let (arrival, first) =
            ((self.pace == Pace::Pipe).then_some(self.now), self.splitter.first_position());
        for entry in &mut entries {
            let position = entry.bookmark.position - 1 + first;
            entry.complete(self.now, arrival, || source.positional_id(0, position));
        }
        Ok(Some(entries))
    }
}

pub(super) fn unreadable(source: &Source, last_place: u64, error: &io::Error) -> Error {
    match last_place {
        0 => Error::at(source.name(), format_args!("cannot be read: {error}")),
        line => Error::at(source.name(), format_args!("cannot be read past line {line}: {error}")),
    }
}

/// Reads the whole file if need be, for a date that has only one reading. Its faults will be met in their turn.
fn look_for_date_order(reopen: Reopen, source: &Source, options: &ReadOptions, doubter: &Decoder) {
    let scout = Decoder::new(source, options);
    let _ = tracing::subscriber::with_default(tracing::subscriber::NoSubscriber::new(), || {
        let mut splitter = format::open(reopen()?, source, options)?;
        while scout.calendar.shown.get().is_none()
            && splitter.read_some(&mut |frame| _ = scout.decode(&frame, None))?
        {}
        io::Result::Ok(())
    });
    doubter.calendar.shown.set(scout.calendar.shown.get());
}
