//! A tree of typed values, for the binary formats whose records can be nested in any way.

use std::borrow::Cow;

use super::{Typed, TypedList, TypedStruct};

/// A value that owns its lists and structs, and borrows its strings.
pub(crate) enum Datum<'a> {
    /// Neither a list nor a struct.
    Scalar(Typed<'a>),
    Floats(Vec<f32>),
    List(Vec<Datum<'a>>),
    /// A struct or a map.
    Record(Members<'a>),
}

/// The names and values of a [`Datum::Record`].
pub(crate) type Members<'a> = Vec<(Cow<'a, str>, Datum<'a>)>;

impl Datum<'_> {
    pub(crate) const NULL: Self = Self::Scalar(Typed::Null);

    #[inline]
    pub(crate) fn typed(&self) -> Typed<'_> {
        match self {
            Self::Scalar(scalar) => *scalar,
            Self::Floats(floats) => Typed::List(floats),
            Self::List(members) => Typed::List(members),
            Self::Record(members) => Typed::Struct(members),
        }
    }

    pub(crate) fn is_null(&self) -> bool {
        matches!(self, Self::Scalar(Typed::Null))
    }

    /// The fields of the record that this stands for. A value that is no struct is a record's content.
    pub(crate) fn columns(&self) -> Vec<(&str, Typed<'_>)> {
        match self.typed() {
            Typed::Struct(group) => group.members(),
            text @ Typed::Text(_) => vec![("text", text)],
            other => vec![("vector", other)],
        }
    }
}

impl<'a> Datum<'a> {
    /// The map of these `entries`, each a record of a key and a value.
    pub(crate) fn map(entries: impl IntoIterator<Item = Self>) -> Self {
        let member = |entry| {
            let Self::Record(entry) = entry else { return None };
            let [(_, key), (_, value)] = <[_; 2]>::try_from(entry).ok()?;
            Some(match key {
                Self::Scalar(Typed::Text(text)) => (text.into(), value),
                other => (other.typed().to_json().trim_matches('"').to_owned().into(), value),
            })
        };
        Self::Record(entries.into_iter().filter_map(member).collect())
    }
}

impl TypedList for Vec<f32> {
    fn len(&self) -> usize {
        Vec::len(self)
    }

    fn members(&self) -> Box<dyn Iterator<Item = Typed<'_>> + '_> {
        Box::new(self.iter().copied().map(Typed::from_f32))
    }

    fn as_f32s(&self) -> Option<&[f32]> {
        Some(self)
    }
}

impl TypedList for Vec<Datum<'_>> {
    fn len(&self) -> usize {
        Vec::len(self)
    }

    fn members(&self) -> Box<dyn Iterator<Item = Typed<'_>> + '_> {
        Box::new(self.iter().map(Datum::typed))
    }

    fn as_f32s(&self) -> Option<&[f32]> {
        None
    }
}

impl TypedStruct for Members<'_> {
    fn members(&self) -> Vec<(&str, Typed<'_>)> {
        self.iter().map(|(name, value)| (&**name, value.typed())).collect()
    }
}
