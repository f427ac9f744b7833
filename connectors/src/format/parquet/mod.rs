//! Apache Parquet: each row is a record whose fields are its columns, as typed values.

mod column;
mod copy;
mod guard;
mod nested;
mod pages;
mod scalar;
mod schema;

use std::fs::File;
use std::io::{self, Write};
use std::num::NonZeroU64;

use parquet::file::metadata::RowGroupMetaData;
use parquet::file::reader::{FileReader, SerializedFileReader};
use streamlsh_core::base::bounds::{self, MAX_TERMS};

use self::column::Column;
pub(crate) use self::copy::{ParquetCopy, check_same_schema};
use self::guard::guarded;
pub use self::guard::is_catching_damage;
use self::nested::NestedField;
use self::pages::{MAX_PAGE_BYTES, Pages, check_compression};
use self::schema::{ColumnGroup, SchemaWalker, count_columns};
use super::input::READ_BYTES;
use super::typed_rows::RowFramer;
use super::{Codec, FormatHints, FrameVisitor, Input, Opening, RowSet, Splitter, malformed};

/// An unused column is not read if it has more bytes than this for each row. A smaller one is, so that a refused row
/// can be shown whole.
const MOST_UNUSED_BYTES: i64 = 1024;

/// Recognises and opens a Parquet file.
pub(super) struct ParquetCodec;

impl Codec for ParquetCodec {
    fn extensions(&self) -> &[&str] {
        &["pq"]
    }

    fn signature(&self) -> Option<&[u8]> {
        Some(b"PAR1\x15")
    }

    fn open(&self, input: Input, opening: &Opening<'_>) -> io::Result<Box<dyn Splitter>> {
        Ok(Box::new(ParquetSplitter::open(input.into_file()?, opening.hints)?))
    }

    fn copy_rows(&self, input: Input, kept: &RowSet, out: &mut (dyn Write + Send)) -> io::Result<()> {
        let file = input.into_file()?;
        let mut copy = ParquetCopy::new(file.try_clone()?, out)?;
        copy.append(file, kept).and_then(|()| copy.close())
    }
}

/// About the memory that reading `file` takes: its footer, and a page and a dictionary of each column.
pub(crate) fn parquet_bytes(file: File) -> Option<usize> {
    let file = Pages::open(file, MAX_PAGE_BYTES).ok()?;
    let metadata = file.metadata();
    // DuckDB puts a whole column chunk in one page. Other writers end a page, and a dictionary, at 1 MiB.
    let has_large_pages =
        metadata.file_metadata().created_by().is_some_and(|writer| writer.contains("DuckDB"));
    let most = if has_large_pages { 100 << 20 } else { 2 << 20 };
    let of_group = |group: &RowGroupMetaData| {
        let sizes =
            group.columns().iter().flat_map(|chunk| [chunk.uncompressed_size(), chunk.compressed_size()]);
        sizes.map(|bytes| bytes.clamp(0, most) as usize).sum::<usize>()
    };
    Some(metadata.memory_size() + metadata.row_groups().iter().map(of_group).max()?)
}

/// Reads a Parquet file a row at a time.
struct ParquetSplitter {
    file: SerializedFileReader<Pages>,
    root: ColumnGroup,
    nested: Vec<NestedField>,
    /// Whether rows get hashes, which cover their unused columns too: a later run may use others.
    needs_hashes: bool,
    row_groups_begun: usize,
    /// The rows of the current row group that have not been read.
    rows_left: i64,
    rows_read: u64,
    framer: RowFramer,
}

impl ParquetSplitter {
    fn open(file: File, hints: &FormatHints<'_>) -> io::Result<Self> {
        let file = Pages::open(file, MAX_PAGE_BYTES)?;
        let schema = file.metadata().file_metadata().schema_descr();
        if schema.num_columns() == 0 {
            return Err(malformed("it has no columns"));
        }
        let uses_all = hints.needs.all_columns || hints.has_first_release_digest;
        let mut walker = SchemaWalker::new(schema, Some(hints.fields).filter(|_| !uses_all));
        let root = guarded(|| Ok(walker.group(schema.root_schema())))?;
        if hints.has_first_release_digest && !std::mem::take(&mut walker.nested).is_empty() {
            hints.log.warn(
                "maps, and lists of lists or structs, are not read until its state has a new checkpoint",
            );
        }
        let (mut nested, mut first_column) = (Vec::new(), 0);
        for (position, field) in schema.root_schema().get_fields().iter().enumerate() {
            let parts = walker.nested.iter().filter(|(name, _)| name == field.name());
            if let Some(is_used) = parts.map(|&(_, is_used)| is_used).max() {
                nested.push(guarded(|| Ok(NestedField::new(field, position, first_column, is_used)))?);
            }
            first_column += count_columns(field);
        }
        let (needs_hashes, framer) = (hints.needs.digest, RowFramer::default());
        Ok(Self { file, root, nested, needs_hashes, row_groups_begun: 0, rows_left: 0, rows_read: 0, framer })
    }

    fn begin_row_group(&mut self) -> io::Result<()> {
        let group = self.file.get_row_group(self.row_groups_begun).map_err(malformed)?;
        self.row_groups_begun += 1;
        self.rows_left = group.metadata().num_rows();
        let rows = self.rows_left.max(1);
        // A row's list is read whole, so a huge one must be noticed before any row is read.
        let has_huge_lists = |number| group.metadata().column(number).num_values() / rows > MAX_TERMS as i64;
        let open = |number| -> io::Result<Box<dyn Column>> {
            let chunk = group.metadata().column(number);
            check_compression(chunk)?;
            if has_huge_lists(number) {
                let cause = bounds::exceeded(MAX_TERMS, "members in a list");
                return Err(malformed(format_args!("the column {}: {cause}", chunk.column_path())));
            }
            Ok(column::open(group.get_column_reader(number).map_err(malformed)?, chunk.column_descr_ptr()))
        };
        self.nested.iter_mut().try_for_each(|field| field.open_columns(open))?;
        self.root.open_columns(&mut |number, is_used| {
            let is_small = group.metadata().column(number).uncompressed_size() / rows <= MOST_UNUSED_BYTES;
            let is_read = is_used || ((is_small || self.needs_hashes) && !has_huge_lists(number));
            is_read.then(|| open(number)).transpose()
        })
    }

    /// Reads the next row into `root`. Returns false at the end of the file.
    fn advance(&mut self) -> io::Result<bool> {
        while self.rows_left <= 0 {
            if self.row_groups_begun == self.file.num_row_groups() {
                return Ok(false);
            }
            self.begin_row_group()?;
        }
        self.root.advance()?;
        self.nested.iter_mut().try_for_each(NestedField::advance)?;
        self.rows_left -= 1;
        self.rows_read += 1;
        Ok(true)
    }
}

impl Splitter for ParquetSplitter {
    fn is_of_text(&self) -> bool {
        false
    }

    fn read_some(&mut self, visit: &mut FrameVisitor<'_>) -> io::Result<bool> {
        let mut bytes = 0;
        while bytes < READ_BYTES {
            if !guarded(|| self.advance())? {
                return Ok(false);
            }
            // These steps are the first to touch each value, and a damaged one may panic then.
            let hash = guarded(|| {
                let hash = self.needs_hashes.then(|| self.framer.hash(&self.root.all_members()));
                self.root.hide_unused();
                Ok(hash.unwrap_or(NonZeroU64::MIN))
            })?;
            let values: Vec<_> = guarded(|| Ok(self.nested.iter().map(NestedField::value).collect()))?;
            let mut columns = guarded(|| Ok(self.root.all_members()))?;
            for (NestedField { name, position, outline, .. }, value) in self.nested.iter().zip(&values) {
                // A struct's flat members have been read, even if its others have not.
                match columns.get_mut(*position).filter(|(flat, _)| flat == name) {
                    Some(_) if outline.is_some() => {}
                    Some((_, flat)) => *flat = value.typed(),
                    None => columns.insert(*position, (name, outline.as_ref().unwrap_or(value).typed())),
                }
            }
            visit(guarded(|| Ok(self.framer.frame_with_hash(self.rows_read, &columns, Some(hash))))?);
            bytes += self.framer.last_row_bytes();
        }
        Ok(true)
    }
}
