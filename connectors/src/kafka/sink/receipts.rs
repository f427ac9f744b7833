//! Recognises the records that a topic already has, so that a resumed run does not send them again.
//!
//! Each record carries a *stamp* in a header: a hash that is the same if a resumed run produces the record
//! again. The stamps that are read back from after the checkpoint are *receipts*. When the resumed run
//! produces a record that has a receipt, it uses up the receipt and drops the record.

use std::collections::{BTreeMap, HashMap};
use std::time::{Duration, Instant};

use xxhash_rust::xxh3::xxh3_64;

use crate::record::envelope::Envelope;
use crate::sink::division::{PartitionHash, TopicDivision};
use crate::sink::{Newest, RecordLabel, TopicPosition};

/// The name of the Kafka header that holds a [`StampHeader`].
pub(super) const HEADER: &str = "streamlsh";

/// Unused receipts are dropped after this time. A resumed live run does not reproduce every record: for
/// example, it may skip some revisions of a standing answer.
const FORGOTTEN_AFTER: Duration = Duration::from_secs(3600);

/// A sequence number has its process above this many bits.
const SEQUENCE_BITS: u32 = 48;

/// The value of the header: up to four numbers, of 16 hexadecimal digits each. The first release wrote only
/// the first two.
#[derive(Clone, Copy)]
pub(super) struct StampHeader {
    pub(super) writer: u64,
    stamp: u64,
    /// Numbers each process's records from 1. A missing number shows that the topic has lost a record.
    sequence: Option<u64>,
    /// The record's [`RecordLabel::turn`].
    turn: Option<i64>,
}

impl StampHeader {
    pub(super) fn parse(value: &[u8]) -> Option<Self> {
        let mut numbers =
            value.chunks(16).map(|digits| u64::from_str_radix(str::from_utf8(digits).ok()?, 16).ok());
        let mut next = || numbers.next().flatten();
        Some(Self { writer: next()?, stamp: next()?, sequence: next(), turn: next().map(|turn| turn as i64) })
    }

    fn to_bytes(self) -> Vec<u8> {
        let numbers = [Some(self.writer), Some(self.stamp), self.sequence, self.turn.map(|turn| turn as u64)];
        let digits = |number: u64| {
            (0..16).rev().map(move |place| b"0123456789abcdef"[(number >> (4 * place)) as usize & 15])
        };
        numbers.into_iter().flatten().flat_map(digits).collect()
    }
}

/// A stamp, and the hash of the record's key unless the receipt is from a checkpoint that did not store that.
///
/// The stamp alone is not enough: short keys with small turns, as `follow` has, can share one.
type ReceiptKey = (u64, Option<PartitionHash>);

/// The receipts for one stamp and key.
struct StampReceipt {
    /// The number of delivered records with this stamp that have not yet been produced again.
    count: u32,
    /// A hash of the last value with this stamp, or 0 if that is unknown.
    digest: u64,
}

/// Stamps outgoing records, and holds the receipts that have not yet been used.
pub(super) struct Receipts {
    /// The position to be saved. It has no receipts here: the maps below hold them.
    position: TopicPosition,
    process: usize,
    by_stamp: HashMap<ReceiptKey, StampReceipt>,
    /// The last delivered record of each key, by the key's hash.
    newest: HashMap<u64, Newest>,
    /// The records that had been sent at the checkpoint, plus those read back. If the highest sequence numbers
    /// add up to more, the topic has lost records.
    expected: u64,
    /// When reading back ended.
    opened: Instant,
}

impl Receipts {
    /// Starts `process` from the receipts that were still unused at the checkpoint.
    pub(super) fn new(mut position: TopicPosition, process: usize) -> Self {
        let mut digests = std::mem::take(&mut position.digests).into_iter();
        let mut hashes = std::mem::take(&mut position.partition_hashes).into_iter();
        let receipt = |(stamp, count)| {
            ((stamp, hashes.next()), StampReceipt { count, digest: digests.next().unwrap_or(0) })
        };
        Self {
            by_stamp: std::mem::take(&mut position.ahead).into_iter().map(receipt).collect(),
            newest: std::mem::take(&mut position.newest).into_iter().collect(),
            expected: sent_by_all(&position),
            position,
            process,
            opened: Instant::now(),
        }
    }

    /// Whether the partition of every receipt is known.
    pub(super) fn can_be_divided(&self) -> bool {
        self.by_stamp.keys().all(|(_, hash)| hash.is_some())
    }

    /// Takes out the receipts for the partitions of another `process`, as the position that it starts from.
    pub(super) fn split_off(&mut self, division: TopicDivision, process: usize) -> TopicPosition {
        let is_theirs = |hash: Option<_>| hash.is_some_and(|hash| division.writer_of_hash(hash) == process);
        let TopicPosition { writer, is_fenced, .. } = self.position;
        let sent = self.position.sent_by_others.get(&process).copied().unwrap_or(0);
        let mut theirs =
            Self::new(TopicPosition { writer, is_fenced, sent, ..TopicPosition::default() }, process);
        theirs.by_stamp.extend(self.by_stamp.extract_if(|&(_, hash), _| is_theirs(hash)));
        theirs.newest.extend(self.newest.extract_if(|_, newest| is_theirs(newest.partition_hash)));
        theirs.position(BTreeMap::new())
    }

    /// Adds the receipt for a record that was read back. Records with the same key must be added in order.
    pub(super) fn add(&mut self, header: StampHeader, key: Option<&[u8]>, value: Option<&[u8]>) {
        let StampHeader { stamp, sequence, turn, .. } = header;
        let (digest, partition_hash) =
            (xxh3_64(value.unwrap_or_default()), Some(PartitionHash::of(key, || stamp)));
        let count = self.by_stamp.get(&(stamp, partition_hash)).map_or(1, |earlier| earlier.count + 1);
        self.by_stamp.insert((stamp, partition_hash), StampReceipt { count, digest });
        if let Some(key) = key {
            let newest = Newest { stamp, turn, has_loss: false, is_overtaken: false, partition_hash };
            self.newest.insert(xxh3_64(key), newest);
        }
        let Some(sequence) = sequence else { return };
        let sent = match sequence >> SEQUENCE_BITS {
            0 => Some(&mut self.position.sent),
            process => self.position.sent_by_others.get_mut(&(process as usize)),
        };
        if let Some(sent) = sent {
            self.expected += 1;
            *sent = (sequence % (1 << SEQUENCE_BITS)).max(*sent);
        }
    }

    /// Records that the topic has been read back up to `ends`, and notes whether records were missing.
    pub(super) fn finish_reading(&mut self, ends: BTreeMap<i32, i64>) {
        let has_loss = sent_by_all(&self.position) > self.expected;
        for newest in self.newest.values_mut() {
            newest.has_loss |= has_loss;
        }
        self.position.ends = ends;
        self.opened = Instant::now();
    }

    /// Adds the stamp header to `message` and returns true, or returns false if the message must not be sent
    /// because an earlier run has delivered it.
    pub(super) fn stamp(&mut self, label: RecordLabel<'_>, message: &mut Envelope) -> bool {
        let stamp = label.stamp(message.value.as_deref());
        if !self.by_stamp.is_empty() && self.was_delivered(stamp, label, message) {
            return false;
        }
        self.position.sent += 1;
        let header = StampHeader {
            writer: self.position.writer,
            stamp,
            sequence: Some((self.process as u64) << SEQUENCE_BITS | self.position.sent),
            turn: label.turn,
        };
        message.headers.push((HEADER.into(), Some(header.to_bytes())));
        true
    }

    /// Whether to drop a record, which uses up its receipt if it has one.
    ///
    /// The last record of a key in the topic must be the key's newest. So a record without a receipt is also
    /// dropped if the topic has a later record of its key, and either the record is only a revision or its
    /// receipt may have been lost. And a key's newest record is sent despite its receipt if it was overtaken.
    fn was_delivered(&mut self, stamp: u64, label: RecordLabel<'_>, message: &Envelope) -> bool {
        let key = message.key.as_deref().map(xxh3_64);
        let digest = xxh3_64(message.value.as_deref().unwrap_or_default());
        let newest = key.and_then(|key| self.newest.get_mut(&key));
        // Receipts without a hash are the older ones, and so are used up first.
        let hash = (!self.by_stamp.contains_key(&(stamp, None)))
            .then(|| PartitionHash::of(message.key.as_deref(), || stamp));
        let Some(receipt) = self.by_stamp.get_mut(&(stamp, hash)) else {
            let Some(newest) = newest.filter(|newest| newest.has_loss || label.is_revision) else {
                return false;
            };
            // A message that is passed on keeps its own key, which unrelated items may share to choose a
            // partition. Turns are comparable only if the key is the record's id.
            let is_own_key = label.key.map(str::as_bytes) == message.key.as_deref();
            let is_older =
                is_own_key && label.turn.zip(newest.turn).is_some_and(|(own, newest)| own < newest);
            newest.is_overtaken |= !is_older;
            return is_older;
        };
        // From here on, `newest` is set only if this receipt is the one for the key's last delivered record.
        let newest = newest.filter(|newest| newest.stamp == stamp && receipt.count == 1).copied();
        let differs = receipt.digest != 0 && receipt.digest != digest;
        // Revisions with the same time share a stamp. This may be an earlier one whose receipt was lost, so
        // drop it and keep the receipt for the last one.
        if differs && label.is_revision && newest.is_some_and(|newest| newest.has_loss) {
            return true;
        }
        receipt.count -= 1;
        if receipt.count == 0 {
            self.by_stamp.remove(&(stamp, hash));
            // The key's last revision came out differently, so send the new one to correct the standing
            // answer.
            if differs && label.is_revision && newest.is_some() {
                return key.and_then(|key| self.newest.remove(&key)).is_none();
            }
            self.position.differing += u64::from(differs && !label.is_revision);
        }
        let newest = newest.and(key).and_then(|key| self.newest.remove(&key));
        !newest.is_some_and(|newest| newest.is_overtaken)
    }

    /// The number of answers that a resumed run computed differently from the delivered ones.
    pub(super) fn differing(&self) -> u64 {
        self.position.differing
    }

    /// The position to save in a checkpoint. `delivered` has, for each partition written since the last call,
    /// the offset after its last record.
    pub(super) fn position(&mut self, delivered: BTreeMap<i32, i64>) -> TopicPosition {
        if self.opened.elapsed() >= FORGOTTEN_AFTER || self.by_stamp.is_empty() {
            (self.by_stamp, self.newest) = Default::default();
        }
        self.position.ends.extend(delivered);
        // The receipts that have hashes come first, so that the lists stay in step.
        let mut receipts: Vec<_> = self.by_stamp.iter().collect();
        receipts.sort_by_key(|((_, hash), _)| hash.is_none());
        let (ahead, digests) =
            receipts.iter().map(|&(&(stamp, _), receipt)| ((stamp, receipt.count), receipt.digest)).unzip();
        let partition_hashes = receipts.iter().map_while(|((_, hash), _)| *hash).collect();
        let newest = self.newest.iter().map(|(&key, &newest)| (key, newest)).collect();
        TopicPosition { ahead, digests, partition_hashes, newest, ..self.position.clone() }
    }
}

fn sent_by_all(position: &TopicPosition) -> u64 {
    position.sent_by_others.values().fold(position.sent, |sum, &sent| sum.saturating_add(sent))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A record's turn and value. All test records have the same key.
    type Record = (i64, &'static str);

    fn send(receipts: &mut Receipts, records: &[Record], is_revision: bool) -> Vec<Envelope> {
        let stamped = |&(turn, value): &Record| {
            let mut message =
                Envelope { key: Some("q".into()), value: Some(value.into()), ..Envelope::default() };
            receipts
                .stamp(RecordLabel { key: Some("q"), turn: Some(turn), is_revision }, &mut message)
                .then_some(message)
        };
        records.iter().filter_map(stamped).collect()
    }

    /// Resumes after the topic has `lost` that many of the `first` run's records. Returns the values that the
    /// `second` run sends, and its count of differing answers.
    fn resume(first: &[Record], lost: usize, second: &[Record], is_revision: bool) -> (String, u64) {
        let mut receipts = Receipts::new(TopicPosition::default(), 0);
        for message in &send(&mut Receipts::new(TopicPosition::default(), 0), first, is_revision)[lost..] {
            let header = StampHeader::parse(message.headers[0].1.as_ref().unwrap()).unwrap();
            receipts.add(header, message.key.as_deref(), message.value.as_deref());
        }
        receipts.finish_reading(BTreeMap::new());
        let mut receipts = Receipts::new(receipts.position(BTreeMap::new()), 0);
        let sent =
            send(&mut receipts, second, is_revision).into_iter().flat_map(|message| message.value.unwrap());
        (sent.map(char::from).collect(), receipts.differing())
    }

    #[test]
    fn what_compaction_has_removed_is_not_sent_again() {
        for records in
            [[(10, "a"), (20, "b"), (30, "c"), (40, "d")], [(10, "a"), (10, "b"), (10, "c"), (10, "d")]]
        {
            for lost in 0..3 {
                assert_eq!(
                    resume(&records[..3], lost, &records, true),
                    ("d".into(), 0),
                    "{records:?} {lost}"
                );
            }
        }
    }

    #[test]
    fn an_older_query_that_was_never_answered_is_but_an_older_revision_is_not() {
        let second = [(10, "a"), (30, "c")];
        assert_eq!(resume(&second[1..], 0, &second, false).0, "a");
        assert_eq!(resume(&second[1..], 0, &second, true).0, "");
    }

    #[test]
    fn the_last_record_of_a_key_is_sent_again_if_an_earlier_one_has_had_to_be() {
        let records = [(50, "a"), (30, "b")];
        assert_eq!(resume(&records, 1, &records, false).0, "ab");
    }

    #[test]
    fn an_answer_that_differs_is_counted_and_a_revision_is_put_right() {
        assert_eq!(resume(&[(10, "a")], 0, &[(10, "b")], false), (String::new(), 1));
        assert_eq!(resume(&[(10, "a")], 0, &[(10, "b")], true), ("b".into(), 0));
    }

    #[test]
    fn a_receipt_is_not_used_for_another_key_that_has_its_stamp() {
        let label = |key, turn| RecordLabel { key: Some(key), turn: Some(turn), is_revision: false };
        let delivered = label("254", 1);
        let other =
            (0..9).map(|turn| label("255", turn)).find(|other| other.stamp(None) == delivered.stamp(None));
        let mut receipts = Receipts::new(TopicPosition::default(), 0);
        let header = StampHeader { writer: 0, stamp: delivered.stamp(None), sequence: None, turn: Some(1) };
        receipts.add(header, Some(b"254"), None);
        let is_sent = |label: RecordLabel<'_>| {
            receipts.stamp(label, &mut Envelope { key: label.key.map(Vec::from), ..Envelope::default() })
        };
        assert_eq!([other.unwrap(), delivered].map(is_sent), [true, false]);
    }

    #[test]
    fn the_first_releases_header_is_read() {
        let header = StampHeader::parse(b"00000000000000ff0000000000000010").unwrap();
        assert_eq!((header.writer, header.stamp, header.sequence, header.turn), (255, 16, None, None));
    }
}
