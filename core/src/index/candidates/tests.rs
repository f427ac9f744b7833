//! Each finder against brute force, through inserts, replacements, deletes and sweeps.

use std::collections::BTreeMap;
use std::f64::consts::PI;
use std::sync::Arc;

use rand::Rng;

use crate::base::clock::Clock;
use crate::base::score::{Metric, Score};
use crate::base::table_set::TableSet;
use crate::base::time::Time;
use crate::index::LocalIndex;
use crate::item::vector::Vector;
use crate::item::{Attributes, Item};
use crate::plan::{Family, IndexOptions, Partition};
use crate::record::{Content, Form, Id, Limits, Term, Top};
use crate::sketch::Bucket;
use crate::sketch::admission::Arrival;
use crate::sketch::model::Model;
use crate::test_support::*;

const SHORT_SETS: TestData = TestData::Sets(8);
const SHORT_SPARSE: TestData = TestData::Sparse(8);
const LONG_SETS: TestData = TestData::Sets(30);
const LONG_SPARSE: TestData = TestData::Sparse(30);

/// Matches by id and score, best first.
type Scored = Vec<(Id, Score)>;

/// The similarity of two items by its definition, or `None` if a search never pairs them.
fn similarity(metric: Metric, a: &Item, b: &Item) -> Option<f64> {
    let dot = |a: &Item, b: &Item| -> f64 {
        match (a.vector(), b.vector()) {
            (Vector::Dense(a), Vector::Dense(b)) => {
                a.iter().zip(b).map(|(&a, &b)| f64::from(a) * f64::from(b)).sum()
            }
            (a, b) => {
                let (a, b) = (a.features(), b.features());
                let pairs = a
                    .iter()
                    .filter_map(|a| Some((a, &b[b.binary_search_by_key(&a.term(), |b| b.term()).ok()?])));
                pairs.map(|(a, b)| f64::from(a.weight()) * f64::from(b.weight())).sum()
            }
        }
    };
    let (shared, lengths) = (dot(a, b), [a, b].map(|item| f64::from(item.squared_length())));
    let cosine = shared / (lengths[0] * lengths[1]).sqrt();
    // The generated weights are positive, so only vectors with no term in common have a product of zero.
    let are_disjoint = shared == 0.0 && matches!(a.vector(), Vector::Sparse(_));
    match metric {
        Metric::Angular => Some(1.0 - cosine.clamp(-1.0, 1.0).acos() / PI),
        _ if are_disjoint => None,
        Metric::Cosine => Some(cosine),
        Metric::Jaccard => Some(shared / (lengths[0] + lengths[1] - shared)),
        Metric::Containment => Some(shared / lengths[0]),
    }
}

/// An index, and beside it a plain map of the items that it should hold.
struct FinderFixture {
    model: Arc<Model>,
    index: LocalIndex,
    clock: Clock,
    live: BTreeMap<Id, (Item, Vec<Bucket>)>,
    generator: ContentGenerator,
}

impl FinderFixture {
    /// Panics unless `options` lead to the finder whose type is named `finder`.
    fn new(finder: &str, data: TestData, options: &IndexOptions, limits: Limits) -> Self {
        Self::of_model(finder, data, model_for(options, data, limits, 1))
    }

    /// An exact search for the duplicates among short sets, within this `radius`.
    fn of_duplicates(radius: f64) -> Self {
        let model = model(&exact(), SHORT_SETS, 1);
        let plan = model.plan.clone().deduplicating(within(radius), false);
        Self::of_model("Overlaps", SHORT_SETS, model_with(&model, plan, model.layout))
    }

    fn of_model(finder: &str, data: TestData, model: Arc<Model>) -> Self {
        let index = LocalIndex::of_items(&model);
        assert_eq!(index.finder.type_name().rsplit("::").next(), Some(finder), "{}", model.plan);
        let generator = ContentGenerator::new(data);
        Self { model, index, clock: Clock::default(), live: BTreeMap::new(), generator }
    }

    fn encode(&self, id: &str, time: Time, content: &Content) -> (Item, Vec<Bucket>) {
        let mut encoder = self.model.encoder();
        let vector = encoder.encode(content);
        (
            Item::new(id, Attributes { time, ..Attributes::default() }, vector),
            self.model.buckets_of_item(vector),
        )
    }

    fn insert(&mut self, id: &str, content: &Content) {
        // Several items share each time, so that ids decide some ties.
        let time = at(self.clock.items() as i64 / 3);
        self.clock.advance(time);
        self.clock.count_item();
        self.clock.count_arrival();
        self.index.forget(self.clock);
        let (item, sketch) = self.encode(id, time, content);
        self.index.insert(
            item.clone(),
            &Arrival::first(&self.model.plan, id, time, 1.0, self.clock),
            &sketch,
        );
        self.live.insert(id.into(), (item, sketch));
    }

    fn delete(&mut self, id: &str) {
        self.index.withdraw(id.as_bytes(), &TableSet::default());
        self.live.remove(id);
    }

    /// Inserts, replaces or deletes `count` items, among 300 ids.
    fn churn(&mut self, count: usize) {
        for _ in 0..count {
            let id = self.generator.rng.random_range(0..300).to_string();
            let content = self.generator.content();
            if self.generator.rng.random_bool(0.2) { self.delete(&id) } else { self.insert(&id, &content) }
        }
    }

    fn next_query(&mut self) -> (Item, Vec<Bucket>) {
        let content = self.generator.content();
        self.encode("query", self.clock.now(), &content)
    }

    /// The finder's matches, and the number of candidates that it examined.
    fn search(&mut self, (query, sketch): &(Item, Vec<Bucket>), limits: Limits) -> (Scored, usize) {
        let question = question(limits);
        self.index.flush();
        let (ranking, examined) =
            self.index.search(&self.model, 0, self.index.place_query(query, &question, sketch, self.clock));
        (ranking.into_matches().into_iter().map(|found| (found.id, found.score)).collect(), examined)
    }

    /// The best of the live items whose sketches pass `is_candidate`.
    fn best_among(&self, query: &Item, limits: Limits, is_candidate: impl Fn(&[Bucket]) -> bool) -> Scored {
        let mut matches = Vec::new();
        for (id, (item, sketch)) in &self.live {
            if is_candidate(sketch)
                && item.time() <= query.time()
                && let Some(score) = similarity(self.model.plan.metric, query, item).map(Score::new)
                && limits.min_similarity.is_none_or(|radius| score.value() >= radius)
            {
                matches.push((score, item.time(), id));
            }
        }
        // The sort is stable, and the map is in order of id.
        matches.sort_by_key(|&(score, time, _)| std::cmp::Reverse((score, time)));
        matches.into_iter().take(limits.top.get()).map(|(score, _, id)| (id.clone(), score)).collect()
    }

    fn brute_force(&self, (query, _): &(Item, Vec<Bucket>), limits: Limits) -> Scored {
        self.best_among(query, limits, |_| true)
    }

    fn best_in_shared_buckets(&self, (query, own): &(Item, Vec<Bucket>), limits: Limits) -> Scored {
        self.best_among(query, limits, |sketch| sketch.iter().zip(own).any(|(a, b)| a == b))
    }

    /// Calls `check` with queries while items come and go: before, during and right after sweeps.
    fn check_under_churn(&mut self, mut check: impl FnMut(&mut Self, &(Item, Vec<Bucket>))) {
        self.churn(300);
        for round in 0..40 {
            self.churn(25);
            if round % 10 == 5 {
                self.index.sweep();
            }
            for _ in 0..4 {
                let query = self.next_query();
                check(self, &query);
            }
        }
        // A stale entry in the finder would lead to the item that has taken over its slot.
        assert!(self.index.store().slots() < self.clock.items() as usize * 2 / 3, "slots were not reused");

        self.live.clone().keys().for_each(|id| self.delete(id));
        self.index.sweep();
        let query = self.next_query();
        let widest = self.model.plan.dedup.unwrap_or(within(-1.0));
        assert_eq!(self.search(&query, widest), (Vec::new(), 0), "the sweep left entries behind");
    }
}

fn within(radius: f64) -> Limits {
    Limits { top: Top::ALL, min_similarity: Some(radius), ..Limits::default() }
}

fn by(metric: Metric, options: IndexOptions) -> IndexOptions {
    IndexOptions { metric: Some(metric), ..options }
}

/// Options that leave the method and its shape to be chosen, but hash from the first item on.
fn never_exact(family: Option<Family>) -> IndexOptions {
    IndexOptions { family, exact_until: Some(0), ..IndexOptions::default() }
}

/// The same, for the flat scan of uncentred codes.
fn flat_codes() -> IndexOptions {
    IndexOptions { partition: Some(Partition::Id), ..never_exact(None) }
}

fn check_exact(finder: &str, cases: &[(TestData, Metric)]) {
    for &(data, metric) in cases {
        let mut fixture = FinderFixture::new(finder, data, &by(metric, exact()), Limits::default());
        fixture.check_under_churn(|fixture, query| {
            for limits in [top(1), top(10), within(0.3), within(0.7), within(-1.0)] {
                let expected = fixture.brute_force(query, limits);
                assert_eq!(fixture.search(query, limits).0, expected, "{data:?} {metric} {limits:?}");
            }
        });
    }
}

#[test]
fn a_full_scan_equals_brute_force() {
    check_exact("FullScan", &[(TestData::Dense, Metric::Cosine), (TestData::Dense, Metric::Angular)]);
}

#[test]
fn the_prefix_search_equals_brute_force() {
    let cases =
        [(SHORT_SETS, Metric::Jaccard), (SHORT_SPARSE, Metric::Cosine), (SHORT_SPARSE, Metric::Angular)];
    check_exact("Prefixes", &cases);
}

#[test]
fn the_summed_search_equals_brute_force() {
    let cases = [(LONG_SETS, Metric::Jaccard), (LONG_SPARSE, Metric::Cosine), (LONG_SPARSE, Metric::Angular)];
    check_exact("Sums", &cases);
}

#[test]
fn the_search_for_duplicate_sets_equals_brute_force() {
    for radius in [0.56, 0.6, 0.75, 1.0] {
        let mut found = 0;
        FinderFixture::of_duplicates(radius).check_under_churn(|fixture, query| {
            for limits in
                [within(radius), within(radius.max(0.75)), Limits { top: Top::of(1), ..within(radius) }]
            {
                let expected = fixture.brute_force(query, limits);
                found += expected.len();
                assert_eq!(fixture.search(query, limits).0, expected, "{limits:?}");
            }
        });
        assert!(found > 10, "only {found} matches within {radius}");
    }
}

#[test]
fn the_search_for_duplicate_sets_is_exact_at_any_size_and_at_the_very_radius() {
    let run = |first: usize, size: usize| {
        Content::set((first..first + size).map(|member| Term::new(&format!("m{member}"))).collect()).unwrap()
    };
    for radius in [0.6, 0.7, 0.8, 0.9] {
        let mut fixture = FinderFixture::of_duplicates(radius);
        let sets: Vec<_> =
            (1..50).chain([90, 100, 125]).flat_map(|size| [0, 1, 3].map(|first| run(first, size))).collect();
        sets.iter().enumerate().for_each(|(id, set)| fixture.insert(&id.to_string(), set));
        for set in &sets {
            let query = fixture.encode("query", fixture.clock.now(), set);
            assert_eq!(fixture.search(&query, within(radius)).0, fixture.brute_force(&query, within(radius)));
        }
    }
}

#[test]
fn the_searches_by_prefix_demote_a_term_that_proves_common_and_stay_exact() {
    let next_content = |fixture: &mut FinderFixture| {
        let Form::Set(members) = fixture.generator.content().0 else { panic!("sets were asked for") };
        Content::set(members.into_iter().chain([Term::new("today")]).collect()).unwrap()
    };
    let cases = [
        (FinderFixture::new("Prefixes", SHORT_SETS, &exact(), Limits::default()), 0.5, top(200)),
        (FinderFixture::of_duplicates(0.6), 0.6, within(0.8)),
    ];
    for (mut fixture, radius, other_limits) in cases {
        for number in 0..600 {
            let content = next_content(&mut fixture);
            fixture.insert(&number.to_string(), &content);
        }
        for number in 0..20 {
            let content = next_content(&mut fixture);
            let query = fixture.encode("query", fixture.clock.now(), &content);
            let (found, postings_read) = fixture.search(&query, within(radius));
            assert_eq!(found, fixture.brute_force(&query, within(radius)));
            // Only the first query reads the list that has nearly every item.
            assert_eq!(postings_read >= 500, number == 0, "query {number} read {postings_read}");
            assert_eq!(fixture.search(&query, other_limits).0, fixture.brute_force(&query, other_limits));
        }
    }
}

fn check_buckets(finder: &str, cases: &[(TestData, IndexOptions)]) {
    for (data, options) in cases {
        let mut missed = false;
        FinderFixture::new(finder, *data, options, Limits::default()).check_under_churn(|fixture, query| {
            for limits in [top(1), top(10), within(0.4), within(-1.0)] {
                let expected = fixture.best_in_shared_buckets(query, limits);
                assert_eq!(fixture.search(query, limits).0, expected, "{} {limits:?}", fixture.model.plan);
            }
            missed |= fixture.search(query, within(-1.0)).0 != fixture.brute_force(query, within(-1.0));
        });
        assert!(missed, "the tables of {options:?} left nothing out");
    }
}

#[test]
fn lsh_tables_find_the_best_items_that_share_a_bucket() {
    let hyperplanes = IndexOptions { family: Some(Family::Hyperplane), ..hashed(6, 8) };
    let cases = [
        (TestData::Dense, hashed(6, 8)),
        (SHORT_SETS, hashed(2, 20)),
        (SHORT_SPARSE, hashed(2, 8)),
        (SHORT_SPARSE, hyperplanes),
    ];
    check_buckets("LshTables", &cases);
}

#[test]
fn term_tables_find_the_best_items_that_share_a_bucket() {
    // 30 tables need two postings for a term, and long items have more terms than a query tests.
    let cases = [(SHORT_SETS, hashed(1, 4)), (SHORT_SPARSE, hashed(1, 30)), (LONG_SPARSE, hashed(1, 8))];
    check_buckets("TermTables", &cases);
}

/// Checks that a plan chosen for `limits` returns only live items with true scores, and meets its recall.
fn check_recall(finder: &str, data: TestData, options: &IndexOptions, limits: Limits) {
    let mut fixture = FinderFixture::new(finder, data, options, limits);
    assert!(!fixture.model.plan.is_exact(), "{}", fixture.model.plan);
    let (mut hits, mut wanted) = (0, 0);
    fixture.check_under_churn(|fixture, query| {
        let (found, all) = (fixture.search(query, limits).0, fixture.brute_force(query, within(-1.0)));
        let mut rest = all.iter();
        assert!(
            found.iter().all(|found| rest.any(|truth| truth == found)),
            "{found:?} is not part of {all:?}"
        );
        let best = fixture.brute_force(query, limits);
        hits += best.iter().filter(|best| found.contains(best)).count();
        wanted += best.len();
    });
    assert!(wanted >= 100, "only {wanted} true matches");
    assert!(hits as f64 >= options.recall * wanted as f64, "{hits} of {wanted} by {}", fixture.model.plan);
}

#[test]
fn tables_meet_their_recall() {
    let minhash = never_exact(Some(Family::MinHash));
    check_recall("LshTables", SHORT_SETS, &minhash, within(0.45));
    check_recall(
        "LshTables",
        TestData::Dense,
        &IndexOptions { hashes: Some(6), ..never_exact(None) },
        within(0.6),
    );
    check_recall("TermTables", SHORT_SETS, &minhash, within(0.2));
}

#[test]
fn sign_codes_meet_their_recall() {
    for (finder, options) in [("Codes", flat_codes()), ("CellSearch", never_exact(None))] {
        check_recall(finder, TestData::Dense, &options, top(10));
        check_recall(finder, TestData::Dense, &options, within(0.3));
    }
    check_recall("Codes", LONG_SPARSE, &never_exact(Some(Family::Hyperplane)), within(0.4));
}

#[test]
fn term_searches_below_full_depth_meet_their_recall() {
    let options = IndexOptions { depth: Some(0.9), ..never_exact(None) };
    check_recall("Prefixes", SHORT_SPARSE, &options, top(5));
    check_recall("Sums", LONG_SPARSE, &options, top(5));
}

#[test]
fn sign_codes_score_few_items_and_answer_alike_whether_or_not_a_search_was_announced() {
    let [mut plain, mut announced] =
        [(); 2].map(|()| FinderFixture::new("Codes", TestData::Dense, &flat_codes(), top(3)));
    let [plain_answers, announced_answers] =
        [(&mut plain, false), (&mut announced, true)].map(|(fixture, announces)| {
            fixture.churn(600);
            let queries: Vec<_> = (0..30).map(|_| fixture.generator.content()).collect();
            let queries: Vec<_> =
                queries.iter().map(|content| fixture.encode("query", at(9999), content)).collect();
            if announces {
                fixture.index.announce_searches(queries.iter().map(|(_, sketch)| &sketch[..]));
            }
            let answer = |query| {
                // Items come and go between the scan for a query and its turn.
                fixture.churn(10);
                let (found, scored) = fixture.search(query, top(3));
                assert!(found.len() == 3 && scored < fixture.live.len() / 2, "{scored} scored");
                found
            };
            queries.iter().map(answer).collect::<Vec<_>>()
        });
    assert_eq!(plain_answers, announced_answers);
}

#[test]
fn a_search_is_exact_until_the_stream_has_had_enough_items_and_hashed_from_the_next() {
    const EXACT_UNTIL: u64 = 400;
    for data in [TestData::Dense, SHORT_SETS] {
        let options = IndexOptions { exact_until: Some(EXACT_UNTIL), ..hashed(6, 2) };
        let mut fixture = FinderFixture::new("ExactAtFirst", data, &options, Limits::default());
        fixture.churn(300);
        fixture.index.sweep();
        while fixture.clock.items() < EXACT_UNTIL + 20 {
            fixture.churn(1);
            let query = fixture.next_query();
            let exact = fixture.brute_force(&query, top(50));
            let hashed = fixture.best_in_shared_buckets(&query, top(50));
            assert_ne!(exact, hashed);
            let expected = if fixture.clock.items() <= EXACT_UNTIL { exact } else { hashed };
            assert_eq!(fixture.search(&query, top(50)).0, expected, "after {} items", fixture.clock.items());
        }
    }
}

#[test]
fn a_flood_of_identical_items_is_examined_as_a_few_and_ranked_as_all() {
    let cases = [
        ("FullScan", TestData::Dense, exact()),
        ("Codes", TestData::Dense, flat_codes()),
        ("CellSearch", TestData::Dense, never_exact(None)),
        ("LshTables", TestData::Dense, hashed(6, 4)),
        ("TermTables", SHORT_SETS, hashed(1, 4)),
        ("Prefixes", SHORT_SETS, exact()),
        ("Sums", LONG_SETS, exact()),
    ];
    for (finder, data, options) in cases {
        let mut fixture = FinderFixture::new(finder, data, &options, Limits::default());
        let content = fixture.generator.content();
        let check = |fixture: &mut FinderFixture| {
            // The earlier time is that of a late query, which must skip the newest members.
            for time in [fixture.clock.now(), at(50)] {
                let query = fixture.encode("query", time, &content);
                for limits in [top(1), top(10), within(0.9)] {
                    let (found, examined) = fixture.search(&query, limits);
                    assert_eq!(found, fixture.brute_force(&query, limits), "{finder} {limits:?}");
                    assert!(examined <= 40, "{finder} examined {examined}");
                }
            }
        };
        // Ids are scrambled, so that neither their order nor its reverse is that of arrival.
        let ids: Vec<_> = (0..300).map(|number| (number * 77 % 300).to_string()).collect();
        ids.iter().for_each(|id| fixture.insert(id, &content));
        check(&mut fixture);

        ids.iter().step_by(2).for_each(|id| fixture.delete(id));
        check(&mut fixture);
        fixture.index.sweep();
        ids.iter().step_by(4).for_each(|id| fixture.insert(id, &content));
        check(&mut fixture);
        let store = fixture.index.store();
        assert_eq!((store.len(), store.copies()), (225, 225 * usize::from(fixture.model.plan.tables)));

        ids.iter().for_each(|id| fixture.delete(id));
        fixture.index.sweep();
        check(&mut fixture);
        assert_eq!(fixture.index.store().items().count(), 0, "{finder} kept a representative");
    }
}

#[test]
fn a_member_of_a_group_is_found_only_through_the_copies_that_it_still_has() {
    let mut fixture = FinderFixture::new("LshTables", TestData::Dense, &hashed(6, 2), Limits::default());
    let content = fixture.generator.content();
    for number in 0..20 {
        fixture.insert(&number.to_string(), &content);
    }
    let store = fixture.index.store_mut();
    for number in 0..20 {
        let slot = store.find(number.to_string().as_bytes()).unwrap();
        store.evict(slot, number % 2);
    }
    // The query visits only the first table, in which the odd items are left.
    let (query, sketch) = fixture.encode("query", fixture.clock.now(), &content);
    let (found, examined) = fixture.search(&(query, sketch[..1].to_vec()), top(20));
    let mut found: Vec<u16> = found.iter().map(|(id, _)| id.parse().unwrap()).collect();
    found.sort_unstable();
    assert_eq!(found, (1..20).step_by(2).collect::<Vec<_>>());
    assert!(examined < 10, "the items were not grouped");
}
