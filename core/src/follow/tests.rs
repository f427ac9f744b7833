//! The paper's worked examples, and every method against a plain model.

use std::collections::{BTreeMap, HashMap};

use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::pruning::ScoredObject;
use super::*;
use crate::base::clock::Tick;
use crate::record::Top;

const TABLE_2: [&str; 6] = ["abcfi", "ade", "de", "bcdi", "acghij", "acefh"];
const EXACT_METHODS: [FollowMethod; 3] = [FollowMethod::Exact, FollowMethod::Pruning, FollowMethod::Brute];
const METRICS: [FollowMetric; 4] =
    [FollowMetric::Jaccard, FollowMetric::Overlap, FollowMetric::Cosine, FollowMetric::Dice];

fn tokens(letters: &str) -> Vec<Term> {
    letters.chars().map(|letter| Term::new(&letter.to_string())).collect()
}

fn objects(multisets: &[impl AsRef<str>]) -> Arc<Objects> {
    let mut builder = ObjectsBuilder::default();
    for (number, letters) in multisets.iter().enumerate() {
        builder.insert(number.to_string().into(), tokens(letters.as_ref()));
    }
    builder.finish().into()
}

fn tracker(options: FollowOptions, objects: &Arc<Objects>) -> WindowTracker {
    WindowTracker::new(
        ObjectIndex::new(options, Arc::clone(objects), Kernels::default()).into(),
        &crate::base::budget::Budget::new(usize::MAX),
    )
}

/// The matches after each event. Each event is applied as a batch of its own.
fn follow(
    tracker: &mut WindowTracker,
    events: impl IntoIterator<Item = (u32, char)>,
) -> Vec<Vec<ObjectMatch>> {
    let mut clock = Clock::default();
    let step = |(key, letter): (u32, char)| {
        clock.count_item();
        let event = KeyEvent {
            index: 0,
            clock,
            key: key.to_string().into(),
            token: tokens(&letter.to_string()).pop(),
        };
        tracker.apply(vec![event], clock).remove(0).matches
    };
    events.into_iter().map(step).collect()
}

fn follow_one_key(options: FollowOptions, multisets: &[&str], stream: &str) -> Vec<Vec<ObjectMatch>> {
    follow(&mut tracker(options, &objects(multisets)), stream.chars().map(|letter| (0, letter)))
}

/// Scores to two decimals, in the order of the objects.
fn percents(matches: &[ObjectMatch]) -> Vec<u32> {
    let by_object: BTreeMap<_, _> =
        matches.iter().map(|found| (found.object, (found.score * 100.0).round() as u32)).collect();
    by_object.into_values().collect()
}

#[test]
fn tables_2_and_3() {
    for method in EXACT_METHODS {
        let options = FollowOptions { method, window: 5, ..FollowOptions::default() };
        let answers = follow_one_key(options.clone(), &TABLE_2, "bicadf");
        assert_eq!(percents(&answers[4]), [67, 33, 17, 80, 38, 25]);
        assert_eq!(percents(&answers[5]), [67, 33, 17, 50, 38, 43]);
        let answers = follow_one_key(FollowOptions { top: Top::of(2), ..options }, &TABLE_2, "bicadf");
        let best_two = answers[4..].iter().map(|matches| [matches[0].object + 1, matches[1].object + 1]);
        assert!(best_two.eq([[4, 1], [1, 4]]), "{method}");
    }
}

#[test]
fn example_1() {
    for method in EXACT_METHODS {
        let answers =
            follow_one_key(FollowOptions { method, ..FollowOptions::default() }, &["cbaef"], "abaced");
        assert_eq!(answers[5], [ObjectMatch { object: 0, score: 4.0 / 7.0 }]);
    }
}

#[test]
fn examples_3_and_4() {
    let (mut best, options) =
        (BestObjects::default(), FollowOptions { top: Top::of(2), ..FollowOptions::default() });
    best.reset(&options, 6);
    let x = ScoredObject { object: 0, size: 5, overlap: 4, at: 0 };
    assert_eq!(best.score(x.bound(1, &best, 6)), 5.0 / 6.0);

    // T1 and T4 are the top two. T5 could pass the second, at 0.67, after two updates.
    best.reset(&options, 5);
    best.offer(best.hit(0, 5, 4));
    best.offer(best.hit(3, 4, 4));
    let t5 = ScoredObject { object: 4, size: 6, overlap: 3, at: 0 };
    assert_eq!((t5.updates_to_wait(&best, 5), best.score(t5.bound(2, &best, 5))), (2, 5.0 / 6.0));
}

#[test]
fn table_5() {
    const SETS: [&str; 4] = ["abc", "ad", "bce", "ade"];
    const PERMUTATIONS: [[u8; 5]; 5] =
        [[1, 2, 3, 4, 0], [2, 3, 0, 4, 1], [3, 0, 1, 2, 4], [1, 3, 4, 0, 2], [0, 4, 3, 1, 2]];
    let signer = |set: &[Term], signature: &mut Vec<u32>| {
        let members = || (0..5).filter(|&letter| set.contains(&tokens("abcde")[letter]));
        *signature =
            PERMUTATIONS.map(|ranks| members().min_by_key(|&letter| ranks[letter]).unwrap() as u32).into();
    };
    let (objects, mut query) = (objects(&SETS), WindowQuery::default());
    let signatures = || Signatures::by(Box::new(signer), 5, &objects);
    let spelled =
        |(_, row): (_, &[u32])| row.iter().map(|&letter| char::from(b'a' + letter as u8)).collect::<String>();
    assert!(signatures().rows().map(spelled).eq(["acbaa", "aadda", "ecbee", "eedda"]));

    objects.translate(&tokens("bcde"), &mut query);
    let scan = minhash::SignatureScan::new(signatures().into());
    let indexed = minhash::InvertedSearch::new(
        minhash::InvertedSignatures::new(signatures()).into(),
        Kernels::default(),
    );
    for mut method in [Box::new(scan) as Box<dyn Method>, Box::new(indexed)] {
        let mut best = BestObjects::default();
        best.reset(&FollowOptions::default(), 4);
        method.search(&query, &mut best);
        let fifths: Vec<_> = best.take_hits().iter().map(|hit| (hit.object + 1, hit.overlap)).collect();
        assert_eq!(fifths, [(3, 3), (1, 2), (4, 2), (2, 1)]);
    }
    // The paper has 0.25 for T2, which shares one of five tokens.
    assert_eq!(percents(&follow_one_key(FollowOptions::default(), &SETS, "bcde")[3]), [40, 20, 75, 40]);
}

#[test]
fn an_object_that_was_far_behind_enters_when_the_kth_score_falls() {
    // "e" cannot reach the score of "abc" by any one update, but "abc" falls to meet it.
    let options =
        FollowOptions { method: FollowMethod::Pruning, window: 3, top: Top::ONE, ..FollowOptions::default() };
    let answers = follow_one_key(options, &["abc", "e"], "abcex");
    assert_eq!([2, 3, 4].map(|event| answers[event][0].object), [0, 0, 1]);
}

struct Case {
    multisets: Vec<String>,
    events: Vec<(u32, char)>,
    options: FollowOptions,
}

/// A random case with few letters, some far commoner than others. That gives repeated tokens, tied scores,
/// and posting lists of both forms.
fn case(seed: u64) -> Case {
    let mut rng = ChaCha8Rng::seed_from_u64(seed);
    let is_long = seed.is_multiple_of(20);
    let (alphabet, keys) = (
        if is_long { 4.0 } else { [3.0f64, 12.0, 200.0][rng.random_range(0..3)] },
        [1, 1, 4][rng.random_range(0..3)],
    );
    let letter = |rng: &mut ChaCha8Rng| char::from(alphabet.powf(rng.random()) as u8);
    let (count, longest, window, events) = match is_long {
        true => (rng.random_range(1..30), 600, 500, 700 * keys),
        false => (rng.random_range(0..250), 9, rng.random_range(1..12), 100),
    };
    let multisets =
        (0..count).map(|_| (0..rng.random_range(1..longest)).map(|_| letter(&mut rng)).collect()).collect();
    let events = (0..events).map(|_| (rng.random_range(0..keys), letter(&mut rng))).collect();
    let top = [Top::ONE, Top::of(3), Top::of(20), Top::ALL][rng.random_range(0..4)];
    Case { multisets, events, options: FollowOptions { window, top, seed, ..FollowOptions::default() } }
}

fn counts(letters: impl IntoIterator<Item = char>) -> HashMap<char, u32> {
    letters.into_iter().fold(HashMap::new(), |mut counts, letter| {
        *counts.entry(letter).or_default() += 1;
        counts
    })
}

/// The expected matches after each event, computed straight from the paper's definitions.
fn model(Case { multisets, events, options }: &Case, metric: FollowMetric) -> Vec<Vec<ObjectMatch>> {
    let (objects, mut streams) =
        (multisets.iter().map(|letters| counts(letters.chars())).collect::<Vec<_>>(), HashMap::new());
    let step = |&(key, letter): &(u32, char)| {
        let stream: &mut Vec<char> = streams.entry(key).or_default();
        stream.push(letter);
        let window = counts(stream.iter().copied().rev().take(options.window.into()));
        let score = |(object, counts): (u32, &HashMap<char, u32>)| {
            let overlap = f64::from(
                counts
                    .iter()
                    .map(|(letter, &count)| window.get(letter).map_or(0, |&own| own.min(count)))
                    .sum::<u32>(),
            );
            let [x, y] = [counts, &window].map(|counts| f64::from(counts.values().sum::<u32>()));
            let score = match metric {
                FollowMetric::Jaccard => overlap / (x + y - overlap),
                FollowMetric::Overlap => overlap,
                FollowMetric::Cosine => overlap / (x * y).sqrt(),
                FollowMetric::Dice => 2.0 * overlap / (x + y),
            };
            (overlap > 0.0).then_some(ObjectMatch { object, score })
        };
        let mut matches: Vec<_> = (0..).zip(&objects).filter_map(score).collect();
        matches.sort_by_key(|found| std::cmp::Reverse((found.score * 1e12).round() as u64));
        matches.truncate(options.top.get());
        matches
    };
    events.iter().map(step).collect()
}

#[test]
fn the_exact_methods_agree_with_the_definitions_after_every_event() {
    for seed in 0..120 {
        let case = case(seed);
        let objects = objects(&case.multisets);
        for metric in METRICS {
            let expected = model(&case, metric);
            for method in EXACT_METHODS {
                let mut tracker = tracker(FollowOptions { method, metric, ..case.options.clone() }, &objects);
                assert!(
                    follow(&mut tracker, case.events.clone()) == expected,
                    "seed {seed}: {method}, {metric}"
                );
            }
        }
    }
}

#[test]
fn mhi_equals_mhb_and_both_give_true_scores() {
    for seed in 0..120 {
        let case = case(seed);
        let (objects, hashes) = (objects(&case.multisets), Some([1, 20, 300][seed as usize % 3]));
        let [indexed, scanned] = [FollowMethod::MinHash, FollowMethod::MinHashScan].map(|method| {
            follow(
                &mut tracker(FollowOptions { method, hashes, ..case.options.clone() }, &objects),
                case.events.clone(),
            )
        });
        assert!(indexed == scanned, "seed {seed}");
        let all = model(
            &Case { options: FollowOptions { top: Top::ALL, ..case.options }, ..case },
            FollowMetric::Jaccard,
        );
        for (matches, all) in indexed.iter().zip(all) {
            assert!(all.iter().filter(|found| matches.contains(found)).eq(matches), "seed {seed}");
        }
    }
}

#[test]
fn an_endless_stream_of_new_keys_holds_a_bounded_number() {
    let mut tracker =
        tracker(FollowOptions { key_idle: Tick::Items(5000), ..FollowOptions::default() }, &objects(&["a"]));
    follow(&mut tracker, (0..100_000).map(|key| (key, 'a')));
    assert!(tracker.stats().live_keys == 5001 && tracker.windows.held() < 6500, "{}", tracker.windows.held());
}
