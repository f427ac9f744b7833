//! Output as a table, with a row for each match: as text that is safe to open in a spreadsheet, or as typed cells.

use super::record::{OutputFields, OutputRecord, OutputValue};

/// The columns of a table, each named after a field of its records. `rank` numbers a record's matches from 1,
/// and a name that starts with `match_` is a field of the match in that row.
#[derive(Debug, Clone, Copy)]
pub struct Columns {
    usual: &'static [&'static str],
    /// Which of the [`OPTIONAL`] ones come after those.
    optional: [bool; OPTIONAL.len()],
}

/// The columns that a table has only under some flag.
const OPTIONAL: [&str; 4] = ["match_rank_score", "cluster", "scope", "estimated"];

#[rustfmt::skip]
impl Columns {
    /// The columns of the answers of `run`.
    pub const ANSWERS: Self = Self::of(&[
        "query", "time", "rank", "match_id", "match_score", "match_time", "match_meta", "partial", "coverage", "as_of", "error",
    ]);
    /// The columns of the verdicts of `dedup`.
    pub const VERDICTS: Self =
        Self::of(&["id", "time", "duplicate", "rank", "match_id", "match_score", "match_time", "match_meta"]);
    /// The columns of the output of `group`.
    pub const MEMBERS: Self = Self::of(&["id", "time", "group", "size", "score"]);
    /// What a program that has the items needs of a verdict.
    pub const BRIEF_VERDICTS: Self = Self::of(&["id", "match_score", "match_id"]);
    /// The same for the output of `group`.
    pub const BRIEF_MEMBERS: Self = Self::of(&["id", "score", "group"]);
    /// The columns of `--groups`.
    pub const GROUPS: Self = Self::of(&["group", "size", "first", "last", "terms", "meta"]);
    /// The columns of the answers of `follow`.
    pub const WINDOWS: Self = Self::of(&["key", "n", "rank", "match_id", "match_score"]);
    /// The columns of `--rejects`.
    pub const REFUSALS: Self = Self::of(&["source", "line", "partition", "offset", "reason", "text"]);
}

/// The type that a column has in Parquet.
#[derive(Clone, Copy)]
pub(crate) enum ColumnType {
    Text,
    Count,
    Flag,
    Time,
    Number,
}

impl Columns {
    const fn of(usual: &'static [&'static str]) -> Self {
        Self { usual, optional: [false; _] }
    }

    /// These columns, and the optional one with this `name` if it `is_wanted`.
    pub fn with(mut self, name: &str, is_wanted: bool) -> Self {
        let position = OPTIONAL.iter().position(|&own| own == name).expect("the column is an optional one");
        self.optional[position] = is_wanted;
        self
    }

    fn names(self) -> impl Iterator<Item = &'static str> {
        let optional =
            OPTIONAL.into_iter().zip(self.optional).filter_map(|(name, is_wanted)| is_wanted.then_some(name));
        self.usual.iter().copied().chain(optional)
    }

    pub(super) fn header(self, delimiter: &str) -> String {
        self.names().collect::<Vec<_>>().join(delimiter)
    }

    /// The name and the type of each column.
    pub(crate) fn typed(self) -> impl Iterator<Item = (&'static str, ColumnType)> {
        let type_of = |name| match name {
            "rank" | "n" | "line" | "partition" | "offset" | "size" => ColumnType::Count,
            "duplicate" | "partial" | "estimated" => ColumnType::Flag,
            "time" | "match_time" | "as_of" | "first" | "last" => ColumnType::Time,
            "match_score" | "coverage" | "score" | "match_rank_score" => ColumnType::Number,
            _ => ColumnType::Text,
        };
        self.names().map(move |name| (name, type_of(name)))
    }

    /// Calls `visit` with each cell of the rows of `record`, and with its rank and column. A record without matches
    /// has one row.
    fn visit_cells(
        self,
        record: &impl OutputRecord,
        mut visit: impl FnMut(u64, usize, Option<OutputValue<'_>>),
    ) {
        let mut matches = record.matches().into_iter().flatten();
        let mut found = matches.next();
        for rank in 1.. {
            for (index, column) in self.names().enumerate() {
                let value = match (column.strip_prefix("match_"), &found) {
                    (Some(name), Some(found)) => field(found, name),
                    (None, Some(_)) if column == "rank" => Some(OutputValue::Count(rank)),
                    _ => field(record, column),
                };
                visit(rank, index, value);
            }
            found = matches.next();
            if found.is_none() {
                break;
            }
        }
    }

    /// Appends the rows of `record` as text, without a line end after the last.
    pub(super) fn write_text(self, out: &mut Vec<u8>, delimiter: &str, record: &impl OutputRecord) {
        self.visit_cells(record, |rank, column, value| {
            match (rank, column) {
                (1, 0) => {}
                (_, 0) => out.push(b'\n'),
                _ => out.extend(delimiter.as_bytes()),
            }
            match value {
                Some(OutputValue::Text(text) | OutputValue::Json(text)) => write_text(out, text),
                Some(value) => value.write_bare(out),
                None => {}
            }
        });
    }

    /// Appends the cells of those rows, for [`read_cells`]: each as Parquet's plain encoding has it, after its length.
    pub(super) fn write_cells(self, out: &mut Vec<u8>, record: &impl OutputRecord) {
        self.visit_cells(record, |_, _, value| {
            let bytes: &[u8] = match value {
                None => return out.extend(NULL_CELL.to_le_bytes()),
                Some(OutputValue::Text(text) | OutputValue::Json(text)) => text.as_bytes(),
                Some(OutputValue::Count(count)) => &count.to_le_bytes(),
                Some(OutputValue::Flag(flag)) => &[flag.into()],
                Some(OutputValue::Time(time)) => &time.nanos().to_le_bytes(),
                Some(OutputValue::Score(score)) => &score.value().to_le_bytes(),
                Some(OutputValue::Decimal(number)) => &((number * 1e4).round() / 1e4).to_le_bytes(),
            };
            out.extend((bytes.len() as u32).to_le_bytes());
            out.extend_from_slice(bytes);
        });
    }
}

/// The length that stands for a cell without a value.
const NULL_CELL: u32 = u32::MAX;

/// The cells that [`Columns::write_cells`] has written.
pub(crate) fn read_cells(mut bytes: &[u8]) -> impl Iterator<Item = Option<&[u8]>> {
    std::iter::from_fn(move || match u32::from_le_bytes(*bytes.split_off(..4)?.first_chunk()?) {
        NULL_CELL => Some(None),
        length => bytes.split_off(..length as usize).map(Some),
    })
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
