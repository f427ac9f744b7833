//! Reading records, and refusing the bad ones alone.

use std::io::Write;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use serde_json::json;

use crate::harness::{Folder, gzip, lines, parse};
use crate::synthetic::{Shape, stream};

fn base64(values: &[f32]) -> String {
    BASE64_STANDARD.encode(values.iter().flat_map(|value| value.to_le_bytes()).collect::<Vec<_>>())
}

#[test]
fn every_way_of_storing_a_file_gives_the_same_answers() {
    let (items, queries) = stream(Shape::Text, 2000, 50);
    let (folder, plain) = (Folder::with(&items, &queries), lines(&items));
    let expected = folder.search("").stdout;
    let (front, back) = plain.as_bytes().split_at(plain.len() / 2);
    let forms = [
        [gzip(front), gzip(back)].concat(),
        [front, back].map(|half| zstd::encode_all(half, 1).unwrap()).concat(),
        format!("\u{feff}{}", plain.replace('\n', "\r\n\r\n").trim_end()).into_bytes(),
    ];
    for form in forms {
        folder.write("items", &form);
        assert!(folder.search("").stdout == expected);
        let mut piped = folder.spawn("run --items - --queries queries --idle 1h");
        piped.input.as_mut().unwrap().write_all(&form).unwrap();
        assert!(piped.finish().succeeded().stdout == expected);
    }
}

#[test]
fn a_cut_off_archive_fails_the_run() {
    let folder = Folder::new();
    let plain = lines(&stream(Shape::Text, 2000, 1).0);
    for whole in [gzip(plain.as_bytes()), zstd::encode_all(plain.as_bytes(), 1).unwrap()] {
        folder.write("items", &whole[..whole.len() - 20]);
        folder.run("run --items items").failed(1, "items: cannot be read");
    }
}

#[test]
fn bad_lines_are_refused_alone_with_their_place() {
    let folder = Folder::with(&[], &[json!({"text": "oil"})]);
    folder.write("items", b"{\"text\":\"oil a1\"}\n{\"text\":\"oil\n{\"text\":\"oil b1\"}\n{\"text\":\"\xff\"}\n{\"text\":\"oil c1\"}\n");
    let run = folder.search("--rejects rejects");
    assert_eq!((run.matches(), run.count("items"), run.count("rejected")), (vec!["1 3 5".into()], 3, 2));
    let expected = [
        json!({"source": "items", "line": 2, "reason": "not valid JSON: EOF while parsing a string at column 12", "text": "{\"text\":\"oil"}),
        json!({"source": "items", "line": 4, "reason": "not valid UTF-8 at byte 10; for a legacy code page, give --encoding, such as cp1252", "text": "{\"text\":\"\u{fffd}\"}"}),
    ];
    assert_eq!(parse(&folder.read("rejects")), expected);
    assert_eq!(
        folder.run("run --items items --queries queries --strict").failed(1, "items, line 2").stdout,
        ""
    );
}

#[test]
fn each_bad_item_gets_its_reason() {
    let nan = format!(r#"{{"vector": "{}"}}"#, base64(&[1.0, f32::NAN, 0.0, 0.0]));
    let deep = format!(r#"{{"vector": {}{}}}"#, "[".repeat(100_000), "]".repeat(100_000));
    let cases = [
        (r#"{"vector": [0, 0, 0, 0]}"#, "all zeros"),
        (r#"{"vector": [1e39, 1, 1, 1]}"#, "component 0"),
        (&nan, "component 1"),
        (&deep, "levels of nesting"),
        (r#"{"vector": [[1, 2], [3, 4]]}"#, "expected an array of numbers"),
        (r#"{"vector": [1, 2, 3]}"#, "length 3, but the run's first item was a vector of length 4"),
        (r#"{"vector": []}"#, "length 0, but the run's first item was a vector of length 4"),
        (r#"{"vector": "AAAA"}"#, "whole number of 32-bit floats"),
        (r#"{"text": "oil"}"#, "found text"),
        (r#"{"text": "?!"}"#, "no features"),
        (r#"{"text": "\ud800"}"#, "no features"),
        (r#"{"set": []}"#, "no features"),
        (r#"{"set": [1.5]}"#, "a string or an integer"),
        (r#"{"sparse": {"a": 0}}"#, "all zeros"),
        (r#"{"sparse": {"indices": [1, 2], "values": [1]}}"#, "2 indices but 1 values"),
        (r#"{"label": "oil"}"#, r#"its fields are ["label"]"#),
        (r#"{"text": "oil", "vector": [1, 1, 1, 1]}"#, "both `text` and `vector`"),
        (r#"{"vector": [1, 1, 1, 1], "quality": 7}"#, "--quality-scale"),
        (r#"{"vector": [1, 1, 1, 1], "time": "soon"}"#, "`time`: \"soon\""),
        (r#"{"vector": [1, 1, 1, 1], "id": 1.5}"#, "`id`"),
        (r#"{"vector": [1, 1, 1, 1], "meta": 1}"#, "`meta`"),
        (r#"{"delete": true}"#, "needs an `id`"),
        ("[1, 2]", "expected a JSON object"),
    ];
    let folder = Folder::new();
    folder.write(
        "items",
        format!("{{\"vector\": [1, 2, 3, 4]}}\n{}", cases.map(|(record, _)| record).join("\n")),
    );
    assert_eq!(
        folder.run("run --items items --rejects rejects").succeeded().count("rejected"),
        cases.len() as u64
    );
    for ((record, cause), refusal) in cases.into_iter().zip(parse(&folder.read("rejects"))) {
        assert!(
            refusal["text"] == record && refusal["reason"].as_str().unwrap().contains(cause),
            "{cause}: {}",
            refusal["reason"]
        );
    }
}

#[test]
fn a_refused_query_gets_an_error_in_its_place() {
    let query = |id: &str, top: i32| json!({"id": id, "text": "oil", "top": top});
    let queries = [
        query("a", 1),
        query("b", 0),
        query("c", -1),
        json!({"text": 5}),
        json!({"id": "d", "set": [1]}),
        query("e", 1),
    ];
    let answers = Folder::with(&[json!({"text": "oil"})], &queries).search("").answers();
    let outline: Vec<_> = answers
        .iter()
        .map(|answer| (answer["query"].as_str().unwrap(), answer["error"].is_string()))
        .collect();
    assert_eq!(outline, [("a", false), ("b", true), ("c", true), ("d", true), ("e", false)]);
}

#[test]
fn a_source_of_nothing_but_refusals_fails_the_run() {
    let folder = Folder::with(&[json!({"label": "oil"})], &[json!({"text": "oil"})]);
    folder.run("run --items items --queries queries").failed(1, "--text-field");
}

#[test]
fn ids_and_meta_come_back_as_written() {
    let folder = Folder::with(&[], &[json!({"id": -7, "set": ["1"]})]);
    folder.write(
        "items",
        r#"{"id": 123456789012345678901234567890, "set": [1], "meta": {"n": 1.50}, "by": "a\"\n"}"#,
    );
    let expected = r#"{"query":"-7","matches":[{"id":"123456789012345678901234567890","score":1.0,"meta":{"n":1.50,"by":"a\"\n"}}]}"#;
    assert_eq!(folder.search("--keep by").stdout.trim_end(), expected);
}

#[test]
fn both_forms_of_each_vector_agree() {
    let forms = [
        [json!({"vector": [1, 2e-1, -3]}), json!({"vector": base64(&[1.0, 0.2, -3.0])})],
        [json!({"sparse": {"4": 1, "9": 2}}), json!({"sparse": {"indices": [9, 4], "values": [2, 1]}})],
    ];
    for [item, query] in forms {
        assert_eq!(Folder::with(&[item], &[query]).search("--min-similarity 1").matches(), ["1"]);
    }
}

#[test]
fn fields_can_have_the_users_names() {
    let item = |key: &str, points: u32| json!({"post": {"key": key, "title": "oil"}, "body": "glut", "at": 5, "points": points, "e": [1]});
    let folder = Folder::with(&[item("half", 50), item("full", 900)], &[json!({"text": "glut of oil"})]);
    let flags = "--id-field post.key --time-field at --quality-field points --quality-scale 100";
    let search =
        |more: &str| folder.search(&format!("{flags} --text-field post.title --text-field body {more}"));
    assert_eq!(
        search("--top 1").answers()[0]["matches"],
        json!([{"id": "full", "score": 1.0, "time": "1970-01-01T00:00:05Z"}])
    );
    // log2(1.5) is 0.585.
    assert_eq!(
        ["0.58", "0.59"].map(|radius| search(&format!("--min-quality {radius}")).matches().remove(0)),
        ["full half", "full"]
    );
    assert!(search("--keep pionts").log.contains("no field `pionts`"));
    folder.write("queries", r#"{"vector": [2]}"#);
    assert_eq!(folder.search(&format!("{flags} --vector-field e")).matches(), ["full half"]);
}
