//! Output as a table, read back by the `csv` crate.

use serde_json::json;

use crate::harness::Folder;

fn rows(text: &str, delimiter: u8) -> Vec<Vec<String>> {
    let reader =
        csv::ReaderBuilder::new().has_headers(false).delimiter(delimiter).from_reader(text.as_bytes());
    reader.into_records().map(|row| row.unwrap().iter().map(String::from).collect()).collect()
}

#[test]
fn answers_have_a_row_for_each_match() {
    let items = [
        json!({"id": "a,\"1\"\n", "time": 1, "vector": [1, 0], "meta": {"n": 1}}),
        json!({"id": -7, "time": 2, "vector": [-1, 0]}),
    ];
    let queries = [
        json!({"id": "none", "time": 0, "vector": [1, 0]}),
        json!({"id": "q", "time": 3, "vector": [1, 0]}),
        json!({"id": "bad", "vector": [0, 0]}),
    ];
    let folder = Folder::with(&items, &queries);
    folder.search("--output answers.CSV --rejects rejects.csv");
    let (at, error) = (
        |second| format!("1970-01-01T00:00:0{second}Z"),
        "`vector`: the vector is all zeros, so it has no direction",
    );
    let expected = [
        [
            "query",
            "time",
            "rank",
            "match_id",
            "match_score",
            "match_time",
            "match_meta",
            "partial",
            "coverage",
            "as_of",
            "error",
        ],
        ["none", &at(0), "", "", "", "", "", "", "", "", ""],
        ["q", &at(3), "1", "a,\"1\"\n", "1.0", &at(1), r#"{"n":1}"#, "", "", "", ""],
        ["q", &at(3), "2", "-7", "-1.0", &at(2), "", "", "", "", ""],
        ["bad", "", "", "", "", "", "", "", "", "", error],
    ];
    assert_eq!(rows(&folder.read("answers.CSV"), b','), expected);
    assert_eq!(rows(&folder.search("--output-format tsv").stdout, b'\t'), expected);
    assert_eq!(
        rows(&folder.read("rejects.csv"), b',')[1],
        ["queries", "3", "", "", error, &queries[2].to_string()]
    );
    folder.run("run --items items --output-format csv --rejects -").failed(2, "--rejects");
}

#[test]
fn no_cell_runs_as_a_formula() {
    let ids = ["=1+1", "+1", "-1+1", "@SUM(1)", " =1", "\t1", "\r1", "＝1"];
    let folder = Folder::with(&ids.map(|id| json!({"id": id, "set": [1]})), &[]);
    let table = rows(&folder.run("dedup --items items --output-format csv").succeeded().stdout, b',');
    assert_eq!(
        table[1..].iter().map(|row| row[0].clone()).collect::<Vec<_>>(),
        ids.map(|id| format!("'{id}"))
    );
    assert_eq!(table[2][2..5], ["true", "1", "'=1+1"]);
}

#[test]
fn dedup_passes_a_table_on_as_a_table_with_one_header() {
    let folder = Folder::new();
    folder.write("monday.csv", "Report\nID;Text\na;\"oil\r\nup\"\nb; oil up\n");
    folder.write("tuesday.csv", "ID;Text\nc;oil up\nd;=gold\n");
    for (day, expected) in [("monday", ""), ("tuesday", "d;=gold\n")] {
        folder
            .run(&format!("dedup --items {day}.csv --emit unique --state state --output unique.csv"))
            .succeeded();
        assert_eq!(folder.read("unique.csv"), format!("ID;Text\na;\"oil\r\nup\"\n{expected}"));
    }
    assert_eq!(
        folder.run("dedup --items tuesday.csv --emit duplicates --sort").succeeded().stdout,
        "ID;Text\n"
    );
    folder.write("other.csv", "text\nsilver\n");
    folder.run("dedup --items monday.csv --items other.csv --emit unique").failed(1, "different headers");
    folder
        .run("dedup --items other.csv --emit unique --state state --output unique.csv")
        .failed(1, "its header is not");
    folder.run("dedup --items monday.csv --emit unique --output-format csv").failed(2, "as they came");
}

#[test]
fn a_resumed_table_of_answers_has_one_header() {
    let folder = Folder::new();
    for (rows, count) in [("text\noil\n", 2), ("text\noil\ngold\n", 3)] {
        folder.write("items.csv", rows);
        folder.run("dedup --items items.csv --state state --output verdicts.csv").succeeded();
        assert_eq!(folder.read("verdicts.csv").lines().count(), count);
    }
}
