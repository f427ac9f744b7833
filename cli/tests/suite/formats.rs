//! One small synthetic data set, saved in every way: each gives the same answers, or says why it cannot.

use std::io::Write;

use encoding_rs::{GBK, SHIFT_JIS, WINDOWS_1251, WINDOWS_1252};
use serde_json::{Value, json};

use crate::harness::{Folder, gzip, lines, parse};

/// The id, the day in March 2024, the quality and the text.
const NEWS: [(u32, u32, f64, &str); 5] = [
    (11, 1, 0.5, "Oil prices rise, and the café owners worry"),
    (12, 2, 0.25, "\"Oil is dear\"; says the minister"),
    (13, 12, 1.0, "Gold prices fall"),
    (14, 13, 0.75, "A 7\" record of café songs"),
    (15, 20, 0.125, "Minister opens a gold mine"),
];

const SEARCH: &str = "--queries queries.jsonl --min-quality 0.2";

fn records() -> Vec<Value> {
    let record = |(id, day, quality, text)| json!({"id": id, "time": format!("2024-03-{day:02}T09:30:00Z"), "quality": quality, "text": text});
    NEWS.map(record).to_vec()
}

/// The rows as the `csv` crate writes them, with each day spelled by `date`.
fn table(delimiter: u8, header: [&str; 4], date: fn(u32) -> String) -> String {
    let mut writer = csv::WriterBuilder::new().delimiter(delimiter).from_writer(Vec::new());
    writer.write_record(header).unwrap();
    for (id, day, quality, text) in NEWS {
        writer.write_record([id.to_string(), date(day), quality.to_string(), text.into()]).unwrap();
    }
    String::from_utf8(writer.into_inner().unwrap()).unwrap()
}

const HEADER: [&str; 4] = ["id", "time", "quality", "text"];

fn plain(delimiter: u8) -> String {
    table(delimiter, HEADER, |day| format!("2024-03-{day:02} 09:30"))
}

fn dated(date: fn(u32) -> String) -> Vec<u8> {
    table(b',', HEADER, date).into()
}

fn utf16(text: &str, unit: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(unit).collect()
}

fn folder() -> Folder {
    let (folder, queries) = (Folder::new(), ["oil prices", "café", "gold minister"]);
    folder.write("queries.jsonl", lines(&queries.map(|text| json!({"text": text}))));
    folder.write("clean.jsonl", lines(&records()));
    folder
}

/// Checks that all forms of the data give the same answers. Each is a file name, its bytes and the flags it
/// needs.
fn assert_all_agree(forms: Vec<(&str, Vec<u8>, &str)>) {
    let folder = folder();
    let expected = folder.run(&format!("run --items clean.jsonl {SEARCH}")).succeeded();
    assert_eq!(expected.matches(), ["11 13 12", "14 11", "13 12"]);
    for (name, bytes, flags) in forms {
        folder.write(name, &bytes);
        let run = folder.run(&format!("run --items {name} {SEARCH} {flags}")).succeeded();
        assert!(
            run.stdout == expected.stdout && run.count("rejected") == 0,
            "{name}:\n{}{}",
            run.log,
            run.stdout
        );
        // A pipe has no file name to tell its format. `--sort` reads it to its end first, so the queries see
        // every item.
        let mut piped = folder.spawn(&format!("run --items - {SEARCH} {flags} --sort"));
        piped.input.as_mut().unwrap().write_all(&bytes).unwrap();
        let run = piped.finish().succeeded();
        assert!(
            run.stdout == expected.stdout || name.starts_with("seekable"),
            "{name} through a pipe:\n{}",
            run.log
        );
    }
}

#[test]
fn json_in_any_shape_gives_the_same_answers() {
    let (all, clean) = (Value::from(records()), lines(&records()));
    let mapped =
        |change: fn(&Value) -> Value| lines(&records().iter().map(change).collect::<Vec<_>>()).into();
    let as_strings = |record: &Value| json!({"ID": record["id"].to_string(), "createdAt": record["time"], "Quality": record["quality"].to_string(), "body": record["text"]});
    let split = |record: &Value| {
        let (title, body) = record["text"].as_str().unwrap().split_once(' ').unwrap();
        json!({"_id": {"$oid": record["id"]}, "@timestamp": {"$date": record["time"]}, "quality": record["quality"], "Body": body, "Title": title})
    };
    assert_all_agree(vec![
        ("array.json", all.to_string().into(), ""),
        ("pretty.json", format!("{all:#}").replace('\n', "\r\n").into(), ""),
        ("array.jsonl", format!("[\n{}]", clean.replace('\n', ",\n")).into(), ""),
        ("jq.json", records().iter().map(|record| format!("{record:#}\n")).collect::<String>().into(), ""),
        ("lines.json", clean.replace('\n', "\r").into(), ""),
        ("misnamed.csv", clean.clone().into(), ""),
        ("powershell.json", utf16(&format!("\u{feff}{all:#}"), u16::to_le_bytes), ""),
        ("legacy.ndjson", WINDOWS_1252.encode(&clean).0.into(), "--encoding latin-1"),
        ("strings.jsonl", mapped(as_strings), ""),
        ("mongo.jsonl", mapped(split), ""),
        (
            "nested.jsonl",
            mapped(|record| json!({"hit": {"source": record}})),
            "--id-field hit.source.id --time-field hit.source.time --quality-field hit.source.quality --text-field hit.source.text",
        ),
    ]);
}

#[test]
fn tables_as_saved_or_typed_give_the_same_answers() {
    let (csv, (header, rows)) =
        (plain(b','), (HEADER.join(","), plain(b',').split_once('\n').unwrap().1.to_owned()));
    let german = plain(b';').replace("0.", "0,");
    let typed: String = NEWS
        .map(|(id, day, quality, text)| format!("{id}\t2024-03-{day:02} 09:30\t{quality}\t{text}\n"))
        .concat();
    let padded = csv.lines().map(|row| format!(" {} \n", row.splitn(4, ',').collect::<Vec<_>>().join(" , ")));
    let reversed: String = rows.lines().rev().map(|row| format!("{row}\n")).collect();
    assert_all_agree(vec![
        ("plain.csv", csv.clone().into(), ""),
        ("plain.txt", csv.clone().into(), ""),
        ("PACKED.CSV.gz", gzip(csv.as_bytes()), ""),
        ("tabs.tsv", plain(b'\t').into(), ""),
        ("unquoted.tsv", format!("{}\n{typed}", HEADER.join("\t")).into(), ""),
        ("bars.csv", plain(b'|').into(), ""),
        ("german.csv", german.clone().into(), ""),
        ("declared.csv", format!("sep=;\r\n{german}").into(), ""),
        ("excel.csv", format!("\u{feff}{}", csv.replace('\n', "\r\n")).into(), ""),
        ("mac.csv", csv.replace('\n', "\r").trim_end().into(), ""),
        ("unicode.txt", utf16(&format!("\u{feff}{}", plain(b'\t')), u16::to_le_bytes), ""),
        ("unmarked.csv", utf16(&csv, u16::to_be_bytes), ""),
        ("legacy.csv", WINDOWS_1252.encode(&csv).0.into(), "--encoding cp1252"),
        (
            "titled.csv",
            format!("Title,,,\n# exported by hand, on a Monday\nDate,2024-04-01\n\n{csv}").into(),
            "",
        ),
        ("details.csv", format!("Query,oil,Rows,five\n\n{csv}").into(), ""),
        ("blanks.csv", format!("{}\n,,,\n", csv.replace("\n13", "\n\n  \n,,,\n13")).into(), ""),
        ("padded.csv", padded.collect::<String>().into(), ""),
        ("trailing.csv", csv.replace('\n', ",\n").into(), ""),
        ("wrapped.csv", csv.replace("rise, and", "rise,\r\n\r\nand").into(), ""),
        ("joined.csv", csv.replace("\n13", &format!("\n\u{feff}{header}\n13")).into(), ""),
        ("obvious.csv", format!("GUID,Created At,QUALITY,Headline\n{rows}").into(), ""),
        (
            "own.csv",
            format!("n,when,q,words\n{rows}").into(),
            "--id-field n --time-field when --quality-field q --text-field words",
        ),
        ("headless.csv", rows.clone().into(), "--columns id,time,quality,text"),
        ("apart.csv", format!("id,Date,Time,quality,text\n{}", rows.replace(" 09:30", ",09:30")).into(), ""),
        ("newest-first.csv", format!("{header}\n{reversed}").into(), "--sort"),
    ]);
}

#[test]
fn dates_in_any_spelling_give_the_same_answers() {
    assert_all_agree(vec![
        ("named.csv", dated(|day| format!("March {day}, 2024 at 4:30 AM EST")), ""),
        ("slashes.csv", dated(|day| format!("2024/3/{day} 15:00+05:30")), ""),
        ("epoch.csv", dated(|day| format!("{}000", 1_709_199_000 + 86_400 * day)), ""),
        // In these two files, only the fourth row shows whether the day or the month comes first.
        ("seekable-eu.csv", dated(|day| format!("{day:02}.03.2024 09:30")), ""),
        ("seekable-us.csv", dated(|day| format!("3/{day}/2024 9:30 AM")), ""),
        ("short.csv", dated(|day| format!("{day}/3/24 9:30")), "--time-format day-first"),
        ("pattern.csv", dated(|day| format!("09h30-{day:02}0324")), "--time-format %Hh%M-%d%m%y"),
        ("serial.csv", dated(|day| format!("{}.395833333", 45_351 + day)), "--time-format serial"),
        ("local.csv", dated(|day| format!("2024-03-{day:02} 04:30")), "--time-zone -05:00"),
    ]);
}

#[test]
fn what_cannot_be_read_says_why_and_what_settles_it() {
    let (folder, csv) = (folder(), plain(b','));
    let array = Value::from(records()).to_string();
    let zip = |member: &str| [&b"PK\x03\x04"[..], &[0; 26], member.as_bytes()].concat();
    for (name, bytes, cause) in [
        (
            "ambiguous.csv",
            dated(|day| format!("{:02}/07/2024", day % 7 + 1).replace("07/07", "01/07")),
            "--time-format day-first or month-first",
        ),
        ("serial.csv", dated(|day| (45_351 + day).to_string()), "--time-format serial"),
        ("years.csv", "date,text\n2019,oil\n".into(), "--time-format %Y,"),
        ("clock.csv", "date,time,text\n2024-01-31,0930,oil\n".into(), "--time-field date"),
        ("rounded.csv", "timestamp,text\n1.70407E+12,oil\n".into(), "a spreadsheet has rounded it"),
        ("pandas.json", r#"{"id":{"0":1},"text":{"0":"oil"}}"#.into(), r#"orient="records""#),
        ("glove.txt", "the 0.4 0.2 -0.1\n".into(), "lines of numbers"),
        ("zone.csv", dated(|day| format!("2024-03-{day:02} 09:30 IST")), "--time-zone"),
        (
            "foreign.csv",
            "nummer,zeile\n1,Öl\n".into(),
            r#"its fields are ["nummer", "zeile"]. Name one with --text-field"#,
        ),
        ("both.csv", "title,embedding\noil,\"[1,2]\"\n".into(), "both `title` and `embedding`"),
        ("rounded.csv", "id,text\n1.23457E+17,oil\n".into(), "a spreadsheet has rounded it"),
        ("wrapped.json", format!(r#"{{"data": {array}}}"#).into(), r#"if "data" holds the records"#),
        ("cut.json", array[..array.len() - 9].into(), "is cut off"),
        ("cut.json", array[..array.len() - 1].into(), "is cut off"),
        ("cyrillic.csv", WINDOWS_1251.encode("text\nнефть\n").0.into(), "--encoding"),
        ("book.xlsx", zip("[Content_Types].xml"), "export the sheet as CSV"),
        ("book.csv", zip("xl/workbook.xml"), "export the sheet as CSV"),
        ("book.xls", b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1".into(), "export the sheet as CSV"),
        ("page.xls", "<html><table>".into(), "export it as CSV"),
        ("news.zip", zip("news.csv"), "unpack this archive"),
        ("noise", (0..4000_u32).map(|n| (n * n % 251) as u8 | 1).collect(), "this is not text"),
        ("matrix.txt", "0.5 0.25\n1.0 0.5\n".into(), "lines of numbers"),
    ] {
        folder.write(name, bytes);
        folder.run(&format!("run --items {name}")).failed(1, cause);
    }

    let (header, rows) = csv.split_once('\n').unwrap();
    folder
        .write("reversed.csv", [header].into_iter().chain(rows.lines().rev()).collect::<Vec<_>>().join("\n"));
    let log = folder.run("run --items reversed.csv").succeeded().log;
    assert!(log.contains("newest first") && log.contains("--sort"), "{log}");
    folder.write("counts.csv", "text,points\noil,\"1,234\"\n");
    let counted = "run --items counts.csv --quality-field points --quality-scale 100";
    folder.run(counted).failed(1, "--decimal-mark");
    folder.run(&format!("{counted} --decimal-mark point")).succeeded();
}

#[test]
fn the_choice_of_fields_is_logged_and_can_be_declined() {
    let folder = folder();
    folder.write("films.csv", "filmId;Title;Date\n7;Oil;sometime\n");
    let log = folder.run("run --items films.csv").failed(1, "--time-field none").log;
    assert!(
        log.contains("';' between cells") && log.contains(r#"to use "filmId", give --id-field"#),
        "{log}"
    );
    let run = folder.run("run --items films.csv --queries queries.jsonl --time-field none").succeeded();
    assert!(run.log.contains(r#"reading "Title" as `text`"#) && run.matches()[0] == "1", "{}", run.log);
}

#[test]
fn a_bad_row_is_refused_alone_with_its_line() {
    let folder = Folder::new();
    let rows = b"id,text\na,\"two\nlines\"\nb,\"never closed\nc,fine\nd,one,too many\ne\nf,caf\xe9\ng,\"also, fine\"\nh,\"cut off";
    folder.write("rows.csv", rows);
    let run = folder.run("dedup --items rows.csv --rejects rejects").succeeded();
    assert_eq!(run.answers().iter().map(|verdict| &verdict["id"]).collect::<Vec<_>>(), ["a", "c", "g"]);
    let refusals = parse(&folder.read("rejects"));
    let expected =
        [(4, "not closed"), (6, "has 3 cells"), (7, "has 1 cells"), (8, "--encoding"), (10, "not closed")];
    assert_eq!(refusals.len(), expected.len());
    for (refusal, (line, cause)) in refusals.iter().zip(expected) {
        assert!(refusal["line"] == line && refusal["reason"].as_str().unwrap().contains(cause), "{refusal}");
    }

    folder.write(
        "array.json",
        "[{\"text\": \"a1\"},\n{\"text\": \"b\n}, 7,\n{\"text\" \"]\"}, {\"text\": \"c1\"}]",
    );
    let run = folder.run("run --items array.json --rejects rejects").succeeded();
    let places: Vec<_> =
        parse(&folder.read("rejects")).iter().map(|refusal| refusal["line"].clone()).collect();
    assert_eq!((run.count("items"), places), (2, [2, 3, 4].map(Value::from).to_vec()));
}

#[test]
fn legacy_code_pages_leave_utf8_queries_alone() {
    // The second byte of 表 in Shift JIS is a backslash.
    for (name, encoding, text) in [
        ("cp932", SHIFT_JIS, "原油価格の表"),
        ("gbk", GBK, "石油价格上涨"),
        ("cp1251", WINDOWS_1251, "нефть"),
    ] {
        let folder = Folder::new();
        folder.write("items", encoding.encode(&lines(&[json!({"text": text})])).0);
        folder.write("queries", text);
        assert_eq!(
            folder.search(&format!("--encoding {name} --min-similarity 1")).matches(),
            ["1"],
            "{name}"
        );
    }
}

#[test]
fn line_formats_agree_with_json() {
    let folder = Folder::new();
    for (records, name, text) in [
        (json!([{"text": "oil, gas"}, {"text": "oil is dear"}]), "texts.txt", "oil, gas\r\n\r\noil is dear"),
        (
            json!([{"text": "oil, gas"}, {"text": "oil is dear"}]),
            "column.csv",
            "Text\noil, gas\n\"oil is dear\"\n",
        ),
        (json!([{"set": [1, 2]}, {"set": [2, 3, 4]}]), "baskets", "1 2\n2 3 4\n"),
        (
            json!([{"set": [1, 2]}, {"set": [2, 3, 4]}]),
            "baskets.csv",
            "id,set\n1,1|2\n2,\"['2', '3', '4']\"\n",
        ),
        (
            json!([{"sparse": {"1": 2, "7": 0.5}}, {"sparse": {"7": -1}}]),
            "train",
            "# made by hand\n+1 qid:3 1:2 7:.5 # first\n-1 7:-1 \n",
        ),
        (
            json!([{"vector": [1, 2, 0.5]}, {"vector": [0, 1, 1]}]),
            "wide.csv",
            "id;v3;v1;v2\n1;0,5;1;2\n2;1;0;1\n",
        ),
        (
            json!([{"vector": [1, 2, 0.5]}, {"vector": [0, 1, 1]}]),
            "pandas.csv",
            ",0,1,2\n0,1,2,0.5\n1,0,1,1\n",
        ),
        (
            json!([{"vector": [1, 2, 0.5]}, {"vector": [0, 1, 1]}]),
            "cells.csv",
            "embedding\n\"[1, 2, 0.5]\"\n[0. 1. 1.]\n",
        ),
    ] {
        folder.write("clean.jsonl", lines(records.as_array().unwrap()));
        folder.write(name, text);
        let search = |items: &str, queries: &str| {
            folder.run(&format!("run --items {items} --queries {queries}")).succeeded().stdout
        };
        let expected = search("clean.jsonl", "clean.jsonl");
        assert_eq!(
            [search(name, "clean.jsonl"), search("clean.jsonl", name)],
            [expected.as_str(); 2],
            "{name}"
        );
    }
}

#[test]
fn every_role_can_be_a_table() {
    let folder = Folder::new();
    folder.write("items.csv", "id,time,text,year\na,1,oil,2020\nb,2,oil,2021\nc,3,oil,2021\n");
    folder.write("interests.csv", "item_id,time,comment\nb,4,gold\n");
    folder.write("queries.csv", "Query ID,Query,Top,Like,Where,Min Popularity\nq,oil,1,,,\nr,,,c,\"{\"\"year\"\": 2021}\",\ns,oil,,,,\"0,01\"\n");
    let run = folder
        .run("run --items items.csv --interests interests.csv --queries queries.csv --keep year")
        .succeeded();
    assert_eq!(run.matches(), ["c", "b", "b"]);

    folder.write("objects.csv", "id,genres\ntents,camping|tent\n");
    folder.write("events.csv", "user_id,item_id\nu,tent\nv,boot\nu,camping\n");
    let run = folder
        .run("follow --objects objects.csv --set-field genres --events events.csv --output-format csv")
        .succeeded();
    assert_eq!(run.stdout, "key,n,rank,match_id,match_score\nu,1,1,tents,0.5\nv,1,,,\nu,2,1,tents,1.0\n");
}

#[test]
fn a_live_table_is_answered_row_by_row() {
    let folder = folder();
    let mut process = folder.spawn("run --items clean.jsonl --queries -");
    for (rows, id) in [("id,text\nq,gold\n", "q"), ("r,\"oil\nprices\"\r", "r")] {
        process.input.as_mut().unwrap().write_all(rows.as_bytes()).unwrap();
        assert_eq!(process.answer()["query"], id);
    }
    process.finish().succeeded();
}

#[test]
fn near_duplicates_are_found_in_any_script() {
    let pairs = [
        ["Le café de l'été", "LE CAFE\u{301} DE L’E\u{301}TE\u{301}"],
        ["ＯＩＬ　ｔｏｐｓ　１００", "oil tops 100"],
        ["ﾃﾞｰﾀﾍﾞｰｽ", "データベース"],
        ["国际油价今天大幅上涨突破每桶一百美元", "国际油价今天大幅上涨，已突破每桶一百美元"],
        ["昨夜东京附近发生强烈地震没有人员伤亡", "昨夜东京附近发生强烈地震，目前没有人员伤亡"],
        ["日本銀行は政策金利の引き上げを決定した", "日本銀行は本日、政策金利の引き上げを決定した"],
        ["新しい水族館が大阪で来月オープンします", "新しい水族館が大阪市で来月オープンします"],
        ["ราคาน้ำมันในตลาดโลกปรับตัวสูงขึ้น", "ราคาน้ำมันในตลาดโลกปรับตัวสูงขึ้นอีก"],
        ["ทีมฟุตบอลไทยชนะเวียดนามสองประตู", "ทีมฟุตบอลไทยชนะเวียดนามไปสองประตู"],
        ["ارتفعت أسعار النفط في الأسواق العالمية", "اِرْتَفَعَتْ اسعار النـــفط في الاسواق العالمية اليوم"],
        ["فاز المنتخب الوطني في المباراة النهائية", "فاز المنتخب الوطنى في المباراة النهائية أمس"],
    ];
    let folder = Folder::new();
    folder.write("items", pairs.concat().join("\n"));
    let expected: Vec<_> =
        (0..pairs.len()).flat_map(|pair| [String::new(), (2 * pair + 1).to_string()]).collect();
    // The run at 0.25 shows that unrelated texts score far below 0.7, and not just under it.
    for radius in [0.7, 0.25] {
        let run = folder.run(&format!("dedup --items items --top all --min-similarity {radius}")).succeeded();
        assert_eq!(run.matches(), expected, "{}", run.stdout);
    }
}

#[test]
fn a_header_is_told_from_titles_and_from_rows() {
    let folder = Folder::new();
    for (text, expected) in [
        ("id,kind,on,text\na,like,post,oil\nb,comment,page,gas\n", "a b"),
        ("ref,kind,on,text\na,like,post,oil\nb,comment,page,gas\nc,like,post,tin\n", "1 2 3"),
        (",text\n0,oil\n1,gas\n", "1 2"),
        ("Title,Weekly report\nid,text\na,oil\n", "a"),
        ("Query,oil\nRows,2\n\nNo,Comment\n7,oil\n8,gas\n", "1 2"),
        ("id\ttext\na\t\"Hello, he said\nb\tgold\nc\ta pipe of 12\"\n", "a b c"),
        ("0.5,0.25,0.75\n0.5,0.25,0.75\n0.1,0.5,-9.0\n", "1 2 3"),
    ] {
        folder.write("items.csv", text);
        let verdicts = folder.run("dedup --items items.csv --strict").succeeded().answers();
        let ids: Vec<_> = verdicts.iter().map(|verdict| verdict["id"].as_str().unwrap()).collect();
        assert_eq!(ids.join(" "), expected, "{text}");
    }
    folder.write("items.csv", "5,3,1\n5,3,2\n");
    assert!(folder.run("run --items items.csv").failed(1, "no content").log.contains("--columns"));
    folder.write("items.dat", "1\t2\t3\n10\t20\t30\n4\t5\t6\n");
    assert_eq!(folder.run("dedup --items items.dat").succeeded().matches(), ["", "", ""]);
}

#[test]
fn what_may_not_be_as_meant_draws_a_warning() {
    let folder = Folder::new();
    for (name, text, warning) in [
        ("a.csv", "id,title,text\n1,Oil,Read more\n", r#""title" is not used"#),
        ("a.csv", "id,text,embedding\n1,Oil,[1]\n", r#""embedding" is not used"#),
        ("a.csv", "id,answer,q1,q2,q3\n1,very good,1,2,3\n", r#""answer" is not used"#),
        ("a.csv", "doc_id,text\nd,oil\nd,gas\n", r#"to use "doc_id""#),
        ("a.csv", "id,text\n2,oil\n\\N,gas\n", "only some records have an id"),
        ("a.csv", "id,text,id\n1,oil,2\n", r#""id" is there twice"#),
        ("a.csv", "id,text\n1.0,oil\n", "kept as written"),
        ("a.json", r#"{"title": "Export", "items": [{"text": "oil"}]}"#, r#"if "items" holds the records"#),
        ("a.dat", "milk,bread\nmilk,eggs\n", "not commas"),
    ] {
        folder.write(name, text);
        let log = folder.run(&format!("run --items {name} --log warn")).succeeded().log;
        assert!(log.contains(warning), "{text}\n{log}");
    }
}

#[test]
fn an_empty_field_gives_way_to_the_next() {
    let folder = Folder::new();
    folder.write(
        "items.csv",
        "date,time,title,body,content\n2024-01-31,,News,,oil\n2024-02-01,09:30,News,,gold\n",
    );
    let verdicts = folder.run("dedup --items items.csv").succeeded().answers();
    let outline: Vec<_> =
        verdicts.iter().map(|verdict| json!([verdict["time"], verdict["duplicate"]])).collect();
    assert_eq!(outline, [json!(["2024-01-31T00:00:00Z", false]), json!(["2024-02-01T09:30:00Z", false])]);
    folder.write("items", r#"{"sku": null, "id": 7.0, "name": null, "text": "oil"}"#);
    assert_eq!(
        folder.run("dedup --items items --id-field sku --text-field name").succeeded().answers()[0]["id"],
        "7"
    );
}

#[test]
fn a_greeting_on_a_pipe_is_not_its_first_item() {
    let folder = Folder::new();
    let mut process = folder.spawn("dedup --items -");
    process.input.as_mut().unwrap().write_all(b"starting\n").unwrap();
    // The greeting must be read by itself, so that the format could be guessed from it alone.
    process.await_input_read();
    process.send(&json!({"id": "a", "vector": [1]}));
    assert_eq!(process.answer()["id"], "a");
    assert_eq!(process.finish().succeeded().count("rejected"), 1);
}
