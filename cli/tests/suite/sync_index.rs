//! The library's synchronous index gives the binary's answers, and each opens what the other has saved.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use serde_json::{Value, json};
use streamlsh_pipelines::index::{
    Answer, Content, Delete, Index, IndexBuilder, Interest, Item, Query, Refusal,
};
use streamlsh_pipelines::{Error, IndexOptions, InvalidKind, Limits};

use crate::harness::{Folder, lines};
use crate::library::{assert_same, content};
use crate::synthetic::{Shape, flood, interests, stream};

fn id(record: &Value) -> String {
    record["id"].as_str().map_or_else(|| record["id"].to_string(), String::from)
}

fn time(record: &Value) -> SystemTime {
    UNIX_EPOCH + Duration::from_secs(record["time"].as_u64().unwrap())
}

fn item(record: &Value) -> Item {
    Item::new(id(record), content(record))
        .at(time(record))
        .quality(record["quality"].as_f64().unwrap() as f32)
}

fn query(record: &Value) -> Query {
    Query::new(id(record), content(record)).at(time(record))
}

fn interest(record: &Value) -> Interest {
    let interest = Interest::new(id(record)).at(time(record));
    match record["quality"].as_f64() {
        Some(quality) => interest.quality(quality as f32),
        None => interest,
    }
}

fn with_retention(retention: &str) -> IndexBuilder {
    let mut options = IndexOptions::default();
    options.retention = retention.parse().unwrap();
    Index::builder().options(options)
}

/// Gives the index one record for each call, in the order in which a run takes them. Returns the answers, and
/// the number of unknown interests.
fn play(index: &mut Index, sources: [&[Value]; 3]) -> (Vec<Result<Answer, Refusal>>, u64) {
    let by_role =
        (0..).zip(sources).flat_map(|(role, records)| records.iter().map(move |record| (role, record)));
    let mut records: Vec<_> = by_role.collect();
    records.sort_by_key(|&(role, record)| (time(record), role));
    let (mut answers, mut unknown) = (Vec::new(), 0);
    for (role, record) in records {
        match role {
            0 if record["delete"] == true => {
                _ = index.delete([Delete::new(id(record)).at(time(record))]).unwrap()
            }
            0 => _ = index.add([item(record)]).unwrap(),
            1 => unknown += index.interest([interest(record)]).unwrap().unknown_interests,
            _ => answers.extend(index.search([query(record)]).unwrap()),
        }
    }
    (answers, unknown)
}

fn match_ids(index: &mut Index, text: &str) -> Vec<String> {
    let answer = index.search([Query::new("q", Content::text(text))]).unwrap().remove(0).unwrap();
    answer.matches.into_iter().map(|found| found.id).collect()
}

#[test]
fn it_answers_as_run_does_through_deletes_and_interests() {
    for (shape, retention, probe) in [
        (Shape::Text, "smooth:0.7", "auto"),
        (Shape::Dense, "window:5h", "auto"),
        (Shape::Set, "threshold:700", "exact"),
        (Shape::Signed, "bucket:9", "near"),
    ] {
        let (mut items, queries) = stream(shape, 3000, 60);
        let interests = interests(&items);
        for number in (50..3000).step_by(9) {
            items[number] = json!({"id": number - 40, "time": items[number]["time"], "delete": true});
        }
        let folder = Folder::with(&items, &queries);
        folder.write("interests", lines(&interests));
        let expected =
            folder.search(&format!("--interests interests --retention {retention} --probe {probe}"));

        let mut options = IndexOptions::default();
        (options.retention, options.probe) = (retention.parse().unwrap(), probe.parse().unwrap());
        let sample = items.iter().filter(|record| record["delete"].is_null()).map(content);
        let mut index = Index::builder().options(options).sample(sample).track_interests().build().unwrap();
        let (answers, unknown) = play(&mut index, [&items, &interests, &queries]);
        assert_same(answers, &expected.answers(), "query");
        assert_eq!(index.len() as u64, expected.count("live_items"), "{retention}");
        assert_eq!(unknown, expected.count("unknown_interests"), "{retention}");
    }
}

#[test]
fn it_judges_as_dedup_does_and_can_be_searched_in_between() {
    for shape in [Shape::Text, Shape::Set, Shape::Dense] {
        let (mut items, _) = stream(shape, 3000, 0);
        let originals = items.clone();
        flood(&mut items, &originals);
        let command = "dedup --items items --top 10 --retention smooth:0.9 --quality-field quality";
        let expected = Folder::with(&items, &[]).run(command).succeeded().answers();

        let mut close = Limits::default();
        close.min_similarity = Some(0.8);
        let mut at_once = with_retention("smooth:0.9").limits(close).build().unwrap();
        assert_same(at_once.dedup(items.iter().map(item)).unwrap(), &expected, "id");

        // A search makes the index list all the terms of its items, which dedup alone has no need of.
        let mut in_parts =
            with_retention("smooth:0.9").limits(close).sample(items.iter().map(content)).build().unwrap();
        let mut verdicts = in_parts.dedup(items[..1500].iter().map(item)).unwrap();
        let answers =
            in_parts.search([Query::new("q", content(&items[1499])).limits(Limits::default())]).unwrap();
        assert!(answers[0].as_ref().unwrap().matches.iter().any(|found| found.score < 0.8), "{shape:?}");
        verdicts.extend(in_parts.dedup(items[1500..].iter().map(item)).unwrap());
        assert_same(verdicts, &expected, "id");
    }
}

#[test]
fn an_index_that_began_with_dedup_is_searched_as_well_as_any() {
    for shape in [Shape::Text, Shape::Set] {
        let (items, queries) = stream(shape, 3000, 60);
        let at_end = |record: &Value| Query::new(id(record), content(record));
        let [mut judged, mut added] = [(); 2].map(|()| Index::builder().build().unwrap());
        for part in items.chunks(500) {
            judged.dedup(part.iter().map(item)).unwrap();
            added.add(part.iter().map(item)).unwrap();
        }
        assert_eq!(
            judged.search(queries.iter().map(at_end)).unwrap(),
            added.search(queries.iter().map(at_end)).unwrap()
        );
    }
}

#[test]
fn a_state_without_items_keeps_its_sample_and_stays_loadable() {
    let folder = Folder::with(&[], &[json!({"id": "watch", "text": "oil", "standing": true})]);
    let sample = ["oil price", "oil spill", "oil well", "rail strike"].map(Content::text);
    let mut fitted = with_retention("threshold:9").sample(sample).build().unwrap();
    fitted.save(folder.path("fitted")).unwrap();
    let answers = [fitted, Index::load(folder.path("fitted")).unwrap()].map(|mut index| {
        index.add([Item::new("a", Content::text("oil price"))]).unwrap();
        index.search([Query::new("q", Content::text("oil"))]).unwrap().remove(0).unwrap()
    });
    // With equal weights the score would be 0.7071.
    assert!(answers[0] == answers[1] && answers[0].matches[0].score < 0.6, "{answers:?}");

    // The standing query is text, and the items turn out to be sets.
    folder.search("--state job");
    let mut index = Index::load(folder.path("job")).unwrap();
    index.add([Item::new("a", Content::set(["oil"]))]).unwrap();
    index.save(folder.path("job")).unwrap();
    assert_eq!(folder.run("run --state job").succeeded().count("live_items"), 1);
}

#[test]
fn the_index_and_the_binary_each_go_on_from_what_the_other_saved() {
    for (shape, retention) in [(Shape::Text, "smooth:0.8"), (Shape::Dense, "threshold:900")] {
        let (items, queries) = stream(shape, 3000, 60);
        let (early, late, queries) = (&items[..2200], &items[2200..], &queries[45..]);
        let folder = Folder::with(late, queries);
        folder.write("early", lines(early));
        folder.write("interests", lines(&interests(&items)[2200..]));
        let rest = format!("--interests interests --retention {retention} --workers 3");
        folder.run(&format!("run --items early --retention {retention} --state of-binary")).succeeded();

        let mut loaded = Index::load(folder.path("of-binary")).unwrap();
        let (answers, _) = play(&mut loaded, [late, &interests(&items)[2200..], queries]);
        let expected = folder.search(&format!("{rest} --state of-binary"));
        assert_same(answers, &expected.answers(), "query");

        let mut index = with_retention(retention).build().unwrap();
        index.add(early.iter().map(item)).unwrap();
        index.save(folder.path("of-index")).unwrap();
        let resumed = folder.search(&format!("{rest} --state of-index"));
        assert_eq!(resumed.stdout, expected.stdout);
        assert_eq!(resumed.count("resumed_items"), 2200);
    }
}

#[test]
fn a_state_keeps_its_offsets_and_standing_queries_through_an_index() {
    let folder = Folder::with(
        &[
            json!({"id": "a", "time": 1, "text": "oil price rises"}),
            json!({"id": "b", "time": 2, "text": "rail strike"}),
        ],
        &[json!({"id": "watch", "time": 3, "text": "harbour", "standing": true})],
    );
    folder.search("--state state");
    let mut index = Index::load(folder.path("state")).unwrap();
    index.add([Item::new("c", Content::text("oil spill")).meta("{\n  \"lang\": \"en\"\n}")]).unwrap();
    index.delete([Delete::new("a")]).unwrap();
    for copy in ["backup", "state", "backup"] {
        index.save(folder.path(copy)).unwrap();
    }

    folder.write("more", lines(&[json!({"id": "d", "time": 4, "text": "harbour opens"})]));
    folder.write("asked", lines(&[json!({"id": "q", "text": "oil"})]));
    let resumed = folder.search("--items more --queries asked --state state");
    assert_eq!(resumed.matches(), ["d", "c"]);
    assert_eq!(resumed.answers()[1]["matches"][0]["meta"], json!({"lang": "en"}));
    assert_eq!(resumed.count("items"), 1);

    // The job has gone on since, and saving the index again would roll it back.
    let checkpoints = folder.checkpoints("state");
    assert!(matches!(index.save(folder.path("state")), Err(Error::Usage(_))));
    assert_eq!(folder.checkpoints("state"), checkpoints);
}

#[test]
fn it_loads_the_checkpoints_of_the_first_release() {
    for name in ["text", "dense"] {
        let folder = Folder::of_fixtures(&format!("state-v1/{name}"));
        let index = Index::load(folder.path(".")).unwrap();
        assert!(!folder.path("lock").exists(), "a load writes nothing");
        let resumed = folder.run("run --config job.toml --state .").succeeded();
        assert!(!index.is_empty());
        assert_eq!(index.len() as u64, resumed.count("live_items"), "{name}");
    }
}

#[test]
fn a_call_that_fails_leaves_the_index_as_it_was() {
    let text = |id: &str| Item::new(id, Content::text("oil price"));
    let mut index = Index::builder().build().unwrap();
    let Err(Error::Refused { position: 1, refusal, .. }) =
        index.add([Item::new("v", Content::vector([1.0])), text("a")])
    else {
        panic!("two kinds of content were taken");
    };
    assert_eq!((refusal.id.as_str(), refusal.kind), ("a", InvalidKind::ContentKind));
    assert_eq!((index.len(), index.interest([Interest::new("a")]).unwrap().unknown_interests), (0, 1));

    // The refused call has not fixed the kind of content.
    index.add([text("a")]).unwrap();
    let far_future = UNIX_EPOCH + Duration::from_secs(1 << 33);
    assert!(index.add([text("b"), text("c").quality(2.0)]).is_err());
    assert!(index.delete([Delete::new("a"), Delete::new("b").at(far_future)]).is_err());
    assert_eq!(match_ids(&mut index, "oil"), ["a"]);

    let verdicts = index.dedup([Item::new("empty", Content::text("?")), text("d")]).unwrap();
    assert_eq!(verdicts[0].as_ref().unwrap_err().kind, InvalidKind::Content);
    assert_eq!(verdicts[1].as_ref().unwrap().matches[0].id, "a");
    let mut limits = Limits::default();
    limits.deadline = Some(Duration::from_secs(1).into());
    assert!(index.search([Query::new("q", Content::text("oil")).limits(limits)]).unwrap()[0].is_err());

    let mut options = IndexOptions::default();
    options.metric = Some("jaccard".parse().unwrap());
    let mut of_terms = Index::builder().options(options).build().unwrap();
    assert!(matches!(of_terms.add([Item::new("v", Content::vector([1.0]))]), Err(Error::Usage(_))));
    of_terms.add([text("a")]).unwrap();
}

#[test]
fn a_wrong_folder_is_refused_and_left_alone() {
    let folder = Folder::with(&[json!({"id": "a", "text": "oil"})], &[]);
    assert!(
        matches!(Index::load(folder.path("missing")), Err(Error::NoState(_)))
            && !folder.path("missing").exists()
    );
    let of_follow = Folder::of_fixtures("state-v1/follow");
    assert!(Index::load(of_follow.path(".")).unwrap_err().to_string().contains("has follow"));

    folder.run("run --items items --retention window:1d --state job").succeeded();
    let error = with_retention("window:2d").load(folder.path("job")).unwrap_err();
    assert!(error.to_string().starts_with("--retention differs"), "{error}");
    assert_eq!(with_retention("window:1d").load(folder.path("job")).unwrap().len(), 1);

    let mut index = Index::builder().build().unwrap();
    assert!(matches!(index.save(folder.path("job")), Err(Error::Usage(_))));
    assert_eq!(Index::load(folder.path("job")).unwrap().len(), 1);

    // An index may replace what an index has saved, and a damaged save does not bring back the one before it.
    Index::builder().build().unwrap().save(folder.path("own")).unwrap();
    index.add([Item::new("b", Content::text("rail"))]).unwrap();
    index.save(folder.path("own")).unwrap();
    assert_eq!(match_ids(&mut Index::load(folder.path("own")).unwrap(), "rail"), ["b"]);
    folder.write("own/checkpoint-2", "damaged");
    assert!(Index::load(folder.path("own")).unwrap_err().to_string().contains("damaged"));
}

#[test]
fn it_forgets_old_items_to_keep_within_its_memory() {
    let mut index = Index::builder().memory(2 << 20).build().unwrap();
    let item = |number: u32| {
        Item::new(number.to_string(), Content::set((0..20).map(|term| format!("{number}-{term}"))))
    };
    // The index can move to another thread, as a binding that releases its interpreter's lock needs.
    let index =
        std::thread::spawn(move || index.add((0..20_000).map(item)).map(|_| index)).join().unwrap().unwrap();
    // Each item has 160 bytes of terms, and as many of postings.
    assert!((500..(2 << 20) / 320).contains(&index.len()), "{index:?}");
    assert_eq!(index.len() as u64 + index.evicted(), 20_000);
    assert!(Index::builder().memory(1000).build().is_err());
}
