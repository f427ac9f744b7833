//! The tree of a Parquet schema's structs and columns, which holds the current row.

use std::io;

use parquet::basic::{ConvertedType, Repetition};
use parquet::schema::types::{SchemaDescriptor, Type};
use streamlsh_core::quoted;

use super::column::Column;
use crate::fields::{Typed, TypedStruct};

/// A member of a [`ColumnGroup`].
enum Node {
    /// A column of values, or of lists of them.
    Column {
        /// Its position among all columns of the schema.
        number: usize,
        /// `None` until the first row group is begun.
        reader: Option<Box<dyn Column>>,
    },
    Struct(ColumnGroup),
}

impl Node {
    fn value(&self) -> Typed<'_> {
        match self {
            Self::Column { reader: Some(reader), .. } => reader.value(),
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
    /// Gives each column, in order, the reader that `open` makes from the column's number.
    pub(super) fn open_columns(
        &mut self,
        open: &mut dyn FnMut(usize) -> io::Result<Box<dyn Column>>,
    ) -> io::Result<()> {
        for (_, node) in &mut self.members {
            match node {
                Node::Column { number, reader } => *reader = Some(open(*number)?),
                Node::Struct(group) => group.open_columns(open)?,
            }
        }
        Ok(())
    }

    /// Reads the next row of every column.
    pub(super) fn advance(&mut self) -> io::Result<()> {
        for (_, node) in &mut self.members {
            match node {
                Node::Column { reader: Some(reader), .. } => reader.advance()?,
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

/// Builds the tree of a schema, whose leaves are its columns in order.
pub(super) struct SchemaWalker<'a> {
    schema: &'a SchemaDescriptor,
    /// The number of the next leaf.
    next_column: usize,
    /// Whether any column can be read.
    pub(super) has_columns: bool,
    /// The quoted names of the fields that cannot be read: maps, and lists of lists or of structs.
    pub(super) left_out: Vec<String>,
}

impl<'a> SchemaWalker<'a> {
    pub(super) fn new(schema: &'a SchemaDescriptor) -> Self {
        Self { schema, next_column: 0, has_columns: false, left_out: Vec::new() }
    }

    pub(super) fn group(&mut self, group: &Type) -> ColumnGroup {
        let member = |field: &Type| Some((field.name().to_owned(), self.node(field)?));
        let members = group.get_fields().iter().map(|field| &**field).filter_map(member).collect();
        ColumnGroup { members, has_values: false }
    }

    /// `None` if the field is left out.
    fn node(&mut self, field: &Type) -> Option<Node> {
        fn leaves(field: &Type) -> usize {
            if field.is_primitive() { 1 } else { field.get_fields().iter().map(|field| leaves(field)).sum() }
        }
        let info = field.get_basic_info();
        let is_repeated = info.has_repetition() && info.repetition() == Repetition::REPEATED;
        if field.is_group() && !is_repeated && info.converted_type() == ConvertedType::NONE {
            return Some(Node::Struct(self.group(field)));
        }
        let (number, count) = (self.next_column, leaves(field));
        self.next_column += count;
        // A list's members are two levels below it. A deeper leaf means that the members are structs.
        let path_to_leaf = std::iter::successors(Some(field), |field| {
            if field.is_group() { field.get_fields().first().map(|first| &**first) } else { None }
        });
        if count != 1 || path_to_leaf.count() > 3 || self.schema.column(number).max_rep_level() > 1 {
            self.left_out.push(quoted(field.name()));
            return None;
        }
        self.has_columns = true;
        Some(Node::Column { number, reader: None })
    }
}
