//! Opens a [`Source`] with the connector for its endpoint, and reads it on a thread of its own.

use std::fmt::Display;
use std::io::Read;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};

use crossbeam_channel::{Receiver, Sender};
use streamlsh_core::base::time::Time;

use crate::endpoint::{Endpoint, RowChannel};
use crate::file::{FileContext, WindowBudget};
use crate::handoff::bodies::{BodyHolder, BodyStore};
use crate::handoff::cpu_time::CpuTimes;
use crate::handoff::feed::{self, ReaderEvent, ReaderHandle, RecordSender, SplitId};
use crate::handoff::in_turn::{FeedsInTurn, FileInTurn};
use crate::kafka_settings::ClientSettings;
use crate::memory::readers::{READER_BYTES, ReaderMemory};
use crate::record::entry::{Entry, wall_clock};
use crate::source::{
    ByteCount, GroupOffsets, PartitionShare, ReadOptions, ReaderTask, Source, SourceKind, StartedReader,
};
use crate::{Error, file, ignore_poison};

/// Starts the readers of one process.
pub struct ReaderStarter<'a> {
    context: FileContext,
    share: PartitionShare,
    events: Sender<ReaderEvent>,
    bodies: &'a BodyStore,
    memory: ReaderMemory,
    /// The files that are to be read in turn, and the most that any of their decoders takes.
    waiting: Vec<Source>,
    decoder_bytes: usize,
    /// The credits of the `waiting` files.
    credits: (Sender<usize>, Receiver<usize>),
}

impl<'a> ReaderStarter<'a> {
    /// The readers will send the heads of their records on `events`, and leave what they can in `bodies`.
    pub fn new(
        options: &ReadOptions,
        share: PartitionShare,
        events: Sender<ReaderEvent>,
        bodies: &'a BodyStore,
        bytes: &Arc<ByteCount>,
        memory: ReaderMemory,
        cpu_times: &CpuTimes,
    ) -> Self {
        let context = FileContext {
            options: options.clone().into(),
            bytes: Arc::clone(bytes),
            cpu_times: cpu_times.clone(),
            window: WindowBudget { extra: memory.extra.clone(), memory_bytes: memory.memory_bytes },
            started: wall_clock(),
        };
        let credits = crossbeam_channel::unbounded();
        Self { context, share, events, bodies, memory, waiting: Vec::new(), decoder_bytes: 0, credits }
    }

    /// Checks that `source` exists, and starts a thread that reads this process's share of it. A file that
    /// there is no memory for is left for [`Self::finish`].
    pub fn start(&mut self, source: &Source) -> Result<StartedReader, Error> {
        match &source.endpoint {
            Endpoint::Path(_) | Endpoint::Standard | Endpoint::Pipe(_) => self.start_file(source),
            Endpoint::Rows(RowChannel::Source(chunks)) => {
                let (chunks, own, sorts) = (Arc::clone(chunks), source.clone(), self.context.options.sort);
                let reader =
                    Box::new(move |sender: &mut RecordSender| file::read_rows(&chunks, &own, sorts, sender));
                let reader_handle = self.spawn(source, reader, 0)?;
                Ok(StartedReader { reader_handle, source_kind: SourceKind::File, topic: None })
            }
            Endpoint::Rows(RowChannel::Sink(_)) => Err(Error::at(&source.endpoint, "it is a sink")),
            #[cfg(feature = "kafka")]
            Endpoint::Kafka(topic) => {
                let share = PartitionShare { processes: source.readers(self.share.processes), ..self.share };
                let (reader, cluster) = crate::kafka::open_source(
                    source,
                    topic,
                    &self.context.options,
                    share,
                    &self.memory.extra,
                )?;
                let topic =
                    cluster.map(|cluster| crate::endpoint::TopicId { cluster, name: topic.name.clone() });
                Ok(StartedReader {
                    reader_handle: self.spawn(source, reader, 0)?,
                    source_kind: SourceKind::Topic,
                    topic,
                })
            }
            #[cfg(not(feature = "kafka"))]
            Endpoint::Kafka(topic) => Err(crate::no_kafka(topic)),
        }
    }

    fn start_file(&mut self, source: &Source) -> Result<StartedReader, Error> {
        let source_kind = file::check(source, &self.context)?;
        let path = source.endpoint.path().filter(|path| path.is_file());
        let decoder_bytes = path.map_or(0, |path| file::decoder_bytes(path));
        let bytes =
            READER_BYTES + decoder_bytes + if self.context.options.sort { source.buffer_bytes } else { 0 };
        let has_room = path.is_none() || self.memory.try_open(bytes, !source.is_first);
        let reader_handle = if has_room || source_kind == SourceKind::Tail {
            let (own, context) = (source.clone(), self.context.clone());
            let reader =
                Box::new(move |sender: &mut RecordSender| file::read(&own, source_kind, &context, sender));
            self.spawn(source, reader, if has_room { decoder_bytes } else { bytes })?
        } else {
            self.decoder_bytes = self.decoder_bytes.max(decoder_bytes);
            self.waiting.push(source.clone());
            ReaderHandle::in_turn(self.credits.0.clone(), self.waiting.len() - 1)
        };
        Ok(StartedReader { reader_handle, source_kind, topic: None })
    }

    fn holder(&self, source: &Source) -> Option<BodyHolder> {
        source
            .has_held_bodies(self.share.processes)
            .then(|| BodyHolder::new(self.bodies, &source.resume_points))
    }

    /// Runs the `reader` of `source` on a thread of its own, and reserves `extra_bytes` until it ends.
    fn spawn(&self, source: &Source, reader: ReaderTask, extra_bytes: usize) -> Result<ReaderHandle, Error> {
        let (mut sender, reader_handle) = feed::connect(source.number, self.events.clone());
        sender.holder = self.holder(source);
        let (name, reservation) = (source.endpoint.to_string(), self.memory.extra.reserve(extra_bytes));
        let (cpu_times, thread_name) = (self.context.cpu_times.clone(), format!("reader {}", source.number));
        spawn_reader(&source.endpoint, move || {
            let _until_it_ends = reservation;
            sender.meter = Some(cpu_times.meter(thread_name));
            // The report fails only if nobody is left to hear it.
            let _ = read(&name, reader, &mut sender);
        })?;
        Ok(reader_handle)
    }

    /// Starts a thread for the files that are still waiting. Their chunks share `buffer_bytes`.
    pub fn finish(self, buffer_bytes: usize) -> Result<(), Error> {
        if self.waiting.is_empty() {
            return Ok(());
        }
        tracing::info!(
            "--memory has no room to read {} of the files at once, so they are read in turn; records with times \
             go through a temporary file",
            self.waiting.len()
        );
        let split = |source: &Source| SplitId { source: source.number, partition: 0 };
        let opened = |source: &Source| ReaderEvent::Opened(vec![(split(source), source.resume_point().skip)]);
        let _ = self.events.send(ReaderEvent::Group(self.waiting.iter().map(opened).collect()));
        let in_turn = |source: &Source| {
            let is_first_in_time = source.role.untimed() == Time::START && !source.resume_point().is_timed;
            FileInTurn::new(split(source), source.role, self.holder(source), is_first_in_time)
        };
        let files = self.waiting.iter().map(in_turn).collect();
        let reservation = self.memory.extra.reserve(self.decoder_bytes);
        let Self { context, events, waiting, credits: (_, credits), .. } = self;
        spawn_reader("the files", move || {
            let feeds = FeedsInTurn::new(
                files,
                (events.clone(), credits),
                buffer_bytes,
                context.cpu_times.meter("spooler"),
            );
            let feeds = Arc::new(Mutex::new(feeds));
            let read_file = |source: Source| {
                let (mut sender, _open) = feed::connect(source.number, events.clone());
                sender.taker = Some(Box::new(Arc::clone(&feeds)));
                let reader =
                    |sender: &mut RecordSender| file::read(&source, SourceKind::File, &context, sender);
                read(&source.endpoint.to_string(), reader, &mut sender)
            };
            let read = waiting.into_iter().try_for_each(read_file);
            drop(reservation);
            if read.is_ok()
                && let Err(error @ Error::Failed { .. }) = ignore_poison(feeds.lock()).serve()
            {
                let _ = events.send(ReaderEvent::Failed(error.to_string()));
            }
        })
    }
}

fn spawn_reader(name: impl Display, read: impl FnOnce() + Send + 'static) -> Result<(), Error> {
    let thread = std::thread::Builder::new().name("reader".into()).stack_size(file::READER_STACK_BYTES);
    thread.spawn(read).map(drop).map_err(|error| Error::at(name, error))
}

/// Runs the `reader` of the source with this `name`, and reports any failure as its last event.
fn read(
    name: &str,
    reader: impl FnOnce(&mut RecordSender) -> Result<(), Error>,
    sender: &mut RecordSender,
) -> Result<(), Error> {
    let outcome = catch_unwind(AssertUnwindSafe(|| reader(sender)));
    let outcome = outcome.unwrap_or_else(|_| Err(Error::at(name, "its reader panicked")));
    if let Err(error @ Error::Failed { .. }) = &outcome
        && !sender.is_closed.load(Relaxed)
    {
        sender.report(ReaderEvent::Failed(error.to_string()))?;
    }
    outcome
}

impl Source {
    /// Decodes `bytes` at once, as if this source were a file that held them.
    pub fn read_all(&self, options: &ReadOptions, bytes: impl Read + 'static) -> Result<Vec<Entry>, Error> {
        file::read_all(self, options, bytes)
    }

    /// For a topic, keeps committing the latest of `offsets` for a consumer `group` until that channel
    /// closes.
    #[cfg_attr(not(feature = "kafka"), expect(unused_variables))]
    pub fn commit_all(
        &self,
        settings: &ClientSettings,
        group: &str,
        offsets: &Receiver<GroupOffsets>,
    ) -> Result<(), Error> {
        match &self.endpoint {
            #[cfg(feature = "kafka")]
            Endpoint::Kafka(topic) => crate::kafka::commit_all(topic, settings, group, offsets),
            _ => Ok(()),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::io::Cursor;

    use streamlsh_core::InvalidKind::{self, Content, Limit, Other, Syntax, Time, Value};

    use super::*;
    use crate::record::entry::Role;

    /// Reads a `file` of one record.
    fn only_entry(name: &str, role: Role, file: &[u8]) -> Entry {
        let source = Source::new(name.parse().unwrap(), role);
        let mut entries = source.read_all(&ReadOptions::default(), Cursor::new(file.to_vec())).unwrap();
        assert_eq!(entries.len(), 1);
        entries.remove(0)
    }

    fn refusal_kind(name: &str, role: Role, file: &[u8]) -> InvalidKind {
        only_entry(name, role, file).action.unwrap_err().kind()
    }

    #[test]
    fn a_refusal_has_the_kind_of_its_fault() {
        let long_id = format!(r#"{{"text": "a", "id": "{}"}}"#, "a".repeat(70_000));
        for (kind, role, record) in [
            (Limit, Role::Items, long_id.as_str()),
            (Time, Role::Items, r#"{"text": "a", "time": "soon"}"#),
            (Time, Role::Items, r#"{"text": "a", "time": 1e19}"#),
            (Time, Role::Items, r#"{"text": "a", "time": "2200-01-01"}"#),
            (Time, Role::Items, r#"{"text": "a", "created_at": "1500-01-01"}"#),
            (Content, Role::Items, r#"{"id": 1}"#),
            (Content, Role::Items, r#"{"vector": [0]}"#),
            (Content, Role::Items, r#"{"text": "a", "set": [1]}"#),
            (Content, Role::Queries, r#"{"text": "a", "like": 1}"#),
            (Content, Role::Interests, r#"{"text": "a"}"#),
            (Value, Role::Items, r#"{"text": "a", "quality": 2}"#),
            (Value, Role::Items, r#"{"text": "a", "quality": "no features"}"#),
            (Value, Role::Items, r#"{"text": "a", "meta": "{"}"#),
            (Value, Role::Items, r#"{"vector": [1e99]}"#),
            (Value, Role::Queries, r#"{"text": "a", "top": 0}"#),
            (Syntax, Role::Items, r#"{"text": "#),
            (Value, Role::Items, r#"{"vector": [NaN]}"#),
            (Syntax, Role::Items, "5"),
            (Other, Role::Items, r#"{"delete": true}"#),
        ] {
            assert_eq!(refusal_kind("a.jsonl", role, record.as_bytes()), kind, "{record:.60}");
        }
        for (kind, name, file) in [
            (Syntax, "a.jsonl", &b"{\"text\": \"\xff\"}"[..]),
            (Syntax, "a.csv", b"id,text\n1,a,b\n"),
            (Syntax, "a.csv", b"id,text\n1,\"a\n"),
            (Value, "a.csv", b"id,v0,v1,v2\na,1,,3\n"),
            (Syntax, "a.fvecs", b"\x02\0\0\0\0\0\x80\x3f"),
        ] {
            assert_eq!(refusal_kind(name, Role::Items, file), kind, "{}", file.escape_ascii());
        }
    }

    #[test]
    fn a_row_without_text_is_as_large_as_its_vector() {
        let file = [&1000_u32.to_le_bytes()[..], &1.0_f32.to_le_bytes().repeat(1000)].concat();
        let mut entry = only_entry("a.fvecs", Role::Items, &file);
        let size = entry.size();
        assert!(entry.text.is_empty() && (4000..4500).contains(&size), "{size}");
        entry.refuse(streamlsh_core::invalid!(Time: "it is wild"));
        assert_eq!(entry.size(), size);
    }
}
