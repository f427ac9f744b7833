//! The `exact` method: every object's overlap with the window, kept current through an inverted index.
//!
//! The overlaps are an array, of one byte each if they fit. The posting list of a common element is a bitmap,
//! which is added to the array one SIMD register at a time. The array is sorted by object size. Within a
//! *run* of objects of one size, the score depends only on the overlap, so a SIMD comparison finds the next
//! object whose overlap is enough for the top k.

use std::sync::Arc;

use super::best::BestObjects;
use super::objects::{ElementNumber, ObjectNumber, Objects, WindowQuery};
use super::{FollowMetric, FollowOptions, Method};
use crate::kernels::{COUNT_LANES, Kernels};

/// Adding a bitmap costs about as much as adding a list that has one in this many of the objects.
const OBJECTS_PER_POSTING: usize = 32;

/// An object's position in the array of overlaps.
type Place = u32;

/// The objects that have one element: a list if they are few, or else a bitmap over all places.
enum ObjectList {
    Places(Box<[Place]>),
    Bitmap(Box<[u64]>),
}

/// The inverted index, from each element to the objects that have it.
pub(super) struct ObjectPostings {
    lists: Vec<ObjectList>,
    /// The object at each place. Within a run, objects are in order of their numbers.
    objects: Vec<ObjectNumber>,
    /// The size of each run's objects, and the place at which it ends.
    runs: Vec<(u32, usize)>,
    /// Whether an overlap can exceed a byte.
    is_wide: bool,
}

impl ObjectPostings {
    pub(super) fn of_objects(objects: &Objects, options: &FollowOptions) -> Self {
        let size = |object| {
            if options.metric == FollowMetric::Overlap { u32::MAX } else { objects.get(object).len() as u32 }
        };
        let mut by_size: Vec<_> =
            (0..objects.count() as ObjectNumber).map(|object| (size(object), object)).collect();
        by_size.sort_unstable();
        let mut lists = vec![Vec::new(); objects.element_count()];
        for (place, &(_, object)) in (0..).zip(&by_size) {
            objects.get(object).iter().for_each(|&element| lists[element as usize].push(place));
        }
        let largest = objects.iter().map(|(_, elements)| elements.len()).max().unwrap_or(0);
        Self::new(lists, &by_size, largest.min(options.window.into()))
    }

    /// Builds the index from each element's places in `lists`, and the size and object at each place in
    /// `by_size`. No overlap may exceed `most_overlap`.
    pub(super) fn new(lists: Vec<Vec<Place>>, by_size: &[(u32, ObjectNumber)], most_overlap: usize) -> Self {
        let is_wide = most_overlap > u8::MAX.into();
        let pack = |places: Vec<Place>| {
            if is_wide || places.len() * OBJECTS_PER_POSTING < by_size.len() {
                return ObjectList::Places(places.into());
            }
            let mut bitmap = vec![0; by_size.len().div_ceil(COUNT_LANES)];
            places.iter().for_each(|&place| {
                bitmap[place as usize / COUNT_LANES] |= 1 << (place as usize % COUNT_LANES)
            });
            ObjectList::Bitmap(bitmap.into())
        };
        let runs = by_size.chunk_by(|a, b| a.0 == b.0).scan(0, |end, run| {
            *end += run.len();
            Some((run[0].0, *end))
        });
        let objects = by_size.iter().map(|&(_, object)| object).collect();
        Self { lists: lists.into_iter().map(pack).collect(), objects, runs: runs.collect(), is_wide }
    }

    /// The cost of adding or removing `element`, in units of one posting.
    fn cost(&self, element: ElementNumber) -> usize {
        match &self.lists[element as usize] {
            ObjectList::Places(places) => places.len(),
            ObjectList::Bitmap(_) => self.objects.len() / OBJECTS_PER_POSTING,
        }
    }
}

/// The integer type of an overlap: `u8`, or `u16` if an overlap can exceed 255.
trait Count: Copy + Default + Into<u32> + Send + 'static {
    /// Adds `change` to this count.
    fn step(&mut self, change: i8);

    /// Adds `change` to each of the `counts` whose bit is set in `bitmap`.
    fn step_where(kernels: Kernels, bitmap: &[u64], change: i8, counts: &mut [Self]);

    /// The position of the first count that is at least `least`. Only whole chunks of [`COUNT_LANES`] are
    /// searched.
    fn find(kernels: Kernels, counts: &[Self], least: u32) -> Option<usize>;
}

impl Count for u8 {
    fn step(&mut self, change: i8) {
        *self = self.wrapping_add_signed(change);
    }

    fn step_where(kernels: Kernels, bitmap: &[u64], change: i8, counts: &mut [Self]) {
        kernels.add_where(bitmap, change, counts.as_chunks_mut().0);
    }

    fn find(kernels: Kernels, counts: &[Self], least: u32) -> Option<usize> {
        kernels.find_at_least(counts.as_chunks().0, least.try_into().ok()?)
    }
}

impl Count for u16 {
    fn step(&mut self, change: i8) {
        *self = self.wrapping_add_signed(change.into());
    }

    fn step_where(_: Kernels, _: &[u64], _: i8, _: &mut [Self]) {
        unreachable!("wide postings have no bitmaps")
    }

    fn find(_: Kernels, counts: &[Self], least: u32) -> Option<usize> {
        let least = u16::try_from(least).ok()?;
        let has_one = |chunk: &[u16]| chunk.iter().fold(false, |has, &count| has | (count >= least));
        let start = counts.chunks_exact(COUNT_LANES).position(has_one)? * COUNT_LANES;
        Some(start + counts[start..].iter().position(|&count| count >= least)?)
    }
}

/// The `exact` method, with overlaps of type `C`.
struct Counting<C> {
    postings: Arc<ObjectPostings>,
    kernels: Kernels,
    /// The overlap at each place. Zeros follow, so that a scan in whole chunks can pass the end of any run.
    overlaps: Vec<C>,
    /// The sorted elements of the window that `overlaps` is for.
    counted: Vec<ElementNumber>,
}

/// Makes the method for `postings`, with the narrowest overlaps that fit.
pub(super) fn method(postings: &Arc<ObjectPostings>, kernels: Kernels) -> Box<dyn Method> {
    fn of_width<C: Count>(postings: Arc<ObjectPostings>, kernels: Kernels) -> Box<dyn Method> {
        let overlaps = vec![C::default(); postings.objects.len() + COUNT_LANES];
        Box::new(Counting { postings, kernels, overlaps, counted: Vec::new() })
    }
    (if postings.is_wide { of_width::<u16> } else { of_width::<u8> })(Arc::clone(postings), kernels)
}

impl<C: Count> Counting<C> {
    /// Updates `overlaps` for the window with these sorted `elements`.
    fn move_to(&mut self, elements: &[ElementNumber]) {
        let Self { postings, kernels, overlaps, counted } = self;
        let lacks =
            |sorted: &[ElementNumber], element: &ElementNumber| sorted.binary_search(element).is_err();
        let (mut leaving, mut staying) = (0, overlaps.len() / OBJECTS_PER_POSTING / 2);
        for element in counted.iter() {
            let cost = postings.cost(*element);
            if lacks(elements, element) {
                leaving += cost;
            } else {
                staying += cost;
            }
        }
        // If the windows have little in common, as those of two keys do, it is cheaper to start from zero.
        if leaving > staying {
            overlaps.fill(C::default());
            counted.clear();
        }
        let left = counted.iter().filter(|element| lacks(elements, element)).map(|&element| (element, -1));
        let entered = elements.iter().filter(|element| lacks(counted, element)).map(|&element| (element, 1));
        for (element, change) in left.chain(entered) {
            match &postings.lists[element as usize] {
                ObjectList::Places(places) => {
                    places.iter().for_each(|&place| overlaps[place as usize].step(change))
                }
                ObjectList::Bitmap(bitmap) => C::step_where(*kernels, bitmap, change, overlaps),
            }
        }
        counted.clear();
        counted.extend(elements);
    }
}

impl<C: Count> Method for Counting<C> {
    fn search(&mut self, query: &WindowQuery, best: &mut BestObjects) -> usize {
        self.move_to(&query.elements);
        let ObjectPostings { objects, runs, .. } = &*self.postings;
        // `least` is the overlap needed to enter the top k. Later and larger objects need no less, so it only
        // rises.
        let (mut place, mut least, mut scored) = (0, 1, 0);
        for &(size, end) in runs {
            let most = size.min(query.elements.len() as u32);
            while place < end {
                while least <= most && !best.would_take(best.hit(objects[place], size, least)) {
                    least += 1;
                }
                let rest = &self.overlaps[place..end + COUNT_LANES - 1];
                let next = if least <= most { C::find(self.kernels, rest, least) } else { None };
                let Some(found) = next.map(|offset| place + offset).filter(|&found| found < end) else {
                    break;
                };
                best.offer(best.hit(objects[found], size, self.overlaps[found].into()));
                (place, scored) = (found + 1, scored + 1);
            }
            place = end;
        }
        scored
    }
}
