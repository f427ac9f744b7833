//! Chooses which of a record's fields are its content.

use streamlsh_core::record::Content;
use streamlsh_core::{Invalid, invalid, quoted};

use super::names::{self, BODIES, FieldFinder, TITLES, VECTORS};
use super::object::{Field, is_same_name};
use super::{Fields, Object, Value, VectorType, content, numbers, path};

/// Reads one kind of content from a value.
pub(super) type ContentReader = fn(Value<'_>, Option<VectorType>) -> Result<Content, Invalid>;

/// The standard fields of content, each with its reader.
pub(super) const STANDARD: [(&str, ContentReader); names::CONTENTS.len()] = [
    ("text", |value, _| Content::text(value.string()?.into_owned())),
    ("vector", content::vector),
    ("sparse", |value, _| content::sparse(value)),
    ("set", |value, _| content::set(value)),
];

/// The fewest numbered columns that are taken for a vector. Two are more often the lines of an address.
const LEAST_GUESSED_COLUMNS: usize = 3;

/// The content under one class of names: `None` if the record has no such field, and `Some(None)` if those
/// that it has are empty.
type Found = Result<Option<Option<Content>>, Invalid>;

/// Finds the content of one record.
pub(super) struct ContentChooser<'r, 'a> {
    pub(super) record: &'r Object<'a>,
    pub(super) fields: &'r Fields,
    pub(super) finder: &'r FieldFinder,
}

impl<'r, 'a> ContentChooser<'r, 'a> {
    /// Looks for the content under the user's names, then under the standard ones, and then, if `guesses` is
    /// set, under obvious ones.
    pub(super) fn content(&self, guesses: bool) -> Result<Option<Content>, Invalid> {
        let Fields { text, vector, set, .. } = self.fields;
        let has_own = !text.is_empty() || vector.is_some() || set.is_some();
        let mut found = if has_own { self.own()? } else { None };
        if !matches!(found, Some(Some(_))) {
            found = self.standard()?.or(found);
        }
        if found.is_none() && guesses && self.finder.may_guess(has_own) {
            found = self.obvious()?;
        }
        Ok(found.flatten())
    }

    fn own(&self) -> Found {
        let find = |own: &'r String| self.finder.find_own(self.record, own);
        if let Some(vector) = &self.fields.vector {
            let columns = if self.record.find(vector).is_none() { self.numbered(vector) } else { Vec::new() };
            if !columns.is_empty() {
                return vector_of(&columns);
            }
            return find(vector).map(|field| self.vector(field)).transpose();
        }
        match &self.fields.set {
            Some(set) => find(set).map(|field| field.read(content::set)).transpose(),
            None => joined(self.fields.text.iter().filter_map(find)),
        }
    }

    fn vector(&self, field: Field<'_, '_>) -> Result<Option<Content>, Invalid> {
        field.read(|value| content::vector(value, self.fields.vector_type))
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
                field.read(|value| read(value, self.fields.vector_type)).map(Some)
            }
            (None, _) => Ok(Some(None)),
        }
    }

    fn obvious(&self) -> Found {
        let is_text = |name: &&&str| {
            self.record.get(name).is_some_and(|field| field.value.is_text() || field.value.is_absent())
        };
        let texts = [TITLES, BODIES].map(|names| self.record.first_of(names.iter().filter(is_text)));
        match (texts[0].or(texts[1]), self.record.first_of(VECTORS)) {
            (Some(text), Some(vector)) => Err(both(text, vector)),
            (Some(_), None) => {
                for field in texts.iter().flatten() {
                    self.finder.note_choice(field.key, "text");
                }
                joined(texts.into_iter().flatten())
            }
            (None, Some(vector)) => {
                self.finder.note_choice(vector.key, "vector");
                self.vector(vector).map(Some)
            }
            (None, None) => self.obvious_columns(),
        }
    }

    /// Takes numbered columns for a vector, if their numbers count from 0 or 1 without a gap.
    fn obvious_columns(&self) -> Found {
        let is_number =
            |value: Value<'_>| value.spelling().is_ok_and(|text| numbers::component::<f32>(&text).is_some());
        let first_column =
            self.record.fields().find(|field| stem(field.key).is_some() && is_number(field.value));
        let Some(stem) = first_column.and_then(|field| stem(field.key)) else {
            return Ok(None);
        };
        let columns = self.numbered(stem);
        let counts_from =
            |first| (first..).zip(&columns).all(|(number, column)| number_in(column.key) == Some(number));
        if columns.len() < LEAST_GUESSED_COLUMNS || !(counts_from(0) || counts_from(1)) {
            return Ok(None);
        }
        self.finder.note_choice(&format!("{stem}<number>"), "vector");
        vector_of(&columns)
    }

    /// The columns whose names are `wanted` followed by a number, in the order of that number: an export may
    /// have sorted them as text.
    fn numbered(&self, wanted: &str) -> Vec<Field<'r, 'a>> {
        let is_wanted =
            |field: &Field<'_, '_>| stem(field.key).is_some_and(|stem| is_same_name(stem, wanted));
        let mut columns: Vec<_> = self.record.fields().filter(is_wanted).collect();
        columns.sort_by_cached_key(|column| number_in(column.key));
        columns
    }

    /// The refusal of a record that needs content and has none.
    pub(super) fn missing(&self) -> Invalid {
        let mut advice = match path::likely_content(self.record).join(", or ") {
            paths if paths.is_empty() => paths,
            paths => format!(", such as {paths}"),
        };
        if let Some(list) = self.record.fields().find(|field| field.value.is_list_of_objects()) {
            advice += &format!("; if {} holds the records, save that array alone", quoted(list.key));
        }
        invalid!(Content:
            "it has no content, and so no features; its fields are {}. Name one with --text-field, --vector-field or \
             --set-field{advice}",
            self.record.describe()
        )
    }
}

/// The part of `name` before its final digits. `None` if it ends in no digit, or that part is very long.
pub(super) fn stem(name: &str) -> Option<&str> {
    const LONGEST: usize = 64;
    Some(name.trim_end_matches(|c: char| c.is_ascii_digit()))
        .filter(|stem| stem.len() < name.len().min(LONGEST))
}

/// The number that `name` ends in.
fn number_in(name: &str) -> Option<u32> {
    name[stem(name)?.len()..].parse().ok()
}

/// Makes a dense vector of one number from each column.
fn vector_of(columns: &[Field<'_, '_>]) -> Found {
    let component = |column: &Field<'_, '_>| {
        column.read(content::component_of)?.ok_or_else(|| invalid!(Value: "{} is empty", quoted(column.key)))
    };
    Content::dense(columns.iter().map(component).collect::<Result<_, _>>()?).map(|vector| Some(Some(vector)))
}

/// Makes one text of the `fields` that are not empty.
fn joined<'k, 'a>(fields: impl Iterator<Item = Field<'k, 'a>>) -> Found {
    let parts = fields.map(|field| field.read(Value::lines)).collect::<Result<Vec<_>, _>>()?;
    if parts.is_empty() {
        return Ok(None);
    }
    let texts: Vec<_> = parts.into_iter().flatten().collect();
    if texts.is_empty() {
        return Ok(Some(None));
    }
    Ok(Some(Some(Content::text(texts.join("\n"))?)))
}

/// The refusal of a record with two fields of content.
fn both(first: Field<'_, '_>, second: Field<'_, '_>) -> Invalid {
    invalid!(Content:
        "it has both `{}` and `{}`; choose with --text-field, --vector-field or --set-field",
        first.key,
        second.key
    )
}
