//! Opens a [`Source`] with the connector for its endpoint, and reads it on a thread of its own.

use std::fmt::Display;
use std::io::Read;
use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, Mutex};

use crossbeam_channel::{Receiver, Sender};

use crate::endpoint::Endpoint;
use crate::handoff::bodies::{BodyHolder, BodyStore};
use crate::handoff::cpu_time::CpuTimes;
use crate::handoff::feed::{self, ReaderEvent, RecordSender};
use crate::handoff::spooled::EventSpool;
use crate::kafka_settings::ClientSettings;
use crate::memory::readers::{READER_BYTES, ReaderMemory};
use crate::record::entry::Entry;
use crate::source::{
    ByteCount, GroupOffsets, PartitionShare, ReadOptions, ReaderTask, Source, StartedReader,
};
use crate::{Error, file, ignore_poison};

/// A file that waits for its turn to be read.
struct WaitingFile {
    name: String,
    reader: ReaderTask,
    sender: RecordSender,
    /// What its decoder takes while it is read.
    decoder_bytes: usize,
}

/// Starts the readers of one process.
pub struct ReaderStarter<'a> {
    options: &'a ReadOptions,
    share: PartitionShare,
    events: Sender<ReaderEvent>,
    bodies: &'a BodyStore,
    bytes: &'a Arc<ByteCount>,
    memory: ReaderMemory,
    cpu_times: &'a CpuTimes,
    waiting: Vec<WaitingFile>,
    /// The credits of the `waiting` files.
    credits: (Sender<usize>, Receiver<usize>),
}

impl<'a> ReaderStarter<'a> {
    /// The readers will send the heads of their records on `events`, and leave what they can in `bodies`.
    pub fn new(
        options: &'a ReadOptions,
        share: PartitionShare,
        events: Sender<ReaderEvent>,
        bodies: &'a BodyStore,
        bytes: &'a Arc<ByteCount>,
        memory: ReaderMemory,
        cpu_times: &'a CpuTimes,
    ) -> Self {
        let credits = crossbeam_channel::unbounded();
        Self { options, share, events, bodies, bytes, memory, cpu_times, waiting: Vec::new(), credits }
    }

    /// Checks that `source` exists, and starts a thread that reads this process's share of it. A file that
    /// there is no memory for is left for [`Self::finish`].
    pub fn start(&mut self, source: &Source) -> Result<StartedReader, Error> {
        let (reader, source_kind, topic) = match &source.endpoint {
            Endpoint::Path(_) | Endpoint::Standard | Endpoint::Pipe(_) => {
                let (reader, source_kind) = file::open(source, self.options, self.bytes, self.cpu_times)?;
                (reader, source_kind, None)
            }
            #[cfg(feature = "kafka")]
            Endpoint::Kafka(topic) => {
                let share = PartitionShare { processes: source.readers(self.share.processes), ..self.share };
                let (reader, cluster) =
                    crate::kafka::open_source(source, topic, self.options, share, &self.memory.extra)?;
                let id =
                    cluster.map(|cluster| crate::endpoint::TopicId { cluster, name: topic.name.clone() });
                (reader, crate::source::SourceKind::Topic, id)
            }
            #[cfg(not(feature = "kafka"))]
            Endpoint::Kafka(topic) => return Err(crate::no_kafka(topic)),
        };
        let (mut sender, mut reader_handle) = feed::connect(source.number, self.events.clone());
        let name = source.endpoint.to_string();
        let path = source.endpoint.path().filter(|path| path.is_file());
        let decoder_bytes = path.map_or(0, |path| file::decoder_bytes(path));
        let bytes = READER_BYTES + decoder_bytes + if self.options.sort { source.buffer_bytes } else { 0 };
        if path.is_none() || self.memory.try_open(bytes, !source.is_first) {
            let reservation = self.memory.extra.reserve(decoder_bytes);
            let is_held = source.has_held_bodies(self.share.processes);
            sender.holder = is_held.then(|| BodyHolder::new(self.bodies, &source.resume_points));
            let (cpu_times, thread_name) = (self.cpu_times.clone(), format!("reader {}", source.number));
            spawn_reader(&source.endpoint, move || {
                let _until_it_ends = reservation;
                sender.meter = Some(cpu_times.meter(thread_name));
                // The report fails only if nobody is left to hear it.
                let _ = read(&name, reader, &mut sender);
            })?;
        } else {
            reader_handle.spooled = Some((self.credits.0.clone(), self.waiting.len()));
            self.waiting.push(WaitingFile { name, reader, sender, decoder_bytes });
        }
        Ok(StartedReader { reader_handle, source_kind, topic })
    }

    /// Starts a thread for the files that are still waiting. Their chunks share `buffer_bytes`.
    pub fn finish(self, buffer_bytes: usize) -> Result<(), Error> {
        /// A split holds the chunk that it is on, the next, and the records that it looks ahead at.
        const CHUNKS_HELD: usize = 3;
        let Self { events, memory, cpu_times, waiting, credits: (_, credits), .. } = self;
        let Some(most_decoder_bytes) = waiting.iter().map(|file| file.decoder_bytes).max() else {
            return Ok(());
        };
        tracing::info!(
            "--memory has no room to read {} of the files at once, so they are first decoded to a temporary file",
            waiting.len()
        );
        let spool = Arc::new(Mutex::new(EventSpool::new(buffer_bytes / CHUNKS_HELD / waiting.len())));
        let (reservation, cpu_times) = (memory.extra.reserve(most_decoder_bytes), cpu_times.clone());
        spawn_reader("the files", move || {
            let _meter = cpu_times.meter("spooler");
            let spooled = spool_all(waiting, &spool);
            drop(reservation);
            if let Err(error @ Error::Failed { .. }) =
                spooled.and_then(|files| ignore_poison(spool.lock()).serve(files, &credits, &events))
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
fn read(name: &str, reader: ReaderTask, sender: &mut RecordSender) -> Result<(), Error> {
    let outcome = catch_unwind(AssertUnwindSafe(|| reader(sender)));
    match outcome.unwrap_or_else(|_| Err(Error::at(name, "its reader panicked"))) {
        Err(error @ Error::Failed { .. }) => sender.report(ReaderEvent::Failed(error.to_string())),
        outcome => outcome,
    }
}

/// Reads the `waiting` files into `spool`, and returns the range of each file's events.
fn spool_all(waiting: Vec<WaitingFile>, spool: &Arc<Mutex<EventSpool>>) -> Result<Vec<Range<u64>>, Error> {
    let end = || ignore_poison(spool.lock()).end();
    let read_file = |WaitingFile { name, reader, mut sender, .. }| {
        let (start, spool) = (end(), Arc::clone(spool));
        sender.spool = Some(Box::new(move |event| ignore_poison(spool.lock()).push(event)));
        read(&name, reader, &mut sender).map(|()| start..end())
    };
    waiting.into_iter().map(read_file).collect()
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
        let source = Source {
            endpoint: name.parse().unwrap(),
            role,
            number: 0,
            is_first: true,
            resume_points: Default::default(),
            buffer_bytes: 1 << 20,
            memory_bytes: 1 << 30,
            cluster: None,
            keeps_envelopes: false,
            keeps_text: false,
            parsers: 0,
        };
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
            (Syntax, Role::Items, r#"{"vector": [NaN]}"#),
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
