//! Output that is compressed, or has a file for each source. Parquet's is read by other programs, in `outside`.

use std::io::Read;

use serde_json::json;

use crate::client::item;
use crate::harness::{Folder, gzip, lines, until};
use crate::synthetic::{Shape, stream};

fn unpacked(folder: &Folder, name: &str) -> std::io::Result<String> {
    let (file, mut text) = (std::fs::File::open(folder.path(name))?, String::new());
    match name.ends_with(".gz") {
        true => flate2::read::MultiGzDecoder::new(file).read_to_string(&mut text)?,
        false => zstd::Decoder::new(file)?.read_to_string(&mut text)?,
    };
    Ok(text)
}

#[test]
fn compressed_output_has_the_same_bytes_on_any_workers() {
    let folder = Folder::with(&stream(Shape::Text, 8000, 0).0, &[]);
    for (plain, packed) in [("a.jsonl", "a.jsonl.gz"), ("a.csv", "a.csv.zst")] {
        let written = |name: &str, workers| {
            folder.run(&format!("dedup --items items --output {name} --workers {workers}")).succeeded();
            std::fs::read(folder.path(name)).unwrap()
        };
        assert!(written(packed, 1) == written(packed, 3));
        assert!(unpacked(&folder, packed).unwrap().into_bytes() == written(plain, 2));
    }
    folder.run("run --items items --output none.gz --rejects none.zst").succeeded();
    assert_eq!(["none.gz", "none.zst"].map(|name| unpacked(&folder, name).unwrap()), ["", ""]);
}

#[test]
fn compressed_output_has_each_record_once_after_kills() {
    let folder = Folder::with(&stream(Shape::Text, 20_000, 0).0, &[]);
    folder.run("dedup --items items --output expected.csv").succeeded();
    for name in ["a.csv.gz", "a.csv.zst"] {
        let state = format!("{name}.state");
        let job = format!("dedup --items items --output {name} --state {state} --checkpoint-every 20ms");
        for _ in 0..3 {
            let (before, mut process) = (folder.checkpoints(&state).pop(), folder.spawn(&job));
            until(
                || folder.checkpoints(&state).pop() > before || process.has_ended(),
                || "a checkpoint".into(),
            );
        }
        // A kill can leave a member unfinished.
        folder.write(name, [std::fs::read(folder.path(name)).unwrap(), gzip(b"torn")[..12].into()].concat());
        folder.run(&job).succeeded();
        assert!(unpacked(&folder, name).unwrap() == folder.read("expected.csv"), "{name}");
    }
}

#[test]
fn a_live_jobs_compressed_output_can_be_read_as_it_comes() {
    let folder = Folder::new();
    let mut process = folder.spawn("dedup --items - --output a.gz");
    process.send(&item("oil"));
    let has_verdict = || {
        let mut start = [0; 11];
        let read = std::fs::File::open(folder.path("a.gz"))
            .and_then(|file| flate2::read::GzDecoder::new(file).read_exact(&mut start));
        read.is_ok() && &start == br#"{"id":"oil""#
    };
    until(has_verdict, || process.log());
    process.finish().succeeded();
}

#[test]
fn a_folder_gets_each_shard_as_it_came() {
    let folder = Folder::new();
    let texts = |texts: &[&str]| lines(&texts.iter().map(|text| json!({"text": text})).collect::<Vec<_>>());
    folder.write("in/1.jsonl.gz", gzip(texts(&["oil", "gas", "oil"]).as_bytes()));
    folder.write("in/2.csv", "n;text\r\n1;gas\r\n2;\"tin; lead\"\r\n");
    folder.write("in/3/a.tsv", "text\tn\noil\t1\n");
    folder.write("in/3/b.json", r#"[{"text": "zinc"}, {"text": "gas"}, {"text": "coal"}]"#);
    folder.write("in/4.jsonl.zst", zstd::encode_all(texts(&["zinc"]).as_bytes(), 1).unwrap());
    for sources in ["in", "in/*"] {
        folder.run(&format!("dedup --items {sources} --emit unique --output out/")).succeeded();
        assert_eq!(unpacked(&folder, "out/1.jsonl.gz").unwrap(), texts(&["oil", "gas"]));
        assert_eq!(folder.read("out/2.csv"), "n;text\n2;\"tin; lead\"\n");
        assert_eq!(folder.read("out/3/a.tsv"), "text\tn\n");
        assert_eq!(folder.read("out/3/b.json"), "[\n{\"text\": \"zinc\"},\n{\"text\": \"coal\"}\n]\n");
        assert_eq!(unpacked(&folder, "out/4.jsonl.zst").unwrap(), "");
    }
}

#[test]
fn shards_that_take_turns_outlast_many_buffers() {
    let (folder, padding) = (Folder::new(), "-".repeat(1000));
    let record = |number: usize| json!({"text": format!("w{}", number / 2), "time": 1_600_000_000 + number, "pad": padding});
    let shard =
        |first: usize, step: usize| lines(&(first..12_000).step_by(step).map(record).collect::<Vec<_>>());
    (0..3).for_each(|first| folder.write(&format!("in/{first}.gz"), gzip(shard(first, 3).as_bytes())));
    folder.run("dedup --items in --emit unique --output out/ --memory 80MiB --workers 1").succeeded();
    for (name, first) in [(0, 0), (1, 4), (2, 2)] {
        assert!(unpacked(&folder, &format!("out/{name}.gz")).unwrap() == shard(first, 6));
    }
}

#[test]
fn what_cannot_be_written_whole_or_once_is_refused_before_anything_is() {
    let folder = Folder::new();
    ["in/a", "more/a"].into_iter().for_each(|name| folder.write(name, "oil\n"));
    for (flags, cause) in [
        ("in --output out/", "only dedup --emit"),
        ("in --emit unique --output out/ --state state", "does not go with --state"),
        ("in --output out.parquet --state state", "does not go with --state"),
        ("in --emit unique --output out.parquet", "in/a is not Parquet"),
        ("in/a --emit unique --output in", "in/a is both read and written"),
        ("in more --emit unique --output out/", "would both be written to out/a"),
        ("- --emit unique --output out/", "standard input is none"),
        ("in --emit unique --output out/ --rejects out/a", "would overwrite each other"),
        ("in --tail --sort", "--sort needs the end"),
    ] {
        folder.run(&format!("dedup --items {flags}")).failed(2, cause);
        assert!(
            !folder.path("out").exists()
                && !folder.path("out.parquet").exists()
                && folder.read("in/a") == "oil\n"
        );
    }
}
