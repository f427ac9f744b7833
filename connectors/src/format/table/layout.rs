//! Finds a table's delimiter and its header, beneath any titles and comments.

use std::cmp::Reverse;

use super::cells::{Cells, Delimiter};
use crate::fields::Fields;
use crate::format::lines::{self, Line};

/// The delimiters to try. On a tie the first wins, so those that are rarest in prose come first.
const DELIMITERS: [Delimiter; 5] = [Some(b'\t'), Some(b';'), Some(b','), Some(b'|'), None];

/// Only this many cells of a row are looked at.
const INSPECTED_CELLS: usize = 2000;

/// What one line looks like when it is split by some delimiter.
#[derive(Clone, Copy, Default)]
struct RowShape {
    line: u64,
    cells: usize,
    /// The number of cells that are not empty.
    filled: usize,
    /// The number of cells that are the names of known fields.
    known: usize,
    /// Whether a cell starts with a digit, as data does and names seldom do.
    has_number: bool,
    /// Whether a cell starts with a space, as the words after a comma in prose do.
    is_spaced: bool,
    /// Whether the line ends inside quotes.
    is_open: bool,
    /// Whether this is the first line after the sample's first blank line, and another follows it directly.
    starts_block: bool,
}

impl RowShape {
    fn of(line: &Line<'_>, delimiter: Delimiter, fields: &Fields) -> Self {
        let mut row = Self { line: line.number, ..Self::default() };
        let mut cells = Cells::new(line.bytes, delimiter);
        for range in cells.by_ref().take(INSPECTED_CELLS) {
            let text = &line.bytes[range.start..range.end];
            let is_number = text.first().is_some_and(u8::is_ascii_digit);
            row.known += usize::from(
                !is_number && str::from_utf8(text).is_ok_and(|text| fields.knows(super::name(text))),
            );
            row.is_spaced |= range.start > 0 && line.bytes[range.start - 1] == b' ';
            row.cells += 1;
            row.filled += usize::from(!text.is_empty());
            row.has_number |= is_number;
        }
        // pandas and R give their column of row numbers no name.
        let starts_empty =
            Cells::new(line.bytes, delimiter).next().is_some_and(|range| range.start == range.end);
        row.filled += usize::from(starts_empty && row.filled > 0 && row.filled + 1 == row.cells);
        Self { is_open: cells.is_open, ..row }
    }

    fn is_surely_header(self) -> bool {
        self.known >= 2 && !self.has_number
    }

    /// Whether this row is the header, and the `earlier` row only a title. A word in a row of data may be a
    /// field's name by chance, so known names alone are not enough.
    fn displaces(self, earlier: Self) -> bool {
        let looks_better =
            earlier.has_number || earlier.filled < self.filled || self.known == self.filled.max(2);
        let wins = (self.known > earlier.known && looks_better)
            || (self.starts_block && self.known >= earlier.known);
        wins && self.known > 0 && !self.has_number && !earlier.is_surely_header()
    }
}

/// How a table is laid out, as far as its first lines show.
pub(super) struct Layout {
    pub(super) delimiter: Delimiter,
    header: RowShape,
    /// The rows of the sample that follow the header.
    data: Vec<RowShape>,
    /// The number of rows in which the delimiter occurs.
    split: usize,
    /// Whether a line above the header is as full as a row, and so may be data that is left out.
    pub(super) skips_rows: bool,
    /// Whether the delimiter was declared by a first line of `sep=`, as Excel writes it.
    is_declared: bool,
}

impl Layout {
    /// Tries each delimiter on the lines of `head`, and returns the layout that fits best.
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
        let best = layouts.into_iter().min_by_key(|Self { header, split, .. }| {
            // The earliest sure header wins, since what looks like a later one under another delimiter may be
            // the inside of a cell.
            (if header.is_surely_header() { header.line } else { u64::MAX }, Reverse((header.known, *split)))
        });
        best.unwrap_or_else(|| Self::under(None, &lines, fields))
    }

    /// The layout that `lines` have if `delimiter` is the right one.
    fn under(delimiter: Delimiter, lines: &[Line<'_>], fields: &Fields) -> Self {
        let mut rows = Vec::<RowShape>::new();
        let is_gap =
            |index: usize| lines.get(index + 1).is_some_and(|next| next.number > lines[index].number + 1);
        let second_block = (0..lines.len()).find(|&index| is_gap(index)).map(|index| index + 1);
        for (index, line) in lines.iter().enumerate() {
            let starts_block = second_block == Some(index) && !is_gap(index) && index + 1 < lines.len();
            let row = RowShape { starts_block, ..RowShape::of(line, delimiter, fields) };
            let is_comment = line.bytes.starts_with(b"#") && row.known == 0 && rows.is_empty();
            if row.filled > 0 && !is_comment {
                rows.push(row);
            }
            // The following lines are inside a cell, and say nothing about the table.
            if row.is_open {
                break;
            }
        }
        // The usual number of filled cells is the median of the later half of the rows, which has no titles.
        let mut later: Vec<_> = rows[rows.len() / 2..].iter().map(|row| row.filled).collect();
        later.sort_unstable();
        let usual = later.get(later.len().saturating_sub(1) / 2).copied().unwrap_or(0);
        let is_full =
            |row: &RowShape| 2 * row.filled > usual || row.known >= 2 || (row.is_open && row.known > 0);
        let better = |best: RowShape, row: RowShape| if row.displaces(best) { row } else { best };
        let header = rows.iter().copied().filter(is_full).reduce(better).unwrap_or_default();
        let skips_rows = rows.iter().any(|row| row.line < header.line && row.filled >= header.filled.max(2));
        let split = rows.iter().filter(|row| row.cells > 1).count();
        rows.retain(|row| row.line > header.line && !row.is_open);
        let delimiter = if header.cells > 1 { delimiter } else { None };
        Self { delimiter, header, data: rows, split, skips_rows, is_declared: false }
    }

    /// The line of the header, or of the first row if there is no header.
    pub(super) fn first_line(&self) -> u64 {
        self.header.line
    }

    /// The number of columns, if the first row is all numbers, as in a matrix that `np.savetxt` has written.
    pub(super) fn matrix_width(&self, head: &[u8]) -> Option<usize> {
        let line = lines::sample(head).into_iter().find(|line| line.number == self.header.line)?;
        let cell =
            |bytes| str::from_utf8(bytes).ok().filter(|text| text.replace(',', ".").parse::<f64>().is_ok());
        let cells = Cells::new(line.bytes, Some(self.delimiter?))
            .map(|range| cell(&line.bytes[range.start..range.end]));
        let numbers: Vec<_> = cells.collect::<Option<_>>()?;
        // A row of only whole numbers may be a header of numbered columns.
        numbers.iter().any(|number| number.contains(['.', ','])).then_some(numbers.len())
    }

    pub(super) fn has_known_names(&self) -> bool {
        self.header.known > 0
    }

    /// Whether the header has a known name, and nothing that looks like data.
    pub(super) fn has_only_names(&self) -> bool {
        self.has_known_names() && !self.header.has_number
    }

    /// Whether the text is a table, and not lines that have a comma here and there. Unless it `needs_names`,
    /// it is enough that all rows have as many cells as the header.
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
