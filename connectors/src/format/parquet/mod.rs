//! Apache Parquet: each row is a record whose fields are its columns, as typed values.

mod column;
mod pages;
mod scalar;
mod schema;

use std::cell::Cell;
use std::fs::File;
use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};

use parquet::basic::Compression;
use parquet::file::metadata::RowGroupMetaData;
use parquet::file::reader::{FileReader, SerializedFileReader};
use streamlsh_core::base::bounds::{self, MAX_TERMS};

use self::pages::Pages;
use self::schema::{ColumnGroup, SchemaWalker};
use super::input::READ_BYTES;
use super::typed_rows::RowFramer;
use super::{Codec, FrameVisitor, Input, Opening, Splitter, malformed};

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
        Ok(Box::new(ParquetSplitter::open(input.into_file()?, &opening.hints.name)?))
    }
}

thread_local! {
    /// Whether this thread is inside [`guarded`].
    static IS_GUARDED: Cell<bool> = const { Cell::new(false) };
}

/// Whether a panic on this thread will be caught and reported as a damaged file, so that a panic hook need
/// not print it.
pub fn is_catching_damage() -> bool {
    IS_GUARDED.get()
}

/// Runs `work`, and turns a panic into an error: the `parquet` crate panics on some damaged files.
fn guarded<T>(work: impl FnOnce() -> io::Result<T>) -> io::Result<T> {
    IS_GUARDED.set(true);
    let outcome = catch_unwind(AssertUnwindSafe(work));
    IS_GUARDED.set(false);
    outcome.unwrap_or_else(|_| Err(malformed("the Parquet file is damaged")))
}

/// About the memory that reading `file` takes: its footer, and a page and a dictionary of each column.
pub(crate) fn parquet_bytes(file: File) -> Option<usize> {
    let file = guarded(|| Pages::new(file).and_then(SerializedFileReader::new).map_err(malformed)).ok()?;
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
    row_groups_begun: usize,
    /// The rows of the current row group that have not been read.
    rows_left: i64,
    rows_read: u64,
    framer: RowFramer,
}

impl ParquetSplitter {
    fn open(file: File, name: &str) -> io::Result<Self> {
        let file = guarded(|| Pages::new(file).and_then(SerializedFileReader::new).map_err(malformed))?;
        let schema = file.metadata().file_metadata().schema_descr();
        let mut walker = SchemaWalker::new(schema);
        let root = guarded(|| Ok(walker.group(schema.root_schema())))?;
        if !walker.has_columns {
            return Err(malformed("it has no column of values, or of lists of them"));
        }
        if !walker.left_out.is_empty() {
            tracing::warn!(
                "{name}: maps, and lists of lists or structs, are not read: {}",
                walker.left_out.join(", ")
            );
        }
        Ok(Self { file, root, row_groups_begun: 0, rows_left: 0, rows_read: 0, framer: RowFramer::default() })
    }

    fn begin_row_group(&mut self) -> io::Result<()> {
        let group = self.file.get_row_group(self.row_groups_begun).map_err(malformed)?;
        self.row_groups_begun += 1;
        self.rows_left = group.metadata().num_rows();
        self.root.open_columns(&mut |number| {
            let chunk = group.metadata().column(number);
            if matches!(chunk.compression(), Compression::BROTLI(_) | Compression::LZO) {
                return Err(malformed(
                    "Brotli and LZO are not unpacked; save it with Snappy, zstd, gzip or LZ4",
                ));
            }
            // A row's list is read whole, so a huge one must be noticed before any row is read.
            if chunk.num_values() / self.rows_left.max(1) > MAX_TERMS as i64 {
                let cause = bounds::exceeded(MAX_TERMS, "members in a list");
                return Err(malformed(format_args!("the column {}: {cause}", chunk.column_path())));
            }
            Ok(column::open(group.get_column_reader(number).map_err(malformed)?, chunk.column_descr_ptr()))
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
            // Framing is the first to touch each value, and a damaged one may panic then.
            let columns = guarded(|| Ok(self.root.all_members()))?;
            visit(guarded(|| Ok(self.framer.frame(self.rows_read, &columns)))?);
            bytes += self.framer.last_row_bytes();
        }
        Ok(true)
    }
}
