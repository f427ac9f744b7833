//! Flags, config files and `idf`.

use serde_json::json;

use crate::harness::{Folder, lines};
use crate::synthetic::{Shape, stream};

#[test]
fn wrong_usage_exits_2_with_the_cause() {
    let folder = Folder::with(&[json!({"vector": [1, 2]})], &[]);
    for (flags, cause) in [
        ("--top 0", "at least 1"),
        ("--top -1", "at least 1"),
        ("--retention smooth:1.5", "below 1"),
        ("--retention forever", "window:D"),
        ("--retention half-life:1d --tick 10items", "--tick of time"),
        ("--retention bucket:5 --exact", "needs buckets"),
        ("--retention bucket:5 --partition id", "--partition sketch"),
        ("--tick 0s", "empty"),
        ("--max-age 5", "not a duration"),
        ("--min-similarity 80", "-1 to 1"),
        ("--recall 1", "--exact"),
        ("--hashes 33", "--hashes must be"),
        ("--depth 0", "above 0"),
        ("--depth 0.5", "dense vectors"),
        ("--depth 0.5 --hashes 2", "term search"),
        ("--memory 1MiB", "needs at least"),
        ("--tables 0", "--tables must be"),
        ("--metric jaccard", "dense vectors"),
        ("--family hyperplane --metric jaccard", "angles"),
        ("--probe far", "r-smart-red:N"),
        ("--probe best:0", "N must be from 1"),
        ("--probe near --exact", "--probe near needs buckets"),
        ("--reuse-hashes --exact", "--reuse-hashes needs buckets"),
        ("--probe distance:2 --family minhash", "no near buckets"),
        ("--spread random:2 --metric jaccard", "no near buckets"),
        ("--spread distance:9 --hashes 8", "only --hashes bits"),
        ("--reuse-hashes --hashes 7", "must be even"),
        ("--reuse-hashes --tables 7", "R(R-1)/2"),
        ("--cache-near --probe exact", "never asks a neighbour"),
        ("--cache-near --partition id", "--partition sketch"),
        ("--probe no-red:4 --partition id", "--partition sketch"),
        ("--probe r-smart-red:4", "--replicas 2 or more"),
        ("--probe p-top:4 --tables 1", "--tables 2 or more"),
        ("--probe no-red:4 --miss-rate 1", "below 1"),
        ("--estimator sample", "inputs of shard selection"),
        ("--replicas 3 --workers 2", "as many workers"),
        ("--spread random:255 --reuse-hashes", "at most 32"),
        ("--retention threshold:x", "N must be a whole number"),
        ("--retention none:1", "expected one of"),
        ("--workers 0", "at least 1"),
        ("--state items", "not a folder"),
        ("--output answers.npy", "name it .jsonl"),
        ("--no-auth", "need --listen"),
        ("--deadline 0s", "no time"),
        ("--process 1", "--hosts"),
        ("--hosts nowhere", "HOST:PORT"),
        ("--queries kafka://broker", "TOPIC"),
        ("--output ./items", "both read and written"),
        ("--output new --rejects ./new", "overwrite each other"),
    ] {
        folder.run(&format!("run --items items {flags}")).failed(2, cause);
    }
    folder.run("run").failed(2, "--items");
    folder.run("run --queries items --state typo").failed(2, "--state that exists");
    assert_eq!(folder.read("items"), "{\"vector\":[1,2]}\n");
}

#[test]
fn a_missing_source_leaves_earlier_output_alone() {
    let folder = Folder::new();
    folder.write("answers", "precious");
    folder.run("run --items nowhere --output answers").failed(1, "nowhere: No such file");
    assert_eq!(folder.read("answers"), "precious");
}

#[cfg(target_os = "linux")]
#[test]
fn a_full_disk_fails_the_run() {
    let folder = Folder::with(&[json!({"set": [1]})], &[json!({"set": [1]})]);
    folder.run("run --items items --queries queries --output /dev/full").failed(1, "No space left");
}

#[test]
fn a_config_file_gives_flags_and_the_command_line_wins() {
    let folder = Folder::new();
    folder.write("job/items", lines(&[1, 2, 3].map(|id| json!({"id": id, "a": "oil", "b": "gas"}))));
    folder.write("job/queries", r#"{"text": "oil gas"}"#);
    let config = "items = 'items'\nqueries = ['queries']\ntext-field = ['a', 'b']\ntop = 2\nmin_similarity = 0.9\nexact = true\njson = true\n[kafka]\nclient.id = 'x'";
    folder.write("job/config.toml", config);
    let run = |flags: &str| folder.run(&format!("run --config job/config.toml {flags}"));
    assert_eq!(run("").succeeded().matches(), ["1 2"]);
    assert_eq!(run("--top 1").succeeded().matches(), ["1"]);
    assert_eq!(run("--text-field a").succeeded().matches(), [""]);

    for (config, cause) in [
        ("retension = 'none'", "did you mean `retention`?"),
        ("top = 0", "`top`: expected"),
        ("exact = 1", "true or false"),
        ("\ntop 3", "line 2"),
    ] {
        folder.write("job/config.toml", config);
        run("").failed(2, cause);
    }
}

#[test]
fn weights_from_idf_equal_those_that_a_run_fits() {
    let (items, queries) = stream(Shape::Text, 500, 30);
    let folder = Folder::with(&items, &queries);
    folder.run("idf --items items --output weights --shingles 2").succeeded();
    folder.run("idf --items queries --output other --shingles 2").succeeded();
    let fitted = folder.search("--shingles 2").stdout;
    assert!(folder.search("--idf weights").stdout == fitted && folder.search("--idf other").stdout != fitted);
    folder.run("run --items items --idf weights --shingles 1").failed(2, "--shingles 2");
}

#[test]
fn idf_leaves_the_output_of_a_runs_config_alone() {
    let folder = Folder::with(&[json!({"text": "oil"})], &[]);
    folder.write("run.toml", "items = 'items'\nqueries = 'queries'\noutput = 'answers'");
    folder.write("idf.toml", "items = 'items'\noutput = 'weights'");
    let printed = folder.run("idf --config run.toml").succeeded().stdout;
    folder.run("idf --config idf.toml").succeeded();
    assert!(printed == folder.read("weights") && !folder.path("answers").exists());
}

#[test]
fn what_would_surprise_draws_a_warning() {
    let folder = Folder::with(&[json!({"text": "oil"})], &[]);
    folder.write("dated", json!({"text": "oil", "time": "2008-01-03"}).to_string());
    folder.write("vectors", json!({"vector": [1, 2]}).to_string());
    let log = |flags: &str| {
        let mut process = folder.spawn(&format!("run {flags}"));
        if flags.contains(" - ") {
            process.send(&json!({"text": "oil"}));
        }
        process.finish().succeeded().log
    };
    for (flags, harmless, warning) in [
        (
            "--items items --retention window:1d",
            "--items dated --retention window:1d",
            "no record had a time",
        ),
        (
            "--items dated --items - --retention window:1d",
            "--items dated --queries - --retention window:1d",
            "ages all items",
        ),
        ("--items items --exact --hashes 2", "--items items --exact", "--exact wins"),
        ("--items vectors --exact --partition sketch", "--items vectors --partition sketch", "no buckets"),
    ] {
        assert!(log(flags).contains(warning) && !log(harmless).contains(warning), "{flags}");
    }
}

#[test]
fn an_idf_file_of_version_1_keeps_its_meaning() {
    // Fitted on four synthetic texts: "oil prices", "oil stocks", "oil" and "rain".
    let fixture = include_str!("../fixtures/idf-v1.json");
    let folder = Folder::with(&[json!({"text": "oil prices"})], &[json!({"text": "priced"})]);
    folder.write("weights", fixture);
    // The weights are ln(4 / 4) + 1 and ln(4 / 2) + 1.
    assert_eq!(folder.search("--idf weights").answers()[0]["matches"][0]["score"], 0.861);
    for (damaged, cause) in [
        (fixture.replace("\"version\":1", "\"version\":99"), "version 99"),
        (fixture[..90].into(), "not a whole file"),
    ] {
        folder.write("weights", damaged);
        folder.run("run --items items --idf weights").failed(1, cause);
    }
}

#[test]
fn the_example_finds_its_stories() {
    let run = Folder::new()
        .run(concat!("run --config ", env!("CARGO_MANIFEST_DIR"), "/../examples/news.toml"))
        .succeeded();
    let best =
        |answer: &serde_json::Value| answer["matches"][0]["meta"]["text"].as_str().unwrap().to_lowercase();
    let found: Vec<_> = run.answers().iter().map(best).collect();
    assert!(
        found.len() == 3
            && found[0].contains("oil")
            && found[1].contains("flood")
            && found[2].contains("rate"),
        "{found:?}"
    );
}
