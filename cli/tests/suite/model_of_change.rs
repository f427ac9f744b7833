//! Random inserts, replacements, deletes, interests, expiries, queries and standing queries, against
//! a plain model that recomputes every answer at every instant.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use proptest::collection::{btree_set, vec};
use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::{Config, RngSeed};
use serde_json::{Value, json};

use crate::harness::{Folder, lines};

/// The `--tick`, in seconds.
const TICK: u64 = 4;
const DECAY: f64 = 0.5;

type Set = BTreeSet<u8>;

#[derive(Debug, Clone)]
struct Query {
    /// `Ok` holds the set to search for, and `Err` the id of an item to search `like`.
    sought: Result<Set, u8>,
    top: usize,
    min_similarity: f64,
    max_age: Option<u64>,
    min_quality: f64,
    min_popularity: f64,
    colour: Option<bool>,
}

#[derive(Debug, Clone)]
enum Step {
    Insert { id: u8, set: Set, quality: f64, colour: bool },
    Delete { id: u8 },
    Interest { id: u8, set: Option<Set>, quality: Option<f64> },
    Ask { id: u8, query: Query, standing: bool },
    Cancel { id: u8 },
}

#[derive(Debug, Clone, Copy)]
enum Retention {
    None,
    Window(u64),
    Threshold(u64),
}

/// Random steps with their times in seconds, in the order in which they take effect.
fn steps() -> impl Strategy<Value = Vec<(u64, Step)>> {
    let (id, set, quality) = (|| 0..25u8, || btree_set(0..5u8, 1..4), || select(&[0.25, 1.0][..]));
    let sometimes = |radius: f64| select(vec![0.0, 0.0, radius]);
    let query = (
        prop::result::maybe_ok_weighted(0.75, set(), id()),
        1..4usize,
        sometimes(0.5),
        prop::option::weighted(0.3, 0..15u64),
        sometimes(0.5),
        sometimes(0.25),
        prop::option::weighted(0.3, any::<bool>()),
    );
    let query =
        query.prop_map(|(sought, top, min_similarity, max_age, min_quality, min_popularity, colour)| Query {
            sought,
            top,
            min_similarity,
            max_age,
            min_quality,
            min_popularity,
            colour,
        });
    let step = prop_oneof![
        8 => (id(), set(), quality(), any::<bool>()).prop_map(|(id, set, quality, colour)| Step::Insert { id, set, quality, colour }),
        1 => id().prop_map(|id| Step::Delete { id }),
        6 => (id(), prop::option::weighted(0.2, set()), prop::option::weighted(0.2, quality())).prop_map(|(id, set, quality)| Step::Interest { id, set, quality }),
        4 => (0..6u8, query, any::<bool>()).prop_map(|(id, query, standing)| Step::Ask { id, query, standing }),
        1 => (0..6u8).prop_map(|id| Step::Cancel { id }),
    ];
    vec((select(&[0u64, 0, 0, 1, 1, 2, 17][..]), step), 1..500).prop_map(|mut steps| {
        let mut time = 0;
        for (gap, _) in &mut steps {
            time += *gap;
            *gap = time;
        }
        steps.sort_by_key(|(time, step)| (*time, source_of(step)));
        steps
    })
}

/// The source that carries `step`: 0 for items, 1 for interests and 2 for queries. That is also their order
/// at equal times.
fn source_of(step: &Step) -> usize {
    match step {
        Step::Insert { .. } | Step::Delete { .. } => 0,
        Step::Interest { .. } => 1,
        Step::Ask { .. } | Step::Cancel { .. } => 2,
    }
}

fn record_of(step: &Step) -> Value {
    match step {
        Step::Insert { id, set, quality, colour } => {
            json!({"id": id, "set": set, "quality": quality, "meta": {"colour": colour}})
        }
        Step::Delete { id } | Step::Cancel { id } => json!({"id": id, "delete": true}),
        Step::Interest { id, set, quality } => json!({"id": id, "set": set, "quality": quality}),
        Step::Ask { id, query, standing } => json!({
            "id": id, "standing": standing, "set": query.sought.as_ref().ok(), "like": query.sought.as_ref().err(),
            "top": query.top, "min_similarity": query.min_similarity, "min_quality": query.min_quality,
            "min_popularity": query.min_popularity, "max_age": query.max_age.map(|age| format!("{age}s")),
            "where": query.colour.map(|colour| json!({"colour": colour})),
        }),
    }
}

#[derive(Debug)]
struct Item {
    set: Set,
    quality: f64,
    colour: Option<bool>,
    time: u64,
    /// The time at which the item last entered the index, and its arrival number then.
    entered: (u64, u64),
    /// The time of the item's insertion or latest interest, from which the interest horizon runs.
    touched: u64,
    ticks_of_interest: BTreeSet<u64>,
}

/// A match's id, score, time and colour.
type Found = (String, i64, u64, Option<bool>);

/// A query's id, and its matches, or `None` if the answer is an error.
type Answer = (String, Option<Vec<Found>>);

struct Model {
    retention: Retention,
    /// The `--interest-horizon`, in seconds.
    horizon: u64,
    /// The clock, in half seconds. Something that lasts D seconds is still there at D and gone just after,
    /// and the half step stands for that instant.
    now: u64,
    arrivals: u64,
    /// Includes items that are no longer live, since an interest may revive them.
    items: BTreeMap<u8, Item>,
    /// The standing queries in order of registration, each with its id, the set that it seeks and its last
    /// answer.
    standing: Vec<(u8, Query, Set, Vec<Found>)>,
    answers: Vec<Answer>,
}

impl Model {
    /// Whether at most `seconds` have passed since the time `since`.
    fn is_within(&self, seconds: u64, since: u64) -> bool {
        self.now <= 2 * (since + seconds)
    }

    fn is_live(&self, item: &Item) -> bool {
        match self.retention {
            Retention::None => true,
            Retention::Window(seconds) => self.is_within(seconds, item.entered.0),
            Retention::Threshold(capacity) => self.arrivals - item.entered.1 < capacity,
        }
    }

    fn search(&self, query: &Query, set: &Set) -> Vec<Found> {
        let popularity = |item: &Item| {
            (1.0 - DECAY)
                * item
                    .ticks_of_interest
                    .iter()
                    .map(|tick| DECAY.powi((self.now / 2 / TICK - tick) as i32))
                    .sum::<f64>()
        };
        let mut found = Vec::new();
        for (id, item) in self.items.iter().filter(|(_, item)| self.is_live(item)) {
            let jaccard = set.intersection(&item.set).count() as f64 / set.union(&item.set).count() as f64;
            if jaccard > 0.0
                && jaccard >= query.min_similarity
                && query.sought != Err(*id)
                && query.max_age.is_none_or(|radius| self.is_within(radius, item.time))
                && item.quality >= query.min_quality
                && popularity(item) >= query.min_popularity * (1.0 - 1e-9)
                && query.colour.is_none_or(|colour| item.colour == Some(colour))
            {
                found.push((id.to_string(), (jaccard * 1e4).round() as i64, item.time, item.colour));
            }
        }
        found.sort_by_key(|(id, score, time, _)| (Reverse((*score, *time)), id.clone()));
        found.truncate(query.top);
        found
    }

    /// Answers each standing query again, and records the answers that have changed.
    fn revise(&mut self) {
        for index in 0..self.standing.len() {
            let (id, query, set, last) = &self.standing[index];
            let found = self.search(query, set);
            if found != *last {
                self.answers.push((id.to_string(), Some(found.clone())));
                self.standing[index].3 = found;
            }
        }
    }

    /// Puts `item` into the index as the newest arrival.
    fn index_item(&mut self, id: u8, mut item: Item) {
        self.arrivals += 1;
        item.entered = (self.now / 2, self.arrivals);
        self.items.insert(id, item);
    }

    /// Removes the item `id`, and returns it if it is live or can still be revived.
    fn take_known(&mut self, id: u8) -> Option<Item> {
        self.items.remove(&id).filter(|item| self.is_live(item) || self.is_within(self.horizon, item.touched))
    }

    /// Advances the clock to `time` in half seconds, and then applies `step`.
    fn apply(&mut self, time: u64, step: &Step) {
        while self.now < 2 * time {
            self.now += 1;
            self.revise();
        }
        let new = |set: &Set, quality, colour| Item {
            set: set.clone(),
            quality,
            colour,
            time,
            entered: (0, 0),
            touched: time,
            ticks_of_interest: BTreeSet::new(),
        };
        match *step {
            Step::Insert { id, ref set, quality, colour } => {
                let ticks_of_interest =
                    self.take_known(id).map(|old| old.ticks_of_interest).unwrap_or_default();
                self.index_item(id, Item { ticks_of_interest, ..new(set, quality, Some(colour)) });
            }
            Step::Delete { id } => _ = self.items.remove(&id),
            Step::Interest { id, ref set, quality } => {
                if let Some(mut item) = self.take_known(id).or(set.as_ref().map(|set| new(set, 1.0, None))) {
                    (item.quality, item.touched) = (quality.unwrap_or(item.quality), time);
                    if item.ticks_of_interest.insert(time / TICK)
                        || matches!(self.retention, Retention::Window(_))
                    {
                        self.index_item(id, item);
                    } else {
                        self.items.insert(id, item);
                    }
                }
            }
            Step::Cancel { id } => self.standing.retain(|(other, ..)| *other != id),
            Step::Ask { id, ref query, standing } => {
                let liked = |like| {
                    self.items.get(&like).filter(|item| self.is_live(item)).map(|item| item.set.clone())
                };
                let answered =
                    query.sought.clone().map_or_else(liked, Some).map(|set| (self.search(query, &set), set));
                self.answers.push((id.to_string(), answered.as_ref().map(|(found, _)| found.clone())));
                if standing && let Some((found, set)) = answered {
                    self.standing.retain(|(other, ..)| *other != id);
                    self.standing.push((id, query.clone(), set, found));
                }
            }
        }
        self.revise();
    }
}

/// Converts an answer of the binary to the model's form.
fn parse_answer(answer: &Value) -> Answer {
    let found = |found: &Value| {
        let clock: Vec<u64> =
            found["time"].as_str().unwrap()[11..19].split(':').map(|part| part.parse().unwrap()).collect();
        let score = (found["score"].as_f64().unwrap() * 1e4).round() as i64;
        (
            found["id"].as_str().unwrap().into(),
            score,
            3600 * clock[0] + 60 * clock[1] + clock[2],
            found["meta"]["colour"].as_bool(),
        )
    };
    (
        answer["query"].as_str().unwrap().into(),
        answer["matches"].as_array().map(|matches| matches.iter().map(found).collect()),
    )
}

proptest! {
    #![proptest_config(Config { cases: 100, rng_seed: RngSeed::Fixed(2), failure_persistence: None, max_shrink_iters: 1500, ..Config::default() })]

    #[test]
    fn a_changing_stream_agrees_with_a_plain_model(
        steps in steps(),
        retention in prop_oneof![Just(Retention::None), (0..20u64).prop_map(Retention::Window), (1..20u64).prop_map(Retention::Threshold)],
        horizon in 0..30u64,
        // With this many tables, a pair that shares one term in five is missed once in a million.
        index in select(&["--exact", "--family minhash --hashes 1 --tables 64 --probe exact"][..]),
    ) {
        let mut model = Model { retention, horizon, now: 0, arrivals: 0, items: BTreeMap::new(), standing: Vec::new(), answers: Vec::new() };
        let mut sources = [const { Vec::new() }; 3];
        for (time, step) in &steps {
            model.apply(*time, step);
            let mut record = record_of(step);
            record["time"] = (*time).into();
            sources[source_of(step)].push(record);
        }
        let folder = Folder::with(&sources[0], &sources[2]);
        folder.write("interests", lines(&sources[1]));
        let retention = match retention {
            Retention::None => "none".into(),
            Retention::Window(seconds) => format!("window:{seconds}s"),
            Retention::Threshold(capacity) => format!("threshold:{capacity}"),
        };
        for workers in [1, 4] {
            let run = folder.search(&format!(
                "{index} --interests interests --ignore-quality --insertion-factor 1 --tick {TICK}s --interest-decay {DECAY} \
                 --interest-horizon {horizon}s --retention {retention} --workers {workers}"
            ));
            prop_assert_eq!(&run.answers().iter().map(parse_answer).collect::<Vec<_>>(), &model.answers);
            prop_assert_eq!(run.count("live_items"), model.items.values().filter(|item| model.is_live(item)).count() as u64);
        }
    }
}
