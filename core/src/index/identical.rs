//! Floods of identical items, at the cost of one.
//!
//! Once a content has come a few times in short order, its further items are not listed in the
//! finder. One *stand-in* is, in every bucket that any of them could enter. When a query scores the
//! stand-in, its members are offered in the order of ties, until the ranking has no more room. So
//! grouping changes no answer, and which items are grouped is only a matter of speed.

use std::collections::BTreeMap;

use hashbrown::HashMap;

use super::candidates::Finder;
use super::rank::{Ranking, TieOrder};
use super::store::{Slot, Store};
use crate::base::table_set::TableSet;
use crate::item::Item;
use crate::record::Id;
use crate::sketch::Bucket;

/// A flood is noticed if it recurs before this many other contents have taken its place.
const RECENT_CONTENTS: usize = 4096;

/// Fewer repeats than this cost less listed than grouped.
const LISTED_REPEATS: u8 = 4;

struct Group {
    representative: Slot,
    /// This shard's part of the members' sketch.
    sketch: Vec<Bucket>,
    /// In the order of ties. Some may be dead.
    members: BTreeMap<TieOrder<Id>, Slot>,
}

pub(crate) struct IdenticalGroups {
    /// By content hash: some more bits of it, and how often it has come.
    recent: Vec<(u16, u8)>,
    groups: HashMap<u64, Group>,
    /// Of all groups, as of the last sweep and since.
    members: usize,
}

impl Default for IdenticalGroups {
    fn default() -> Self {
        Self { recent: vec![(0, 0); RECENT_CONTENTS], groups: HashMap::new(), members: 0 }
    }
}

impl IdenticalGroups {
    /// Returns whether the item in `slot` has joined a group, and so must not be listed.
    pub(crate) fn try_group(
        &mut self,
        slot: Slot,
        sketch: &[Bucket],
        tables: u16,
        store: &mut Store,
        finder: &mut dyn Finder,
    ) -> bool {
        let Some(item) = store.get(slot) else { return false };
        let hash = item.content_hash();
        let (check, repeats) = &mut self.recent[hash as usize % RECENT_CONTENTS];
        let recurs = *check == (hash >> 48) as u16;
        *check = (hash >> 48) as u16;
        *repeats = if recurs { repeats.saturating_add(1) } else { 0 };
        if *repeats < LISTED_REPEATS && !self.groups.contains_key(&hash) {
            return false;
        }
        let item = item.clone();
        let group = self.groups.entry(hash).or_insert_with(|| {
            let representative =
                store.insert_representative(Item::stand_in(item.vector()), &TableSet::all(tables));
            finder.insert(representative, sketch, store);
            Group { representative, sketch: sketch.to_vec(), members: BTreeMap::new() }
        });
        let is_identical = store
            .get(group.representative)
            .is_some_and(|representative| representative.vector() == item.vector());
        if is_identical {
            group.members.insert(TieOrder::new(item.time(), Id::from_utf8_lossy(item.id())), slot);
            store.unlist(slot);
            self.members += 1;
        }
        is_identical
    }

    /// Offers the members of the groups that `ranking` has met. With `buckets`, only those that have
    /// a live copy in one of them.
    pub(crate) fn expand<'a>(
        &mut self,
        ranking: &mut Ranking<'a>,
        buckets: Option<&[Bucket]>,
        store: &'a Store,
    ) {
        while let Some((representative, closeness)) = ranking.take_representative() {
            let Some(Group { sketch, members, .. }) = self.groups.get_mut(&representative.content_hash())
            else {
                continue;
            };
            let shared: Option<Vec<_>> =
                buckets.map(|buckets| buckets.iter().filter(|bucket| sketch.contains(bucket)).collect());
            let mut dead = Vec::new();
            for (key, &slot) in members.range(TieOrder::new(ranking.query_time(), Id::default())..) {
                match store.get(slot) {
                    None => dead.push(key.clone()),
                    Some(item) if !ranking.has_room_for(item, closeness) => break,
                    Some(item) => {
                        if shared.as_ref().is_none_or(|shared| {
                            shared.iter().any(|bucket| store.has_copy(slot, bucket.table))
                        }) {
                            ranking.offer(item, closeness);
                        }
                    }
                }
            }
            // Or the next query would pass over them again.
            for key in &dead {
                members.remove(key);
            }
        }
    }

    pub(crate) fn bytes(&self) -> usize {
        /// An entry of a tree whose nodes are half full, as they are when keys come in order.
        const BYTES_PER_MEMBER: usize = 80;
        const BYTES_PER_GROUP: usize = 700;
        self.groups.len() * BYTES_PER_GROUP + self.members * BYTES_PER_MEMBER
    }

    pub(crate) fn sweep(&mut self, store: &mut Store) {
        self.groups.retain(|_, group| {
            group.members.retain(|_, &mut slot| store.get(slot).is_some());
            if group.members.is_empty() {
                store.remove_representative(group.representative);
            }
            !group.members.is_empty()
        });
        self.members = self.groups.values().map(|group| group.members.len()).sum();
    }
}
