//! Copies some rows of Parquet files, a column at a time. Values keep their physical types and their levels, so no
//! type needs to be understood, and the schema and its metadata stay as they are.

use std::fs::File;
use std::io::{self, Write};
use std::path::Path;

use parquet::column::reader::{ColumnReader, ColumnReaderImpl};
use parquet::data_type::DataType;
use parquet::errors::{ParquetError, Result};
use parquet::file::properties::WriterProperties;
use parquet::file::reader::FileReader;
use parquet::file::writer::{SerializedColumnWriter, SerializedFileWriter};

use super::column::ColumnRows;
use super::guard::guarded;
use super::pages::{MAX_PAGE_BYTES, Pages, check_compression};
use crate::Error;
use crate::format::{RowSet, malformed};

/// A copy must take unused columns of images too, whose pages are far larger than any that a reader takes. The
/// format itself stops at 2 GiB.
const MAX_COPIED_PAGE_BYTES: usize = 8 * MAX_PAGE_BYTES;

/// About this much of a column is read at a time.
const BATCH_BYTES: i64 = 1 << 20;

/// The writer's own limit.
const MAX_ROW_GROUPS: usize = i16::MAX as usize;

/// Fails unless the rows of all these `files` can go into one.
pub(crate) fn check_same_schema<'p>(
    files: impl Iterator<Item = (&'p Path, io::Result<File>)>,
) -> Result<(), Error> {
    let (mut first, mut row_groups) = (None, 0);
    for (path, file) in files {
        let file = file.and_then(|file| Pages::open(file, MAX_PAGE_BYTES));
        let file = file.map_err(|error| Error::at(path.display(), error))?;
        let schema = file.metadata().file_metadata().schema_descr_ptr();
        let (first_path, first_schema) = first.get_or_insert((path, schema.clone()));
        row_groups += file.num_row_groups();
        let cause = match schema.root_schema().get_fields() == first_schema.root_schema().get_fields() {
            false => format!("{} and {} have different schemas", first_path.display(), path.display()),
            true if row_groups > MAX_ROW_GROUPS => {
                format!("the sources have over {MAX_ROW_GROUPS} row groups")
            }
            true => continue,
        };
        return Err(Error::Usage(format!("{cause}, so their rows make no one file; give --output a folder")));
    }
    Ok(())
}

/// A Parquet file that is being written from the rows of others.
pub(crate) struct ParquetCopy<W: Write + Send>(SerializedFileWriter<W>);

fn failed(error: ParquetError) -> io::Error {
    match error {
        ParquetError::External(error) => error.downcast().map_or_else(malformed, |error| *error),
        other => malformed(other),
    }
}

impl<W: Write + Send> ParquetCopy<W> {
    /// Begins a file with the schema, the metadata and the compression of `model`.
    pub(crate) fn new(model: File, out: W) -> io::Result<Self> {
        let model = Pages::open(model, MAX_PAGE_BYTES)?;
        let metadata = model.metadata().file_metadata();
        let mut properties =
            WriterProperties::builder().set_key_value_metadata(metadata.key_value_metadata().cloned());
        for chunk in model.metadata().row_groups().iter().take(1).flat_map(|group| group.columns()) {
            properties = properties.set_column_compression(chunk.column_path().clone(), chunk.compression());
        }
        let schema = metadata.schema_descr().root_schema_ptr();
        guarded(|| {
            SerializedFileWriter::new(out, schema, properties.build().into()).map(Self).map_err(failed)
        })
    }

    /// Adds the `kept` rows of `file`. Each of its row groups that has any becomes one.
    pub(crate) fn append(&mut self, file: File, kept: &RowSet) -> io::Result<()> {
        let (file, mut skipped) = (Pages::open(file, MAX_COPIED_PAGE_BYTES)?, 0_u64);
        for (number, group) in file.metadata().row_groups().iter().enumerate() {
            let rows = group.num_rows().max(0) as u64;
            if kept.count(skipped, rows) > 0 {
                group.columns().iter().try_for_each(check_compression)?;
                guarded(|| self.append_group(&file, number, kept, skipped).map_err(failed))?;
            }
            skipped = skipped.saturating_add(rows);
        }
        Ok(())
    }

    /// Copies from the row group with this `number`, which comes after `skipped` rows.
    fn append_group(
        &mut self,
        file: &impl FileReader,
        number: usize,
        kept: &RowSet,
        skipped: u64,
    ) -> Result<()> {
        let (source, mut target) = (file.get_row_group(number)?, self.0.next_row_group()?);
        let rows = source.metadata().num_rows();
        for (column, chunk) in source.metadata().columns().iter().enumerate() {
            let batch = (BATCH_BYTES / (chunk.uncompressed_size() / rows).max(1)).clamp(1, 4096) as usize;
            let mut is_kept = (1..=rows as u64).map(|row| kept.contains(skipped + row)).peekable();
            let runs = std::iter::from_fn(|| {
                let first = is_kept.next()?;
                Some((first, 1 + (1..batch).take_while(|_| is_kept.next_if_eq(&first).is_some()).count()))
            });
            let mut writer = target
                .next_column()?
                .ok_or_else(|| ParquetError::General("the schema has changed".into()))?;
            match source.get_column_reader(column)? {
                ColumnReader::BoolColumnReader(reader) => copy_column(reader, &mut writer, runs),
                ColumnReader::Int32ColumnReader(reader) => copy_column(reader, &mut writer, runs),
                ColumnReader::Int64ColumnReader(reader) => copy_column(reader, &mut writer, runs),
                ColumnReader::Int96ColumnReader(reader) => copy_column(reader, &mut writer, runs),
                ColumnReader::FloatColumnReader(reader) => copy_column(reader, &mut writer, runs),
                ColumnReader::DoubleColumnReader(reader) => copy_column(reader, &mut writer, runs),
                ColumnReader::ByteArrayColumnReader(reader) => copy_column(reader, &mut writer, runs),
                ColumnReader::FixedLenByteArrayColumnReader(reader) => copy_column(reader, &mut writer, runs),
            }?;
            writer.close()?;
        }
        target.close().map(drop)
    }

    /// Writes the footer.
    pub(crate) fn close(self) -> io::Result<()> {
        guarded(|| self.0.into_inner().map_err(failed))?.flush()
    }
}

/// Each of `runs` says whether some rows are kept, and how many they are.
fn copy_column<T: DataType>(
    mut reader: ColumnReaderImpl<T>,
    writer: &mut SerializedColumnWriter<'_>,
    runs: impl Iterator<Item = (bool, usize)>,
) -> Result<()> {
    let mut rows = ColumnRows::new();
    for (is_kept, count) in runs {
        if !rows.read(&mut reader, count)? {
            return Err(ParquetError::General("a column has too few rows".into()));
        }
        if is_kept {
            let [definitions, repetitions] = [&rows.definitions, &rows.repetitions]
                .map(|levels| (!levels.is_empty()).then_some(&levels[..]));
            writer.typed::<T>().write_batch(&rows.values, definitions, repetitions)?;
        }
    }
    Ok(())
}
