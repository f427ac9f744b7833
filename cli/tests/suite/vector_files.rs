//! Files of vectors, as NumPy, PyArrow, Polars and DuckDB have written them into `fixtures/vectors`.

use serde_json::{Value, json};

use crate::harness::{Folder, gzip, lines, parse};

fn vectors(folder: &Folder) -> Vec<Value> {
    parse(&folder.read("clean.jsonl")).iter().map(|record| record["vector"].clone()).collect()
}

fn fvecs(vectors: &[Value]) -> Vec<u8> {
    let row = |vector: &Value| {
        let floats = vector
            .as_array()
            .unwrap()
            .iter()
            .map(|value| (value.as_f64().unwrap_or(f64::NAN) as f32).to_le_bytes());
        [(floats.len() as u32).to_le_bytes()].into_iter().chain(floats).flatten().collect::<Vec<_>>()
    };
    vectors.iter().flat_map(row).collect()
}

fn reasons(folder: &Folder, name: &str) -> Vec<String> {
    folder.run(&format!("run --items {name} --rejects rejects")).succeeded();
    let describe = |refusal: &Value| format!("{}: {}", refusal["line"], refusal["reason"].as_str().unwrap());
    parse(&folder.read("rejects")).iter().map(describe).collect()
}

/// As it is, and compressed under a name that says nothing.
fn assert_agree(folder: &Folder, clean: &str, names: &[&str]) {
    let search =
        |name: &str| folder.run(&format!("run --items {name} --queries {name} --top all")).succeeded().stdout;
    let expected = search(clean);
    assert_eq!(expected.lines().count(), 12);
    for name in names {
        folder.write("packed", gzip(&std::fs::read(folder.path(name)).unwrap()));
        assert_eq!([search(name), search("packed")], [expected.as_str(); 2], "{name}");
    }
}

#[test]
fn arrays_give_the_same_answers_with_ids_from_0() {
    let folder = Folder::of_fixtures("vectors");
    let numbered =
        vectors(&folder).into_iter().enumerate().map(|(id, vector)| json!({"id": id, "vector": vector}));
    folder.write("bare.jsonl", lines(&numbered.collect::<Vec<_>>()));
    folder.write("base.fvecs", fvecs(&vectors(&folder)));
    assert_agree(
        &folder,
        "bare.jsonl",
        &["f2.npy", "f4.npy", "f8.npy", "big-f4.npy", "i1.npy", "appended.npy", "base.fvecs"],
    );
}

#[test]
fn parquet_gives_the_same_answers() {
    let names = ["pyarrow.parquet", "spark.parquet", "halves.parquet", "polars.parquet", "duckdb.parquet"];
    assert_agree(&Folder::of_fixtures("vectors"), "clean.jsonl", &names);
}

#[test]
fn a_page_with_the_values_of_a_whole_row_group_is_read() {
    let run = Folder::of_fixtures("vectors").run("run --items many-values.parquet").succeeded();
    assert_eq!(run.count("items"), 34_000);
}

#[test]
fn vectors_in_text_are_told_whatever_their_first_row_lacks() {
    let folder = Folder::new();
    folder.write("no-point.csv", "0.5,1e-05,0\n0.25,0.5,1.5\n");
    folder.write("no-label.txt", " 0:0.5 1:0.25\n1,2 0:0.5\n");
    for (name, query) in
        [("no-point.csv", json!({"vector": [1, 0, 0]})), ("no-label.txt", json!({"sparse": {"0": 1}}))]
    {
        folder.write("queries", query.to_string());
        assert_eq!(
            folder.run(&format!("run --items {name} --queries queries")).succeeded().matches()[0].len(),
            3
        );
    }
    folder.write("python.jsonl", "{\"vector\": [1]}\n{\"vector\": [NaN]}");
    assert_eq!(
        reasons(&folder, "python.jsonl"),
        [r#"2: `vector`: expected an array of numbers, found "null" in it"#]
    );
}

#[test]
fn a_bad_vector_is_refused_alone() {
    let folder = Folder::of_fixtures("vectors");
    let rows = fvecs(&[
        json!([1, 2]),
        json!([null, 1]),
        json!([0, 0]),
        json!([1, 2, 3]),
        json!([1e-44, 0]),
        json!([2, 1]),
        json!([1, 1]),
    ]);
    folder.write("rows.fvecs", &rows[..rows.len() - 1]);
    for (name, expected) in [
        (
            "rows.fvecs",
            &[
                "2: `vector`: component 0",
                "3: `vector`: the vector is all zeros",
                "4: found a vector of length 3",
                "5: it holds integers",
                "7: the file ends",
            ][..],
        ),
        (
            "flawed.parquet",
            &[
                "2: it has no content",
                "3: found a vector of length 0",
                "4: `vector`: expected an array of numbers",
                "5: `vector`: component 0",
            ],
        ),
    ] {
        let found = reasons(&folder, name);
        assert!(
            found.len() == expected.len()
                && found.iter().zip(expected).all(|(found, start)| found.starts_with(start)),
            "{found:#?}"
        );
    }
}

#[test]
fn a_file_that_cannot_be_read_says_why() {
    let folder = Folder::of_fixtures("vectors");
    for name in ["f4.npy", "appended.npy", "pyarrow.parquet"] {
        folder.write(&format!("cut-{name}"), &std::fs::read(folder.path(name)).unwrap()[..200]);
    }
    let mut summed = std::fs::read(folder.path("summed.parquet")).unwrap();
    let word = summed.windows(5).position(|bytes| bytes == b"hello").unwrap();
    summed[word] = b'j';
    folder.write("altered.parquet", summed);
    // Each level is a required group with one child.
    let levels = b"\x35\x00\x18\x01a\x15\x02\x00".repeat(20_000);
    let footer = [&b"\x15\x02\x19\xfc\xa0\x9c\x01"[..], &levels].concat();
    folder.write(
        "deep.parquet",
        [&b"PAR1"[..], &footer, &(footer.len() as u32).to_le_bytes(), b"PAR1"].concat(),
    );
    for (name, cause) in [
        ("deep.parquet", "limit of 10000 fields"),
        ("cut-f4.npy", "past line 4: the file is cut off"),
        ("cut-appended.npy", "the file is cut off"),
        ("cut-pyarrow.parquet", "footer"),
        ("altered.parquet", "checksum"),
        ("objects.npy", r#"has the type "|O""#),
        ("archive.npz", "unzip the .npy file"),
        ("long-list.parquet", "limit of 1000000 members"),
        ("large-page.parquet", "limit of 128 MiB for a page"),
        ("clean.jsonl --format npy", "not the header of an .npy array"),
    ] {
        folder.run(&format!("run --items {name}")).failed(1, cause);
    }
}

#[test]
fn rows_are_written_out_as_json() {
    let folder = Folder::of_fixtures("vector-state-v1");
    folder.write("first", r#"{"vector": [1, 2]}"#);
    for (name, expected) in [
        ("4.fvecs", r#"{"row":0,"vector":"afCwPpFVUj8ML6k+"}"#),
        (
            "4.parquet",
            concat!(
                r#"{"id":"p0","time":"2024-01-02T00:00:00Z","#,
                r#""vector":[0.345584192064786,0.8216181435011584,0.33043707618338714],"meta":null,"#,
                r#""price":-0.02,"packed":"afCwPpFVUj8ML6k+","#,
                r#""floats":[0.34558418,0.82161814,0.33043706],"unused":0}"#
            ),
        ),
    ] {
        let emitted = folder.run(&format!("dedup --items {name} --emit unique")).succeeded().stdout;
        assert_eq!(emitted.lines().next(), Some(expected));
        // Only the run can tell that these rows have the wrong dimension, long after they were read.
        folder
            .run(&format!("run --items first --items {name} --rejects rejects"))
            .failed(1, "vector of length 3");
        assert_eq!(parse(&folder.read("rejects"))[0]["text"], expected);
    }
}

/// The checkpoints in `fixtures/vector-state-v1` were written by the first release, which hashed each row as
/// JSON. Never make them anew.
#[test]
fn a_state_with_digests_of_json_rows_is_resumed_and_notices_changes() {
    const EXTENSIONS: [&str; 3] = ["npy", "fvecs", "parquet"];
    for (checkpoint, flags) in [("unsorted.checkpoint", ""), ("sorted.checkpoint", " --sort")] {
        let folder = Folder::of_fixtures("vector-state-v1");
        let bytes = |name: &str| std::fs::read(folder.path(name)).unwrap();
        let grow_to = |rows: u32| {
            for extension in EXTENSIONS {
                folder.write(&format!("items.{extension}"), bytes(&format!("{rows}.{extension}")));
            }
        };
        let run = || {
            folder.run(&format!(
                "run --state state --items items.npy --items items.fvecs --items items.parquet{flags}"
            ))
        };
        // A low bit of a component in the first row, and a Parquet column that no field reads.
        for (extension, first_component) in [("npy", 128 + 4), ("fvecs", 4)] {
            let mut changed = bytes(&format!("8.{extension}"));
            changed[first_component] ^= 1;
            folder.write(&format!("changed.{extension}"), changed);
        }
        let assert_changes_are_noticed = |rows: u32| {
            for extension in EXTENSIONS {
                grow_to(rows);
                folder.write(&format!("items.{extension}"), bytes(&format!("changed.{extension}")));
                let cause = "the file has changed since the checkpoint, which covers its first";
                run().failed(1, &format!("items.{extension}: {cause} {rows} records"));
            }
        };
        folder.write("state/checkpoint-1", bytes(checkpoint));
        assert_changes_are_noticed(4);
        // Of each file's first four rows, one was refused.
        for (rows, resumed, new) in [(4, 9, 0), (6, 9, 6), (8, 15, 6), (8, 21, 0)] {
            grow_to(rows);
            let resumed_run = run().succeeded();
            assert_eq!(["resumed_items", "items"].map(|name| resumed_run.count(name)), [resumed, new]);
            assert_changes_are_noticed(rows);
        }
    }
}
