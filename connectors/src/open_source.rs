//! Opens a [`Source`] with the connector for its endpoint, and reads it on a thread of its own.

use std::io::Read;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use crossbeam_channel::{Receiver, Sender};

use crate::endpoint::Endpoint;
use crate::handoff::cpu_time::CpuTimes;
use crate::handoff::feed::{self, ReaderEvent};
use crate::kafka_settings::ClientSettings;
use crate::memory::extra_memory::ExtraMemory;
use crate::record::entry::Entry;
use crate::source::{ByteCount, GroupOffsets, PartitionShare, ReadOptions, Source, StartedReader};
use crate::{Error, file};

/// A reader's stack is large because the `parquet` crate recurses as deep as a schema is nested. Pages of the
/// stack that are never touched cost nothing.
const READER_STACK_BYTES: usize = 64 << 20;

impl Source {
    /// Checks that the source exists, and starts a thread that reads this process's share of it.
    #[cfg_attr(not(feature = "kafka"), expect(unused_variables))]
    pub fn start(
        &self,
        options: &ReadOptions,
        share: PartitionShare,
        events: Sender<ReaderEvent>,
        bytes: &Arc<ByteCount>,
        extra_memory: &ExtraMemory,
        cpu_times: &CpuTimes,
    ) -> Result<StartedReader, Error> {
        let (reader, source_kind, topic) = match &self.endpoint {
            Endpoint::Path(_) | Endpoint::Standard | Endpoint::Pipe(_) => {
                let (reader, source_kind) = file::open(self, options, bytes, cpu_times)?;
                (reader, source_kind, None)
            }
            #[cfg(feature = "kafka")]
            Endpoint::Kafka(topic) => {
                let share = PartitionShare { processes: self.readers(share.processes), ..share };
                let (reader, cluster) = crate::kafka::open_source(self, topic, options, share, extra_memory)?;
                let id =
                    cluster.map(|cluster| crate::endpoint::TopicId { cluster, name: topic.name.clone() });
                (reader, crate::source::SourceKind::Topic, id)
            }
            #[cfg(not(feature = "kafka"))]
            Endpoint::Kafka(topic) => return Err(crate::no_kafka(topic)),
        };
        let (mut sender, reader_handle) = feed::connect(self.number, events);
        let name = self.endpoint.to_string();
        let (cpu_times, thread_name) = (cpu_times.clone(), format!("reader {}", self.number));
        let read = move || {
            sender.meter = Some(cpu_times.meter(thread_name));
            let outcome = catch_unwind(AssertUnwindSafe(|| reader(&mut sender)));
            if let Err(error @ Error::Failed { .. }) =
                outcome.unwrap_or_else(|_| Err(Error::at(name, "its reader panicked")))
            {
                let _ = sender.report(ReaderEvent::Failed(error.to_string()));
            }
        };
        std::thread::Builder::new()
            .name("reader".into())
            .stack_size(READER_STACK_BYTES)
            .spawn(read)
            .map_err(|e| Error::at(&self.endpoint, e))?;
        Ok(StartedReader { reader_handle, source_kind, topic })
    }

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
