//! Groups identical items, so that a flood of them costs a search no more than one item.
//!
//! Once the same content has arrived a few times in short order, further items with it are not listed in the
//! finder. One *representative* is listed instead, in every bucket that any of them could enter. When a query
//! scores the representative, the group's members are offered in the order of ties until the ranking has no
//! more room. Grouping therefore changes no answer, only the speed.

use std::collections::BTreeSet;
use std::ops::RangeInclusive;

use hashbrown::HashMap;
use hashbrown::hash_map::Entry;
use parking_lot::Mutex;

use super::candidates::AnyFinder;
use super::rank::{Ranking, TieOrder};
use super::store::{Slot, Store};
use crate::base::table_set::TableSet;
use crate::item::hashes::ContentHash;
use crate::record::Id;
use crate::sketch::Bucket;

/// The size of the table of recent contents. A repeat is noticed only if no other content has overwritten its
/// entry in between.
const RECENT_CONTENTS: usize = 4096;

/// A content is grouped from this repeat on. Fewer repeats are cheaper to list than to group.
const LISTED_REPEATS: u8 = 4;

/// A member of a group. An item that replaces another can tie with it, so the slot is part of the key.
type Member = (TieOrder<Id>, Slot);

/// Items with the same vector.
struct IdenticalItems {
    representative: Slot,
    /// This shard's part of the members' sketch.
    sketch: Vec<Bucket>,
    /// The members, in the order in which they win ties. Some may be dead.
    members: BTreeSet<Member>,
}

/// One shard's groups, and the counts of recent contents from which new groups start.
pub(crate) struct IdenticalGroups {
    /// Indexed by content hash: 16 further bits of the hash, and how often that content has been repeated.
    recent: Vec<(u16, u8)>,
    groups: HashMap<ContentHash, IdenticalItems>,
    /// The number of members in all groups, including those that have died since the last sweep.
    members: usize,
    /// For each group, a run of members among which a search of this round has met dead ones.
    dead_runs: Mutex<HashMap<ContentHash, RangeInclusive<Member>>>,
}

impl Default for IdenticalGroups {
    fn default() -> Self {
        Self {
            recent: vec![(0, 0); RECENT_CONTENTS],
            groups: HashMap::new(),
            members: 0,
            dead_runs: Mutex::default(),
        }
    }
}

impl IdenticalGroups {
    /// Adds the item in `slot` to a group, if the content with this `hash` has one or has been repeated
    /// enough to start one. If it does, it returns the representative's slot, and the caller must not list
    /// the item.
    pub(crate) fn try_group(
        &mut self,
        slot: Slot,
        hash: ContentHash,
        sketch: &[Bucket],
        tables: u16,
        store: &mut Store,
        finder: &mut AnyFinder,
    ) -> Option<Slot> {
        let (check, repeats) = &mut self.recent[hash.0 as usize % RECENT_CONTENTS];
        let recurs = *check == (hash.0 >> 16) as u16;
        *check = (hash.0 >> 16) as u16;
        *repeats = if recurs { repeats.saturating_add(1) } else { 0 };
        let group = match self.groups.entry(hash) {
            Entry::Occupied(group) => group.into_mut(),
            Entry::Vacant(_) if *repeats < LISTED_REPEATS => return None,
            Entry::Vacant(place) => {
                let item = store.get(slot)?;
                let representative =
                    store.insert_representative(item.representative(), &TableSet::all(tables));
                finder.insert(representative, sketch, store);
                place.insert(IdenticalItems {
                    representative,
                    sketch: sketch.to_vec(),
                    members: BTreeSet::new(),
                })
            }
        };
        let shared = store.get(group.representative).map(|item| (item.vector(), item.scope()));
        let item = store.get(slot).filter(|item| Some((item.vector(), item.scope())) == shared)?;
        group.members.insert((TieOrder::new(item.time(), Id::from_utf8_lossy(item.id())), slot));
        store.unlist(slot);
        self.members += 1;
        Some(group.representative)
    }

    /// Offers to `ranking` the members of each group whose representative it has scored. If the query's
    /// `buckets` are given, only members with a live copy in one of them are offered.
    pub(crate) fn expand(&self, ranking: &mut Ranking<'_>, buckets: Option<&[Bucket]>) {
        let store = ranking.store();
        while let Some((representative, closeness)) = ranking.take_representative() {
            let hash = ContentHash::of(representative);
            let Some(IdenticalItems { sketch, members, .. }) = self.groups.get(&hash) else { continue };
            let shared: Option<Vec<_>> =
                buckets.map(|buckets| buckets.iter().filter(|bucket| sketch.contains(bucket)).collect());
            let mut dead: Option<(&Member, &Member)> = None;
            for member @ &(_, slot) in
                members.range((TieOrder::new(ranking.query_time(), Id::default()), 0)..)
            {
                match store.get(slot) {
                    // A member that comes later in the round is alive, but is not for this search to see.
                    None if store.latest().is_live(slot) => {}
                    None => dead = Some((dead.map_or(member, |(first, _)| first), member)),
                    Some(item) if !ranking.has_room_for(slot, item, closeness) => break,
                    Some(item) => {
                        if shared.as_ref().is_none_or(|shared| {
                            shared.iter().any(|bucket| store.latest().has_copy(slot, bucket.table))
                        }) && ranking.offer(slot, item, closeness)
                            && ranking.leaves_out_copies_of(item, closeness)
                        {
                            break;
                        }
                    }
                }
            }
            if let Some((first, last)) = dead {
                self.dead_runs.lock().insert(hash, first.clone()..=last.clone());
            }
        }
    }

    /// Drops the dead members that searches have met, so that later ones need not skip them again.
    pub(crate) fn end_round(&mut self, store: &Store) {
        for (hash, run) in self.dead_runs.get_mut().drain() {
            let Some(IdenticalItems { members, .. }) = self.groups.get_mut(&hash) else { continue };
            let dead: Vec<_> =
                members.range(run).filter(|&&(_, slot)| !store.is_live(slot)).cloned().collect();
            dead.iter().for_each(|member| _ = members.remove(member));
        }
    }

    pub(crate) fn bytes(&self) -> usize {
        /// The size of a B-tree entry when nodes are half full, as they are when keys arrive in order.
        const BYTES_PER_MEMBER: usize = 80;
        /// A group's map entry, its sketch and the first node of its B-tree.
        const BYTES_PER_GROUP: usize = 700;
        self.groups.len() * BYTES_PER_GROUP + self.members * BYTES_PER_MEMBER
    }

    /// Drops dead members, and the groups that have none left.
    pub(crate) fn sweep(&mut self, store: &mut Store) {
        self.groups.retain(|_, group| {
            group.members.retain(|&(_, slot)| store.is_live(slot));
            if group.members.is_empty() {
                store.remove_representative(group.representative);
            }
            !group.members.is_empty()
        });
        self.members = self.groups.values().map(|group| group.members.len()).sum();
    }
}
