//! A record at a limit is read. One past the limit is refused, with a message that names it, and the run goes
//! on.

use crate::harness::{Folder, gzip, parse};

fn numbers(count: usize, each: impl Fn(usize) -> String) -> String {
    (1..=count).map(each).collect::<Vec<_>>().join(",")
}

fn nested(depth: usize) -> String {
    format!(r#"{{"text":"oil","deep":{}{}}}"#, "[".repeat(depth - 1), "]".repeat(depth - 1))
}

#[test]
fn each_limit_of_an_item_holds_exactly() {
    type Record = fn(usize) -> String;
    let cases: [(usize, &str, Record); 9] = [
        (16 << 20, "16 MiB for a record", |size| {
            format!(r#"{{"text":"oil","x":"{}"}}"#, "x".repeat(size - 21))
        }),
        (100, "100 levels of nesting", nested),
        (100_000, "100000 fields", |count| {
            format!(r#"{{"text":"oil",{}}}"#, numbers(count - 1, |n| format!(r#""x{n}":0"#)))
        }),
        (65_536, "65536 components", |count| format!(r#"{{"vector":[{}]}}"#, numbers(count, |_| "1".into()))),
        (1_000_000, "1000000 terms", |count| {
            format!(r#"{{"set":[{}]}}"#, numbers(count, |n| (n % 9).to_string()))
        }),
        (1_000_000, "1000000 terms", |count| {
            format!(r#"{{"sparse":{{{}}}}}"#, numbers(count, |n| format!(r#""{}":1"#, n % 9)))
        }),
        (1_000_000, "1000000 words", |count| format!(r#"{{"text":"{}"}}"#, "x ".repeat(count))),
        (1 << 20, "1 MiB for `meta`", |size| {
            format!(r#"{{"text":"oil","meta":{{"x":"{}"}}}}"#, "x".repeat(size - 8))
        }),
        (64 << 10, "64 KiB for an id", |size| format!(r#"{{"text":"oil","id":"{}"}}"#, "x".repeat(size))),
    ];
    let folder = Folder::new();
    for (limit, name, record) in cases {
        folder.write("items", [limit + 1, limit].map(record).join("\n"));
        let run = folder.run("run --items items --exact --workers 1").succeeded();
        let is_named = run.log.contains("items, line 1: ") && run.log.contains(&format!("limit of {name}"));
        assert!(is_named && (run.count("items"), run.count("rejected")) == (1, 1), "{name}: {}", run.log);
    }
}

#[test]
fn an_overlong_record_is_refused_in_every_format_and_inside_archives() {
    let (folder, excess) = (Folder::new(), "x".repeat(17 << 20));
    let long_vector = [&70_000_u32.to_le_bytes()[..], &[1; 280_000], &[1, 0, 0, 0], &[1; 4]].concat();
    for (name, bytes, limit) in [
        ("a.json", format!(r#"[{{"text":"{excess}"}},{{"text":"oil"}}]"#).into(), "16 MiB"),
        ("a.csv", format!("id,text\n1,{excess}\n2,oil").into(), "16 MiB"),
        ("b.csv", format!("id,text\n1,\"a\n{excess}\"\n2,oil").into(), "16 MiB"),
        ("a.txt", format!("{excess}\noil").into(), "16 MiB"),
        ("a.fvecs", long_vector, "65536 components"),
    ] {
        let bytes: Vec<u8> = bytes;
        for (suffix, packed) in [("gz", gzip(&bytes)), ("zst", zstd::encode_all(&bytes[..], 1).unwrap())] {
            folder.write(&format!("{name}.{suffix}"), packed);
            let run = folder.run(&format!("run --items {name}.{suffix} --rejects rejects")).succeeded();
            let refusal = parse(&folder.read("rejects")).remove(0);
            assert!(
                run.count("items") == 1 && refusal["reason"].as_str().unwrap().contains(limit),
                "{name}: {}",
                run.log
            );
            assert!(refusal["text"].as_str().unwrap().len() <= 1024);
        }
    }
}

#[test]
fn the_limits_of_a_query_are_named() {
    let folder = Folder::new();
    folder.write("items", "oil");
    let filter = format!(r#""where":{{"n":[{}]}}"#, numbers(600_000, |_| "1".into()));
    let keys = [r#""top":1000000"#, r#""top":1000001"#, r#""top":18446744073709551615"#, &filter];
    folder.write("queries", keys.map(|key| format!(r#"{{"id":"q","text":"oil",{key}}}"#)).join("\n"));
    let errors: Vec<_> =
        folder.search("").answers().iter().map(|answer| answer["error"].to_string()).collect();
    for (error, expected) in
        errors.iter().zip(["null", "limit of 1000000", "limit of 1000000", "limit of 1 MiB"])
    {
        assert!(errors.len() == keys.len() && error.contains(expected), "{error}");
    }
    folder.run("run --items items --top 18446744073709551615").failed(2, "limit of 1000000");
}
