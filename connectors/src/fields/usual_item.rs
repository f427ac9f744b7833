//! The shape that a source's items usually have. An item of that shape is decoded without a search for its fields.

use super::content_choice::{self, ContentReader};
use super::names::{self, BODIES, TITLES, VECTORS};
use super::object::Field;
use super::{Fields, Object};

/// Where the fields of an item are, if it has only an id, a time, one field of content, and fields that mean nothing.
#[derive(Clone)]
pub(super) struct UsualItem {
    keys: Box<[Box<str>]>,
    pub(super) id: Option<usize>,
    pub(super) time: Option<usize>,
    pub(super) content: usize,
    pub(super) read: ContentReader,
}

impl UsualItem {
    /// The shape of `record`, an item whose `id` and `time` have been found in these fields. `None` if any field of
    /// such a record could do more.
    pub(super) fn of(
        record: &Object<'_>,
        fields: &Fields,
        [id, time]: [Option<Field<'_, '_>>; 2],
    ) -> Option<Self> {
        let position = |field: Option<Field<'_, '_>>| match field {
            Some(field) => record.fields().position(|own| own.key == field.key).map(Some),
            None => Some(None),
        };
        let (id, time) = (position(id)?, position(time)?);
        let mut others = record.fields().enumerate().filter(|&(position, field)| {
            ![id, time].contains(&Some(position))
                && names::is_among(field.key, names::of_items().chain(fields.own()))
        });
        let (Some((content, field)), None) = (others.next(), others.next()) else { return None };
        // One field may have a second purpose.
        let of_more = ["meta", "delete", "quality"]
            .into_iter()
            .chain(fields.quality.as_deref())
            .chain(fields.delete.as_deref());
        if record.fields().any(|field| names::is_among(field.key, of_more.clone())) {
            return None;
        }
        let keys = record.fields().map(|field| field.key.into()).collect();
        Some(Self { keys, id, time, content, read: reader_of(field.key, fields)? })
    }

    #[inline]
    pub(super) fn fits(&self, record: &Object<'_>) -> bool {
        record.len() == self.keys.len()
            && record.fields().zip(&self.keys).all(|(field, key)| field.key == &**key)
    }
}

/// How the content under `key` is read, if that is where content is looked for.
fn reader_of(key: &str, fields: &Fields) -> Option<ContentReader> {
    let is_in = |names: &[&str]| names::is_among(key, names.iter().copied());
    let standard = match (&fields.text[..], &fields.vector, &fields.set) {
        ([], None, None) if is_in(TITLES) || is_in(BODIES) => "text",
        ([], None, None) if is_in(VECTORS) => "vector",
        ([], None, None) => key,
        ([own], None, None) if own == key => "text",
        ([], Some(own), None) if own == key => "vector",
        ([], None, Some(own)) if own == key => "set",
        _ => return None,
    };
    content_choice::STANDARD.iter().find(|(name, _)| *name == standard).map(|&(_, read)| read)
}
