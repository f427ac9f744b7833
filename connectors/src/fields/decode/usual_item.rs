//! The shape that a source's items usually have. An item of that shape is decoded without a search for its fields.

use streamlsh_core::base::scope;
use streamlsh_core::base::time::Time;
use streamlsh_core::record::{Action, Id};

use super::Decoder;
use crate::fields::content_choice::{self, ContentReader};
use crate::fields::names::{self, BODIES, TITLES, VECTORS};
use crate::fields::object::Field;
use crate::fields::{Fields, Object};

/// Where the fields of an item are, if it has only an id, a time, one field of content, and fields that mean nothing.
#[derive(Clone)]
pub(super) struct UsualItem {
    keys: Box<[Box<str>]>,
    id: Option<usize>,
    time: Option<usize>,
    content: usize,
    read: ContentReader,
}

impl UsualItem {
    /// The shape of `record`, an item whose `id` and `time` have been found in these fields. `None` if any field of
    /// such a record could do more.
    fn of(record: &Object<'_>, fields: &Fields, [id, time]: [Option<Field<'_, '_>>; 2]) -> Option<Self> {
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
        let of_more = names::BESIDE_CONTENT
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
    fn fits(&self, record: &Object<'_>) -> bool {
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

impl Decoder {
    /// A fast path for [`Self::read_any`], which has logged all that there is to say of this shape. `None` if the record
    /// has another, or if anything is amiss with it.
    #[inline]
    pub(in crate::fields) fn read_usual_item(
        &self,
        record: &Object<'_>,
        id: &mut Option<Id>,
    ) -> Option<(Option<Time>, Action)> {
        let usual = self.usual_item.borrow();
        let usual = usual.as_ref().filter(|usual| usual.fits(record))?;
        let present = |position| Some(record.at(position)).filter(|field| !field.value.is_absent());
        let own_id = match usual.id {
            Some(position) => {
                Some(self.id(present(position)?.value).ok().filter(|id| !id.starts_with(scope::MARK))?)
            }
            None if id.is_some() != self.first_had_id.get()? => return None,
            None if id.as_ref().is_some_and(|id| id.starts_with(scope::MARK)) => return None,
            None => None,
        };
        let time = match usual.time {
            Some(position) => self.time_in(present(position)?, record).ok()?,
            None => None,
        };
        let value = Some(present(usual.content)?.value).filter(|value| !value.is_pandas_column())?;
        let content = (usual.read)(value, self.fields.vector_type).ok()?;
        *id = own_id.or(id.take());
        Some((time, Action::Insert { content, quality: 1.0, meta: None }))
    }

    /// Takes the shape of an item that has been read as the usual one, now and then. Finding a shape costs as much as
    /// reading some dozens of records.
    pub(super) fn learn_shape(&self, record: &Object<'_>) {
        const RECORDS_BETWEEN: u64 = 1024;
        let Self { fields, finder, .. } = self;
        let is_plain = self.paths.is_empty() && fields.keep.is_empty() && fields.scope.is_none();
        if is_plain && self.unusual.replace(self.unusual.get() + 1).is_multiple_of(RECORDS_BETWEEN) {
            let id = finder.find(record, &names::ID, fields.id.as_deref());
            let time = finder.find(record, &names::TIME, fields.time.as_deref());
            // An empty field has given no id or time, and so has logged nothing of one.
            if id.iter().chain(&time).all(|field| !field.value.is_absent()) {
                self.usual_item.replace(UsualItem::of(record, fields, [id, time]));
            }
        }
    }
}
