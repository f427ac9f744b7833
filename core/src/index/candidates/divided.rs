//! A finder whose lists are divided among a shard's threads.
//!
//! Each list has one *owner*, the only thread that writes it, and every thread reads all of them. So the work
//! of a round divides three times over. Each thread makes the postings of a share of the new items, then adds
//! to its own lists the postings that all threads have made for them, and then answers a share of the
//! queries. A query is answered once, with one floor, however many threads there are.
//!
//! The shard lets no thread begin one of these steps until all have ended the last. The locks here only tell
//! the compiler so, except that a direct query may read lists while their owners wait to write.

use std::ops::Range;

use parking_lot::{Mutex, RwLock, RwLockReadGuard};
use smallvec::SmallVec;

use super::SharedFinder;
use crate::index::rank::Ranking;
use crate::index::store::{Slot, Store};
use crate::item::ItemData;

/// A way to search by lists, each of which has a key.
pub(crate) trait ListSearch: Send + Sync + Sized + 'static {
    /// The lists of one owner.
    type Lists: Default + Send + Sync;
    /// An entry for a list, with that list's key.
    type Posting: Send + Sync;
    /// The buffers of one thread.
    type Scratch: Default + Send;

    /// The most queries that one call of [`Self::search`] should get.
    const QUERIES_AT_ONCE: usize;

    /// Sends the postings of the `item` in `slot` to their owners.
    fn post(
        &self,
        slot: Slot,
        item: &ItemData,
        scratch: &mut Self::Scratch,
        outbox: &mut PostingOutbox<Self::Posting>,
    );

    fn append(&self, lists: &mut Self::Lists, postings: &[Self::Posting], store: &Store);

    /// Offers each of `rankings` its candidates, each once. Returns how many were examined.
    fn search(
        &self,
        lists: &AllLists<'_, Self::Lists>,
        scratch: &mut Self::Scratch,
        rankings: &mut [Ranking<'_>],
    ) -> usize;

    /// Drops the postings whose slots are not `kept`, from one of [`crate::base::budget::PARTS`] parts.
    fn sweep_part(lists: &mut Self::Lists, part: usize, is_kept: impl Fn(Slot) -> bool);

    /// Does any work that needs all lists to itself. It is called between rounds.
    fn maintain(_finder: &mut Divided<Self>, _store: &Store) {}

    fn bytes(&self) -> usize {
        0
    }

    fn list_bytes(lists: &Self::Lists) -> usize;

    fn scratch_bytes(_scratch: &Self::Scratch) -> usize {
        0
    }
}

/// Which of `threads` owns the list with this `key`. Keys must be spread evenly over all 32 bits.
#[inline]
fn owner_of(key: u32, threads: usize) -> usize {
    ((u64::from(key) * threads as u64) >> 32) as usize
}

/// The postings that one thread has made, by owner.
pub(crate) struct PostingOutbox<P>(Vec<Vec<P>>);

impl<P> PostingOutbox<P> {
    #[inline]
    pub(crate) fn send(&mut self, key: u32, posting: P) {
        let owner = owner_of(key, self.0.len());
        self.0[owner].push(posting);
    }

    /// Drops the postings. The room of an unusually large round, as while cells are replaced, is not kept.
    fn clear(&mut self) {
        const USUAL_BYTES: usize = 1 << 18;
        let room = USUAL_BYTES / size_of::<P>() / self.0.len();
        for postings in &mut self.0 {
            if postings.capacity() > room.max(4 * postings.len()) {
                *postings = Vec::new();
            }
            postings.clear();
        }
    }

    fn bytes(&self) -> usize {
        self.0.iter().map(|postings| postings.capacity() * size_of::<P>()).sum()
    }
}

/// Every owner's lists, locked for reading.
pub(crate) struct AllLists<'a, L>(SmallVec<[RwLockReadGuard<'a, L>; 16]>);

impl<L> AllLists<'_, L> {
    /// The lists of the owner of `key`.
    #[inline]
    pub(crate) fn of(&self, key: u32) -> &L {
        &self.0[owner_of(key, self.0.len())]
    }
}

/// One thread's part of a [`Divided`] finder. The alignment keeps threads from sharing a cache line.
#[repr(align(128))]
struct FinderPart<S: ListSearch> {
    lists: RwLock<S::Lists>,
    outbox: RwLock<PostingOutbox<S::Posting>>,
    scratch: Mutex<S::Scratch>,
}

/// The finder that runs a [`ListSearch`] on some number of threads.
pub(crate) struct Divided<S: ListSearch> {
    pub(super) method: S,
    parts: Vec<FinderPart<S>>,
    /// The slots to be listed in this round.
    new_slots: Vec<Slot>,
}

impl<S: ListSearch> Divided<S> {
    pub(super) fn new(method: S, threads: usize) -> Self {
        let part = |_| FinderPart {
            lists: RwLock::default(),
            outbox: PostingOutbox((0..threads).map(|_| Vec::new()).collect()).into(),
            scratch: Mutex::default(),
        };
        Self { method, parts: (0..threads).map(part).collect(), new_slots: Vec::new() }
    }

    /// The search, and the lists of the owner of `key`.
    pub(super) fn method_and_lists(&mut self, key: u32) -> (&mut S, &mut S::Lists) {
        let owner = owner_of(key, self.parts.len());
        (&mut self.method, self.parts[owner].lists.get_mut())
    }

    /// Adds a `posting` to the list with this `key`, between rounds.
    pub(super) fn append_now(&mut self, key: u32, posting: S::Posting, store: &Store) {
        let owner = owner_of(key, self.parts.len());
        self.method.append(self.parts[owner].lists.get_mut(), &[posting], store);
    }

    /// The memory in which postings go to their owners.
    pub(super) fn outbox_bytes(&self) -> usize {
        self.parts.iter().map(|part| part.outbox.read().bytes()).sum()
    }

    pub(super) fn scratches(&mut self) -> impl Iterator<Item = &mut S::Scratch> {
        self.parts.iter_mut().map(|part| part.scratch.get_mut())
    }
}

impl<S: ListSearch> SharedFinder for Divided<S> {
    fn insert(&mut self, slot: Slot) {
        self.new_slots.push(slot);
    }

    fn unlisted_items(&self) -> usize {
        self.new_slots.len()
    }

    fn make_postings(&self, thread: usize, store: &Store) {
        const AHEAD: usize = 4;
        // Each thread takes a run of slots, so that lists stay in order of arrival.
        let [start, end] = [thread, thread + 1].map(|nth| self.new_slots.len() * nth / self.parts.len());
        let (slots, part) = (&self.new_slots[start..end], &self.parts[thread]);
        let (mut scratch, mut outbox) = (part.scratch.lock(), part.outbox.write());
        for (at, &slot) in slots.iter().enumerate() {
            slots.get(at + AHEAD).inspect(|&&later| store.prefetch(later));
            if let Some(item) = store.last_held(slot) {
                self.method.post(slot, item, &mut scratch, &mut outbox);
            }
        }
    }

    fn update_lists(&self, thread: usize, swept: Range<usize>, store: &Store) {
        let mut lists = self.parts[thread].lists.write();
        for part in swept {
            S::sweep_part(&mut lists, part, |slot| store.was_live_in_round(slot));
        }
        for sender in &self.parts {
            self.method.append(&mut lists, &sender.outbox.read().0[thread], store);
        }
    }

    fn queries_at_once(&self) -> usize {
        S::QUERIES_AT_ONCE
    }

    fn search(&self, thread: usize, rankings: &mut [Ranking<'_>]) -> usize {
        let lists = AllLists(self.parts.iter().map(|part| part.lists.read()).collect());
        self.method.search(&lists, &mut self.parts[thread].scratch.lock(), rankings)
    }

    fn end_round(&mut self, store: &Store) {
        if !self.new_slots.is_empty() {
            self.new_slots.clear();
            self.parts.iter_mut().for_each(|part| part.outbox.get_mut().clear());
        }
        S::maintain(self, store);
    }

    fn bytes(&self) -> usize {
        let of_part =
            |part: &FinderPart<S>| S::list_bytes(&part.lists.read()) + S::scratch_bytes(&part.scratch.lock());
        self.method.bytes() + self.parts.iter().map(of_part).sum::<usize>()
    }

    #[cfg(test)]
    fn type_name(&self) -> &'static str {
        std::any::type_name::<S>()
    }
}
