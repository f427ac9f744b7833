//! One column of a row group, read a row at a time.

use std::io;

use parquet::column::reader::{ColumnReader, ColumnReaderImpl};
use parquet::data_type::DataType;
use parquet::errors::ParquetError;
use parquet::schema::types::ColumnDescPtr;

use super::scalar::{self, Scalar};
use crate::fields::{Annotation, Typed, TypedList};
use crate::format::malformed;

/// A cursor over the rows of a column of any physical type.
pub(super) trait Column {
    /// Reads the next row.
    fn advance(&mut self) -> io::Result<()>;

    /// The value or the list of the current row.
    fn value(&self) -> Typed<'_>;

    /// The definition and repetition levels of a `slot` of the current row, if it has that many.
    fn levels(&self, slot: usize) -> Option<(i16, i16)>;

    /// The value with this `index` among those of the current row that are not null.
    fn value_at(&self, index: usize) -> Typed<'_>;
}

/// The [`Column`] for the physical type `T`.
struct ColumnOf<T: DataType> {
    reader: ColumnReaderImpl<T>,
    column: ColumnDescPtr,
    annotation: Annotation,
    row: ColumnRows<T>,
}

/// Some rows of a column. Each has a *slot* for its value, or for each member of its lists.
pub(super) struct ColumnRows<T: DataType> {
    /// The definition level of each slot, which says how much of its path is not null.
    pub(super) definitions: Vec<i16>,
    /// The repetition level of each slot, which says in which of the lists on its path it begins a member.
    pub(super) repetitions: Vec<i16>,
    /// The values that are not null.
    pub(super) values: Vec<T::T>,
}

impl<T: DataType> ColumnRows<T> {
    pub(super) fn new() -> Self {
        Self { definitions: Vec::new(), repetitions: Vec::new(), values: Vec::new() }
    }

    /// Replaces these rows with that many from `reader`, and returns whether it had them.
    #[inline]
    pub(super) fn read(
        &mut self,
        reader: &mut ColumnReaderImpl<T>,
        rows: usize,
    ) -> Result<bool, ParquetError> {
        /// The reader stops at a page without values as it does at the end, and pyarrow writes some such pages.
        const MOST_EMPTY_PAGES: usize = 16;
        let Self { definitions, repetitions, values } = self;
        definitions.clear();
        repetitions.clear();
        values.clear();
        let (mut left, mut empty_pages) = (rows, 0);
        while left > 0 && empty_pages < MOST_EMPTY_PAGES {
            let (read, _, slots) = reader.read_records(left, Some(definitions), Some(repetitions), values)?;
            (left, empty_pages) = (left - read.min(left), if slots == 0 { empty_pages + 1 } else { 0 });
        }
        // If the last page is such a one, the reader never counts the list before it.
        Ok(left == 0 || repetitions.iter().filter(|&&level| level == 0).count() == rows)
    }
}

pub(super) fn open(reader: ColumnReader, column: ColumnDescPtr) -> Box<dyn Column> {
    fn typed<T: DataType<T: Scalar>>(reader: ColumnReaderImpl<T>, column: ColumnDescPtr) -> Box<dyn Column> {
        Box::new(ColumnOf { reader, annotation: scalar::annotation(&column), column, row: ColumnRows::new() })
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
        if !self.row.read(&mut self.reader, 1).map_err(malformed)? {
            return Err(malformed(format_args!("the column {} has too few rows", self.column.path())));
        }
        Ok(())
    }

    fn levels(&self, slot: usize) -> Option<(i16, i16)> {
        // A column that cannot be null has no levels.
        let definition = self.row.definitions.get(slot).copied().or((slot == 0).then_some(0))?;
        Some((definition, self.row.repetitions.get(slot).copied().unwrap_or(0)))
    }

    fn value_at(&self, index: usize) -> Typed<'_> {
        self.row.values.get(index).map_or(Typed::Null, |value| value.typed(self.annotation))
    }

    fn value(&self) -> Typed<'_> {
        if self.column.max_rep_level() == 0 {
            return self.value_at(0);
        }
        // An empty list has one slot, a level short of a member's. At any lower level the list is null.
        let empty_level = self.column.repeated_ancestor_def_level() - 1;
        match self.row.definitions.first() {
            Some(&level) if level >= empty_level => Typed::List(self),
            _ => Typed::Null,
        }
    }
}

impl<T: DataType<T: Scalar>> TypedList for ColumnOf<T> {
    fn len(&self) -> usize {
        let member_level = self.column.repeated_ancestor_def_level();
        let has_members = self.row.definitions.first().is_some_and(|&level| level >= member_level);
        if has_members { self.row.definitions.len() } else { 0 }
    }

    fn members(&self) -> Box<dyn Iterator<Item = Typed<'_>> + '_> {
        let value_level = self.column.max_def_level();
        let mut values = self.row.values.iter();
        Box::new(self.row.definitions[..self.len()].iter().map(move |&level| {
            let value = if level == value_level { values.next() } else { None };
            value.map_or(Typed::Null, |value| value.typed(self.annotation))
        }))
    }

    fn as_f32s(&self) -> Option<&[f32]> {
        Scalar::as_f32s(&self.row.values).filter(|floats| floats.len() == self.len())
    }
}
