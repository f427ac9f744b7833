//! The memory of a store's items.
//!
//! A short item is copied into a *cell* of a page, among others of its length. That saves the reference count, the
//! allocator's rounding and most of the pointer, which together would add a third to a headline. Any other item stays in
//! its own allocation.

use std::collections::VecDeque;
use std::num::NonZeroU32;

use triomphe::Arc;

use crate::item::{Item, ItemData};

/// The bytes of the longest item that goes in a cell.
pub(crate) const LONGEST_CELL: usize = 640;

/// A page has fewer than two to this power of cells.
const CELL_BITS: u32 = 7;
/// The same for the first page of a length. Later ones are larger, so that rare lengths waste little.
const FIRST_CELL_BITS: u32 = 3;

/// The bit of an [`ArenaPlace`] that marks an item in its own allocation.
const WHOLE: u32 = 1 << 31;

/// Where an item is: the number of a page and of a cell, or [`WHOLE`] and a position among such items. Cells count from 1.
#[derive(Clone, Copy)]
pub(super) struct ArenaPlace(NonZeroU32);

/// An [`ArenaPlace`], taken apart.
enum Location {
    Cell { page: usize, cell: usize },
    Whole(usize),
}

impl ArenaPlace {
    fn of(location: Location) -> Self {
        let bits = match location {
            Location::Cell { page, cell } => (page << CELL_BITS | (cell + 1)) as u32,
            Location::Whole(position) => WHOLE | position as u32,
        };
        Self(NonZeroU32::new(bits).expect("either has a bit set"))
    }

    #[inline]
    fn location(self) -> Location {
        let bits = self.0.get() as usize;
        match self.0.get() & WHOLE {
            0 => Location::Cell { page: bits >> CELL_BITS, cell: bits % (1 << CELL_BITS) - 1 },
            _ => Location::Whole(bits & !(WHOLE as usize)),
        }
    }
}

/// Cells of one length. A page that a snapshot shares cannot be written to.
#[derive(Clone)]
struct Page {
    words: Arc<[u64]>,
    cell_words: usize,
}

impl Page {
    fn new(cell_words: usize, earlier_pages: usize) -> Self {
        let cell_bits = CELL_BITS.min(FIRST_CELL_BITS + (earlier_pages + 1).ilog2());
        // With its reference count a page takes a power of two, which the allocator does not round up.
        let words = (1 << (cell_words << cell_bits).ilog2()) - 1;
        Self { words: std::iter::repeat_n(0, words).collect(), cell_words }
    }

    /// A bit for each cell.
    fn all_cells(&self) -> u128 {
        (1 << (self.words.len() / self.cell_words)) - 1
    }
}

/// Items by their places: all of an arena's, or those that a snapshot has kept.
#[derive(Default)]
pub(super) struct PlacedItems {
    pages: Vec<Option<Page>>,
    whole: Vec<Option<Item>>,
    /// In a snapshot, the number of items of each page that have yet to be taken.
    untaken: Vec<u8>,
}

impl PlacedItems {
    #[inline]
    pub(super) fn get(&self, place: ArenaPlace) -> Option<&ItemData> {
        match place.location() {
            Location::Cell { page, cell } => {
                let Page { words, cell_words } = self.pages[page].as_ref()?;
                Some(ItemData::of_words(&words[cell * cell_words..][..*cell_words]))
            }
            Location::Whole(position) => self.whole[position].as_deref(),
        }
    }

    /// The item at `place`, if it is in its own allocation.
    pub(super) fn whole(&self, place: ArenaPlace) -> Option<&Item> {
        let Location::Whole(position) = place.location() else { return None };
        self.whole[position].as_ref()
    }

    /// The item at `place`, to keep. Only a short one is copied.
    pub(super) fn share(&self, place: ArenaPlace) -> Option<Item> {
        self.whole(place).cloned().or_else(|| self.get(place).map(ItemData::to_item))
    }

    /// Has `snapshot` keep the item at `place`, without a copy. Returns its place there.
    pub(super) fn keep_in(&self, snapshot: &mut Self, place: ArenaPlace) -> ArenaPlace {
        match place.location() {
            Location::Cell { page, .. } => {
                snapshot.pages.resize(self.pages.len(), None);
                snapshot.untaken.resize(self.pages.len(), 0);
                snapshot.untaken[page] += 1;
                if snapshot.pages[page].is_none() {
                    snapshot.pages[page].clone_from(&self.pages[page]);
                }
                place
            }
            Location::Whole(position) => {
                snapshot.whole.push(self.whole[position].clone());
                ArenaPlace::of(Location::Whole(snapshot.whole.len() - 1))
            }
        }
    }

    /// Takes the item at `place` out of a snapshot.
    pub(super) fn take(&mut self, place: ArenaPlace) -> Option<Item> {
        match place.location() {
            Location::Cell { page, .. } => {
                let item = self.share(place);
                self.untaken[page] -= 1;
                self.pages[page].take_if(|_| self.untaken[page] == 0);
                item
            }
            Location::Whole(position) => self.whole[position].take(),
        }
    }
}

/// The pages whose cells have one length.
#[derive(Default)]
struct SizeClass {
    pages: usize,
    /// Those that have a free cell. A page that has since been filled or freed may still be listed.
    open: VecDeque<u32>,
}

/// The items of one store, and the room for more.
#[derive(Default)]
pub(super) struct Arena {
    pub(super) items: PlacedItems,
    /// For each page, a bit for each cell that is free.
    free_cells: Vec<u128>,
    /// By the words of a cell.
    classes: Vec<SizeClass>,
    /// The unused positions among the pages, and among the whole items.
    free_pages: Vec<u32>,
    free_whole: Vec<u32>,
    /// The bytes of the longest item that is copied, if that is less than [`LONGEST_CELL`].
    longest_copied: Option<usize>,
}

/// Puts `value` at one of the `free` positions of `values`, or else at the end. Returns its position.
fn occupy<T>(values: &mut Vec<Option<T>>, free: &mut Vec<u32>, value: T) -> usize {
    let position = free.pop().map_or(values.len(), |position| position as usize);
    values.resize_with(values.len().max(position + 1), || None);
    values[position] = Some(value);
    position
}

impl Arena {
    /// Notes that up to this many shards of the process hold each item, and that each shard has this many `threads`.
    pub(super) fn set_layout(&mut self, most_holders: usize, threads: usize) {
        self.longest_copied = match (most_holders, threads) {
            (2.., _) => Some(0),
            // One thread stores the items of all, and copying embeddings would make it the busiest by far.
            (_, 4..) => Some(256),
            _ => None,
        };
    }

    /// Keeps `item`, in a cell if it is short and there is one for it. An item with a long `meta` is never copied, so
    /// that its matches can share it.
    pub(super) fn insert(&mut self, item: Item) -> ArenaPlace {
        let is_short = size_of_val(item.words()) <= self.longest_copied.unwrap_or(LONGEST_CELL);
        let is_numbered = self.items.pages.len() < (WHOLE >> CELL_BITS) as usize;
        let fits = is_short && !item.has_long_meta() && is_numbered;
        let cell = if fits { self.copy_in(item.words()) } else { None };
        ArenaPlace::of(
            cell.unwrap_or_else(|| {
                Location::Whole(occupy(&mut self.items.whole, &mut self.free_whole, item))
            }),
        )
    }

    /// `None` if a snapshot shares the next page that has room. A new page in its place would outlast the snapshot, and
    /// so each checkpoint would leave the pages emptier.
    fn copy_in(&mut self, item: &[u64]) -> Option<Location> {
        let page = self.open_page(item.len()).unwrap_or_else(|| self.add_page(item.len()));
        let words = Arc::get_mut(&mut self.items.pages[page].as_mut()?.words)?;
        let free = &mut self.free_cells[page];
        let cell = free.trailing_zeros() as usize;
        *free &= *free - 1;
        words[cell * item.len()..][..item.len()].copy_from_slice(item);
        Some(Location::Cell { page, cell })
    }

    /// The next page that has a free cell of this length.
    fn open_page(&mut self, cell_words: usize) -> Option<usize> {
        let open = &mut self.classes.get_mut(cell_words)?.open;
        loop {
            let number = *open.front()? as usize;
            let is_of_class =
                self.items.pages[number].as_ref().is_some_and(|page| page.cell_words == cell_words);
            if is_of_class && self.free_cells[number] != 0 {
                return Some(number);
            }
            open.pop_front();
        }
    }

    #[cold]
    fn add_page(&mut self, cell_words: usize) -> usize {
        self.classes.resize_with(self.classes.len().max(cell_words + 1), SizeClass::default);
        let class = &mut self.classes[cell_words];
        let page = Page::new(cell_words, class.pages);
        let cells = page.all_cells();
        let number = occupy(&mut self.items.pages, &mut self.free_pages, page);
        self.free_cells.resize(self.items.pages.len(), 0);
        self.free_cells[number] = cells;
        class.pages += 1;
        class.open.push_front(number as u32);
        number
    }

    /// Frees `place`, and its page if that is then empty.
    pub(super) fn remove(&mut self, place: ArenaPlace) {
        match place.location() {
            Location::Cell { page: number, cell } => {
                let (Some(page), free) = (&self.items.pages[number], &mut self.free_cells[number]) else {
                    return;
                };
                let SizeClass { pages, open } = &mut self.classes[page.cell_words];
                // The page at the front stays listed until the next insert finds it full.
                if *free == 0 && open.front() != Some(&(number as u32)) {
                    open.push_back(number as u32);
                }
                *free |= 1 << cell;
                if (free.count_ones() as usize + 1) * page.cell_words > page.words.len() {
                    *pages -= 1;
                    self.items.pages[number] = None;
                    self.free_pages.push(number as u32);
                }
            }
            Location::Whole(position) => {
                self.items.whole[position] = None;
                self.free_whole.push(position as u32);
            }
        }
    }

    /// Frees each of `places`.
    pub(super) fn remove_each(&mut self, places: impl Iterator<Item = ArenaPlace> + Clone) {
        const AHEAD: usize = 16;
        // Freeing an allocation writes to it, and it has long left the cache.
        let mut later = places.clone().skip(AHEAD);
        for place in places {
            later.next().and_then(|place| self.items.whole(place)).inspect(|item| item.prefetch_count());
            self.remove(place);
        }
    }

    /// Moves the items out of the pages that are under half full, if those waste much. Such pages are left when many
    /// items die at once, or when the items' lengths change. `places` must have every item, and no snapshot may be under
    /// way.
    pub(super) fn compact(&mut self, places: &mut [Option<ArenaPlace>]) {
        /// The pages may waste one word in this many.
        const WORDS_PER_WASTED: usize = 32;
        let waste = |(page, free): (&Option<Page>, &u128)| {
            let Some(Page { words, cell_words }) = page else { return 0 };
            let free_words = free.count_ones() as usize * cell_words;
            // The only page of a length has nowhere to go.
            if 2 * free_words > words.len() && self.classes[*cell_words].pages > 1 { free_words } else { 0 }
        };
        let wasted: Vec<_> = self.items.pages.iter().zip(&self.free_cells).map(waste).collect();
        let words: usize = self.items.pages.iter().flatten().map(|page| page.words.len()).sum();
        if wasted.iter().sum::<usize>() * WORDS_PER_WASTED <= words {
            return;
        }
        let is_sparse = |page: usize| wasted.get(page).is_some_and(|&words| words > 0);
        self.classes.iter_mut().for_each(|class| class.open.retain(|&page| !is_sparse(page as usize)));
        for place in places.iter_mut().flatten() {
            if matches!(place.location(), Location::Cell { page, .. } if is_sparse(page))
                && let Some(item) = self.items.share(*place)
            {
                self.remove(*place);
                *place = self.insert(item);
            }
        }
    }

    /// The bytes of the item at `place`, if it is in a cell, and else those of its allocation.
    pub(super) fn bytes_at(&self, place: ArenaPlace) -> usize {
        let of_cell = || self.items.get(place).map_or(0, size_of_val);
        self.items.whole(place).map_or_else(of_cell, Item::bytes)
    }

    /// The arena's memory besides its items. As with an allocator's pages, free cells are not counted: evicting more
    /// items would only add to them. [`Self::compact`] bounds them.
    pub(super) fn bytes(&self) -> usize {
        let PlacedItems { pages, whole, .. } = &self.items;
        size_of_val(&pages[..]) + size_of_val(&self.free_cells[..]) + size_of_val(&whole[..])
    }
}

#[cfg(test)]
mod tests {
    use rand::{Rng, SeedableRng};
    use rand_chacha::ChaCha8Rng;

    use super::*;
    use crate::item::Attributes;
    use crate::item::vector::Vector;

    fn item(number: usize, id_bytes: usize) -> Item {
        Item::new(&format!("{number:0id_bytes$}"), Attributes::default(), Vector::Sparse(&[]))
    }

    fn page_words(arena: &Arena) -> usize {
        arena.items.pages.iter().flatten().map(|page| page.words.len()).sum()
    }

    #[test]
    fn items_of_any_length_come_back_from_the_arena_and_from_a_snapshot_whatever_has_come_since() {
        let (mut rng, mut arena) = (ChaCha8Rng::seed_from_u64(0), Arena::default());
        let (mut live, mut kept, mut snapshot) =
            (Vec::<(ArenaPlace, Item)>::new(), Vec::<(ArenaPlace, Item)>::new(), PlacedItems::default());
        for number in 0..40_000 {
            let new = item(number, [1, 9, 17, 40, 300, 608, 616, 617, 700][rng.random_range(0..9)]);
            live.push((arena.insert(new.clone()), new));
            while live.len() > [3000, 200][number / 10_000 % 2] {
                let (place, old) = live.swap_remove(rng.random_range(0..live.len()));
                assert_eq!(arena.items.get(place).unwrap().words(), old.words());
                arena.remove(place);
            }
            if number % 7000 == 0 {
                for (place, old) in kept.drain(..) {
                    assert_eq!(snapshot.take(place).unwrap().words(), old.words());
                }
                assert!(snapshot.pages.iter().all(Option::is_none));
                snapshot = PlacedItems::default();
                kept.extend(
                    live.iter()
                        .map(|(place, item)| (arena.items.keep_in(&mut snapshot, *place), item.clone())),
                );
            }
        }
        live.into_iter().for_each(|(place, _)| arena.remove(place));
        assert_eq!(page_words(&arena), 0);
    }

    #[test]
    fn an_item_is_not_copied_if_other_shards_or_matches_share_it_or_one_thread_would_copy_much() {
        let is_copied = |item: &Item, most_holders, threads| {
            let mut arena = Arena::default();
            arena.set_layout(most_holders, threads);
            let place = arena.insert(item.clone());
            assert_eq!(arena.items.get(place).unwrap().words(), item.words());
            arena.items.whole(place).is_none()
        };
        let (short, medium, long) = (item(0, 8), item(0, 400), item(0, 700));
        assert_eq!([&short, &medium, &long].map(|item| is_copied(item, 1, 3)), [true, true, false]);
        assert_eq!([&short, &medium].map(|item| is_copied(item, 1, 4)), [true, false]);
        assert!(!is_copied(&short, 2, 1));
        let meta = format!("\"{}\"", "m".repeat(400));
        let attributes = Attributes { meta: Some(&meta), ..Attributes::default() };
        assert!(!is_copied(&Item::new("a", attributes, Vector::Sparse(&[])), 1, 1));
    }

    #[test]
    fn compaction_frees_the_pages_of_dead_items_and_keeps_the_others() {
        let (mut arena, item) = (Arena::default(), |number| item(number, [8, 40, 700][number % 3]));
        let mut places: Vec<_> = (0..30_000).map(|number| Some(arena.insert(item(number)))).collect();
        let full = page_words(&arena);
        let dead = places.iter_mut().enumerate().filter(|(number, _)| number % 10 != 0);
        dead.for_each(|(_, place)| arena.remove(place.take().unwrap()));
        assert!(page_words(&arena) > full * 9 / 10);
        arena.compact(&mut places);
        assert!(page_words(&arena) < full / 8);
        for (number, place) in places.iter().enumerate().step_by(10) {
            assert_eq!(arena.items.get(place.unwrap()).unwrap().words(), item(number).words());
        }
    }

    #[test]
    fn an_endless_stream_reuses_its_cells_across_snapshots_and_if_its_items_change_in_length() {
        const LIVE: usize = 5000;
        let (mut rng, mut arena, mut live) = (ChaCha8Rng::seed_from_u64(0), Arena::default(), Vec::new());
        for id_bytes in [48, 24, 40, 8] {
            let mut snapshot = PlacedItems::default();
            for number in 0..20 * LIVE {
                if number % 3000 == 0 {
                    live.iter().for_each(|&place| _ = arena.items.keep_in(&mut snapshot, place));
                } else if number % 3000 == 300 {
                    snapshot = PlacedItems::default();
                }
                live.push(arena.insert(item(number, id_bytes)));
                if live.len() > LIVE {
                    arena.remove(live.swap_remove(rng.random_range(0..LIVE)));
                }
            }
            assert!(page_words(&arena) < LIVE * item(0, id_bytes).words().len() * 21 / 20);
            assert!(arena.classes.iter().map(|class| class.open.len()).sum::<usize>() < LIVE / 20);
        }
    }
}
