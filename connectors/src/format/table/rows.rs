//! Joins the lines of a row whose cells have line ends in them.
//!
//! A quote that proves to be stray spoils only its own line: the lines that were joined to it are split off
//! and read again.

use streamlsh_core::base::bounds::MAX_RECORD_BYTES;

use super::cells::{Cells, Delimiter};
use super::header::Header;
use crate::fields::Quoting;
use crate::format::lines::{Line, Lines};
use crate::format::{Frame, FrameVisitor, Syntax};

/// Turns a table's lines into frames.
pub(super) struct RowJoiner {
    delimiter: Delimiter,
    /// `None` until the first row, which is the header.
    header: Option<Header>,
    open: Option<OpenRow>,
    /// The last line that has been read a second time. No line is read a third time, which keeps the time
    /// linear.
    retaken_until: u64,
}

/// A row that is inside quotes at the end of its latest line.
struct OpenRow {
    bytes: Vec<u8>,
    quoting: Quoting,
    first_line: u64,
    last_line: u64,
    /// Where the row is cut if its quote proves to be stray: the last line that stays in it, and its length
    /// in bytes up to there.
    cut: (u64, usize),
}

impl RowJoiner {
    pub(super) fn new(delimiter: Delimiter, header: Option<Header>) -> Self {
        Self { delimiter, header, open: None, retaken_until: 0 }
    }

    pub(super) fn heading(&self) -> Option<&str> {
        self.header.as_ref()?.heading()
    }

    /// Adds the next line, and visits any rows that it completes.
    pub(super) fn take(&mut self, line: Line<'_>, visit: &mut FrameVisitor<'_>) {
        while self
            .open
            .as_ref()
            .is_some_and(|open| open.bytes.len() + 2 + line.bytes.len() > MAX_RECORD_BYTES)
        {
            self.split_open_row(visit);
        }
        if line.is_too_long() {
            return visit(Frame::too_long(line.number, line.bytes));
        }
        if self.open.as_ref().is_some_and(|open| self.are_both_rows(open, line)) {
            self.split_open_row(visit);
        }
        let start = self.open.as_ref().map_or(Quoting::None, |open| open.quoting);
        let ending = Cells::ending(line.bytes, self.delimiter, start);
        let Some(open) = &mut self.open else {
            if let Some(quoting) = ending.filter(|&ending| ending != Quoting::None) {
                let (number, bytes) = (line.number, line.bytes.to_vec());
                self.open = Some(OpenRow {
                    cut: (number, bytes.len()),
                    bytes,
                    quoting,
                    first_line: number,
                    last_line: number,
                });
            } else {
                self.emit(line.number, line.bytes, visit);
            }
            return;
        };
        open.bytes.extend([line.after, line.bytes].into_iter().flatten());
        open.last_line = line.number;
        if line.number <= self.retaken_until {
            open.cut = (line.number, open.bytes.len());
        }
        match ending {
            Some(quoting @ (Quoting::Doubled | Quoting::Backslashed)) => open.quoting = quoting,
            Some(Quoting::None) if self.header.as_ref().is_none_or(|header| header.fits(&open.bytes)) => {
                if let Some(row) = self.open.take() {
                    self.emit(row.first_line, &row.bytes, visit);
                }
            }
            Some(Quoting::None) | None => self.split_open_row(visit),
        }
    }

    /// Whether, in a table with tabs, the open line and the `next` are each a whole row. Most programs that
    /// write tabs quote nothing, so such lines are not joined.
    fn are_both_rows(&self, open: &OpenRow, next: Line<'_>) -> bool {
        let fit = |header: &Header| header.fits(&open.bytes) && header.fits(next.bytes);
        self.delimiter == Some(b'\t')
            && open.first_line == open.last_line
            && self.header.as_ref().is_some_and(fit)
    }

    /// Visits the rows that are still open at the end of the table.
    pub(super) fn finish(&mut self, visit: &mut FrameVisitor<'_>) {
        while self.open.is_some() {
            self.split_open_row(visit);
        }
    }

    /// Takes the open row's quote for a stray one: visits the row up to its cut, and reads the rest again.
    fn split_open_row(&mut self, visit: &mut FrameVisitor<'_>) {
        let Some(OpenRow { bytes, first_line, last_line, cut: (line, end), .. }) = self.open.take() else {
            return;
        };
        self.emit(first_line, &bytes[..end], visit);
        self.retaken_until = self.retaken_until.max(last_line);
        // The rest starts with the line end of the line at the cut, which is read as a blank line of that
        // number.
        let mut lines = Lines::following(line - 1);
        let mut take = |line: Line<'_>| self.take(line, visit);
        lines.feed(&bytes[end..], &mut take);
        lines.finish(&mut take);
    }

    /// Visits a whole row, or takes it as the header if there is none yet.
    fn emit(&mut self, place: u64, bytes: &[u8], visit: &mut FrameVisitor<'_>) {
        match &self.header {
            Some(header) if header.is_record(bytes) => visit(Frame::text(place, bytes, header)),
            Some(_) => {}
            None => self.header = Some(Header::read(bytes, self.delimiter)),
        }
    }
}
