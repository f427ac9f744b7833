//! Text analysis as a user meets it: what counts as a repeat, the flags, and the rules that stored files
//! keep.

use serde_json::{Value, json};

use crate::client::serve;
use crate::harness::{Folder, lines, parse};

fn texts(all: &[&str]) -> Vec<Value> {
    all.iter().map(|text| json!({"text": text})).collect()
}

/// The positions, from 1, of the texts that `dedup` calls duplicates.
fn duplicates(all: &[&str], flags: &str) -> Vec<usize> {
    let verdicts =
        Folder::with(&texts(all), &[]).run(&format!("dedup --items items {flags}")).succeeded().answers();
    assert_eq!(verdicts.len(), all.len());
    (1..)
        .zip(verdicts)
        .filter(|(_, verdict)| verdict["duplicate"] == true)
        .map(|(position, _)| position)
        .collect()
}

#[test]
fn opposites_are_not_duplicates() {
    let pairs = [
        ["Mail relay is up", "Mail relay is down"],
        ["The keeper is in", "The keeper is out"],
        ["Heating on", "Heating off"],
        ["Tide above average", "Tide below average"],
        ["Jury finds for the tenant", "Jury finds against the tenant"],
        ["Trains to Leeds", "Trains from Leeds"],
        ["Lift is safe", "Lift isn't safe"],
        ["Offset -40", "Offset +40"],
        ["Fare $12", "Fare €12"],
        ["Learn C++", "Learn C#"],
        ["Verdict 😀", "Verdict 😡"],
        ["🎉🎉", "💀"],
    ];
    assert_eq!(duplicates(pairs.as_flattened(), ""), [0; 0]);
    let first_version = duplicates(pairs[..11].as_flattened(), "--analysis 1");
    assert_eq!(first_version, [2, 4, 6, 8, 10, 12, 14, 16, 18, 20, 22]);
    assert_eq!(duplicates(&["Zug fährt", "Zug fährt nicht"], "--language de --min-similarity 0.99"), [0; 0]);
}

#[test]
fn case_spacing_and_plain_punctuation_make_no_difference() {
    let same = [
        "The mill doesn't open on May 3",
        "THE  MILL DOES NOT OPEN,ON MAY 3!",
        "“mill” (doesn’t) -- open on: may 3…",
    ];
    assert_eq!(duplicates(&same, "--min-similarity 1"), [2, 3]);
    assert_eq!(duplicates(&["🎉🎉", "🎉 🎉"], "--min-similarity 1"), [2]);
}

#[test]
fn spelling_hides_no_match() {
    let items = [
        "Zürich crèche",
        "at org.acme.TimeoutError",
        "It rained.Farmers cheered",
        "학교에서 책을 읽는다",
        "l'orage",
        "İZMİR",
    ];
    let queries = ["zurich", "timeouterror", "farmer", "학교", "책", "orage", "izmir"];
    assert_eq!(
        Folder::with(&texts(&items), &texts(&queries)).search("").matches(),
        ["1", "2", "3", "4", "4", "5", "6"]
    );
}

#[test]
fn masks_change_what_is_compared_and_not_what_is_written() {
    let posts = [
        "Lock 7 jammed t.co/aaa @ann",
        "Lock 0x2f jammed https://b.example/b @bob",
        "Lock 9 freed t.co/c @cy",
    ];
    assert_eq!(duplicates(&posts, ""), [0; 0]);
    assert_eq!(duplicates(&posts, "--mask numbers,links --min-similarity 0.99"), [0; 0]);
    assert_eq!(duplicates(&posts, "--mask numbers,links --mask mentions --min-similarity 0.99"), [2]);
    let flags = "--mask links,mentions,numbers --mask-pattern jam+ed|freed --min-similarity 0.99";
    assert_eq!(duplicates(&posts, flags), [2, 3]);

    let folder = Folder::with(&texts(&posts), &[]);
    let unique = folder.run(&format!("dedup --items items --emit unique {flags}")).succeeded();
    assert_eq!(unique.answers(), texts(&posts[..1]));
    folder.run("dedup --items items --mask-pattern (").failed(2, "unclosed group");
}

#[test]
fn markup_is_dropped_on_request_and_warned_of_otherwise() {
    let posts = [
        "<p class=\"post body\">Caf&eacute; <b>shut</b>s</p>",
        "<p class=\"post body\">Pier opens</p>",
        "Café shuts",
    ];
    assert_eq!(duplicates(&posts, "--markup html --min-similarity 0.1"), [3]);
    let folder = Folder::with(&texts(&["No tags", posts[0], "<img src=a.png>"]), &[]);
    let log = |flags| folder.run(&format!("dedup --items items {flags}")).succeeded().log;
    assert!(log("").contains("items, line 2: the text looks like HTML") && log("").contains("--markup html"));
    assert!(!log("--markup none").contains("HTML"));
    assert!(log("--markup html").contains("refused items, line 3: `text`: the text has no words"));
}

#[test]
fn own_stop_words_replace_those_of_the_language() {
    let folder = Folder::with(&texts(&["BREAKING: dam holds", "dam holds", "the dam holds"]), &[]);
    folder.write("conf/stop.txt", "\u{feff}# ours\r\nBreaking\r\n");
    folder.write("conf/own.toml", "stop_words = \"stop.txt\"");
    folder.write("conf/none.toml", "stop_words = \"none\"");
    let run = |flags| folder.run(&format!("dedup --items items --min-similarity 1 {flags}"));
    assert_eq!(run("").succeeded().matches(), ["", "", "2"]);
    assert_eq!(run("--config conf/own.toml").succeeded().matches(), ["", "1", ""]);
    assert_eq!(run("--config conf/none.toml").succeeded().matches(), ["", "", ""]);
    run("--stop-words missing.txt").failed(1, "missing.txt");
    run("--stop-words conf/stop.txt --output conf/stop.txt").failed(2, "both read and written");
}

#[test]
fn a_state_or_an_idf_file_keeps_its_rules() {
    const RULES: &str = "--mask numbers --mask-pattern ab+ --markup html --stop-words stop";
    let folder =
        Folder::with(&texts(&["<b>the</b> disk 1 abb full", "disk ok"]), &texts(&["the disk 22 ab", "full"]));
    folder.write("stop", "full");
    let expected = folder.search(RULES).stdout;
    assert_ne!(expected, folder.search("").stdout);
    folder.run(&format!("idf --items items --output idf {RULES}")).succeeded();
    folder.run(&format!("run --items items --state state {RULES}")).succeeded();
    for (flag, value) in
        [("--analysis", "1"), ("--mask", "links"), ("--markup", "none"), ("--stop-words", "none")]
    {
        folder.run(&format!("run --state state {flag} {value}")).failed(2, &format!("{flag} differs"));
        folder
            .run(&format!("run --items items --idf idf {flag} {value}"))
            .failed(2, &format!("fitted with {flag}"));
    }
    folder.run(&format!("run --state state {RULES}")).succeeded();
    std::fs::remove_file(folder.path("stop")).unwrap();
    assert_eq!(folder.search("--idf idf").stdout, expected);
    assert_eq!(folder.run_cluster(2, "run --items items --queries queries --state state").stdout, expected);
}

/// The first release wrote the files of `analysis-v1`, and its answers. Each of them alone must give those.
#[test]
fn files_of_the_first_release_give_its_answers() {
    let folder = Folder::of_fixtures("analysis-v1");
    let expected = folder.read("answers");
    assert_ne!(folder.search("").stdout, expected);
    assert_eq!(folder.search("--analysis 1").stdout, expected);
    assert_eq!(folder.search("--idf idf").stdout, expected);
    folder.run("idf --items items --analysis 1 --output again").succeeded();
    assert_eq!(folder.read("again"), folder.read("idf"));

    for file in ["checkpoint-1", "writes-0"] {
        folder.write(&format!("of-{file}/{file}"), std::fs::read(folder.path(file)).unwrap());
    }
    folder.run("run --state of-checkpoint-1 --analysis 2").failed(2, "--analysis differs");
    // The rules outlast a checkpoint in the new format.
    folder.write("delete", lines(&[json!({"id": "nothing", "delete": true})]));
    assert_eq!(folder.run("run --items delete --state of-checkpoint-1").succeeded().count("checkpoints"), 1);
    assert_eq!(folder.search("--state of-checkpoint-1").stdout, expected);

    let (_server, client) = serve(&folder, "--state of-writes-0");
    let answered = parse(&folder.read("queries")).into_iter().zip(parse(&expected));
    for (query, answer) in answered.filter(|(_, answer)| answer["error"].is_null()) {
        assert_eq!(client.post("/search", query), answer);
    }
}

/// The files of `analysis-v2` were made from `items` with the flags in `job.toml`.
#[test]
fn files_of_format_2_keep_their_meaning() {
    let folder = Folder::of_fixtures("analysis-v2");
    let expected = folder.read("answers");
    for flags in ["--config job.toml", "--idf idf", "--state ."] {
        assert_eq!(folder.search(flags).stdout, expected, "{flags}");
    }
}
