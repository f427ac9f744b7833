//! Completes a user's [`IndexOptions`] into a [`Plan`]: chooses the search method, and the parameters that
//! meet the recall target.

pub(crate) mod codebook;
mod crowding;
mod neighbours;
mod sample;

use self::codebook::LEAST_ITEMS_FOR_CELLS;
use self::neighbours::{Neighbours, WeightedValues};
pub use self::sample::ItemSample;
use crate::base::score::Metric;
use crate::plan::formulas::{Shape, halves_of, success_probability};
use crate::plan::{
    Family, Flips, IndexOptions, KEY_BITS, MissRate, Partition, Plan, Probe, SIGNATURE_HASHES, Search,
    USUAL_MISS_RATE,
};
use crate::record::{Content, Kind, Limits};
use crate::{Invalid, invalid};

/// The default number of tables, which is Stream-LSH's L. With fewer, Smooth would forget an item in a few
/// abrupt steps.
const USUAL_TABLES: u16 = 15;

/// The same if only signatures are stored, when the tables take nearly half of the memory.
const SIGNATURE_TABLES: u16 = 10;

/// The tables that a radius may take under weighted MinHash. Its worst pairs seldom collide, and fewer tables
/// would need keys so short that unrelated items shared them.
const WEIGHTED_TABLES: u16 = 64;

/// The default interest horizon. At the default decay, popularity falls below 1% of its value in this many
/// ticks.
const USUAL_HORIZON_TICKS: u32 = 100;

/// The most tables and MinHashes chosen without being asked for: more cost much and gain little.
const MAX_CHOSEN_TABLES: u16 = 256;
const MAX_CHOSEN_MINHASHES: u8 = 8;

/// With no radius and no sample, a query's best matches are assumed to have this cosine.
const TOP_M_COSINE: f64 = 0.42;
/// The same assumption under the Jaccard metric.
const TOP_M_JACCARD: f64 = TOP_M_COSINE * TOP_M_COSINE;

/// Up to this many items, scoring them all costs about what a hashed search of a large index does.
const SMALL_STREAM: u64 = 2048;

/// The share of the misses allowed by the recall target that may occur on the sample. The rest is a margin
/// for sampling error and for drift.
const SAMPLE_MISSES: f64 = 0.8;

/// The defaults for shard selection follow the thesis: 32 buckets in a table, and three tables.
const SELECTION_HASHES: u8 = 5;
const SELECTION_PARTITIONS: u16 = 3;

const USUAL_SAMPLE_SIZE: u32 = 20_000;

impl IndexOptions {
    /// The metric for items of this kind.
    pub(crate) fn metric_for(&self, kind: Kind) -> Metric {
        self.metric.unwrap_or(if kind == Kind::Set || self.compares_sets() {
            Metric::Jaccard
        } else {
            Metric::Cosine
        })
    }

    /// Whether a sample of items of this `kind` would be used, either to fit a parameter or to order terms by
    /// rarity.
    #[doc(hidden)]
    pub fn learns_from(&self, kind: Kind, limits: Limits) -> bool {
        if !self.keeps_content() {
            return false;
        }
        let may_search_terms = !matches!(kind, Kind::Dense(_))
            && (self.exact || self.depth.is_some() || !self.asks_for_tables());
        let has_free_shape = self.hashes.is_none() || self.tables.is_none();
        let is_by_code = matches!(kind, Kind::Dense(_)) && !self.has_shape();
        may_search_terms || (has_free_shape && !self.exact && !is_by_code && limits.min_similarity.is_none())
    }

    /// Whether the user has given a setting that asks for hashing.
    #[doc(hidden)]
    pub fn asks_for_tables(&self) -> bool {
        self.has_shape() || self.family.is_some() || self.tables.is_some() || !self.keeps_content()
    }

    /// Whether a term search would beat the MinHash tables for these `limits`, on items like `sample`. It does if there
    /// is no radius, or one so low that a key could have only one MinHash, or if the buckets would be crowded.
    fn is_faster_by_terms(&self, sample: &ItemSample, plan: &Plan, limits: Limits) -> bool {
        if limits.min_similarity.is_none() {
            return true;
        }
        let (hashes, tables) = self.shape_by_formula(Family::MinHash, plan, limits);
        let search = Search::Buckets { family: Family::MinHash, hashes };
        let hashed = Plan { search, tables, ..plan.clone() };
        hashes == 1 || crowding::favours_terms(sample, hashed, closeness(plan.metric, limits))
    }

    /// Chooses everything that was left unset, for content like `sample` and queries with these `limits`.
    #[doc(hidden)]
    pub fn plan(&self, sample: &ItemSample, limits: Limits) -> Result<Plan, Invalid> {
        self.check()?;
        self.check_radius(limits)?;
        let dense = matches!(sample.kind, Kind::Dense(_));
        let metric = self.metric_for(sample.kind);
        if dense && !self.keeps_content() {
            return Err(invalid!("--store sketches is for texts and sets, but the items are dense vectors"));
        }
        if dense && self.needs_terms() {
            return Err(invalid!(
                "--metric jaccard or containment, --family minhash and --depth need terms, but the items are dense vectors"
            ));
        }
        let is_signed = !metric.is_of_sets() && sample.contents.iter().any(Content::is_signed);
        let by_angle = dense || is_signed || self.bitwise_flag().is_some();
        let family = self.family.unwrap_or(if by_angle { Family::Hyperplane } else { Family::MinHash });
        self.check_family(Some(family), Some(metric))?;

        let mut plan = self.exact_plan(sample.kind, metric, limits);
        if self.exact {
            return Ok(self.partitioned(plan));
        }
        plan.exact_until = self.exact_until.unwrap_or(if self.has_shape() { 0 } else { SMALL_STREAM });
        let may_search_terms = !by_angle && !self.asks_for_tables();
        if self.depth.is_some()
            || metric == Metric::Containment
            || (may_search_terms && self.is_faster_by_terms(sample, &plan, limits))
        {
            plan.search = Search::Terms { depth: self.depth.unwrap_or(1.0) };
        } else if family == Family::Hyperplane && !self.has_shape() {
            let has_cells = dense && self.partition != Some(Partition::Id);
            plan.search =
                if has_cells { Search::Cells { from: LEAST_ITEMS_FOR_CELLS } } else { Search::Codes };
        } else {
            // With a radius, the formulas give the recall whatever the data is, so no sample is needed.
            let uses_sample = limits.min_similarity.is_none() && self.learns_from(sample.kind, limits);
            let (hashes, tables) = match uses_sample
                .then(|| Neighbours::find(&plan, sample, limits))
                .flatten()
            {
                Some(found) => {
                    let target = 1.0 - SAMPLE_MISSES * (1.0 - self.recall);
                    self.shape(family, plan.probe, &found.collisions(family, sample), target, USUAL_TABLES)
                }
                None => self.shape_by_formula(family, &plan, limits),
            };
            plan.radius = limits.min_similarity.filter(|_| !self.has_shape());
            plan.search = Search::Buckets { family, hashes };
            let most_tables =
                if plan.keeps_content() { tables } else { SIGNATURE_HASHES as u16 / u16::from(hashes) };
            plan.tables = tables.min(most_tables);
        }
        Ok(self.partitioned(plan))
    }

    /// The plan with which to go on from a `saved` one. Earlier releases fitted a depth on the first items,
    /// and did not save the radius of their tables. Neither holds the recall target.
    #[doc(hidden)]
    pub fn resumed(&self, mut saved: Plan) -> Plan {
        let was_for_radius = saved.neighbour_cosine != closeness(saved.metric, Limits::default());
        match &mut saved.search {
            Search::Terms { depth } if self.depth.is_none() => *depth = 1.0,
            Search::Buckets { .. } if was_for_radius && !self.has_shape() => {
                saved.radius.get_or_insert(saved.metric.score(saved.neighbour_cosine).value());
            }
            _ => {}
        }
        self.partitioned(saved)
    }

    /// Partitions `plan` as these options say, if its index has any lists or buckets to partition by.
    fn partitioned(&self, plan: Plan) -> Plan {
        let has_sketch = plan.has_buckets() || plan.has_shared_lists();
        // An item costs some memory on each worker that has one of its buckets, and signatures are meant to be small.
        let is_small = !plan.keeps_content() && !self.needs_buckets();
        let usual = if is_small { Partition::Id } else { Partition::default() };
        Plan { partition: if has_sketch { self.partition.unwrap_or(usual) } else { Partition::Id }, ..plan }
    }

    /// The plan for exact search, from which the other plans start.
    fn exact_plan(&self, kind: Kind, metric: Metric, limits: Limits) -> Plan {
        let expected_misses = if self.drop_rate > 0.0 { self.drop_rate.min(0.99) } else { USUAL_MISS_RATE };
        Plan {
            kind,
            metric,
            search: Search::Exact,
            recall: self.recall,
            tables: self.tables.unwrap_or(USUAL_TABLES),
            exact_until: 0,
            radius: None,
            probe: if self.cache_near && self.probe == Probe::Auto { Probe::Near } else { self.probe },
            neighbour_cosine: closeness(metric, limits).min(0.99),
            spread: self.spread,
            reuse_hashes: self.reuse_hashes,
            cache_near: self.cache_near,
            replicas: self.replicas,
            estimator: self.estimator.unwrap_or_default(),
            sample_size: self.sample_size.unwrap_or(USUAL_SAMPLE_SIZE),
            miss_rate: self.miss_rate.unwrap_or(MissRate::Fixed(expected_misses)),
            drop_rate: self.drop_rate,
            seed: self.seed,
            tick: self.tick,
            retention: self.retention,
            ignore_quality: self.ignore_quality,
            insertion_factor: self.insertion_factor,
            interest_decay: self.interest_decay,
            interest_horizon: self.interest_horizon.unwrap_or(self.tick.times(USUAL_HORIZON_TICKS)),
            dedup: None,
            refresh: false,
            grouping: None,
            is_scoped: false,
            store: self.store,
            partition: Partition::Id,
        }
    }

    /// The numbers of hashes and of tables that find a pair at the radius, or else at the assumed closeness,
    /// with the probability of the recall target.
    fn shape_by_formula(&self, family: Family, plan: &Plan, limits: Limits) -> (u8, u16) {
        let collision = plan.collision_probability(family, closeness(plan.metric, limits));
        let is_weighted =
            family == Family::MinHash && plan.has_unequal_weights() && limits.min_similarity.is_some();
        let tables = if is_weighted { WEIGHTED_TABLES } else { self.fewest_tables() };
        self.shape(family, plan.probe, &vec![(collision, 1.0)], self.recall + plan.estimate_misses(), tables)
    }

    fn fewest_tables(&self) -> u16 {
        if self.keeps_content() { USUAL_TABLES } else { SIGNATURE_TABLES }
    }

    /// Chooses the most hashes for which `affordable` tables, and then the fewest tables, find the `target`
    /// share of pairs with these `collisions` probabilities.
    fn shape(
        &self,
        family: Family,
        probe: Probe,
        collisions: &WeightedValues,
        target: f64,
        affordable: u16,
    ) -> (u8, u16) {
        let step = if self.reuse_hashes { 2 } else { 1 };
        let least = self.most_flips().max(1).next_multiple_of(step);
        if let Some(scheme) = probe.scheme() {
            let tables = if scheme.repartitions() { SELECTION_PARTITIONS } else { 1 };
            let hashes = SELECTION_HASHES.next_multiple_of(step).max(least);
            return (self.hashes.unwrap_or(hashes), self.tables.unwrap_or(tables));
        }
        let meets = |hashes: u8, tables: u16| {
            let (spread, reuses) = (self.spread.map_or(0, Flips::count), self.reuse_hashes);
            let shape = Shape { hashes, tables, probe, spread, reuses };
            collisions
                .iter()
                .map(|&(collision, weight)| weight * success_probability(shape, collision, 1.0))
                .sum::<f64>()
                >= target
        };
        let most = if family == Family::Hyperplane { KEY_BITS } else { MAX_CHOSEN_MINHASHES };
        let hashes = self.hashes.unwrap_or_else(|| {
            let enough = (least..=most)
                .step_by(step.into())
                .take_while(|&hashes| meets(hashes, self.tables.unwrap_or(affordable)));
            enough.last().unwrap_or(least)
        });
        let tables = self.tables.unwrap_or_else(|| {
            let is_possible = |&tables: &u16| !self.reuse_hashes || halves_of(tables).is_some();
            let choices: Vec<_> = (self.fewest_tables()..=MAX_CHOSEN_TABLES).filter(is_possible).collect();
            choices[choices.partition_point(|&tables| !meets(hashes, tables)).min(choices.len() - 1)]
        });
        (hashes, tables)
    }
}

/// The closeness of the pairs for which the recall target must hold, when there is no sample to measure it
/// on.
fn closeness(metric: Metric, limits: Limits) -> f64 {
    let assumed = if metric.is_of_sets() { TOP_M_JACCARD } else { TOP_M_COSINE };
    // A very low radius would need an unbounded number of tables, so it is raised to half of `assumed`.
    limits.min_similarity.map_or(assumed, |radius| metric.closeness_at(radius).max(assumed / 2.0))
}

#[cfg(test)]
mod tests {
    use rand::SeedableRng;
    use rand_chacha::ChaCha8Rng;

    use super::*;
    use crate::record::Term;
    use crate::text::{Analysis, FrequencyCounter, TermWeights};

    fn plan(options: &IndexOptions, kind: Kind, min_similarity: Option<f64>) -> Plan {
        options.plan(&ItemSample::of_kind(kind), Limits { min_similarity, ..Limits::default() }).unwrap()
    }

    #[test]
    fn a_radius_gets_the_most_hashes_that_meet_the_target() {
        // 1 - (1 - 0.7^k)^15 is 0.984 for k = 4 and 0.937 for k = 5.
        let plan = plan(&IndexOptions::default(), Kind::Set, Some(0.7));
        assert_eq!((plan.search, plan.tables), (Search::Buckets { family: Family::MinHash, hashes: 4 }, 15));
    }

    #[test]
    fn common_members_get_tables_only_if_they_would_not_crowd_the_buckets_too() {
        let search = |members: u32, radius| {
            let mut rng = ChaCha8Rng::seed_from_u64(0);
            let mut set = || {
                let drawn = rand::seq::index::sample(&mut rng, members as usize, 6);
                Content::set(drawn.iter().map(|member| Term::new(&member.to_string())).collect()).unwrap()
            };
            let contents: Vec<_> = (0..2000).map(|_| set()).collect();
            let mut counter = FrequencyCounter::new(Analysis::default(), usize::MAX);
            contents.iter().for_each(|content| counter.add(content));
            let weights = TermWeights::new(&counter.finish().0, false).into();
            let limits = Limits { min_similarity: Some(radius), ..Limits::default() };
            let sample = ItemSample { kind: Kind::Set, contents, weights };
            IndexOptions::default().plan(&sample, limits).unwrap().search
        };
        let terms = Search::Terms { depth: 1.0 };
        // Two prefixes of 2 members meet in about one pair of 25,000 if there are 100,000 members, and in one of 50 if
        // there are 200. Unrelated sets almost never share 7 hashes.
        assert_eq!(search(100_000, 0.8), terms);
        assert_eq!(search(200, 0.8), Search::Buckets { family: Family::MinHash, hashes: 7 });
        // Two sets of 6 among 20 have a Jaccard similarity near 0.19, so 15 tables of 2 hashes find them 0.6 times.
        assert_eq!(search(20, 0.5), terms);
    }

    #[test]
    fn given_hashes_get_the_fewest_tables_that_meet_the_target() {
        // ln(0.05) / ln(1 - 0.8^10) is 26.4.
        let options =
            IndexOptions { hashes: Some(10), metric: Some(Metric::Angular), ..IndexOptions::default() };
        assert_eq!(plan(&options, Kind::Dense(8), Some(0.8)).tables, 27);
    }

    #[test]
    fn dense_vectors_get_cells_unless_partitioned_by_id_and_signed_weights_get_codes() {
        let by_id = IndexOptions { partition: Some(Partition::Id), ..IndexOptions::default() };
        assert!(plan(&IndexOptions::default(), Kind::Dense(8), None).has_cells());
        assert_eq!(plan(&by_id, Kind::Dense(8), None).search, Search::Codes);
        let contents = vec![Content::sparse(vec![(Term::new("a"), -1.0)]).unwrap()];
        let signed = ItemSample { contents, ..ItemSample::of_kind(Kind::Sparse) };
        assert_eq!(IndexOptions::default().plan(&signed, Limits::default()).unwrap().search, Search::Codes);
    }

    #[test]
    fn weighted_terms_get_the_tables_that_their_worst_pair_needs() {
        // Two halves that swap weights of 2 and 1 have a cosine of 0.8, and one hash agrees on them with
        // probability 0.4. 1 - (1 - 0.4^3)^L reaches 0.95 at 46 tables.
        let plan = plan(&IndexOptions::default(), Kind::Sparse, Some(0.8));
        assert_eq!(plan.search, Search::Buckets { family: Family::MinHash, hashes: 3 });
        assert!((46..=52).contains(&plan.tables), "{plan}");
    }

    #[test]
    fn a_term_search_is_exact_unless_a_depth_is_given_even_if_a_saved_one_was_not() {
        let options = IndexOptions::default();
        let new = plan(&options, Kind::Text, None);
        assert_eq!(new.search, Search::Terms { depth: 1.0 });
        let fitted = Plan { search: Search::Terms { depth: 0.7 }, ..new.clone() };
        assert_eq!(options.resumed(fitted.clone()), new);
        assert_eq!(IndexOptions { depth: Some(0.7), ..options }.resumed(fitted.clone()), fitted);
    }

    #[test]
    fn saved_tables_get_back_the_radius_that_they_were_chosen_for() {
        let options = IndexOptions::default();
        let new = plan(&options, Kind::Set, Some(0.7));
        assert_eq!(options.resumed(Plan { radius: None, ..new.clone() }).radius, Some(0.7));
    }
}
