//! The *flat* part of a Parquet schema, as a tree that holds the current row: its structs, and its columns of values
//! or of lists of them. A row's hash covers this part. The rest is left to [`super::nested`].

use std::io;

use parquet::basic::{ConvertedType, Repetition};
use parquet::schema::types::{SchemaDescriptor, Type};

use super::column::Column;
use crate::fields::{Fields, Typed, TypedStruct};
use crate::format::typed_rows::is_unwieldy;

/// What is shown in place of a large value that no field needs.
pub(super) const NOT_READ: Typed<'_> = Typed::Text("(not read, since no flag names it)");

/// A member of a [`ColumnGroup`].
enum Node {
    /// A column of values, or of lists of them.
    Column {
        /// Its position among all columns of the schema.
        number: usize,
        /// `None` if the column is not read in this row group.
        reader: Option<Box<dyn Column>>,
        is_used: bool,
        /// Whether the current row's value is not to be shown.
        is_hidden: bool,
    },
    Struct(ColumnGroup),
}

impl Node {
    fn value(&self) -> Typed<'_> {
        match self {
            Self::Column { reader: Some(reader), is_hidden: false, .. } => reader.value(),
            Self::Column { .. } => NOT_READ,
            Self::Struct(group) if group.has_values => Typed::Struct(group),
            _ => Typed::Null,
        }
    }
}

/// A struct, or the root of the schema.
pub(super) struct ColumnGroup {
    members: Vec<(String, Node)>,
    /// Whether any member is not null in the current row. A struct of nothing but nulls counts as null.
    has_values: bool,
}

impl ColumnGroup {
    /// Gives each column, in order, the reader that `open` makes from the column's number and whether it is used.
    pub(super) fn open_columns(
        &mut self,
        open: &mut dyn FnMut(usize, bool) -> io::Result<Option<Box<dyn Column>>>,
    ) -> io::Result<()> {
        for (_, node) in &mut self.members {
            match node {
                Node::Column { number, reader, is_used, .. } => *reader = open(*number, *is_used)?,
                Node::Struct(group) => group.open_columns(open)?,
            }
        }
        Ok(())
    }

    /// Reads the next row of every column.
    pub(super) fn advance(&mut self) -> io::Result<()> {
        for (_, node) in &mut self.members {
            match node {
                Node::Column { reader: Some(reader), is_hidden, .. } => {
                    *is_hidden = false;
                    reader.advance()?;
                }
                Node::Column { reader: None, .. } => {}
                Node::Struct(group) => {
                    group.advance()?;
                    group.has_values =
                        group.members.iter().any(|(_, node)| !matches!(node.value(), Typed::Null));
                }
            }
        }
        Ok(())
    }

    /// Hides the current row's unused values that would count towards its limits.
    pub(super) fn hide_unused(&mut self) {
        for (_, node) in &mut self.members {
            match node {
                Node::Column { reader: Some(reader), is_used: false, is_hidden, .. } => {
                    *is_hidden = is_unwieldy(reader.value())
                }
                Node::Column { .. } => {}
                Node::Struct(group) => group.hide_unused(),
            }
        }
    }

    /// The members in the current row, with the null ones: a refusal lists them to show which columns exist.
    pub(super) fn all_members(&self) -> Vec<(&str, Typed<'_>)> {
        self.members.iter().map(|(name, node)| (name.as_str(), node.value())).collect()
    }
}

impl TypedStruct for ColumnGroup {
    fn members(&self) -> Vec<(&str, Typed<'_>)> {
        let mut members = self.all_members();
        members.retain(|(_, value)| !matches!(value, Typed::Null));
        members
    }
}

/// The number of columns that `field` has.
pub(super) fn count_columns(field: &Type) -> usize {
    if field.is_primitive() { 1 } else { field.get_fields().iter().map(|field| count_columns(field)).sum() }
}

/// Builds the tree of a schema, whose leaves are its columns in order.
pub(super) struct SchemaWalker<'a> {
    schema: &'a SchemaDescriptor,
    /// `None` if all columns are used.
    fields: Option<&'a Fields>,
    /// The names of the current field and of the structs around it.
    keys: Vec<String>,
    /// The number of the next leaf.
    next_column: usize,
    /// The top-level fields that are not all flat, for having maps, or lists of lists or of structs. Each has its
    /// name, and whether that part of it is used.
    pub(super) nested: Vec<(String, bool)>,
}

impl<'a> SchemaWalker<'a> {
    pub(super) fn new(schema: &'a SchemaDescriptor, fields: Option<&'a Fields>) -> Self {
        Self { schema, fields, keys: Vec::new(), next_column: 0, nested: Vec::new() }
    }

    pub(super) fn group(&mut self, group: &Type) -> ColumnGroup {
        let member = |field: &Type| {
            self.keys.push(field.name().into());
            let node = self.node(field);
            self.keys.pop().zip(node)
        };
        let members = group.get_fields().iter().map(|field| &**field).filter_map(member).collect();
        ColumnGroup { members, has_values: false }
    }

    /// `None` if the field is not flat.
    fn node(&mut self, field: &Type) -> Option<Node> {
        let info = field.get_basic_info();
        let is_repeated = info.has_repetition() && info.repetition() == Repetition::REPEATED;
        if field.is_group() && !is_repeated && info.converted_type() == ConvertedType::NONE {
            return Some(Node::Struct(self.group(field)));
        }
        let (number, count) = (self.next_column, count_columns(field));
        self.next_column += count;
        let is_used = self.fields.is_none_or(|fields| fields.may_read(&self.keys));
        // A list's members are two levels below it. A deeper leaf means that the members are structs.
        let path_to_leaf = std::iter::successors(Some(field), |field| {
            if field.is_group() { field.get_fields().first().map(|first| &**first) } else { None }
        });
        if count != 1 || path_to_leaf.count() > 3 || self.schema.column(number).max_rep_level() > 1 {
            self.nested.push((self.keys[0].clone(), is_used));
            return None;
        }
        Some(Node::Column { number, reader: None, is_used, is_hidden: false })
    }
}
