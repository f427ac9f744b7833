//! Fuzzes the schemas of Avro and Protobuf, the decoding of messages by them, and Avro's container files.

use std::io::Cursor;

use streamlsh_connectors::payload::message::Messages;
use streamlsh_connectors::record::entry::Role;
use streamlsh_connectors::schema::{Schema, SchemaText};
use streamlsh_connectors::source::ReadOptions;

use crate::files::source;

/// `input` is the text of a schema, a NUL, and then a value.
pub(crate) fn schemas(input: &[u8]) {
    let (text, value) = input.split_at(input.iter().position(|&byte| byte == 0).unwrap_or(input.len()));
    let (source, mut options) = (source("a.avro", Role::Items), ReadOptions::default());
    options.fields.keep = vec!["a".into(), "b.c".into()];
    let files = [SchemaText { name: "schema".into(), text: String::from_utf8_lossy(text).into() }];
    let value = value.get(1..).unwrap_or_default();
    for schema in [Schema::avro(&files), Schema::protobuf(&files)].into_iter().flatten() {
        let framed = [&[0, 0, 0, 0, 1], value].concat();
        let entry = Messages::new(&source, &options).unwrap().decode_framed(7, None, &framed, &schema);
        assert_eq!(entry.unwrap().place, 7);
    }
    let entries = source.read_all(&options, Cursor::new(container(text, value))).unwrap_or_default();
    assert!((1..).zip(&entries).all(|(row, entry)| entry.place == row));
}

/// A container file with this `schema`, and one block of three records.
fn container(schema: &[u8], block: &[u8]) -> Vec<u8> {
    let counted = |bytes: &[u8]| {
        let digit = |number: usize| ((2 * bytes.len()) >> (7 * number)) as u8 & 0x7f;
        [&[digit(0) | 0x80, digit(1) | 0x80, digit(2)], bytes].concat()
    };
    let marker = [9; 16];
    [
        b"Obj\x01\x02",
        &counted(b"avro.schema")[..],
        &counted(schema),
        &[0],
        &marker,
        &[6],
        &counted(block),
        &marker,
    ]
    .concat()
}
