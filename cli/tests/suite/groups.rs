//! `group` and `dedup --clusters`.

use std::collections::{BTreeMap, HashMap};

use rand::Rng;
use serde_json::{Value, json};

use crate::client::Client;
use crate::crashes::unruly;
use crate::harness::{Folder, lines, parse, until};
use crate::synthetic::{START, Shape, dot, normal, rng, stream};

fn texts(texts: &[(u64, &str)]) -> Folder {
    let record = |(id, &(minute, text)): (usize, &(u64, &str))| json!({"id": id, "time": START + 60 * minute, "text": text});
    Folder::with(&texts.iter().enumerate().map(record).collect::<Vec<_>>(), &[])
}

fn column(records: &[Value], key: &str) -> String {
    records.iter().map(|record| record[key].to_string().replace('"', "")).collect::<Vec<_>>().join(" ")
}

#[test]
fn a_cluster_is_that_of_the_best_match_whatever_has_been_forgotten() {
    let folder = Folder::with(&unruly(Shape::Set).0, &[]);
    for flags in [
        "--retention window:3h",
        "--retention threshold:300 --refresh",
        "--retention half-life:1h --quality-field quality --refresh",
        "--retention bucket:3 --hashes 2 --tables 4",
    ] {
        let job = format!("dedup --items items --min-similarity 0.4 --workers 3 {flags}");
        let (plain, clustered) =
            (folder.run(&job).succeeded(), folder.run(&format!("{job} --clusters")).succeeded());
        let mut clusters = HashMap::new();
        for (mut expected, verdict) in plain.answers().into_iter().zip(clustered.answers()) {
            let best = expected["matches"][0]["id"].as_str();
            expected["cluster"] = best.map_or(&expected["id"], |best| &clusters[best]).clone();
            assert_eq!(verdict, expected, "{flags}");
            clusters.insert(verdict["id"].as_str().unwrap().to_owned(), verdict["cluster"].clone());
        }
        assert_eq!(clustered.count("groups"), plain.count("items") - plain.count("duplicates"));
        assert!((1..=plain.count("live_items")).contains(&clustered.count("live_groups")), "{flags}");
    }
}

#[test]
fn a_score_is_the_cosine_with_the_mean_of_the_members_so_far() {
    let mut rng = rng(4);
    let centres: Vec<Vec<_>> = (0..12).map(|_| (0..64).map(|_| normal(&mut rng)).collect()).collect();
    let near =
        |number: usize| centres[number % 12].iter().map(|value| value + 0.5 * normal(&mut rng)).collect();
    let vectors: Vec<Vec<_>> = (0..600).map(near).collect();
    let folder =
        Folder::with(&vectors.iter().map(|vector| json!({"vector": vector})).collect::<Vec<_>>(), &[]);
    let mut sums = vec![vec![0.0; 64]; 12];
    for (number, (vector, answer)) in
        vectors.iter().zip(folder.run("group --items items").succeeded().answers()).enumerate()
    {
        let (sum, length) = (&mut sums[number % 12], dot(vector, vector).sqrt());
        assert_eq!(
            (&answer["group"], &answer["size"]),
            (&json!((number % 12 + 1).to_string()), &json!(number / 12 + 1))
        );
        match answer["score"].as_f64() {
            Some(score) => {
                assert!((score - dot(sum, vector) / length / dot(sum, sum).sqrt()).abs() < 2e-4, "{answer}")
            }
            None => assert!(number < 12),
        }
        sum.iter_mut().zip(vector).for_each(|(sum, value)| *sum += value / length);
    }
}

#[test]
fn a_set_is_scored_by_its_weighted_jaccard_with_the_mean() {
    let sets = [json!(["a", "b", "c"]), json!(["a", "b", "d"]), json!(["a", "c"]), json!(["x"])];
    let folder = Folder::with(&sets.map(|set| json!({"set": set})), &[]);
    let run = folder.run("group --items items --keep set --groups groups").succeeded();
    // The mean has a and b, and half of c and d. The third set shares 1.5 of the 3.5 that the two have.
    assert_eq!(column(&run.answers(), "score"), "null 0.5 0.4286 null");
    let groups = parse(&folder.read("groups"));
    assert_eq!(groups[1], json!({"group": "4", "size": 1, "terms": ["x"], "meta": {"set": ["x"]}}));
}

#[test]
fn groups_do_not_depend_on_the_workers() {
    for (shape, flags) in [
        (Shape::Text, "--retention window:6h"),
        (
            Shape::Text,
            "--retention smooth:0.7 --mask-pattern ^x --min-similarity 0.4 --emit first --repeat-after 1h",
        ),
        (Shape::Set, "--retention threshold:500 --min-similarity 0.6"),
        (Shape::Dense, "--retention half-life:3h --min-similarity 0.6"),
        (Shape::Signed, "--retention window:6h --min-similarity 0.5"),
    ] {
        let (folder, job) =
            (Folder::with(&unruly(shape).0, &[]), format!("group --items items --groups groups {flags}"));
        let (alone, groups) = (folder.run(&format!("{job} --workers 1")).succeeded(), folder.read("groups"));
        let sizes = parse(&groups).into_iter().map(|group| group["size"].as_u64().unwrap());
        assert_eq!(
            (sizes.len() as u64, sizes.sum()),
            (alone.count("groups"), alone.count("items")),
            "{flags}"
        );
        assert!(alone.count("live_groups") * 2 < alone.count("groups"), "{flags}");
        for (processes, workers) in [(1, 4), (3, 1)] {
            let run = folder.run_cluster(processes, &format!("{job} --workers {workers}"));
            assert!(run.stdout == alone.stdout && folder.read("groups") == groups, "{flags} on {processes}");
        }
    }
}

#[test]
fn a_group_ends_with_its_last_member() {
    let folder = texts(&[
        (0, "Disks are full"),
        (1, "Link is down"),
        (50, "Disk full"),
        (100, "Disk full"),
        (200, "Disk full"),
    ]);
    let run = folder.run("group --items items --retention window:1h --keep text --groups groups").succeeded();
    assert_eq!([column(&run.answers(), "group"), column(&run.answers(), "size")], ["0 1 0 0 4", "1 1 2 3 1"]);
    let groups = parse(&folder.read("groups"));
    assert_eq!([column(&groups, "group"), column(&groups, "size")], ["1 0 4", "1 3 1"]);
    let (first, last) = ("2020-01-01T00:00:00Z", "2020-01-01T01:40:00Z");
    assert_eq!((&groups[1]["first"], &groups[1]["last"]), (&json!(first), &json!(last)));
    assert_eq!(groups[1]["meta"], json!({"text": "Disks are full"}));
    assert!(
        column(&groups[1..2], "terms").contains("disk") && groups[1]["terms"].as_array().unwrap().len() == 2
    );
    let table = folder.run("group --items items --output-format csv --groups groups.csv").succeeded().stdout;
    assert!(table.starts_with(&format!("id,time,group,size,score\n0,{first},0,1,\n")), "{table}");
    assert!(folder.read("groups.csv").starts_with("group,size,first,last,terms,meta\n0,4,"));
    assert_eq!(folder.run("group --items items --groups -").succeeded().answers().len(), 2);
    folder.run("group --items items --groups items").failed(2, "both read and written");
    folder.run("group --items items --groups out --output out").failed(2, "a sink of its own");
}

#[test]
fn a_log_is_quietened_to_a_line_for_each_template_and_period() {
    let forms = ["Job # failed on 10.0.0.#", "Job # finished in # ms", "Disk /dev/sd# is # % full"];
    let line = |number: u64| forms[number as usize % 3].replace('#', &(number * 7919).to_string());
    let lines: Vec<_> = (0..150).map(|number| (number, line(number))).collect();
    let folder = texts(&lines.iter().map(|(minute, line)| (*minute, line.as_str())).collect::<Vec<_>>());
    let run = |flags: &str| {
        folder.run(&format!("group --items items --mask numbers {flags}")).succeeded().answers()
    };
    assert_eq!(column(&run("--emit first"), "id"), "0 1 2");
    assert_eq!(column(&run("--emit first --repeat-after 1h"), "id"), "0 1 2 60 61 62 120 121 122");
    assert_eq!(run("--emit duplicates").len(), 147);
    assert_eq!(run("--groups -")[1]["terms"], json!(["job", "finished", "in", "ms"]));
}

/// Notices share a form and each name their own firm, whereas the titles of a story share its name.
#[test]
fn notices_of_unrelated_firms_are_no_story() {
    let mut rng = rng(6);
    let name = |number: usize| {
        format!("{number:05}")
            .bytes()
            .map(|digit| char::from(b"bcdfghklmp"[usize::from(digit - b'0')]))
            .collect::<String>()
    };
    let mut title = |number: usize| {
        let [a, b, c] = [(); 3].map(|()| rng.random_range(0..300));
        match number % 20 {
            0 => format!("{} reports third quarter results", name(number)),
            1 => format!("Volcano erupts w{a} w{b}"),
            _ => format!("w{a} w{b} w{c}"),
        }
    };
    let folder = Folder::new();
    folder.write("items.txt", (0..12_000).map(|number| title(number) + "\n").collect::<String>());
    let answers = folder.run("group --items items.txt").succeeded().answers();
    let largest = |offset: usize| {
        let mut counts = BTreeMap::<_, usize>::new();
        answers
            .iter()
            .skip(offset)
            .step_by(20)
            .for_each(|answer| *counts.entry(answer["group"].as_str()).or_default() += 1);
        counts.into_values().max().unwrap()
    };
    assert!(largest(0) <= 10 && largest(1) >= 300, "{} notices, and {} of the story", largest(0), largest(1));
}

#[test]
fn groups_keep_to_the_budget() {
    let folder = Folder::with(&stream(Shape::Text, 250_000, 0).0, &[]);
    let run = folder.run("group --items items --min-similarity 0.7 --memory 64MiB --workers 1 --groups groups --output out").succeeded();
    assert!(run.count("evicted") > 100_000 && run.count("live_items") > 10_000, "{}", run.report);
    assert!(run.count("live_groups") <= run.count("live_items"), "{}", run.report);
    assert_eq!(folder.read("groups").lines().count() as u64, run.count("groups"));
}

#[test]
fn a_state_with_groups_is_for_group_and_can_be_searched() {
    let folder = Folder::of_fixtures("groups-v2");
    folder.write("state/checkpoint-1", std::fs::read(folder.path("checkpoint-1")).unwrap());
    let job = "group --items items --retention window:2h --scope tenant";
    let (whole, groups) = (
        folder.run(&format!("{job} --idf idf --groups groups")).succeeded().answers(),
        folder.read("groups"),
    );
    let resumed = folder.run(&format!("{job} --idf idf --state state --groups groups")).succeeded();
    assert!(resumed.count("resumed_items") == 20 && resumed.answers() == whole[20..]);
    assert!(groups.ends_with(&folder.read("groups")));
    folder
        .run("dedup --items items --retention window:2h --scope tenant --state state")
        .failed(2, "has group");
    folder.write("queries", lines(&[json!({"tenant": "a", "text": "w1"})]));
    let found = folder.run("run --state state --read-only --scope tenant --queries queries").succeeded();
    assert!(!found.matches()[0].is_empty());
}

#[test]
fn live_groups_are_listed_by_size_and_by_growth() {
    let folder = Folder::new();
    let mut process = folder.spawn("group --items - --listen 127.0.0.1:0 --output out");
    let client = Client::of(&process);
    assert_eq!(client.send("GET /groups", "").json(200), json!({"groups": []}));
    for (text, count) in [("old story", 40), ("quiet", 1), ("new flood", 25)] {
        (0..count).for_each(|_| process.send(&json!({"text": text})));
    }
    let listed = |query: &str| {
        client.send(&format!("GET /groups?{query}"), "").json(200)["groups"].as_array().unwrap().clone()
    };
    until(|| column(&listed(""), "size") == "40 25 1", || "all groups".into());
    assert_eq!(column(&listed("by=growth&top=2"), "example"), "new flood old story");
    for query in ["by=age", "top=0", "limit=3"] {
        client.send(&format!("GET /groups?{query}"), "").fails(400, "size or growth");
    }
    let other = folder.spawn("dedup --items - --listen 127.0.0.1:0");
    let client = Client::of(&other);
    until(|| client.send("GET /groups", "").status == 404, || "the start of dedup".into());
}
