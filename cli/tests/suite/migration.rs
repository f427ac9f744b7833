//! `--migrate`: a state's live items, indexed anew under other flags.

use serde_json::{Value, json};

use crate::client::item;
use crate::harness::{Folder, ids, lines};
use crate::state_commands::exported_ids;
use crate::synthetic::{Shape, stream};

/// A state that has forgotten nothing holds all that a fresh run would have been given.
#[test]
fn a_migrated_state_goes_on_as_if_it_had_always_had_the_new_flags() {
    for (shape, flags) in [
        (Shape::Text, "--retention window:6h"),
        (Shape::Text, "--retention smooth:0.8 --hashes 1 --tables 6 --seed 4"),
        (Shape::Text, "--retention half-life:3h --tick 10m --metric angular"),
        (Shape::Set, "--retention threshold:400 --hashes 1 --tables 5"),
        (Shape::Set, "--retention smooth:0.8 --tick 100items --exact"),
        (Shape::Dense, "--retention bucket:9 --hashes 5 --tables 3"),
        (Shape::Dense, "--retention window:9h --hashes 4 --tables 4 --probe near"),
    ] {
        let (mut items, queries) = stream(shape, 3000, 150);
        // An item that was replaced has left no trace, but would have had a place in a table or a bucket.
        items.iter_mut().zip(0..).for_each(|(item, id)| item["id"] = id.into());
        let folder = Folder::with(&items, &queries[101..]);
        let mut common = String::from("--ignore-quality");
        if let Shape::Text = shape {
            folder.run("idf --items items --output idf").succeeded();
            common += " --idf idf";
        }
        let expected = folder.search(&format!("{flags} {common}"));

        folder.write("items", lines(&items[..2000]));
        folder.run(&format!("run --items items --retention none --state state {common}")).succeeded();
        let resume = format!("run --state state --workers 2 {common} {flags}");
        folder.run(&resume).failed(2, "--migrate would index");
        folder.run_cluster(2, &format!("{resume} --migrate"));
        folder.write("items", lines(&items));
        let found = folder.run(&format!("{resume} --items items --queries queries")).succeeded();
        assert!(expected.matches().iter().filter(|ids| !ids.is_empty()).count() > 20, "{flags}");
        assert_eq!(found.stdout, expected.stdout, "{flags}");
        assert_eq!(found.count("entries"), expected.count("entries"), "{flags}");
    }
}

#[test]
fn dense_vectors_get_a_codebook_that_meets_the_recall() {
    let (mut items, mut queries) = stream(Shape::Dense, 6000, 100);
    for record in items.iter_mut().chain(&mut queries) {
        // Codes find such vectors only once they are centred.
        let shifted = record["vector"].as_array().unwrap().iter().map(|value| value.as_f64().unwrap() + 5.0);
        *record = json!({"vector": shifted.collect::<Vec<_>>()});
    }
    let folder = Folder::with(&items, &queries);
    let ideal = folder.search("--exact --state state").answers();
    folder.run("run --state state --migrate").succeeded();
    let found = folder.run("run --state state --queries queries --read-only").succeeded();
    let hits =
        |(found, ideal): (&Value, &Value)| ids(ideal).iter().filter(|id| ids(found).contains(id)).count();
    assert!(found.answers().iter().zip(&ideal).map(hits).sum::<usize>() >= 950);
    assert!(!found.report["index"].as_str().unwrap().contains("--exact "));
}

#[test]
fn interests_and_standing_queries_outlast_it() {
    let dated = |id: &str, day: u32| json!({"id": id, "text": format!("oil {id}"), "time": format!("2020-01-{day:02}")});
    let standing = json!({"id": "q", "text": "oil", "standing": true, "time": "2020-01-10"});
    let folder =
        Folder::with(&[dated("old", 1), dated("liked", 2), dated("mid", 9), dated("new", 10)], &[standing]);
    folder.write("interests", lines(&[json!({"id": "liked", "time": "2020-01-09"})]));
    let first = folder.search("--interests interests --retention window:30d --tick 1d --state state");
    assert_eq!(ids(&first.answers()[0]).len(), 4);

    let flags = "run --state state --retention window:3d --tick 2h";
    let migrated = folder.run(&format!("{flags} --migrate")).succeeded();
    assert_eq!(migrated.matches(), ["new mid liked"]);
    assert_eq!(exported_ids(&folder, "state"), ["mid", "liked", "new"]);
    // An interest a day ago has left 0.05 times 0.95.
    let popular = |least| json!({"text": "oil", "min_popularity": least, "time": "2020-01-10"});
    folder.write("popular", lines(&[popular(0.047), popular(0.048)]));
    assert_eq!(
        folder.run(&format!("{flags} --queries popular --migrate")).succeeded().matches(),
        ["liked", ""]
    );
    folder.write(
        "later",
        lines(&[json!({"id": "mid", "time": "2020-01-11"}), json!({"id": "x", "time": "2020-01-14"})]),
    );
    folder.run(&format!("{flags} --interests later")).succeeded();
    assert_eq!(exported_ids(&folder, "state"), ["mid"]);
}

#[test]
fn an_item_that_only_interests_keep_alive_outlasts_it() {
    for retention in ["window:7d", "half-life:1d"] {
        let folder = Folder::with(&[json!({"id": "a", "text": "oil", "time": "2020-01-01"})], &[]);
        let daily: Vec<_> =
            (2..30).map(|day| json!({"id": "a", "time": format!("2020-01-{day:02}")})).collect();
        folder.write("interests", lines(&daily));
        let flags = format!("--state state --retention {retention} --insertion-factor 1");
        folder.search(&format!("--interests interests {flags}"));
        folder.run(&format!("run {flags} --migrate --recall 0.9")).succeeded();
        assert_eq!(exported_ids(&folder, "state"), ["a"], "{retention}");
    }
}

#[test]
fn new_draws_leave_as_many_items_and_copies_as_a_fresh_run_has() {
    let (mut items, _) = stream(Shape::Set, 20_000, 0);
    items.iter_mut().zip(0..).for_each(|(item, id)| item["id"] = id.into());
    let folder = Folder::with(&items, &[]);
    let run = |flags: &str| {
        folder.run(&format!("run --items items --hashes 1 --tick 100items {flags}")).succeeded()
    };
    for (number, (old, new)) in [
        ("--retention smooth:0.97 --tables 1", "--retention smooth:0.97 --tables 1"),
        ("--retention smooth:0.95 --tables 8", "--retention smooth:0.95 --tables 8"),
        ("--retention smooth:0.97 --tables 8", "--retention smooth:0.94 --tables 4"),
    ]
    .into_iter()
    .enumerate()
    {
        run(&format!("{old} --state state-{number}"));
        let migrated = run(&format!("{new} --seed 5 --state state-{number} --migrate"));
        let fresh = run(&format!("{new} --seed 5"));
        for counter in ["live_items", "entries"] {
            let ratio = migrated.count(counter) as f64 / fresh.count(counter) as f64;
            assert!((0.93..1.07).contains(&ratio), "{new}: {counter} {ratio}");
        }
    }
}

#[test]
fn what_the_stored_vectors_depend_on_cannot_change() {
    let folder = Folder::with(&[item("oil"), item("gas")], &[]);
    folder.run("run --items items --state state --migrate").succeeded();
    let before = folder.files("state");
    for (flags, cause) in
        [("--metric jaccard", "--metric cannot change"), ("--shingles 2", "--shingles differs")]
    {
        folder.run(&format!("run --state state --migrate {flags}")).failed(2, cause);
        assert!(folder.files("state") == before);
    }
}

#[test]
fn a_state_of_the_first_release_can_be_migrated() {
    let folder = Folder::of_fixtures("state-v1/dense");
    let before = exported_ids(&folder, ".");
    folder.run("run --state . --migrate --exact --retention none --ignore-quality").succeeded();
    assert_eq!(exported_ids(&folder, "."), before);
}
