//! One column of a row group, read a row at a time.

use std::io;

use parquet::column::reader::{ColumnReader, ColumnReaderImpl};
use parquet::data_type::DataType;
use parquet::schema::types::ColumnDescPtr;
use streamlsh_core::base::bounds::MAX_RECORD_BYTES;

use super::scalar::{Meaning, Scalar};
use crate::format::malformed;

pub(super) trait Column {
    /// Appends the next row's value or list as JSON, or nothing if it is null.
    fn write_next(&mut self, out: &mut Vec<u8>) -> io::Result<()>;
}

struct Typed<T: DataType> {
    reader: ColumnReaderImpl<T>,
    column: ColumnDescPtr,
    meaning: Meaning,
    /// For each place in the row, how much of its path is there.
    definitions: Vec<i16>,
    repetitions: Vec<i16>,
    values: Vec<T::T>,
}

pub(super) fn open(reader: ColumnReader, column: ColumnDescPtr) -> Box<dyn Column> {
    fn typed<T: DataType<T: Scalar>>(reader: ColumnReaderImpl<T>, column: ColumnDescPtr) -> Box<dyn Column> {
        let (meaning, (definitions, repetitions, values)) = (Meaning::of(&column), Default::default());
        Box::new(Typed { reader, column, meaning, definitions, repetitions, values })
    }
    match reader {
        ColumnReader::BoolColumnReader(reader) => typed(reader, column),
        ColumnReader::Int32ColumnReader(reader) => typed(reader, column),
        ColumnReader::Int64ColumnReader(reader) => typed(reader, column),
        ColumnReader::Int96ColumnReader(reader) => typed(reader, column),
        ColumnReader::FloatColumnReader(reader) => typed(reader, column),
        ColumnReader::DoubleColumnReader(reader) => typed(reader, column),
        ColumnReader::ByteArrayColumnReader(reader) => typed(reader, column),
        ColumnReader::FixedLenByteArrayColumnReader(reader) => typed(reader, column),
    }
}

impl<T: DataType<T: Scalar>> Column for Typed<T> {
    fn write_next(&mut self, out: &mut Vec<u8>) -> io::Result<()> {
        let Self { reader, column, meaning, definitions, repetitions, values } = self;
        definitions.clear();
        repetitions.clear();
        values.clear();
        let (.., places) =
            reader.read_records(1, Some(definitions), Some(repetitions), values).map_err(malformed)?;
        if places == 0 {
            return Err(malformed(format_args!("the column {} has too few rows", column.path())));
        }
        if column.max_rep_level() == 0 {
            return values.first().map_or(Ok(()), |value| value.write(*meaning, out));
        }
        let (has_member, mut values) = (column.repeated_ancestor_def_level(), values.iter());
        match definitions.first().map(|first| first.saturating_sub(has_member)) {
            Some(0..) => {}
            Some(-1) => return io::Write::write_all(out, b"[]"),
            _ => return Ok(()),
        }
        for (index, &definition) in definitions.iter().enumerate() {
            out.push(if index == 0 { b'[' } else { b',' });
            match (definition == column.max_def_level()).then(|| values.next()).flatten() {
                _ if out.len() > MAX_RECORD_BYTES => break,
                Some(value) => value.write(*meaning, out)?,
                None => out.extend(b"null"),
            }
        }
        out.push(b']');
        Ok(())
    }
}
