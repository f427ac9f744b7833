//! The order in which records take effect.

use serde_json::{Value, json};

use crate::harness::{Folder, lines, parse};

/// An item or query that is named after its time, and matches every other.
fn at(time: impl Into<Value>) -> Value {
    let time = time.into();
    json!({"id": time, "time": time, "set": ["x"]})
}

fn untimed(id: &str) -> Value {
    json!({"id": id, "set": ["x"]})
}

#[test]
fn a_query_sees_the_items_up_to_its_time() {
    assert_eq!(
        Folder::with(&[10, 20, 30].map(at), &[9, 20, 29, 31].map(at)).search("").matches(),
        ["", "20 10", "20 10", "30 20 10"]
    );
}

#[test]
fn without_times_items_come_first_and_answers_have_none() {
    let run =
        Folder::with(&["b", "a"].map(untimed), &[untimed("q")]).search("--retention window:1s --max-age 0s");
    assert_eq!(
        run.answers(),
        [json!({"query": "q", "matches": [{"id": "a", "score": 1.0}, {"id": "b", "score": 1.0}]})]
    );
}

#[test]
fn untimed_items_age_from_the_first_time_seen() {
    let folder = Folder::with(&[untimed("a")], &[1000, 1010, 1011].map(at));
    for flags in ["--retention window:10s", "--max-age 10s"] {
        assert_eq!(folder.search(flags).matches(), ["a", "a", ""]);
    }
}

#[test]
fn untimed_queries_come_last_at_the_final_clock() {
    let run =
        Folder::with(&[10, 20, 30].map(at), &[untimed("last"), at(15)]).search("--retention window:10s");
    assert_eq!(run.matches(), ["10", "30 20"]);
    assert_eq!(run.answers()[1]["time"], "1970-01-01T00:00:30Z");
}

#[test]
fn the_clock_runs_until_the_last_source_ends() {
    let live_items = |last_query: u32| {
        Folder::with(&[10, 20].map(at), &[at(last_query)])
            .search("--retention window:15s")
            .count("live_items")
    };
    assert_eq!([15, 30, 40].map(live_items), [2, 1, 0]);
}

#[test]
fn lateness_restores_order_and_later_records_are_counted() {
    let folder = Folder::with(&[100, 97, 80].map(at), &[90, 98, 100].map(at));
    let run = folder.search("--lateness 5s");
    assert_eq!((run.matches(), run.count("late")), (["", "97 80", "100 97 80"].map(String::from).into(), 1));
    assert!(run.log.contains("items, line 3 is late") && run.log.contains("--lateness"), "{}", run.log);
    assert_eq!(folder.search("").count("late"), 2);
    assert_eq!(folder.search("--retention window:10s").matches()[2], "100 97");

    let sorted = folder.search("--sort");
    assert_eq!((sorted.matches()[0].as_str(), sorted.count("late")), ("80", 0));
}

#[test]
fn a_late_query_is_answered_without_later_items() {
    let run = Folder::with(&[10, 20].map(at), &[25, 15].map(at)).search("");
    assert_eq!((run.matches(), run.count("late")), (vec!["20 10".into(), "10".into()], 1));
}

#[test]
fn a_wild_date_is_refused_and_ages_nothing() {
    let folder = Folder::with(
        &["2008-01-01", "2200-01-01", "2008-01-02", "2019-01-01", "2008-01-03"].map(at),
        &[untimed("q")],
    );
    assert_eq!(
        folder.search("--retention window:5d --rejects rejects").matches(),
        ["2008-01-03 2008-01-02 2008-01-01"]
    );
    let reasons: Vec<_> =
        parse(&folder.read("rejects")).iter().map(|refusal| refusal["reason"].to_string()).collect();
    assert!(
        reasons.len() == 2 && reasons[0].contains("in the future") && reasons[1].contains("a year ahead"),
        "{reasons:?}"
    );
}

#[test]
fn a_real_gap_of_any_number_of_ticks_is_crossed() {
    let folder = Folder::with(&["1990-01-01", "2019-01-01", "2019-01-01 00:00"].map(at), &[untimed("q")]);
    let run = folder.search("--retention smooth:0.999 --tick 1ms");
    assert_eq!((run.matches(), run.count("rejected")), (vec!["2019-01-01 2019-01-01 00:00".into()], 0));
}

#[test]
fn several_files_merge_by_time_and_keep_their_ids_apart() {
    let nameless = |time: u32| json!({"time": time, "set": ["x"]});
    let folder = Folder::with(&[10, 30].map(nameless), &[at(25)]);
    folder.write("more", lines(&[nameless(20)]));
    assert_eq!(folder.search("--items more").matches(), ["more:1 1"]);
}

#[test]
fn a_bad_line_does_not_vouch_for_a_wild_date() {
    let folder =
        Folder::with(&[at("2008-01-01"), at("2019-01-01"), json!("junk"), at("2008-01-02")], &[untimed("q")]);
    assert_eq!(folder.search("--retention window:5d").matches(), ["2008-01-02 2008-01-01"]);
}

#[test]
fn an_untimed_delete_keeps_its_place_in_a_replay() {
    let items = [at("2008-01-01"), json!({"id": "2008-01-01", "delete": true}), at("2008-01-02")];
    let folder = Folder::with(&items, &[at("2008-01-03")]);
    let mut piped = folder.spawn("run --items - --queries queries --idle 1h");
    items.iter().for_each(|item| piped.send(item));
    for run in [folder.search(""), folder.search("--sort"), piped.finish().succeeded()] {
        assert_eq!(run.matches(), ["2008-01-02"]);
    }
}
