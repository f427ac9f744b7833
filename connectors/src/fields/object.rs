//! Named values: a JSON object, or a row of a table.

use std::borrow::Cow;

use streamlsh_core::base::bounds::MAX_FIELDS;
use streamlsh_core::{Invalid, InvalidKind, quoted};

use super::{Typed, Value, json, json_scan};

/// The names and values of a record or of a nested object, in order. A name may be repeated.
pub(crate) struct Object<'a> {
    members: Vec<(Cow<'a, str>, Value<'a>)>,
    /// The [`initial_bits`] of all names. Most lookups are for fields that a record lacks, and end here.
    initials: u32,
    /// What the user's paths lead to, by their names.
    nested: Vec<(&'a str, Value<'a>)>,
}

/// A value, and the name that it was found under.
#[derive(Clone, Copy)]
pub(crate) struct Field<'k, 'a> {
    pub(crate) key: &'k str,
    pub(crate) value: Value<'a>,
}

impl<'a> Field<'_, 'a> {
    /// Applies `read` to the value, or returns `None` if that is null or empty. A refusal names the field.
    #[inline]
    pub(super) fn read<T>(
        self,
        read: impl FnOnce(Value<'a>) -> Result<T, Invalid>,
    ) -> Result<Option<T>, Invalid> {
        if self.value.is_absent() {
            return Ok(None);
        }
        read(self.value).map(Some).map_err(|cause| self.refusal(&cause))
    }

    /// Appends the field to a JSON object, which it begins if `json` is empty.
    pub(super) fn write_member(self, json: &mut String) -> Result<(), Invalid> {
        json.push(if json.is_empty() { '{' } else { ',' });
        json.push_str(&serde_json::Value::from(self.key).to_string());
        json.push(':');
        self.value.write_json(json)
    }

    /// Puts the field's key before the `cause` of a refusal.
    #[cold]
    fn refusal(self, cause: &Invalid) -> Invalid {
        let kind = match cause.kind() {
            // Broken JSON inside a string is a bad value in a record that is well formed.
            InvalidKind::Other | InvalidKind::Syntax => InvalidKind::Value,
            kind => kind,
        };
        let key: String = self.key.chars().take(64).collect();
        Invalid::new(kind, format!("`{}`: {cause}", key.escape_debug()))
    }
}

/// Whether two names are equal apart from letter case and separators: `Created At` equals `created_at` and
/// `createdAt`.
#[inline(always)]
pub(super) fn is_same_name(a: &str, b: &str) -> bool {
    fn have_same_letters(a: &str, b: &str) -> bool {
        let is_letter = |byte: &u8| !matches!(byte, b'_' | b'-' | b' ' | b'@');
        let [a, b] = [a, b].map(|name| name.bytes().filter(is_letter).map(|byte| byte.to_ascii_lowercase()));
        a.eq(b)
    }
    initial_bits(a) & initial_bits(b) != 0 && have_same_letters(a, b)
}

/// A bit for the first letter of `name`, in either case. A name that starts with anything else may be another
/// spelling of any name, and so has all bits.
#[inline]
fn initial_bits(name: &str) -> u32 {
    name.bytes().next().filter(u8::is_ascii_alphabetic).map_or(u32::MAX, |letter| 1 << (letter % 32))
}

impl<'a> Object<'a> {
    #[inline]
    pub(crate) fn new(members: Vec<(Cow<'a, str>, Value<'a>)>) -> Self {
        Self {
            initials: members.iter().fold(0, |all, (name, _)| all | initial_bits(name)),
            members,
            nested: Vec::new(),
        }
    }

    pub(super) fn len(&self) -> usize {
        self.members.len()
    }

    /// The object of a row's columns, or of a struct's members.
    pub(crate) fn of_typed(members: &[(&'a str, Typed<'a>)]) -> Self {
        Self::new(members.iter().map(|&(name, value)| (name.into(), Value::Typed(value))).collect())
    }

    /// The members of `value`, if it is a typed struct, inside any wrapper of MongoDB's.
    pub(super) fn of_struct(value: Value<'a>) -> Option<Self> {
        // The first test spares a JSON object the parsing that `unwrapped` would do.
        if let Value::Typed(_) = value
            && let Value::Typed(Typed::Struct(group)) = value.unwrapped()
        {
            return Some(Self::of_typed(&group.members()));
        }
        None
    }

    /// The members of `value`, if it is a JSON object or a typed struct.
    pub(super) fn of(value: Value<'a>) -> Option<Self> {
        match value {
            Value::Json(text) if text.starts_with('{') => Self::parse(text).ok(),
            Value::Typed(Typed::Struct(group)) => Some(Self::of_typed(&group.members())),
            _ => None,
        }
    }

    /// Adds the members of `other`, which win over any with their names.
    pub(super) fn extend(&mut self, other: Self) {
        self.initials |= other.initials;
        self.members.extend(other.members);
    }

    /// Notes what the path with this `name` leads to, for [`Self::find`].
    pub(super) fn add_nested(&mut self, name: &'a str, value: Value<'a>) {
        self.nested.push((name, value));
    }

    /// Parses a JSON object, within the limits on a record.
    pub(crate) fn parse(text: &'a str) -> Result<Self, Invalid> {
        Self::parse_at_most(text, MAX_FIELDS, "fields")
    }

    /// Parses a JSON object of up to `limit` members. A refusal calls them `what`.
    pub(super) fn parse_at_most(text: &'a str, limit: usize, what: &str) -> Result<Self, Invalid> {
        json_scan::members(text, limit)
            .map_or_else(|| Self::parse_any(text, limit, what), |members| Ok(Self::new(members)))
    }

    /// The same, without the fast path.
    pub(super) fn parse_any(text: &'a str, limit: usize, what: &str) -> Result<Self, Invalid> {
        json::check_nesting(text)?;
        json::object(text, limit, what).map(Self::new)
    }

    pub(crate) fn fields(&self) -> impl DoubleEndedIterator<Item = Field<'_, 'a>> + Clone {
        self.members.iter().map(|(key, value)| Field { key, value: *value })
    }

    /// The field at this `position`.
    #[inline]
    pub(super) fn at(&self, position: usize) -> Field<'_, 'a> {
        let (key, value) = &self.members[position];
        Field { key, value: *value }
    }

    /// The field with exactly this name, or else one with another spelling of it. If a key is repeated, the
    /// last counts, as in most JSON parsers.
    #[inline]
    pub(crate) fn get(&self, name: &str) -> Option<Field<'_, 'a>> {
        if self.initials & initial_bits(name) == 0 { None } else { self.scan_for(name) }
    }

    /// The value with this name, and no other spelling of it.
    #[inline]
    pub(super) fn exactly(&self, name: &str) -> Option<Value<'a>> {
        if self.initials & initial_bits(name) != initial_bits(name) {
            return None;
        }
        self.fields().rfind(|field| field.key == name).map(|field| field.value)
    }

    fn scan_for(&self, name: &str) -> Option<Field<'_, 'a>> {
        let exact = self.fields().rfind(|field| field.key == name);
        exact.or_else(|| self.fields().find(|field| is_same_name(field.key, name)))
    }

    /// The first field of these `names` that is not empty, or else the first that exists.
    #[inline]
    pub(super) fn first_of<'n>(&self, names: impl IntoIterator<Item = &'n &'n str>) -> Option<Field<'_, 'a>> {
        let mut found = names.into_iter().filter_map(|name| self.get(name));
        let first = found.next()?;
        [first].into_iter().chain(found).find(|field| !field.value.is_absent()).or(Some(first))
    }

    /// The field that the user has given this name: a key, or else a path that has been followed.
    #[inline]
    pub(super) fn find<'k>(&self, name: &'k str) -> Option<Field<'k, 'a>> {
        let nested = || self.nested.iter().find(|(path, _)| *path == name).map(|&(_, value)| value);
        Some(Field { key: name, value: self.get(name).map(|field| field.value).or_else(nested)? })
    }

    /// Lists the keys, for a message.
    pub(super) fn describe(&self) -> String {
        const SHOWN: usize = 30;
        let describe =
            |field: Field<'_, '_>| quoted(field.key) + if field.value.is_absent() { " (empty)" } else { "" };
        let keys: Vec<_> = self.fields().take(SHOWN).map(describe).collect();
        format!("[{}{}]", keys.join(", "), if self.len() > SHOWN { ", ..." } else { "" })
    }
}
