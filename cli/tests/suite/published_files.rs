//! Files as their projects publish them, from `formats` in the folder at `STREAMLSH_TEST_DATA`.

use serde_json::{Value, json};

use crate::harness::{Folder, lines, parse};

fn path(name: &str) -> String {
    format!(
        "{}/formats/{name}",
        std::env::var("STREAMLSH_TEST_DATA").expect("STREAMLSH_TEST_DATA is a folder")
    )
}

fn text(name: &str) -> String {
    std::fs::read_to_string(path(name)).unwrap()
}

/// Checks the file against `records`, which were read from it by other means.
fn assert_reads_as(name: &str, flags: &str, records: Vec<Value>) {
    let folder = Folder::with(
        &records,
        &records.iter().step_by(records.len().div_ceil(50)).cloned().collect::<Vec<_>>(),
    );
    let run =
        folder.run(&format!("run --items {} --queries queries --exact {flags}", path(name))).succeeded();
    assert_eq!((run.count("items"), run.count("rejected")), (records.len() as u64, 0), "{name}");
    assert_eq!(run.answers(), folder.search("--exact").answers(), "{name}");
}

#[test]
#[ignore = "needs STREAMLSH_TEST_DATA"]
fn csv_spectrum_reads_as_its_json() {
    let (folder, mut count) = (Folder::new(), 0);
    for file in std::fs::read_dir(path("csv-spectrum")).unwrap().map(|entry| entry.unwrap().path()) {
        if file.extension().unwrap() == "csv" {
            let expected: Vec<Value> =
                serde_json::from_slice(&std::fs::read(file.with_extension("json")).unwrap()).unwrap();
            let flags: String = expected[0]
                .as_object()
                .unwrap()
                .keys()
                .map(|key| format!(" --keep {key} --text-field {key}"))
                .collect();
            let words = |row: &Value| {
                row.as_object()
                    .unwrap()
                    .values()
                    .map(|cell| cell.as_str().unwrap())
                    .collect::<Vec<_>>()
                    .join(" ")
            };
            folder.write(
                "queries",
                lines(&expected.iter().map(|row| json!({"text": words(row)})).collect::<Vec<_>>()),
            );
            // A checkout may have taken the carriage returns out of the files that are named for them.
            let mut table = std::fs::read_to_string(&file).unwrap();
            if file.to_string_lossy().ends_with("_crlf.csv") && !table.contains('\r') {
                table = table.replace('\n', "\r\n");
            }
            folder.write("items.csv", table);
            let run = folder.run(&format!("run --items items.csv --queries queries {flags}")).succeeded();
            let found: Vec<_> =
                run.answers().iter().map(|answer| answer["matches"][0]["meta"].clone()).collect();
            assert_eq!((run.count("items"), found), (expected.len() as u64, expected), "{}", file.display());
            count += 1;
        }
    }
    assert_eq!(count, 11);
}

#[test]
#[ignore = "needs STREAMLSH_TEST_DATA"]
fn published_files_read_as_other_readers_read_them() {
    for name in ["heart_scale.libsvm", "agaricus.test.libsvm"] {
        let record = |(index, line): (usize, &str)| {
            let mut words = line.split_whitespace();
            let label = words.next();
            let pairs = words.map(|pair| {
                pair.split_once(':').map(|(index, value)| (index, value.parse::<f64>().unwrap())).unwrap()
            });
            json!({"id": index + 1, "sparse": pairs.collect::<Value>(), "meta": {"label": label}})
        };
        assert_reads_as(name, "--keep label", text(name).lines().enumerate().map(record).collect());
    }

    let films = csv::Reader::from_path(path("movies.csv")).unwrap().into_records().map(Result::unwrap);
    let films = films.map(|row| json!({"id": row[0], "text": row[1], "meta": {"genres": row[2]}}));
    assert_reads_as("movies.csv", "--id-field movieId --keep genres", films.collect());

    let food = |(index, food): (usize, &Value)| json!({"id": index + 1, "text": food["category"], "meta": {"fats_g": food["fats_g"]}});
    assert_reads_as(
        "foods1.ndjson",
        "--text-field category --keep fats_g",
        parse(&text("foods1.ndjson")).iter().enumerate().map(food).collect(),
    );

    let sift = std::fs::read(path("siftsmall_query.fvecs")).unwrap();
    let row = |(id, row): (usize, &[[u8; 4]])| json!({"id": id, "vector": row[1..].iter().map(|&bytes| f32::from_le_bytes(bytes)).collect::<Value>()});
    assert_reads_as(
        "siftsmall_query.fvecs",
        "",
        sift.as_chunks().0.chunks(129).enumerate().map(row).collect(),
    );

    for name in ["numpy-python3.npy", "numpy-win64python2.npy"] {
        assert_reads_as(name, "", vec![json!({"id": 0, "vector": [1, 1]})]);
    }
    Folder::new()
        .run(&format!("run --items {}", path("siftsmall_groundtruth.ivecs")))
        .failed(1, "lists neighbours");
}
