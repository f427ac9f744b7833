//! How the processes of a cluster divide a sink's topic, so that each partition has one writer.

use serde::{Deserialize, Serialize};

use super::{RecordLabel, TopicPosition};
use crate::record::envelope::Envelope;

/// A hash that decides a record's partition, and is the same if a resumed run produces the record again.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct PartitionHash(u32);

impl PartitionHash {
    /// For a record with a `key`, this is the hash by which Java clients choose. Any other goes by its `stamp`.
    pub(crate) fn of(key: Option<&[u8]>, stamp: impl FnOnce() -> u64) -> Self {
        let hash = key.map_or_else(|| stamp() as u32, |key| murmur2::murmur2(key, murmur2::KAFKA_SEED));
        Self(hash & 0x7fff_ffff)
    }
}

/// Process i of n writes the partitions whose number is i modulo n.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct TopicDivision {
    /// The topic's partitions when the run began. If more are added, each key still has one writer.
    pub(crate) partitions: u32,
    pub(crate) processes: usize,
}

impl TopicDivision {
    /// The number of processes that write, counting from process 0.
    pub fn processes(self) -> usize {
        self.processes
    }

    /// The process that writes the record with this `label`, or the `envelope` if it is passed on in one.
    pub fn writer_of(self, label: RecordLabel<'_>, envelope: Option<&Envelope>) -> usize {
        let key = envelope.map_or(label.key.map(str::as_bytes), |envelope| envelope.key.as_deref());
        let value = envelope.and_then(|envelope| envelope.value.as_deref());
        self.writer_of_hash(PartitionHash::of(key, || label.stamp(value)))
    }

    pub(crate) fn partition_of(self, hash: PartitionHash) -> u32 {
        hash.0 % self.partitions
    }

    pub(crate) fn writer_of_hash(self, hash: PartitionHash) -> usize {
        self.partition_of(hash) as usize % self.processes
    }
}

/// What process 0 gives another, for it to write its partitions.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct TopicShare {
    /// Who writes what.
    pub division: TopicDivision,
    pub(crate) process: usize,
    /// The topic's position, with the receipts of these partitions. `None` if the run keeps no state.
    pub(crate) position: Option<TopicPosition>,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_has_the_hash_that_java_clients_give_it() {
        // These are the values that Apache Kafka's own tests have for `Utils.murmur2`.
        for (key, hash) in [("21", -973_932_308_i32), ("foobar", -790_332_482), ("abc", 479_470_107)] {
            assert_eq!(PartitionHash::of(Some(key.as_bytes()), || 0).0, hash as u32 & 0x7fff_ffff);
        }
    }
}
