//! Finds the ids that a Kafka tombstone deletes. A tombstone has only a key, which need not be an id.

use std::num::NonZeroU64;

use streamlsh_connectors::memory::extra_memory::Reservation;
use streamlsh_core::record::Id;

use crate::job::memory;
use crate::state::KeyIds;
use crate::{Control, Job, Report};

/// Remembers which ids came with which Kafka keys, within a memory budget.
pub(super) struct TombstoneResolver {
    keys: KeyIds,
    max_bytes: usize,
    /// How many copies of `keys` may exist at once. A checkpoint that is being written holds a second.
    copies: usize,
    memory: Reservation,
}

impl TombstoneResolver {
    /// Starts from the `keys` of earlier runs.
    pub(super) fn new(mut keys: KeyIds, job: &Job, control: &Control) -> Self {
        let copies = 1 + usize::from(job.is_saved());
        let memory = control.extra_memory().reserve(keys.bytes() * copies);
        Self { keys, max_bytes: memory::key_bytes(job), copies, memory }
    }

    /// The table of keys, for a checkpoint.
    pub(super) fn keys(&self) -> &KeyIds {
        &self.keys
    }

    /// Notes that the record with this `id` came with this `key`.
    pub(super) fn note(&mut self, key: NonZeroU64, id: &Id) {
        let had_room = self.keys.forgotten == 0;
        self.keys.note(key, id, self.max_bytes);
        self.memory.resize(self.keys.bytes() * self.copies);
        if had_room && self.keys.forgotten > 0 {
            tracing::info!(
                "the table of Kafka keys is full, so tombstones will not find the oldest items; see --memory"
            );
        }
    }

    /// Returns the ids that a tombstone with this `key` deletes, or `None` if it just deletes `id`, which is
    /// its key read as an id. A tombstone that may delete nothing is counted in `report`.
    pub(super) fn resolve(
        &mut self,
        key: NonZeroU64,
        id: Option<&Id>,
        report: &mut Report,
    ) -> Option<Vec<Id>> {
        let ids = self.keys.take(key);
        if !ids.is_empty() {
            return Some(ids);
        }
        // While the table is empty, every key so far has been its record's id, so this one presumably is too.
        if !self.keys.is_empty() || id.is_none() {
            report.unknown_tombstones += 1;
            if report.unknown_tombstones == 1 {
                tracing::warn!(
                    "a tombstone has a key that no record is known to have come with, so it may have deleted nothing. \
                     Such tombstones are counted"
                );
            }
        }
        if id.is_some() { None } else { Some(Vec::new()) }
    }
}
