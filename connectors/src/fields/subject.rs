//! Chooses which of a record's fields are its content.

use streamlsh_core::record::Content;
use streamlsh_core::{Invalid, invalid, quoted};

use super::names::{BODIES, Finder, TITLES, VECTORS};
use super::object::{Field, is_same_name};
use super::{Fields, Object, Value, content, numbers};

type Read = fn(Value<'_>) -> Result<Content, Invalid>;

const STANDARD: [(&str, Read); 4] = [
    ("text", |value| Content::text(value.string()?.into_owned())),
    ("vector", content::vector),
    ("sparse", content::sparse),
    ("set", content::set),
];

/// Two numbered columns are more often the lines of an address.
const LEAST_GUESSED_COLUMNS: usize = 3;

/// What the fields of one kind of name came to: `None` if the record has none of them, and
/// `Some(None)` if they are empty.
type Found = Result<Option<Option<Content>>, Invalid>;

pub(super) struct Subject<'r, 'a> {
    pub(super) record: &'r Object<'a>,
    pub(super) fields: &'r Fields,
    pub(super) finder: &'r Finder,
}

impl<'r, 'a> Subject<'r, 'a> {
    /// Under the user's names or the standard ones, or with `guesses` under obvious ones.
    pub(super) fn content(&self, guesses: bool) -> Result<Option<Content>, Invalid> {
        let Fields { text, vector, set, .. } = self.fields;
        let has_own = !text.is_empty() || vector.is_some() || set.is_some();
        let mut found = if has_own { self.own()? } else { None };
        if found.is_none() {
            found = self.standard()?;
        }
        if found.is_none() && guesses && self.finder.may_guess(has_own) {
            found = self.obvious()?;
        }
        Ok(found.flatten())
    }

    fn own(&self) -> Found {
        let find = |own: &'r String| self.finder.find_own(self.record, own);
        if let Some(vector) = &self.fields.vector {
            return match self.record.find(vector) {
                None if self.numbered(vector).next().is_some() => self.columns(vector),
                _ => find(vector).map(|field| field.read(content::vector)).transpose(),
            };
        }
        match &self.fields.set {
            Some(set) => find(set).map(|field| field.read(content::set)).transpose(),
            None => joined(self.fields.text.iter().filter_map(find)),
        }
    }

    fn standard(&self) -> Found {
        let mut named =
            STANDARD.iter().filter_map(|&(name, read)| Some((name, read, self.record.get(name)?))).peekable();
        if named.peek().is_none() {
            return Ok(None);
        }
        let mut present = named.filter(|(.., field)| !field.value.is_absent());
        match (present.next(), present.next()) {
            (Some((.., first)), Some((.., second))) => Err(both(first, second)),
            (Some((name, read, field)), None) => {
                self.finder.note_choice(field.key, name);
                field.read(read).map(Some)
            }
            (None, _) => Ok(Some(None)),
        }
    }

    fn obvious(&self) -> Found {
        let is_text = |field: &Field<'_, '_>| field.value.is_text() || field.value.is_absent();
        let texts =
            [TITLES, BODIES].map(|names| names.iter().filter_map(|name| self.record.get(name)).find(is_text));
        match (texts[0].or(texts[1]), self.obvious_vector()) {
            (Some(text), Some(vector)) => Err(both(text, vector)),
            (Some(_), None) => joined(
                texts.into_iter().flatten().inspect(|field| self.finder.note_choice(field.key, "text")),
            ),
            (None, Some(vector)) => {
                self.finder.note_choice(vector.key, "vector");
                vector.read(content::vector).map(Some)
            }
            (None, None) => self.obvious_columns(),
        }
    }

    fn obvious_vector(&self) -> Option<Field<'r, 'a>> {
        VECTORS.iter().find_map(|name| self.record.get(name))
    }

    fn obvious_columns(&self) -> Found {
        let is_number =
            |value: Value<'_>| value.spelling().is_ok_and(|text| numbers::component::<f32>(&text).is_some());
        let first = self.record.fields().find_map(|field| stem(field.key).filter(|_| is_number(field.value)));
        let Some(stem) = first.filter(|stem| self.numbered(stem).nth(LEAST_GUESSED_COLUMNS - 1).is_some())
        else {
            return Ok(None);
        };
        self.finder.note_choice(&format!("{stem}<number>"), "vector");
        self.columns(stem)
    }

    /// The columns whose names are `wanted` and a number, in the order in which they stand.
    fn numbered(&self, wanted: &str) -> impl Iterator<Item = Field<'r, 'a>> {
        self.record
            .fields()
            .filter(move |field| stem(field.key).is_some_and(|stem| is_same_name(stem, wanted)))
    }

    /// In the order of their numbers, which an export with sorted keys does not keep.
    fn columns(&self, stem: &str) -> Found {
        let mut columns: Vec<_> = self.numbered(stem).collect();
        columns.sort_by_key(|field| (field.key.len(), field.key));
        content::columns(columns.into_iter().map(|field| field.value)).map(|vector| Some(Some(vector)))
    }

    /// Warns if a vector is passed over for the standard `text`, since it may be what was meant.
    pub(super) fn mention_unused_vector(&self) {
        let Fields { text, vector, .. } = self.fields;
        if let Some(unused) = self.obvious_vector()
            && text.is_empty()
            && vector.is_none()
            && self.record.get("text").is_some()
        {
            let message =
                || format!("the text is used, and {} is not; see --vector-field", quoted(unused.key));
            self.finder.warn("unused", unused.key, message);
        }
    }

    /// Why a record that needs content is refused.
    pub(super) fn missing(&self) -> Invalid {
        let is_list = |field: &Field<'_, '_>| {
            let members = field.value.raw().strip_prefix('[').filter(|_| !field.value.is_text());
            members.is_some_and(|members| members.trim_start().starts_with('{'))
        };
        let advice = match self.record.fields().find(is_list) {
            Some(list) => format!("; if {} holds the records, save that array alone", quoted(list.key)),
            None => String::new(),
        };
        invalid!(
            "it has no content, and so no features; its fields are {}. Name one with --text-field, --vector-field or \
             --set-field{advice}",
            self.record.describe()
        )
    }
}

/// What stands before the digits that `name` ends in, if it does.
fn stem(name: &str) -> Option<&str> {
    Some(name.trim_end_matches(|c: char| c.is_ascii_digit())).filter(|stem| stem.len() < name.len())
}

fn joined<'k, 'a>(fields: impl Iterator<Item = Field<'k, 'a>>) -> Found {
    let parts = fields.map(|field| field.read(Value::string)).collect::<Result<Vec<_>, _>>()?;
    if parts.is_empty() {
        return Ok(None);
    }
    let texts: Vec<_> = parts.into_iter().flatten().collect();
    (!texts.is_empty()).then(|| Content::text(texts.join("\n"))).transpose().map(Some)
}

fn both(first: Field<'_, '_>, second: Field<'_, '_>) -> Invalid {
    invalid!(
        "it has both `{}` and `{}`; choose with --text-field, --vector-field or --set-field",
        first.key,
        second.key
    )
}
