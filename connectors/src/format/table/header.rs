//! A table's header, which gives each row's cells their names.

use streamlsh_core::base::bounds::{self, MAX_FIELDS};
use streamlsh_core::{Invalid, invalid};

use super::cells::{CellRange, Cells, Delimiter};
use crate::fields::{Cell, Object, Value};
use crate::format::Syntax;

/// The names of a table's columns. It is the syntax of the table's rows.
#[derive(Clone)]
pub(super) struct Header {
    /// The names, without any empty ones at the end.
    names: Vec<String>,
    delimiter: Delimiter,
    /// The header line as it was written. `None` if the table has none.
    text: Option<String>,
}

impl Header {
    /// The header of a table that has no header line.
    pub(super) fn given(names: Vec<String>, delimiter: Delimiter) -> Self {
        Self { names, delimiter, text: None }
    }

    pub(super) fn read(row: &[u8], delimiter: Delimiter) -> Self {
        let text = String::from_utf8_lossy(row).into_owned();
        let cells = Cells::new(text.as_bytes(), delimiter).take(MAX_FIELDS + 1);
        let name = |range: CellRange| super::name(&text[range.start..range.end]).replace("\"\"", "\"");
        let mut names: Vec<_> = cells.map(name).collect();
        while names.pop_if(|name| name.is_empty()).is_some() {}
        Self { names, delimiter, text: Some(text) }
    }

    /// Whether `row` has a cell for each name, and nothing in any further ones.
    pub(super) fn fits(&self, row: &[u8]) -> bool {
        let mut cells = Cells::new(row, self.delimiter);
        cells.by_ref().take(self.names.len()).count() == self.names.len()
            && cells.all(|range| range.start == range.end)
    }
}

impl Syntax for Header {
    fn parse<'a>(&'a self, text: &'a str) -> Result<Object<'a>, Invalid> {
        if self.names.len() > MAX_FIELDS {
            return Err(bounds::exceeded(MAX_FIELDS, "fields"));
        }
        let mut cells = Cells::new(text.as_bytes(), self.delimiter);
        let has_semicolons = self.delimiter == Some(b';');
        let cell = |CellRange { start, end, quoting }| {
            Value::Cell(Cell { text: &text[start..end], quoting, has_semicolons })
        };
        let named: Vec<_> = self.names.iter().map(Into::into).zip(cells.by_ref().map(cell)).collect();
        // Most programs that write tabs give quotes no meaning, so there an open quote is only text.
        if cells.is_open && self.delimiter != Some(b'\t') {
            let limit = bounds::MAX_RECORD_BYTES >> 20;
            return Err(invalid!(Syntax:
                "a quote opens here that is not closed as a cell's, or not within the limit of {limit} MiB"
            ));
        }
        if named.len() < self.names.len() || cells.any(|range| range.start < range.end) {
            let count = Cells::new(text.as_bytes(), self.delimiter).count();
            let advice = if text.contains("\\\"") {
                "; a quote after a backslash can be read in two ways, so export with escape='\"'"
            } else if count > self.names.len() {
                "; a cell with the delimiter in it needs quotes, and each column a name"
            } else {
                ""
            };
            return Err(invalid!(Syntax:
                "the row has {count} cells, and the header has {}{advice}",
                self.names.len()
            ));
        }
        Ok(Object::new(named))
    }

    fn heading(&self) -> Option<&str> {
        self.text.as_deref()
    }

    /// A blank row is no record. Nor is a repeat of the header, as joined files have.
    fn is_record(&self, row: &[u8]) -> bool {
        self.text.as_ref().is_none_or(|text| text.as_bytes() != row || self.names.len() == 1)
            && Cells::new(row, self.delimiter).any(|range| range.start < range.end)
    }
}
