//! Splits a row into cells, by RFC 4180 and as people depart from it.
//!
//! The `csv` crate cannot serve here. It takes a quote after padding for text, and after a quote that is
//! never closed it silently makes one cell of all the rows that follow.

use crate::fields::Quoting;

/// The byte between cells. `None` for a table of one column.
pub(super) type Delimiter = Option<u8>;

/// Where a cell's text is in its row, without padding or the quotes around it.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) struct CellRange {
    pub(super) start: usize,
    pub(super) end: usize,
    pub(super) quoting: Quoting,
}

/// What the search for a cell's closing quote finds.
enum Closing {
    /// The positions of the closing quote and of the end of the cell.
    At(usize, usize),
    /// A lone quote with more text after it, so the opening quote was only text too.
    Stray,
    /// The row ends inside the quotes.
    Missing,
}

/// An iterator over the cells of a row.
#[derive(Clone)]
pub(super) struct Cells<'a> {
    row: &'a [u8],
    delimiter: Delimiter,
    /// The start of the next cell.
    at: usize,
    /// Whether any cell so far has a quote that is not closed. Such a cell is yielded as plain text.
    pub(super) is_open: bool,
    /// How the quotes within the latest quoted cell are written.
    quoting: Quoting,
}

impl<'a> Cells<'a> {
    pub(super) fn new(row: &'a [u8], delimiter: Delimiter) -> Self {
        Self { row, delimiter, at: 0, is_open: false, quoting: Quoting::Doubled }
    }

    /// The quotes that `line` ends inside, in which case its row goes on in the next line. It starts inside those
    /// of `start`, and the result is `None` if they prove to be stray.
    pub(super) fn ending(line: &'a [u8], delimiter: Delimiter, start: Quoting) -> Option<Quoting> {
        if memchr::memchr(b'"', line).is_none() {
            return Some(start);
        }
        let mut cells = Self::new(line, delimiter);
        match (start != Quoting::None).then(|| cells.closing(0, start)) {
            Some(Closing::At(_, end)) => cells.at = end + 1,
            Some(Closing::Stray) => return None,
            Some(Closing::Missing) => return Some(cells.quoting),
            None => {}
        }
        while !cells.is_open && cells.next().is_some() {}
        Some(if cells.is_open { cells.quoting } else { Quoting::None })
    }

    fn is_padding(&self, byte: u8) -> bool {
        matches!(byte, b' ' | b'\t' | 0) && Some(byte) != self.delimiter
    }

    fn past_padding(&self, from: usize) -> usize {
        from + self.row[from..].iter().take_while(|&&byte| self.is_padding(byte)).count()
    }

    /// Looks for the closing quote of a cell whose text starts at `from`, and has had this `quoting` so far.
    ///
    /// A backslash is only text, until one stands before a quote that would otherwise be stray.
    fn closing(&mut self, mut from: usize, quoting: Quoting) -> Closing {
        self.quoting = quoting;
        while let Some(quote) = memchr::memchr(b'"', &self.row[from..]).map(|at| from + at) {
            let end = self.past_padding(quote + 1);
            let is_end = self.row.get(end).is_none_or(|&next| Some(next) == self.delimiter);
            let is_doubled = self.quoting == Quoting::Doubled && self.row.get(quote + 1) == Some(&b'"');
            let is_escaped =
                self.row[from..quote].iter().rev().take_while(|&&byte| byte == b'\\').count() % 2 == 1;
            from = match () {
                () if is_doubled => quote + 2,
                () if is_escaped && (self.quoting == Quoting::Backslashed || !is_end) => {
                    self.quoting = Quoting::Backslashed;
                    quote + 1
                }
                () => return if is_end { Closing::At(quote, end) } else { Closing::Stray },
            };
        }
        Closing::Missing
    }
}

impl Iterator for Cells<'_> {
    type Item = CellRange;

    fn next(&mut self) -> Option<CellRange> {
        if self.at > self.row.len() {
            return None;
        }
        let start = self.past_padding(self.at);
        match (self.row.get(start) == Some(&b'"')).then(|| self.closing(start + 1, Quoting::Doubled)) {
            Some(Closing::At(quote, end)) => {
                self.at = end + 1;
                return Some(CellRange { start: start + 1, end: quote, quoting: self.quoting });
            }
            Some(Closing::Missing) => self.is_open = true,
            Some(Closing::Stray) | None => {}
        }
        let rest = &self.row[start..];
        let length =
            self.delimiter.and_then(|delimiter| memchr::memchr(delimiter, rest)).unwrap_or(rest.len());
        let padding = rest[..length].iter().rev().take_while(|&&byte| self.is_padding(byte)).count();
        self.at = start + length + 1;
        Some(CellRange { start, end: start + length - padding, quoting: Quoting::None })
    }
}
