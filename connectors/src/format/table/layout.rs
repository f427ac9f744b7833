//! Finds a table's delimiter and its header, beneath any titles and comments.

use std::cmp::Reverse;

use super::cells::{Cells, Delimiter};
use crate::fields::Fields;
use crate::format::lines::{self, Line};

/// Where nothing else decides, the one that is rarest in text wins.
const DELIMITERS: [Delimiter; 5] = [Some(b'\t'), Some(b';'), Some(b','), Some(b'|'), None];

/// No more of a row's cells are compared with the known names.
const INSPECTED_CELLS: usize = 2000;

/// What one line looks like under some delimiter.
#[derive(Clone, Copy, Default)]
struct Row {
    line: u64,
    cells: usize,
    filled: usize,
    /// The cells that are names of fields.
    known: usize,
    /// Whether a cell starts with a digit, as data does and names seldom do.
    has_number: bool,
    /// Whether a cell starts with a space, as a clause does.
    is_spaced: bool,
    is_open: bool,
}

impl Row {
    fn of(line: &Line<'_>, delimiter: Delimiter, fields: &Fields) -> Self {
        let (mut row, mut cells) =
            (Self { line: line.number, ..Self::default() }, Cells::new(line.bytes, delimiter));
        for span in cells.by_ref().take(INSPECTED_CELLS) {
            let text = &line.bytes[span.start..span.end];
            let is_number = text.first().is_some_and(u8::is_ascii_digit);
            row.known += usize::from(
                !is_number && str::from_utf8(text).is_ok_and(|text| fields.knows(super::name(text))),
            );
            row.is_spaced |= span.start > 0 && line.bytes[span.start - 1] == b' ';
            (row.cells, row.filled) = (row.cells + 1, row.filled + usize::from(!text.is_empty()));
            row.has_number |= is_number;
        }
        Self { is_open: cells.is_open, ..row }
    }
}

pub(super) struct Layout {
    pub(super) delimiter: Delimiter,
    header: Row,
    /// The rows of the sample that follow it.
    data: Vec<Row>,
    /// The rows that have the delimiter.
    split: usize,
    /// Whether a first line of `sep=` gave it, as Excel has it.
    is_declared: bool,
}

impl Layout {
    pub(super) fn find(head: &[u8], fields: &Fields) -> Self {
        let lines = lines::sample(head);
        if let Some((first, rest)) = lines.split_first()
            && let Some(&[delimiter, ..]) =
                first.bytes.strip_prefix(b"\"").unwrap_or(first.bytes).strip_prefix(b"sep=")
            && delimiter.is_ascii()
        {
            return Self { is_declared: true, ..Self::under(Some(delimiter), rest, fields) };
        }
        let layouts = DELIMITERS.map(|delimiter| Self::under(delimiter, &lines, fields));
        let best = layouts.into_iter().min_by_key(|layout| Reverse((layout.header.known, layout.split)));
        best.unwrap_or_else(|| Self::under(None, &lines, fields))
    }

    fn under(delimiter: Delimiter, lines: &[Line<'_>], fields: &Fields) -> Self {
        let mut rows = Vec::<Row>::new();
        for line in lines {
            let row = Row::of(line, delimiter, fields);
            let is_comment = line.bytes.starts_with(b"#") && row.known == 0 && rows.is_empty();
            rows.extend((row.filled > 0 && !is_comment).then_some(row));
            // The lines within a cell say nothing of the table.
            if row.is_open {
                break;
            }
        }
        let mut later: Vec<_> = rows[rows.len() / 2..].iter().map(|row| row.filled).collect();
        later.sort_unstable();
        let usual = later.get(later.len().saturating_sub(1) / 2).copied().unwrap_or(0);
        // A word in a row of data may be a field's name by chance, so a later row needs more to speak for it.
        let better = |best: Row, row: Row| {
            let wins = !row.has_number && row.known > best.known && (row.known >= 2 || best.has_number);
            if wins { row } else { best }
        };
        let is_full = |row: &Row| 2 * row.filled > usual || row.known >= 2 || (row.is_open && row.known > 0);
        let header = rows.iter().copied().filter(is_full).reduce(better).unwrap_or_default();
        let split = rows.iter().filter(|row| row.cells > 1).count();
        rows.retain(|row| row.line > header.line && !row.is_open);
        let delimiter = delimiter.filter(|_| header.cells > 1);
        Self { delimiter, header, data: rows, split, is_declared: false }
    }

    /// That of the header. Without one, it is that of the first row.
    pub(super) fn first_line(&self) -> u64 {
        self.header.line
    }

    pub(super) fn has_known_names(&self) -> bool {
        self.header.known > 0
    }

    /// Whether it is a table, and not lines that have a comma here and there. Without `names`, rows
    /// that are all alike are enough.
    pub(super) fn is_likely(&self, needs_names: bool) -> bool {
        let Self { header, data, .. } = self;
        let alike = data.iter().filter(|row| row.cells == header.cells).count();
        let is_prose = header.is_spaced && self.delimiter != Some(b'\t');
        self.is_declared
            || self.delimiter.is_some()
                && match header.known {
                    0 => !needs_names && !is_prose && alike == data.len() && alike >= 2,
                    1 => !is_prose && 4 * alike >= 3 * data.len(),
                    _ => 2 * alike >= data.len(),
                }
    }
}
