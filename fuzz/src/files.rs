//! Fuzzes the readers of files and Kafka messages.

use std::io::{self, Cursor, Read};

use streamlsh_connectors::payload::message::{self, Messages};
use streamlsh_connectors::record::entry::{Entry, Role};
use streamlsh_connectors::record::needs::RecordNeeds;
use streamlsh_connectors::source::{ReadOptions, Source};
use streamlsh_core::record::Action;

/// A source with this file name and role, read from its start.
pub(crate) fn source(name: &str, role: Role) -> Source {
    let needs = RecordNeeds { text: true, row_json: true, all_columns: true, digest: true, envelopes: false };
    Source { needs, ..Source::new(name.parse().unwrap(), role) }
}

/// A reader that returns a few bytes at a time, as a pipe may.
struct Trickle(Cursor<Vec<u8>>);

impl Read for Trickle {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let length = buffer.len().min(7);
        self.0.read(&mut buffer[..length])
    }
}

/// Fuzzes the text formats. The first byte of `input` chooses the file's name and role, the second chooses
/// options, and the rest is the file.
pub(crate) fn text(input: &[u8]) {
    const NAMES: [&str; 8] = ["-", "a.jsonl", "a.json", "a.csv", "a.tsv", "a.lines", "a.dat", "a.svm"];
    const ROLES: [Role; 5] = [Role::Items, Role::Queries, Role::Interests, Role::Objects, Role::Events];
    let &[choice, flags, ref bytes @ ..] = input else { return };
    let source = source(NAMES[usize::from(choice) % 8], ROLES[usize::from(choice) / 8 % 5]);
    let mut options = ReadOptions::default();
    options.encoding =
        ["cp1252", "cp932", "utf-16be"].get(usize::from(flags % 8)).map(|name| name.parse().unwrap());
    if flags & 8 != 0 {
        options.fields.keep.push("a.b".into());
    }
    options.fields.vector = (flags & 16 != 0).then(|| if flags & 8 != 0 { "d.0.v" } else { "v" }.into());
    options.fields.vector_type =
        ["f16", "bits", "f64"].get(usize::from(choice / 40)).map(|name| name.parse().unwrap());
    let whole = Cursor::new(bytes.to_vec());
    let entries = if flags & 32 == 0 {
        source.read_all(&options, whole)
    } else {
        source.read_all(&options, Trickle(whole))
    };
    assert!(entries.unwrap_or_default().is_sorted_by_key(|entry| entry.place));
    if flags & 64 != 0 {
        written_table_reads_back(&String::from_utf8_lossy(bytes), flags & 128 != 0);
    }
}

/// Checks that arbitrary cells, written by the `csv` crate, are read back unchanged.
fn written_table_reads_back(text: &str, has_tabs: bool) {
    // Two characters are known not to survive. The reader strips a byte order mark from the start of any
    // line. In a tab-separated table, it may take the lines of a quoted cell for separate rows if they hold
    // tabs.
    let dropped = if has_tabs { ['\u{feff}', '\t'] } else { ['\u{feff}'; 2] };
    let cells: Vec<_> = text.split('~').map(|cell| format!("<{}>", cell.replace(dropped, ""))).collect();
    let mut writer =
        csv::WriterBuilder::new().delimiter(if has_tabs { b'\t' } else { b',' }).from_writer(Vec::new());
    writer.write_record(["id", "set"]).unwrap();
    for cell in &cells {
        writer.write_record([cell, "a"]).unwrap();
    }
    let mut options = ReadOptions::default();
    options.format = Some("csv".parse().unwrap());
    let entries =
        source("-", Role::Items).read_all(&options, Cursor::new(writer.into_inner().unwrap())).unwrap();
    let id = |entry: &Entry| match entry.action {
        Ok(Action::Insert { .. }) => entry.id.as_ref().map(ToString::to_string),
        _ => None,
    };
    assert_eq!(entries.iter().map(id).collect::<Option<Vec<_>>>(), Some(cells));
}

/// Fuzzes npy, fvecs, Avro and Parquet, which are told apart by their signatures. The same bytes are also decoded
/// as a Kafka message and as its key.
pub(crate) fn binary(input: &[u8]) {
    let (source, options) = (source("a.fvecs", Role::Items), ReadOptions::default());
    let entries = source.read_all(&options, Cursor::new(input.to_vec())).unwrap_or_default();
    assert!(
        (1..).zip(&entries).all(|(row, entry)| entry.place == row)
            || !entries[0].text.starts_with("{\"row\"")
    );
    Messages::new(&source, &options).unwrap().decode(0, Some(message::id_of(input)), input);
}
