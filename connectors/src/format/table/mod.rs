//! The `csv` and `tsv` formats, as spreadsheets save them and as people type them.

mod cells;
mod header;
mod layout;
mod rows;

use std::io;

use self::header::Header;
use self::layout::Layout;
use self::rows::RowJoiner;
use super::lines::{self, Lines, SAMPLED_LINES};
use super::{Codec, FormatHints, FrameVisitor, Input, Opening, Splitter};
use crate::fields::Fields;
use crate::record::entry::Role;

/// The codec of both formats, with the format's further extensions. The delimiter is detected from the text,
/// whatever the file's name.
pub(super) struct TableCodec(pub(super) &'static [&'static str]);

impl Codec for TableCodec {
    fn extensions(&self) -> &[&str] {
        self.0
    }

    fn open(&self, input: Input, opening: &Opening<'_>) -> io::Result<Box<dyn Splitter>> {
        Ok(Box::new(TableSplitter::open(input, opening.hints)?))
    }
}

/// A column's name, from its cell in the header. NumPy writes a `#` before the header.
fn name(cell: &str) -> &str {
    cell.trim_start_matches('#').trim()
}

/// Whether text that starts with `head` is a table. With `needs_names`, its header must name a known field,
/// unless `--columns` is given.
pub(super) fn is_likely(head: &[u8], fields: &Fields, needs_names: bool) -> bool {
    Layout::find(head, fields).is_likely(needs_names && fields.columns.is_empty())
}

/// Whether a log that starts with `head` is a table. Its lines often have bars or tabs between their parts, so it
/// needs a clear header.
pub(super) fn is_likely_in_log(head: &[u8], fields: &Fields) -> bool {
    let layout = Layout::find(head, fields);
    layout.is_likely(false) && (layout.has_only_names() || !fields.columns.is_empty())
}

/// The splitter of both formats.
struct TableSplitter {
    input: Input,
    lines: Lines,
    /// The line of the header, or of the first row if there is none. Earlier lines are skipped.
    first_line: u64,
    rows: RowJoiner,
}

impl TableSplitter {
    fn open(mut input: Input, hints: &FormatHints<'_>) -> io::Result<Self> {
        let FormatHints { log, role, fields, .. } = hints;
        let head = input.peek(|head| {
            let head = lines::whole(head);
            let enough = if fields.columns.is_empty() { SAMPLED_LINES } else { 1 };
            lines::sample(head).len() >= enough || {
                let layout = Layout::find(head, fields);
                layout.has_known_names() || layout.matrix_width(head).is_some()
            }
        })?;
        let layout = Layout::find(head, fields);
        // `--columns` is meant for the items. A table of queries or interests may well have a header of its
        // own.
        let is_named = !fields.columns.is_empty() && (*role == Role::Items || !layout.has_known_names());
        let numbered = |width| (0..width).map(|column: usize| column.to_string()).collect();
        let columns =
            if is_named { Some(fields.columns.clone()) } else { layout.matrix_width(head).map(numbered) };
        let first_line = if is_named { 1 } else { layout.first_line() };
        let cells = layout
            .delimiter
            .map_or("one column".into(), |byte| format!("{:?} between cells", char::from(byte)));
        let reading = format!("reading it as a table with {cells}");
        if columns.is_some() {
            log.info(format_args!("{reading}, and no header"));
        } else if !layout.has_known_names() {
            let remedy = if *role == Role::Items { "give --columns, or --format lines" } else { "add one" };
            log.warn(format_args!(
                "{reading}, though line {first_line} has no known name; if that is not its header, {remedy}"
            ));
        } else if layout.skips_rows {
            log.warn(format_args!(
                "{reading}, and its header on line {first_line}; the rows above that are left out"
            ));
        } else {
            log.info(format_args!("{reading}, and its header on line {first_line}"));
        }
        let header = columns.map(|names| Header::given(names, layout.delimiter));
        Ok(Self {
            input,
            lines: Lines::default(),
            first_line,
            rows: RowJoiner::new(layout.delimiter, header),
        })
    }
}

impl Splitter for TableSplitter {
    fn heading(&self) -> Option<&str> {
        self.rows.heading()
    }

    fn read_some(&mut self, visit: &mut FrameVisitor<'_>) -> io::Result<bool> {
        let has_more = self.lines.read_some(&mut self.input, |line| {
            if line.number >= self.first_line {
                self.rows.take(line, visit);
            }
        })?;
        if !has_more {
            self.rows.finish(visit);
        }
        Ok(has_more)
    }
}
