//! Opens a [`Source`] with the connector for its endpoint, and reads it on a thread of its own.

use std::io::Read;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use crossbeam_channel::{Receiver, Sender};

use crate::endpoint::Endpoint;
use crate::entry::Entry;
use crate::extra_memory::ExtraMemory;
use crate::feed::{self, ReaderEvent};
use crate::kafka_settings::ClientSettings;
use crate::source::{ByteCount, GroupOffsets, PartitionShare, ReadOptions, Source, StartedReader};
use crate::{Error, file};

/// The `parquet` crate recurses as deep as a schema is. Pages that are not touched cost nothing.
const READER_STACK_BYTES: usize = 64 << 20;

impl Source {
    /// Checks that the source is there, and starts reading this process's share of it.
    #[cfg_attr(not(feature = "kafka"), expect(unused_variables))]
    pub fn start(
        &self,
        options: &ReadOptions,
        share: PartitionShare,
        events: Sender<ReaderEvent>,
        bytes: &Arc<ByteCount>,
        extra_memory: &ExtraMemory,
    ) -> Result<StartedReader, Error> {
        let (reader, source_kind, topic) = match &self.endpoint {
            Endpoint::Path(_) | Endpoint::Standard | Endpoint::Pipe(_) => {
                let (reader, source_kind) = file::open(self, options, bytes)?;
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
        let read = move || {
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

    /// Commits the latest of `offsets` for a consumer `group` until there are no more, if this is a topic.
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
