//! Output as a table: a row for each match, safe to open in a spreadsheet.

use super::record::{OutputFields, OutputRecord, OutputValue};

/// The columns of a table, each named after a field of its records. `rank` numbers a record's matches from 1,
/// and a name that starts with `match_` is a field of the match in that row.
#[derive(Debug, Clone, Copy)]
pub struct Columns(&'static [&'static str]);

#[rustfmt::skip]
impl Columns {
    /// The columns of the answers of `run`.
    pub const ANSWERS: Self = Self(&[
        "query", "time", "rank", "match_id", "match_score", "match_time", "match_meta", "partial", "coverage", "as_of", "error",
    ]);
    /// The columns of the verdicts of `dedup`.
    pub const VERDICTS: Self =
        Self(&["id", "time", "duplicate", "rank", "match_id", "match_score", "match_time", "match_meta"]);
    /// The columns of the answers of `follow`.
    pub const WINDOWS: Self = Self(&["key", "n", "rank", "match_id", "match_score"]);
    /// The columns of `--rejects`.
    pub const REFUSALS: Self = Self(&["source", "line", "partition", "offset", "reason", "text"]);
}

#[derive(Clone, Copy)]
pub(super) struct Table {
    pub(super) columns: Columns,
    pub(super) delimiter: &'static str,
}

impl Table {
    pub(super) fn header(&self) -> String {
        self.columns.0.join(self.delimiter)
    }

    /// Appends the rows of `record`, without a line end after the last. A record without matches has one row.
    pub(super) fn write(&self, row: &mut Vec<u8>, record: &impl OutputRecord) {
        let mut matches = record.matches().into_iter().flatten();
        let mut found = matches.next();
        for rank in 1.. {
            for (index, &column) in self.columns.0.iter().enumerate() {
                if index > 0 {
                    row.extend(self.delimiter.as_bytes());
                }
                let value = match (column.strip_prefix("match_"), &found) {
                    (Some(name), Some(found)) => field(found, name),
                    (None, Some(_)) if column == "rank" => Some(OutputValue::Count(rank)),
                    _ => field(record, column),
                };
                match value {
                    Some(OutputValue::Text(text) | OutputValue::Json(text)) => write_text(row, text),
                    Some(value) => value.write_bare(row),
                    None => {}
                }
            }
            found = matches.next();
            if found.is_none() {
                break;
            }
            row.push(b'\n');
        }
    }
}

/// The value of the field with this `name`, if `object` has one.
fn field<'a>(object: &'a impl OutputFields, name: &str) -> Option<OutputValue<'a>> {
    let mut found = None;
    object.visit(|own_name, value| {
        if own_name == name {
            found = Some(value);
        }
    });
    found
}

/// Appends a cell of text, in quotes if it needs them. A spreadsheet would run a cell that starts like a
/// formula, so such a cell gets an apostrophe first.
fn write_text(row: &mut Vec<u8>, text: &str) {
    let is_number = text
        .strip_prefix('-')
        .is_some_and(|rest| rest.bytes().all(|byte| byte.is_ascii_digit() || byte == b'.'));
    let starts_formula = text.trim_start().starts_with(['=', '+', '-', '@', '＝', '＋', '－', '＠']);
    let guard = if (starts_formula && !is_number) || text.starts_with(['\t', '\r']) { "'" } else { "" };
    if text.contains([',', ';', '\t', '"', '\n', '\r']) || text.trim().len() < text.len() {
        row.extend(["\"", guard, &text.replace('"', "\"\""), "\""].concat().as_bytes());
    } else {
        row.extend(guard.as_bytes());
        row.extend(text.as_bytes());
    }
}
