//! How workers divide an index: shared lists, cells, and the report of their CPU time.

use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use serde_json::{Value, json};

use crate::harness::{Folder, ids};
use crate::synthetic::{Shape, flood, stream};

/// Synthetic vectors of 16 components around 500 topics, as the bytes of an fvecs file.
fn vectors(count: usize, seed: u64) -> Vec<u8> {
    let mut rng = ChaCha8Rng::seed_from_u64(0);
    let topics: Vec<[f32; 16]> = (0..500).map(|_| rng.random()).collect();
    let (mut rng, mut bytes) = (ChaCha8Rng::seed_from_u64(seed), Vec::new());
    for _ in 0..count {
        bytes.extend(16_u32.to_le_bytes());
        for value in topics.choose(&mut rng).unwrap() {
            bytes.extend((value + 0.3 * rng.random::<f32>()).to_le_bytes());
        }
    }
    bytes
}

#[test]
fn cells_give_the_same_bytes_on_any_workers_and_through_a_restart() {
    let folder = Folder::new();
    folder.write("queries.fvecs", vectors(200, 2));
    let job = "run --items items.fvecs --queries queries.fvecs --recall 0.9";
    // The first run stops while its first cells are being trained or filled.
    folder.write("items.fvecs", vectors(125_000, 1));
    folder.run_cluster(2, "run --items items.fvecs --recall 0.9 --workers 1 --state state").succeeded();
    folder.write("items.fvecs", vectors(160_000, 1));
    let resumed = folder.run(&format!("{job} --workers 3 --state state")).succeeded();
    assert_eq!(resumed.count("resumed_items"), 125_000);

    let one = folder.run(&format!("{job} --workers 1")).succeeded();
    assert_eq!(resumed.stdout, one.stdout);
    assert_eq!(folder.run_cluster(3, &format!("{job} --workers 2")).succeeded().stdout, one.stdout);

    let (found, ideal) = (one.answers(), folder.run(&format!("{job} --exact")).succeeded().answers());
    let hits = found
        .iter()
        .zip(&ideal)
        .flat_map(|(found, ideal)| ids(ideal).into_iter().filter(|id| ids(found).contains(id)));
    assert!(hits.count() >= 200 * 9);
}

/// The checkpoint of `cells-v2` has centroids, from the stream that its `write.py` makes.
#[test]
fn a_saved_codebook_keeps_its_meaning() {
    let folder = Folder::of_fixtures("cells-v2");
    let answered = folder
        .run("run --queries queries --retention window:1d --recall 0.8 --state . --workers 2")
        .succeeded();
    assert_eq!(answered.stdout, folder.read("answers"));
}

#[test]
fn a_query_goes_to_one_worker_of_a_process_unless_the_index_is_partitioned_by_id() {
    let items: Vec<_> =
        (0..300).map(|number| json!({"set": [number % 7, 10 + number % 11, 100 + number]})).collect();
    let folder = Folder::with(&items, &items[..50]);
    let [shared, by_id] = ["", "--partition id"].map(|flags| folder.search(&format!("--workers 4 {flags}")));
    assert_eq!(shared.stdout, by_id.stdout);
    assert_eq!((shared.count("messages"), by_id.count("messages")), (50, 4 * 50));
}

#[test]
fn the_report_names_the_cpu_time_of_each_thread() {
    let folder = Folder::with(&[json!({"text": "oil"})], &[json!({"text": "oil"})]);
    let report = folder.search("--workers 2").report;
    let mut threads: Vec<_> = report["cpu_seconds"].as_object().unwrap().keys().collect();
    threads.sort();
    assert_eq!(
        threads,
        ["dispatcher", "other", "reader 0", "reader 1", "trainer", "worker 0", "worker 1", "writer"]
    );
}

/// The names of the threads in a `report` that begin with `role`.
fn threads(report: &Value, role: &str) -> usize {
    report["cpu_seconds"].as_object().unwrap().keys().filter(|name| name.starts_with(role)).count()
}

/// Each file makes its decoder learn something late, and has records that only the reader can decode.
#[test]
fn parsers_change_no_answer_refusal_or_warning() {
    let text = |number: usize| format!("w{} w{} w{}", number % 97, number % 89, number % 5);
    let json_line = |number| match number {
        9_000 => json!({"title": text(number), "time": "13/01/2020"}).to_string(),
        9_500 => json!({"id": "long", "text": "w1 ".repeat(100_000)}).to_string(),
        _ if number % 3_001 == 7 => "{\"text\": ".into(),
        0..6_000 => json!({"id": format!("a{number}"), "text": text(number)}).to_string(),
        6_000..9_000 => json!({"text": text(number), "time": "02/01/2020"}).to_string(),
        12_000 => json!({"text": text(number), "time": "01/14/2020"}).to_string(),
        _ => json!({"text": text(number), "time": "01/02/2020"}).to_string(),
    };
    let csv_row = |number| match number {
        0 => "id,text,date".into(),
        15_000 => "15000.0,\"w1\nw2\",25/01/2020".into(),
        _ if number % 3_001 == 7 => "1,2,3,4".into(),
        _ => format!("{number},{},02/01/2020", text(number)),
    };
    let files: [(&str, Vec<String>); 2] =
        [("a.jsonl", (0..20_000).map(json_line).collect()), ("a.csv", (0..20_000).map(csv_row).collect())];
    for (name, lines) in files {
        let folder = Folder::new();
        folder.write(name, lines.join("\n"));
        let [alone, helped] = [1, 9].map(|workers| {
            let run = folder.run(&format!("dedup --items {name} --workers {workers} --rejects rejects"));
            let about_file = run.log.lines().filter_map(|line| Some(line.split_once(name)?.1.to_owned()));
            let mut notes: Vec<_> = about_file.collect();
            notes.sort();
            (notes, folder.read("rejects"), run.succeeded())
        });
        assert_eq!((threads(&alone.2.report, "parser"), threads(&helped.2.report, "parser") > 0), (0, true));
        assert!(alone.2.count("rejected") >= 7 && alone.2.count("items") > 19_900 && alone.0.len() > 1);
        assert_eq!((&alone.0, &alone.1), (&helped.0, &helped.1), "{name}");
        assert!(alone.2.stdout == helped.2.stdout, "{name}");
    }
}

#[test]
fn dedup_on_many_processes_asks_few_of_them_and_writes_the_same_bytes() {
    let (mut items, _) = stream(Shape::Set, 3000, 0);
    let originals = items[..5].to_vec();
    flood(&mut items, &originals);
    let folder = Folder::with(&items, &[]);
    let job = "dedup --items items --exact --retention threshold:1000 --workers 1";
    let [one, by_terms, by_id] =
        [(1, ""), (8, ""), (8, "--partition id")].map(|(processes, flags)| match processes {
            1 => folder.run(job).succeeded(),
            _ => folder.run_cluster(processes, &format!("{job} {flags}")),
        });
    assert!(one.count("duplicates") > 900 && by_terms.stdout == one.stdout && by_id.stdout == one.stdout);
    let live = one.count("live_items");
    for counter in ["live_items", "replaced"] {
        assert_eq!([&by_terms, &by_id].map(|run| run.count(counter)), [one.count(counter); 2]);
    }
    assert_eq!((by_id.count("messages"), by_id.count("held_items")), (8 * 3000, live));
    assert!(
        by_terms.count("messages") < 3 * 3000 && (live + 1..3 * live).contains(&by_terms.count("held_items"))
    );
}
