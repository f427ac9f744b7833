//! Assembles a field of any shape from the levels of its columns, as in Dremel.

use std::io;
use std::ops::Range;

use parquet::basic::{ConvertedType, Repetition, Type as PhysicalType};
use parquet::schema::types::Type;

use super::column::Column;
use super::schema::NOT_READ;
use crate::fields::Datum;

/// A part of a field.
struct FieldShape {
    /// The definition level from which it is not null.
    defined: i16,
    /// Its columns, among those of the field.
    columns: Range<usize>,
    kind: ShapeKind,
}

enum ShapeKind {
    Value {
        is_bytes: bool,
    },
    Struct(Vec<(String, FieldShape)>),
    /// A map is a list of structs, each with a key and a value.
    List {
        repeated: i16,
        member: Box<FieldShape>,
        is_map: bool,
    },
}

/// The definition and repetition levels of a place in the schema, and its first column.
#[derive(Clone, Copy, Default)]
struct Levels {
    defined: i16,
    repeated: i16,
    column: usize,
}

fn is_repeated(field: &Type) -> bool {
    field.get_basic_info().has_repetition() && field.get_basic_info().repetition() == Repetition::REPEATED
}

impl FieldShape {
    fn of(field: &Type, at: Levels) -> Self {
        match field.get_basic_info().repetition() {
            Repetition::REQUIRED => Self::of_type(field, at),
            Repetition::OPTIONAL => Self::of_type(field, Levels { defined: at.defined + 1, ..at }),
            Repetition::REPEATED => Self::list(at, false, |at| Self::of_type(field, at)),
        }
    }

    fn list(at: Levels, is_map: bool, member: impl FnOnce(Levels) -> Self) -> Self {
        let repeated = at.repeated + 1;
        let member = Box::new(member(Levels { defined: at.defined + 1, repeated, ..at }));
        Self {
            defined: at.defined,
            columns: member.columns.clone(),
            kind: ShapeKind::List { repeated, member, is_map },
        }
    }

    /// The shape of `field`, whose own repetition is already counted in `at`.
    fn of_type(field: &Type, at: Levels) -> Self {
        if field.is_primitive() {
            let kind = ShapeKind::Value { is_bytes: field.get_physical_type() == PhysicalType::BYTE_ARRAY };
            return Self { defined: at.defined, columns: at.column..at.column + 1, kind };
        }
        match (field.get_basic_info().converted_type(), field.get_fields()) {
            (ConvertedType::MAP | ConvertedType::MAP_KEY_VALUE, [entry]) if is_repeated(entry) => {
                Self::list(at, true, |at| Self::of_type(entry, at))
            }
            (ConvertedType::LIST, [inner]) if is_repeated(inner) => {
                // Older writers have no group between a list and its members, and then use these names.
                let is_member =
                    inner.is_primitive() || inner.name() == "array" || inner.name().ends_with("_tuple");
                Self::list(at, false, |at| match if is_member { &[] } else { inner.get_fields() } {
                    [member] => Self::of(member, at),
                    _ => Self::of_type(inner, at),
                })
            }
            (_, fields) => {
                let mut column = at.column;
                let member = |field: &Type| {
                    let shape = Self::of(field, Levels { column, ..at });
                    column = shape.columns.end;
                    (field.name().to_owned(), shape)
                };
                let kind = ShapeKind::Struct(fields.iter().map(|field| &**field).map(member).collect());
                Self { defined: at.defined, columns: at.column..column, kind }
            }
        }
    }

    /// Stands in for a value that is not read. It has the names of the strings, for a refusal to suggest.
    fn outline(&self) -> Datum<'static> {
        match &self.kind {
            ShapeKind::Value { is_bytes: true } | ShapeKind::List { is_map: true, .. } => {
                Datum::Scalar(NOT_READ)
            }
            ShapeKind::Value { .. } => Datum::NULL,
            ShapeKind::Struct(members) => Datum::Record(
                members.iter().map(|(name, shape)| (name.clone().into(), shape.outline())).collect(),
            ),
            ShapeKind::List { member, .. } => Datum::List(vec![member.outline()]),
        }
    }

    /// Takes one value of this shape from the `cursors` of all the field's columns.
    fn assemble<'a>(&'a self, cursors: &mut [Cursor<'a>]) -> Datum<'a> {
        let levels = |cursors: &[Cursor<'_>]| cursors[self.columns.clone()].first()?.levels();
        let defined = levels(cursors).map_or(-1, |(defined, _)| defined);
        let is_empty = defined == self.defined && matches!(self.kind, ShapeKind::List { .. });
        if defined < self.defined || is_empty {
            cursors[self.columns.clone()].iter_mut().for_each(|cursor| cursor.slot += 1);
            return if is_empty { Datum::List(Vec::new()) } else { Datum::NULL };
        }
        match &self.kind {
            ShapeKind::Value { .. } => {
                let Cursor { column, slot, values } = &mut cursors[self.columns.start];
                (*slot, *values) = (*slot + 1, *values + 1);
                Datum::Scalar(column.value_at(*values - 1))
            }
            ShapeKind::Struct(members) => Datum::Record(
                members.iter().map(|(name, shape)| (name.into(), shape.assemble(cursors))).collect(),
            ),
            ShapeKind::List { repeated, member, is_map } => {
                let mut members = vec![member.assemble(cursors)];
                while levels(cursors).is_some_and(|(_, next)| next >= *repeated) {
                    members.push(member.assemble(cursors));
                }
                if *is_map { Datum::map(members) } else { Datum::List(members) }
            }
        }
    }
}

/// How much of one column's current row has been assembled.
struct Cursor<'a> {
    column: &'a dyn Column,
    slot: usize,
    /// The slots so far that were not null.
    values: usize,
}

impl Cursor<'_> {
    fn levels(&self) -> Option<(i16, i16)> {
        self.column.levels(self.slot)
    }
}

/// A top-level field that is not all flat.
pub(super) struct NestedField {
    pub(super) name: String,
    /// Its position among the top-level fields.
    pub(super) position: usize,
    first_column: usize,
    shape: FieldShape,
    /// Set if the field is not used, and so is not read.
    pub(super) outline: Option<Datum<'static>>,
    readers: Vec<Box<dyn Column>>,
}

impl NestedField {
    pub(super) fn new(field: &Type, position: usize, first_column: usize, is_used: bool) -> Self {
        let shape = FieldShape::of(field, Levels::default());
        let outline = (!is_used).then(|| shape.outline());
        Self { name: field.name().into(), position, first_column, shape, outline, readers: Vec::new() }
    }

    /// Gives each column of a used field the reader that `open` makes from the column's number.
    pub(super) fn open_columns(
        &mut self,
        open: impl Fn(usize) -> io::Result<Box<dyn Column>>,
    ) -> io::Result<()> {
        if self.outline.is_none() {
            let numbers = self.shape.columns.clone().map(|column| self.first_column + column);
            self.readers = numbers.map(open).collect::<io::Result<_>>()?;
        }
        Ok(())
    }

    pub(super) fn advance(&mut self) -> io::Result<()> {
        self.readers.iter_mut().try_for_each(|reader| reader.advance())
    }

    /// The field's value in the current row. It is null if the field is not read.
    pub(super) fn value(&self) -> Datum<'_> {
        let mut cursors: Vec<_> =
            self.readers.iter().map(|column| Cursor { column: &**column, slot: 0, values: 0 }).collect();
        if cursors.is_empty() { Datum::NULL } else { self.shape.assemble(&mut cursors) }
    }
}
