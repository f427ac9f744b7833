//! Keeps a flood of near copies, such as spam or a log line with a changing code, from making `dedup`
//! quadratic.
//!
//! A small share of the contents is *sampled*, by their hashes, and listed here under a few keys that their
//! near copies are likely to share. An item is *in a flood* if one of its keys has enough sampled contents
//! that are near it, which stand for many hundreds of copies. Its answer is then the best of those whose
//! hashes are lowest, whatever the finder would give. All of that depends on the stream alone, and not on which
//! shard holds what.

use hashbrown::{HashMap, HashSet};
use smallvec::SmallVec;

use super::candidates::signature::{SignatureFilter, term_signature};
use super::identical::IdenticalGroups;
use super::lists::PostingList;
use super::rank::Ranking;
use super::rank::near_copies::{LEAST_SAMPLED_COPIES, NearCopy, wanted_contents};
use super::store::{Slot, Store};
use crate::item::ItemData;
use crate::item::hashes::ContentHash;
use crate::plan::Plan;
use crate::record::{Kind, Top};
use crate::sketch::flood_keys::FloodKeys;
use crate::sketch::model::Model;
use crate::sketch::placement::ShardKey;
use crate::sketch::{Bucket, Sketch};

/// One content in this many is sampled. Fewer copies of a dense vector share each key, so more of them are.
const SAMPLED_BY_TERMS: u32 = 64;
const SAMPLED_BY_COMPONENTS: u32 = 32;

/// A near copy has at least this closeness, and is within the radius too.
const NEAR_BY_TERMS: f64 = 0.7;
/// Unrelated embeddings can have a cosine of 0.8.
const NEAR_BY_COMPONENTS: f64 = 0.9;

/// The signatures of near dense vectors differ in at most this many bits.
const MOST_DIFFERING_SIGNS: u32 = 10;

/// A listed item or representative under one of its keys. The order of the fields is that of a search.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct SampledContent {
    content: ContentHash,
    slot: Slot,
    signature: u64,
}

/// The sampled contents of one shard.
pub(crate) struct FloodSample {
    /// `None` if the keys are the buckets of the plan's hash tables.
    own_keys: Option<FloodKeys>,
    is_dense: bool,
    /// Whether other shards may have contents under the same keys.
    is_spread: bool,
    /// Each key's contents, in order.
    entries: HashMap<Bucket, SmallVec<[SampledContent; 1]>>,
    /// The number of them all.
    length: usize,
    /// The keys that have enough entries to be flooded.
    crowded: HashSet<Bucket>,
}

/// The keys of one content, and its signature.
struct ContentKeys {
    keys: SmallVec<[Bucket; 16]>,
    signature: u64,
}

thread_local! {
    /// The buffers for computing keys.
    static SKETCH: std::cell::RefCell<Sketch> = std::cell::RefCell::default();
}

impl FloodSample {
    /// Whether an index by `plan` answers floods from a sample. It does not under `--exact`, or if its
    /// items are not simply in their own buckets.
    pub(crate) fn suits(plan: &Plan) -> bool {
        !plan.is_exhaustive() && plan.spread.is_none() && plan.retention.bucket_capacity().is_none()
    }

    /// The sample of the items that are in `store`.
    pub(crate) fn of(store: &Store, model: &Model) -> Self {
        let mut sample = Self {
            own_keys: FloodKeys::new(&model.plan, model.kernels),
            is_dense: matches!(model.plan.kind, Kind::Dense(_)),
            is_spread: model.is_divided() && matches!(model.placement.key, ShardKey::Id | ShardKey::Terms),
            entries: HashMap::new(),
            length: 0,
            crowded: HashSet::new(),
        };
        for (slot, item) in store.at(store.version()).listed() {
            let content = ContentHash::of(item);
            if sample.takes(content) {
                sample.insert(slot, item, content, &model.buckets_of_item(item.vector()));
            }
        }
        sample
    }

    #[inline]
    pub(crate) fn takes(&self, content: ContentHash) -> bool {
        content.0.is_multiple_of(if self.is_dense { SAMPLED_BY_COMPONENTS } else { SAMPLED_BY_TERMS })
    }

    /// The keys of `item`, whose buckets on this shard are `sketch`.
    fn keys_of(&self, item: &ItemData, sketch: &[Bucket]) -> ContentKeys {
        let (mut keys, signs): (SmallVec<_>, _) = match &self.own_keys {
            Some(own) => SKETCH.with_borrow_mut(|sketch| {
                let signs = own.compute(item.vector(), sketch);
                let scope = item.scope_hash();
                let scoped = |&bucket: &Bucket| Bucket { key: bucket.key ^ scope.0, ..bucket };
                (sketch.buckets.iter().map(scoped).collect(), signs)
            }),
            None => (sketch.into(), 0),
        };
        keys.sort_unstable();
        ContentKeys { keys, signature: signs | term_signature(item) }
    }

    fn under(&self, key: Bucket) -> impl Iterator<Item = &SampledContent> {
        self.entries.get(&key).map_or(&[][..], SmallVec::as_slice).iter()
    }

    /// Lists the `item` or representative in `slot`, whose `content` the sample takes.
    pub(crate) fn insert(&mut self, slot: Slot, item: &ItemData, content: ContentHash, sketch: &[Bucket]) {
        let ContentKeys { keys, signature } = self.keys_of(item, sketch);
        for key in keys {
            let (entries, entry) =
                (self.entries.entry(key).or_default(), SampledContent { content, slot, signature });
            if let Err(position) = entries.binary_search(&entry) {
                entries.insert(position, entry);
                self.length += 1;
                self.crowded.extend((entries.len() == LEAST_SAMPLED_COPIES).then_some(key));
            }
        }
    }

    /// Answers the query of `ranking` from the sample, if this shard can tell that it is in a flood.
    /// `ranking` must have had no offer.
    pub(crate) fn answer_if_flooded(
        &self,
        ranking: &mut Ranking<'_>,
        sketch: &[Bucket],
        groups: &IdenticalGroups,
    ) {
        if self.crowded.is_empty() || !ranking.may_be_in_flood() {
            return;
        }
        let query = self.keys_of(ranking.query(), sketch);
        for &key in query.keys.iter().filter(|key| self.crowded.contains(*key)) {
            let mut copies = Vec::new();
            if self.find_under(key, query.signature, ranking, groups, &mut copies) {
                if self.is_spread {
                    // Together with other shards' contents, an earlier key may be flooded too.
                    for &earlier in query.keys.iter().take_while(|&&earlier| earlier < key) {
                        self.find_under(earlier, query.signature, ranking, groups, &mut copies);
                    }
                }
                return ranking.set_near_copies(copies, true);
            }
        }
    }

    /// Gives a finished `ranking` this shard's part of the evidence for a flood that no shard can see alone.
    /// If its search `misses_no_copy` and found nothing near, there is none.
    pub(crate) fn add_evidence(
        &self,
        ranking: &mut Ranking<'_>,
        sketch: &[Bucket],
        groups: &IdenticalGroups,
        misses_no_copy: bool,
    ) {
        if self.is_spread
            && ranking.may_be_in_flood()
            && (!misses_no_copy || ranking.has_hit_from(self.nearness()))
        {
            let (ContentKeys { keys, signature }, mut copies) =
                (self.keys_of(ranking.query(), sketch), Vec::new());
            for key in keys {
                self.find_under(key, signature, ranking, groups, &mut copies);
            }
            ranking.set_near_copies(copies, false);
        }
    }

    fn nearness(&self) -> f64 {
        if self.is_dense { NEAR_BY_COMPONENTS } else { NEAR_BY_TERMS }
    }

    /// Appends to `copies` the first near contents under `key`. Returns whether they are enough for a flood.
    fn find_under(
        &self,
        key: Bucket,
        signature: u64,
        query: &Ranking<'_>,
        groups: &IdenticalGroups,
        copies: &mut Vec<NearCopy>,
    ) -> bool {
        let least = query.least_closeness().max(self.nearness());
        let (filter, store) = (SignatureFilter::new(query.metric(), query.query()), query.store().latest());
        let bucket = self.own_keys.is_none().then_some([key]);
        let mut entries = self
            .under(key)
            .filter(|entry| match self.is_dense {
                true => (entry.signature ^ signature).count_ones() <= MOST_DIFFERING_SIGNS,
                false => filter.may_reach(entry.signature, least),
            })
            .filter(|entry| bucket.is_none() || store.has_copy(entry.slot, key.table))
            .peekable();
        if entries.peek().is_none() {
            return false;
        }
        let (mut ranking, mut contents) = (query.restarted_from(least), 0);
        while let Some(&SampledContent { content, slot, .. }) = entries.next() {
            ranking.consider_slot(slot);
            if entries.peek().is_some_and(|next| next.content == content) {
                continue;
            }
            groups.expand(&mut ranking, bucket.as_ref().map(|bucket| &bucket[..]));
            let before = copies.len();
            copies.extend(ranking.drain_matches(least).map(|found| NearCopy { key, content, found }));
            contents += usize::from(copies.len() > before);
            if contents == wanted_contents(Top::of(query.top())) {
                return true;
            }
        }
        false
    }

    /// Drops the entries of dead items.
    pub(crate) fn sweep(&mut self, store: &Store) {
        self.entries.retain(|_, entries| {
            PostingList::retain(entries, |entry| store.is_live(entry.slot));
            !entries.is_empty()
        });
        self.entries.shrink_to(2 * self.entries.len());
        self.length = self.entries.values().map(SmallVec::len).sum();
        self.crowded
            .retain(|key| self.entries.get(key).is_some_and(|entries| entries.len() >= LEAST_SAMPLED_COPIES));
    }

    pub(crate) fn bytes(&self) -> usize {
        // A key's only content needs no allocation, and a longer list is about half full.
        let of_lists = 2 * (self.length - self.entries.len()) * size_of::<SampledContent>();
        self.entries.allocation_size() + of_lists + self.crowded.allocation_size()
    }
}
