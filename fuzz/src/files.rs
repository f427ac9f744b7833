//! The readers of files and messages.

use std::io::{self, Cursor, Read};

use streamlsh_connectors::entry::{Entry, Role};
use streamlsh_connectors::message::{self, Messages};
use streamlsh_connectors::source::{ReadOptions, Source};
use streamlsh_core::record::Action;

pub(crate) fn source(name: &str, role: Role) -> Source {
    let (endpoint, resume_points) = (name.parse().unwrap(), Default::default());
    Source {
        endpoint,
        role,
        number: 0,
        is_first: true,
        resume_points,
        buffer_bytes: 1 << 20,
        memory_bytes: 1 << 30,
        cluster: None,
        keeps_envelopes: false,
    }
}

/// Gives a few bytes at a time, as a pipe may.
struct Trickle(Cursor<Vec<u8>>);

impl Read for Trickle {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let length = buffer.len().min(7);
        self.0.read(&mut buffer[..length])
    }
}

/// The first byte chooses the file's name and role, and the second some flags.
pub(crate) fn text(input: &[u8]) {
    const NAMES: [&str; 8] = ["-", "a.jsonl", "a.json", "a.csv", "a.tsv", "a.lines", "a.dat", "a.svm"];
    const ROLES: [Role; 5] = [Role::Items, Role::Queries, Role::Interests, Role::Objects, Role::Events];
    let &[choice, flags, ref bytes @ ..] = input else { return };
    let source = source(NAMES[usize::from(choice) % 8], ROLES[usize::from(choice) / 8 % 5]);
    let mut options = ReadOptions::default();
    options.encoding =
        ["cp1252", "cp932", "utf-16be"].get(usize::from(flags % 8)).map(|name| name.parse().unwrap());
    options.fields.keep.extend((flags & 8 != 0).then(|| "a.b".into()));
    options.fields.vector = (flags & 16 != 0).then(|| "v".into());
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

/// Any cells at all, as the `csv` crate writes them, are read as they were.
fn written_table_reads_back(text: &str, has_tabs: bool) {
    // A mark at the start of a line is taken for that of a file, and lines with tabs for rows of their own.
    let dropped = if has_tabs { ['\u{feff}', '\t'] } else { ['\u{feff}'; 2] };
    let cells: Vec<_> = text.split('~').map(|cell| format!("<{}>", cell.replace(dropped, ""))).collect();
    let mut writer =
        csv::WriterBuilder::new().delimiter(if has_tabs { b'\t' } else { b',' }).from_writer(Vec::new());
    writer.write_record(["id", "set"]).unwrap();
    cells.iter().for_each(|cell| writer.write_record([cell, "a"]).unwrap());
    let mut options = ReadOptions::default();
    options.format = Some("csv".parse().unwrap());
    let entries =
        source("-", Role::Items).read_all(&options, Cursor::new(writer.into_inner().unwrap())).unwrap();
    let id = |entry: &Entry| {
        entry
            .id
            .as_ref()
            .filter(|_| matches!(entry.action, Ok(Action::Insert { .. })))
            .map(ToString::to_string)
    };
    assert_eq!(entries.iter().map(id).collect::<Option<Vec<_>>>(), Some(cells));
}

/// npy, fvecs and Parquet, by their signatures; and the same bytes as a message and its key.
pub(crate) fn binary(input: &[u8]) {
    let (source, options) = (source("a.fvecs", Role::Items), ReadOptions::default());
    let entries = source.read_all(&options, Cursor::new(input.to_vec())).unwrap_or_default();
    assert!(
        (1..).zip(&entries).all(|(row, entry)| entry.place == row)
            || !entries[0].text.starts_with("{\"row\"")
    );
    Messages::new(&source, &options).unwrap().decode(0, Some(message::id_of(input)), input);
}
