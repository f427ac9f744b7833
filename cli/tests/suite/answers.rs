//! What an answer holds, and that nothing but the input and flags decides it.

use serde_json::{Value, json};

use crate::harness::{Folder, ids};
use crate::synthetic::{Shape, flood, stream};

#[test]
fn an_answer_has_the_documented_bytes() {
    let folder = Folder::with(
        &[json!({"id": "a1", "time": "2008-01-03T12:30:00Z", "vector": [3, 4], "meta": {"lang": "en"}})],
        &[json!({"id": "q1", "time": "2008-01-05 08:00", "vector": [1, 0]})],
    );
    let expected = r#"{"query":"q1","time":"2008-01-05T08:00:00Z","matches":[{"id":"a1","score":0.6,"time":"2008-01-03T12:30:00Z","meta":{"lang":"en"}}]}"#;
    assert_eq!(folder.search("--min-similarity 0.6").stdout.trim_end(), expected);
}

#[test]
fn text_scores_are_tf_idf_cosines() {
    let texts = ["Oil prices and oil stocks", "The oil glut", "Stocks rally", "Rain"];
    let folder =
        Folder::with(&texts.map(|text| json!({"text": text})), &[json!({"text": "OIL price shock"})]);
    let idf = |documents: f64| (4.0 / (documents + 1.0)).ln() + 1.0;
    let (oil, price, stock, shock) = (idf(2.0), idf(1.0), idf(2.0), idf(0.0));
    let length = |weights: [f64; 3]| weights.map(|weight| weight * weight).iter().sum::<f64>().sqrt();
    let cosine = (2f64.sqrt() * oil * oil + price * price)
        / length([2f64.sqrt() * oil, price, stock])
        / length([oil, price, shock]);
    let answer = folder.search("").answers().remove(0);
    assert_eq!(ids(&answer), ["1", "2"]);
    assert!(
        (answer["matches"][0]["score"].as_f64().unwrap() - cosine).abs() < 1e-4,
        "{answer} against {cosine}"
    );
}

#[test]
fn scores_stay_true_on_very_wide_vectors() {
    const TERMS: usize = 200_000;
    let vector = |first: f64| {
        let values: Vec<_> = [first].into_iter().chain(vec![1.0; TERMS]).collect();
        json!({"sparse": {"indices": (0..=TERMS).collect::<Vec<_>>(), "values": values}})
    };
    let answers = Folder::with(&[vector(20_000.0)], &[vector(0.0)]).search("").answers();
    let cosine = (TERMS as f64 / (TERMS as f64 + 4e8)).sqrt();
    assert!((answers[0]["matches"][0]["score"].as_f64().unwrap() - cosine).abs() < 2e-4, "{}", answers[0]);
}

#[test]
fn ties_go_to_the_later_time_and_then_the_smaller_id_as_text() {
    let item = |(id, time): (u32, u32)| json!({"id": id, "time": time, "set": ["x"]});
    let folder = Folder::with(&[(1, 1), (9, 2), (10, 2), (2, 2)].map(item), &[json!({"set": ["x"]})]);
    assert_eq!(folder.search("--workers 3 --top 3").matches(), ["10 2 9"]);
}

#[test]
fn short_indexes_give_short_answers() {
    let item = |id: u32| json!({"id": id, "time": 100, "text": format!("oil {id}")});
    let query = |time: u32| json!({"time": time, "text": "oil"});
    let folder = Folder::with(&[1, 2, 3].map(item), &[99, 110, 111].map(query));
    for flags in ["", "--exact", "--top 1000000", "--top all"] {
        assert_eq!(folder.search(&format!("--retention window:10s {flags}")).matches(), ["", "1 2 3", ""]);
    }
    folder.write("items", "");
    assert_eq!(folder.search("").matches(), ["", "", ""]);
}

#[test]
fn near_misses_stay_outside_the_radius() {
    let set = |id: u32, shared: u32| json!({"id": id, "set": (0..shared).collect::<Vec<_>>()});
    let items: Vec<_> = (0..200).map(|id| set(id, 50 + id % 10)).chain([set(999, 90)]).collect();
    for flags in ["", "--hashes 2"] {
        let answers =
            Folder::with(&items, &[set(0, 100)]).search(&format!("--min-similarity 0.6 {flags}")).answers();
        assert_eq!(answers[0]["matches"], json!([{"id": "999", "score": 0.9}]));
    }
}

#[test]
fn texts_without_ordinary_words_still_find_themselves() {
    let texts =
        ["To be or not to be", "red", "blue", "油价上涨", "ราคาน้ำมัน"].map(|text| json!({"text": text}));
    for flags in ["", "--shingles 5"] {
        assert_eq!(Folder::with(&texts, &texts).search(flags).matches(), ["1", "2", "3", "4", "5"]);
    }
}

#[test]
fn the_language_decides_the_stems() {
    let folder = Folder::with(&[json!({"text": "Katzen"})], &[json!({"text": "Katze"})]);
    assert_eq!(
        ["--language german", "--language none"].map(|flags| folder.search(flags).matches().remove(0)),
        ["1", ""]
    );
}

const SETUPS: [(Shape, &str); 11] = [
    (Shape::Text, "--retention smooth:0.9"),
    (Shape::Text, "--retention threshold:700 --tables 40"),
    (Shape::Text, "--exact --retention half-life:5h --metric angular"),
    (Shape::Text, "--family hyperplane --hashes 6 --tables 9 --probe exact --retention bucket:8"),
    (Shape::Set, "--hashes 2 --retention window:9h --top all"),
    (Shape::Set, "--partition id --retention threshold:900"),
    (Shape::Dense, "--retention smooth:0.95 --tick 100items"),
    (Shape::Dense, "--hashes 5 --retention threshold:500"),
    (Shape::Signed, ""),
    (Shape::Set, "--depth 0.6 --top 3"),
    (Shape::Text, "--partition sketch --recall 0.8"),
];

#[test]
fn the_bytes_are_the_same_on_any_workers_processes_and_kernels() {
    for (shape, flags) in SETUPS {
        let (items, queries) = stream(shape, 5000, 200);
        let folder = Folder::with(&items, &queries);
        let one = folder.search(&format!("{flags} --workers 1"));
        assert!(one.matches().iter().filter(|ids| !ids.is_empty()).count() > 100, "{flags}");
        let others = [
            folder.search(&format!("{flags} --workers 3 --kernels portable")),
            folder.search(&format!("{flags} --workers 8")),
            folder.run_cluster(2, &format!("run --items items --queries queries {flags} --workers 2")),
        ];
        for other in others {
            assert!(one.stdout == other.stdout, "{shape:?} {flags} on {} workers", other.report["workers"]);
            for counter in ["items", "queries", "live_items", "entries"] {
                assert_eq!(one.count(counter), other.count(counter), "{counter} for {shape:?} {flags}");
            }
        }
    }
}

#[test]
fn both_partitionings_give_the_same_answers() {
    let (items, queries) = stream(Shape::Text, 3000, 200);
    let folder = Folder::with(&items, &queries);
    for index in ["--family hyperplane --hashes 6", "--family minhash --hashes 1"] {
        let flags = format!("{index} --tables 8 --probe exact --retention smooth:0.9 --workers 3");
        assert!(
            folder.search(&flags).stdout == folder.search(&format!("{flags} --partition id")).stdout,
            "{index}"
        );
    }
}

#[test]
fn bounding_scores_loses_no_candidate() {
    // With `--retention bucket`, search does not use the score bound. Buckets this large never fill, so they
    // change no answer.
    for (shape, metric) in [
        (Shape::Text, "cosine"),
        (Shape::Text, "angular"),
        (Shape::Signed, "cosine"),
        (Shape::Set, "jaccard"),
    ] {
        let (items, queries) = stream(shape, 6000, 300);
        let folder = Folder::with(&items, &queries);
        for limits in ["--top 3", "--top all --min-similarity 0.25 --tables 30"] {
            let flags = format!("--family minhash --hashes 1 --metric {metric} {limits}");
            let unbounded = folder.search(&format!("{flags} --retention bucket:1000000"));
            assert!(folder.search(&flags).stdout == unbounded.stdout, "{shape:?} {flags}");
        }
    }
}

#[test]
fn grouping_identical_items_changes_no_answer() {
    // With `--retention bucket`, identical items are not grouped, which gives the answers to compare with.
    let (mut items, mut queries) = stream(Shape::Set, 4000, 300);
    let originals = items[..5].to_vec();
    flood(&mut items, &originals);
    flood(&mut queries, &originals);
    let folder = Folder::with(&items, &queries);
    for flags in
        ["--hashes 1 --top 3", "--hashes 2 --tables 3 --top 40 --max-age 2h", "--hashes 2 --min-quality 0.7"]
    {
        let [grouped, apart] =
            ["", "--retention bucket:1000000"].map(|more| folder.search(&format!("{flags} {more}")));
        assert!(
            grouped.stdout == apart.stdout && grouped.count("entries") == apart.count("entries"),
            "{flags}"
        );
    }
}

#[test]
fn a_replaced_item_matches_on_no_shard() {
    let folder = Folder::with(
        &[[1, 0], [0, 1]].map(|vector| json!({"id": 1, "vector": vector})),
        &[[1, 0], [0, 1]].map(|vector| json!({"vector": vector})),
    );
    for flags in ["", "--exact", "--hashes 8", "--hashes 8 --partition id"] {
        let run = folder.search(&format!("--workers 4 --min-similarity 0.5 {flags}"));
        assert_eq!((run.matches(), run.count("live_items")), (vec![String::new(), "1".into()], 1), "{flags}");
    }
}

#[test]
fn an_id_inserted_again_outlives_its_first_expiry() {
    let item = |time: u32| json!({"id": 1, "time": time, "set": ["x"]});
    let delete = |id: u32| json!({"id": id, "time": 2, "delete": true});
    let folder = Folder::with(&[item(1), delete(1), delete(404), item(8)], &[3, 15, 19].map(item));
    let run = folder.search("--retention window:10s --workers 4");
    assert_eq!((run.matches(), run.count("deletes")), (["", "1", ""].map(String::from).into(), 2));
}

#[test]
fn filters_act_before_the_cut() {
    let item = |id: u32| json!({"id": id, "set": (0..10 - id).collect::<Vec<_>>(), "lang": (["en", "de", "fr"][id as usize % 3])});
    let query = |tests: Value| json!({"like": 0, "top": 2, "where": tests});
    let queries =
        [json!({}), json!({"lang": "en"}), json!({"lang": ["fr", "en"]}), json!({"lang": "es"})].map(query);
    let folder = Folder::with(&(0..9).map(item).collect::<Vec<_>>(), &queries);
    assert_eq!(folder.search("--keep lang").matches(), ["1 2", "3 6", "2 3", ""]);
}

#[test]
fn the_seed_changes_the_random_choices() {
    let (items, queries) = stream(Shape::Dense, 500, 50);
    let folder = Folder::with(&items, &queries);
    assert!(
        folder.search("--hashes 8 --tables 2").stdout
            != folder.search("--hashes 8 --tables 2 --seed 1").stdout
    );
}

#[test]
fn searching_by_code_meets_the_recall_target_and_a_lower_one_is_cheaper() {
    let (mut items, mut queries) = stream(Shape::Dense, 10_000, 300);
    queries.iter_mut().for_each(|query| query["time"] = Value::Null);
    items.iter_mut().for_each(|item| item["quality"] = 1.into());
    let folder = Folder::with(&items, &queries);
    let [loose, strict] = [0.6, 0.99].map(|target| {
        let result = folder.evaluate(&format!("--recall {target}"));
        assert!(result["recall"].as_f64().unwrap() >= target, "{result}");
        result["comparisons"].as_f64().unwrap()
    });
    assert!(loose < strict && strict < 2000.0, "{loose} {strict}");
}
