//! A merger of a synthetic topic whose heads are all ready, for measuring the sequencer without its readers.

use std::cell::RefCell;
use std::collections::{BTreeMap, VecDeque};

use crossbeam_channel::Sender;
use streamlsh_connectors::handoff::feed::{ReaderEvent, SplitId};
use streamlsh_connectors::record::entry::{Entry, Role};
use streamlsh_connectors::record::head::{Body, BodySlot, Head, HeldBody, ItemTraits, RecordClass};
use streamlsh_connectors::source::SourceKind;
use streamlsh_core::base::time::Time;
use streamlsh_core::message::parcel::IdRank;
use streamlsh_core::record::Action;
use xxhash_rust::xxh3::xxh3_64;

use super::harness::source;
use super::host_clock::SystemClock;
use super::readers::Readers;
use super::{SourceMerger, SourceOptions};
use crate::cluster::{Followers, Replies};
use crate::{Control, Error, Job};

/// These are as for a topic of headlines: the size of a message, that of a chunk of every partition together
/// and of the smallest chunk, and the chunks in flight.
const MESSAGE_BYTES: usize = 120;
const ALL_CHUNKS_BYTES: usize = 256 << 10;
const LEAST_CHUNK_BYTES: usize = 16 << 10;
const CREDITS: usize = 4;

/// Answers each credit at once with the partition's next chunk, and then with its end.
struct ReadyChunks {
    by_partition: RefCell<Vec<VecDeque<ReaderEvent>>>,
    events: Sender<ReaderEvent>,
}

impl Readers for ReadyChunks {
    fn grant(&self, splits: &[SplitId]) {
        let mut chunks = self.by_partition.borrow_mut();
        let group = splits.iter().filter_map(|split| chunks[split.partition as usize].pop_front());
        self.events.send(ReaderEvent::Group(group.collect())).unwrap();
    }

    fn fetch_body(&self, _: SplitId, _: BodySlot) -> Result<Option<Entry>, Error> {
        Ok(None)
    }

    fn wind_up(&self, _: usize) {}
}

/// The head of the item that is at this `position` of its partition, and has this `number` in the stream.
fn head(number: u64, position: u64) -> Head {
    let time = Time::from_nanos(1_000_000 * number as i64);
    let entry =
        Entry { text: " ".repeat(MESSAGE_BYTES), ..Entry::made("".into(), Some(time), Action::Delete) };
    let class = RecordClass::Item(ItemTraits { quality: 1.0, meta_bytes: 0, id_bytes: 8, is_html: false });
    let (mut head, id_rank) = (Head::from(entry), IdRank::of(&number.to_string()));
    head.body = Body::Held(HeldBody { slot: BodySlot::default(), class, id_rank, key: None });
    head.split_offset.position = position;
    head
}

impl<'a> SourceMerger<'a> {
    /// A merger of this many `items`, a millisecond apart, each in a random one of the `partitions`.
    pub(crate) fn synthetic(job: &Job, items: u64, partitions: u32, control: &'a Control) -> Self {
        let mut heads: Vec<Vec<Head>> = (0..partitions).map(|_| Vec::new()).collect();
        for number in 0..items {
            let own = &mut heads[(xxh3_64(&number.to_le_bytes()) % u64::from(partitions)) as usize];
            own.push(head(number, own.len() as u64 + 1));
        }
        let chunk = (ALL_CHUNKS_BYTES / partitions as usize).max(LEAST_CHUNK_BYTES) / head(0, 0).size();
        let splits: Vec<_> = (0..partitions).map(|partition| SplitId { source: 0, partition }).collect();
        let events_of = |(heads, &split): (Vec<Head>, &SplitId)| {
            let (chunks, mut heads) = (heads.len().div_ceil(chunk), heads.into_iter());
            let records =
                (0..chunks).map(|_| ReaderEvent::Records(split, heads.by_ref().take(chunk).collect()));
            records.chain([ReaderEvent::Ended(split)]).collect()
        };
        let (events, received) = crossbeam_channel::unbounded();
        events.send(ReaderEvent::Opened(splits.iter().map(|&split| (split, 0)).collect())).unwrap();
        let by_partition = heads.into_iter().zip(&splits).map(events_of).collect::<Vec<_>>().into();
        let readers = ReadyChunks { by_partition, events };
        readers.grant(&splits.repeat(CREDITS));
        let progress = job.state.is_some().then(BTreeMap::new);
        let mut options = SourceOptions { progress, ..source(Role::Items, SourceKind::Topic) };
        options.splits.lateness = job.lateness;
        let replies = Replies::new(job, &Followers::default());
        Self::new(vec![options], usize::MAX, received, Box::new(readers), replies, control, &SystemClock)
    }
}
