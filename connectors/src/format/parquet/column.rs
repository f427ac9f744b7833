//! One column of a row group, read a row at a time.

use std::io;

use parquet::column::reader::{ColumnReader, ColumnReaderImpl};
use parquet::data_type::DataType;
use parquet::schema::types::ColumnDescPtr;

use super::scalar::{Annotation, Scalar};
use crate::fields::{Typed, TypedList};
use crate::format::malformed;

/// A cursor over the rows of a column of any physical type.
pub(super) trait Column {
    /// Reads the next row.
    fn advance(&mut self) -> io::Result<()>;

    /// The value or the list of the current row.
    fn value(&self) -> Typed<'_>;
}

/// The [`Column`] for the physical type `T`.
struct ColumnOf<T: DataType> {
    reader: ColumnReaderImpl<T>,
    column: ColumnDescPtr,
    annotation: Annotation,
    /// The definition level of each slot in the current row, which says how much of its path is not null.
    definitions: Vec<i16>,
    /// Unused, but the reader needs room for them.
    repetitions: Vec<i16>,
    /// The current row's values that are not null.
    values: Vec<T::T>,
}

pub(super) fn open(reader: ColumnReader, column: ColumnDescPtr) -> Box<dyn Column> {
    fn typed<T: DataType<T: Scalar>>(reader: ColumnReaderImpl<T>, column: ColumnDescPtr) -> Box<dyn Column> {
        Box::new(ColumnOf {
            reader,
            annotation: Annotation::of(&column),
            column,
            definitions: Vec::new(),
            repetitions: Vec::new(),
            values: Vec::new(),
        })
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

impl<T: DataType<T: Scalar>> Column for ColumnOf<T> {
    fn advance(&mut self) -> io::Result<()> {
        let Self { reader, column, definitions, repetitions, values, .. } = self;
        definitions.clear();
        repetitions.clear();
        values.clear();
        let (.., slots) =
            reader.read_records(1, Some(definitions), Some(repetitions), values).map_err(malformed)?;
        if slots == 0 {
            return Err(malformed(format_args!("the column {} has too few rows", column.path())));
        }
        Ok(())
    }

    fn value(&self) -> Typed<'_> {
        if self.column.max_rep_level() == 0 {
            return self.values.first().map_or(Typed::Null, |value| value.typed(self.annotation));
        }
        // An empty list has one slot, a level short of a member's. At any lower level the list is null.
        let empty_level = self.column.repeated_ancestor_def_level() - 1;
        match self.definitions.first() {
            Some(&level) if level >= empty_level => Typed::List(self),
            _ => Typed::Null,
        }
    }
}

impl<T: DataType<T: Scalar>> TypedList for ColumnOf<T> {
    fn len(&self) -> usize {
        let member_level = self.column.repeated_ancestor_def_level();
        let has_members = self.definitions.first().is_some_and(|&level| level >= member_level);
        if has_members { self.definitions.len() } else { 0 }
    }

    fn members(&self) -> Box<dyn Iterator<Item = Typed<'_>> + '_> {
        let value_level = self.column.max_def_level();
        let mut values = self.values.iter();
        Box::new(self.definitions[..self.len()].iter().map(move |&level| {
            let value = if level == value_level { values.next() } else { None };
            value.map_or(Typed::Null, |value| value.typed(self.annotation))
        }))
    }

    fn as_f32s(&self) -> Option<&[f32]> {
        Scalar::as_f32s(&self.values).filter(|floats| floats.len() == self.len())
    }
}
