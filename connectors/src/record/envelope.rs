//! A whole Kafka message, kept so that it can be passed on from topic to topic.

use serde::{Deserialize, Serialize};

/// The key, value, headers and timestamp of a Kafka message.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Envelope {
    #[serde(with = "serde_bytes")]
    pub(crate) key: Option<Vec<u8>>,
    /// `None` in a tombstone.
    #[serde(with = "serde_bytes")]
    pub(crate) value: Option<Vec<u8>>,
    pub(crate) headers: Vec<(String, Option<Vec<u8>>)>,
    /// In milliseconds since the epoch.
    pub(crate) timestamp: Option<i64>,
    /// The partition to write it to, if the producer is not to choose.
    #[serde(skip)]
    #[cfg_attr(not(feature = "kafka"), expect(dead_code))]
    pub(crate) partition: Option<i32>,
}

impl Envelope {
    /// Roughly the envelope's memory.
    pub(crate) fn size(&self) -> usize {
        let length = |bytes: &Option<Vec<u8>>| bytes.as_ref().map_or(0, Vec::len);
        let header = |header @ (name, value): &(String, _)| size_of_val(header) + name.len() + length(value);
        size_of::<Self>()
            + length(&self.key)
            + length(&self.value)
            + self.headers.iter().map(header).sum::<usize>()
    }
}
