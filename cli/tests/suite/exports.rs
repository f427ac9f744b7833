//! Files as other programs export them, with their content nested, packed or printed.

use std::io::Write;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use serde_json::{Value, json};

use crate::harness::{Finished, Folder, lines};

const TEXTS: [&str; 3] = ["ferry stuck in ice", "choir wins a \"gold\", again", "ferry stuck in ice"];

fn dedup(name: &str, file: impl AsRef<[u8]>, flags: &str) -> Finished {
    let folder = Folder::new();
    folder.write(name, file);
    folder.run(&format!("dedup --items {name} {flags}"))
}

/// Checks that only the third of three records is a duplicate, and of the one with the id `first`.
#[track_caller]
fn assert_third_repeats(first: &str, run: Finished) -> Finished {
    let run = run.succeeded();
    assert_eq!(run.matches(), ["", "", first], "{}", run.log);
    run
}

fn each(make: impl Fn(&str) -> Value) -> String {
    lines(&TEXTS.map(make))
}

#[test]
fn paths_reach_into_arrays_and_into_json_in_strings() {
    let turns = |text: &str| {
        let (start, end) = text.split_once(' ').unwrap();
        json!({"chat": [{"says": start}, {"role": "tool"}, {"says": end}]})
    };
    let in_string = |text: &str| json!({"payload": json!({"post": [{"line": text}]}).to_string()});
    for (file, path) in [
        (each(turns), "chat.says"),
        (each(turns), "chat[].says"),
        (each(turns), "chat.2.says"),
        (each(turns), "chat[2].says"),
        (each(in_string), "payload.post.0.line"),
        (each(|text| json!({"lines": text.split(' ').collect::<Vec<_>>()})), "lines"),
    ] {
        assert_third_repeats("1", dedup("a.jsonl", file, &format!("--text-field {path}")));
    }
    let table = "n,post\n1,{'line': 'ferry stuck'}\n2,{'line': 'choir wins'}\n3,{'line': 'ferry stuck'}\n";
    assert_third_repeats("1", dedup("a.csv", table, "--text-field post.line"));

    let replies =
        lines(&[[1, 0, 0], [0, 1, 0], [9, 0, 1]].map(|vector| json!({"reply": {"data": [{"emb": vector}]}})));
    for path in ["reply.data.0.emb", "reply.data.emb"] {
        assert_third_repeats("1", dedup("a.jsonl", &replies, &format!("--vector-field {path}")));
    }
    dedup("a.jsonl", &replies, "").failed(1, r#"such as --vector-field "reply.data.emb""#);
    dedup("a.jsonl", each(in_string), "").failed(1, r#"such as --text-field "payload.post.line""#);
}

#[test]
fn json_is_read_as_python_writes_it() {
    let dumped = |text| {
        format!("{{\"text\": {}, \"quality\": NaN, \"meta\": {{\"loss\": -Infinity}}}}\n", json!(text))
    };
    let run = assert_third_repeats("1", dedup("a.jsonl", TEXTS.map(dumped).concat(), ""));
    assert_eq!(run.answers()[2]["matches"][0]["meta"], json!({"loss": "-inf"}));
    assert_eq!(run.log.matches("as Python writes it").count(), 1);
    let printed = TEXTS.map(|text| format!("{{'text': '{text}', 'delete': False, 'time': None}}\n")).concat();
    assert_eq!(dedup("a.txt", &printed, "--emit duplicates").stdout.trim(), printed.lines().next().unwrap());
}

#[test]
fn half_an_emoji_is_dropped() {
    let file = [r"ferry stuck \ud83d", r"\ude00 choir \ud83d\ude00", r"\ud83dferry stuck"];
    let run = assert_third_repeats(
        "1",
        dedup("a", file.map(|text| format!("{{\"text\": \"{text}\"}}\n")).concat(), ""),
    );
    assert_eq!(run.answers()[2]["matches"][0]["score"], 1.0);
}

#[test]
fn raw_bytes_need_their_type_unless_they_look_like_f32() {
    let component = |seed: f32, index: u8| (seed * f32::from(index + 1).powi(2)).sin() / 4.0;
    let file = |write: &dyn Fn(f32) -> Vec<u8>| {
        let bytes = |seed| (0..64).flat_map(|index| write(component(seed, index))).collect::<Vec<_>>();
        lines(&[1.0, 2.3, 1.000_01].map(|seed| json!({"vector": BASE64_STANDARD.encode(bytes(seed))})))
    };
    let plain = assert_third_repeats("1", dedup("a", file(&|x| x.to_le_bytes().into()), ""));
    for (name, file) in [
        ("f16", file(&|x| half::f16::from_f32(x).to_le_bytes().into())),
        ("f64", file(&|x| f64::from(x).to_le_bytes().into())),
        ("i8", file(&|x| vec![(x * 500.0) as i8 as u8])),
    ] {
        dedup("a", &file, "").failed(1, "--vector-type f16, f32, f64, i8 or bits");
        let typed = assert_third_repeats("1", dedup("a", &file, &format!("--vector-type {name}")));
        let score = |run: &Finished| run.answers()[2]["matches"][0]["score"].as_f64().unwrap();
        assert!((score(&typed) - score(&plain)).abs() < 0.001, "{name}");
    }
}

#[test]
fn bits_are_compared_by_how_many_differ() {
    let words = [0x9e37_79b9_7f4a_7c15_u64, 0xbf58_476d_1ce4_e5b9, 0x9e37_79b9_7f4a_7c16];
    let as_digits = format!("embedding\n{}", words.map(|word| format!("{word:064b}\n")).concat());
    let header = format!("{:117}\n", "{'descr': '|u1', 'fortran_order': False, 'shape': (3, 8), }");
    let npy =
        [b"\x93NUMPY\x01\0\x76\0", header.as_bytes(), words.map(u64::to_be_bytes).as_flattened()].concat();
    let as_lists = lines(&words.map(|word| json!({"vector": word.to_be_bytes()})));
    for (first, run) in [
        ("1", dedup("a.csv", as_digits, "")),
        ("0", dedup("a.npy", &npy, "--vector-type bits")),
        ("1", dedup("a.jsonl", as_lists, "--vector-type bits")),
    ] {
        // Two of the 64 bits differ.
        assert_eq!(assert_third_repeats(first, run).answers()[2]["matches"][0]["score"], 0.9375);
    }
    assert!(
        dedup("a.npy", &npy, "").succeeded().log.contains("if they are packed bits, give --vector-type bits")
    );
}

#[test]
fn sparks_backslashes_are_read_and_others_stay_text() {
    let table = concat!(
        "id,text\n",
        r#"1,"he said \"no\", twice \\ \"ever\"""#,
        "\n2,\"saved in C:\\\"\n",
        r#"3,"a \"long\" one"#,
        "\n",
        r#"in two, \"lines\"""#,
        "\n",
    );
    let folder = Folder::with(&[], &["said", "saved", "long"].map(|text| json!({"text": text})));
    folder.write("items", table);
    let found: Vec<_> = folder
        .search("--keep text")
        .answers()
        .iter()
        .map(|answer| answer["matches"][0]["meta"]["text"].clone())
        .collect();
    assert_eq!(
        found,
        [r#"he said "no", twice \ "ever""#, r"saved in C:\", "a \"long\" one\nin two, \"lines\""]
    );
    dedup("a.csv", "id,text\n1,\"5\\\", or so\"\n", "").failed(1, "a quote after a backslash");
}

#[test]
fn gits_dates_have_their_offset_after_the_year() {
    let table = "date,text\nFri Jan 5 01:02:03 2024 +0530,ferry\nFri Jan 5 01:02:03 2024 -0800,choir\n";
    let times: Vec<_> =
        dedup("a.csv", table, "").answers().iter().map(|verdict| verdict["time"].clone()).collect();
    assert_eq!(times, ["2024-01-04T19:32:03Z", "2024-01-05T09:02:03Z"]);
}

#[test]
fn a_log_is_a_table_only_if_it_has_a_header() {
    let log = |start: &str| TEXTS.map(|text| format!("{start}|message|3|{text}\n")).concat();
    assert_third_repeats("1", dedup("app.log", log("INFO"), ""));
    assert_third_repeats("1", dedup("app.txt", log("20240301-22:15:29:606"), "--min-similarity 0.95"));
    let headed = assert_third_repeats("7", dedup("app.log", "id|msg\n7|ferry\n8|choir\n9|ferry\n", ""));
    assert!(headed.log.contains("as a table"));
}

#[test]
fn an_object_of_columns_is_read_as_rows() {
    let columns = r#"{"ids": ["a", "b", "c"], "embeddings": [[1, 0], [0, 1], [9, 1]], "documents": null, "n": 3,
        "metadatas": [{"k": 1}, null, null], "uris": [], "included": ["a", "b", "c"]}"#;
    let run = assert_third_repeats("a", dedup("a.json", columns, ""));
    assert_eq!(run.answers()[2]["matches"][0]["meta"], json!({"k": 1}));
    assert!(run.log.contains(r#""uris" is left out"#));
    let records =
        TEXTS.map(|text| format!("{{\"ids\": [1, 2], \"mask\": [1, 1], \"text\": {}}}\n", json!(text)));
    assert_third_repeats("1", dedup("a.json", records.concat(), ""));
}

#[test]
fn a_long_zstd_window_takes_only_what_is_filled() {
    let packed = |blank_lines: usize| {
        let mut encoder = zstd::Encoder::new(Vec::new(), 1).unwrap();
        encoder.window_log(31).unwrap();
        encoder.write_all(each(|text| json!({"text": text})).as_bytes()).unwrap();
        (0..blank_lines).for_each(|_| writeln!(encoder, "{:1023}", "").unwrap());
        encoder.finish().unwrap()
    };
    assert_third_repeats("1", dedup("a.zst", packed(20_000), "--memory 64MiB"));
    dedup("a.zst", packed(40_000), "--memory 64MiB").failed(1, "window of 2048 MiB").failed(1, "--long=31");
}
