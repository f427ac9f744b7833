//! One value of a record, in any format.
//!
//! The value of a text format stays text until a field asks for it. So it is parsed as that field requires,
//! numbers keep their digits, and an unused value costs only a scan.

use std::borrow::Cow;

use serde::de::{Deserialize, Deserializer};
use serde_json::value::RawValue;
use streamlsh_core::base::bounds::{self, MAX_FIELDS, MAX_TERMS};
use streamlsh_core::{Invalid, invalid, quoted};

use super::{Typed, json};

/// A null cell, as PostgreSQL and MySQL export it.
const DATABASE_NULL: &str = r"\N";

/// A value as its format has it.
#[derive(Clone, Copy)]
// With a tag of one byte, a value is copied in odd pieces, and the next read of it stalls.
#[repr(u64)]
pub(crate) enum Value<'a> {
    /// Well-formed JSON.
    Json(&'a str),
    Cell(Cell<'a>),
    /// Tokens with white space between them.
    Tokens(&'a str),
    /// A value of a binary format.
    Typed(Typed<'a>),
}

/// A table's cell or a plain line: text with no type, which may stand for any kind of value.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Cell<'a> {
    pub(crate) text: &'a str,
    pub(crate) quoting: Quoting,
    /// Whether its table has semicolons between cells, as is usual where a point groups thousands.
    pub(crate) has_semicolons: bool,
}

/// Whether a cell stood in quotes, and how a quote within them is written.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Quoting {
    None,
    Doubled,
    /// As `\"`, which is how Spark writes it.
    Backslashed,
}

impl<'a> Value<'a> {
    /// A cell that is not from a table, and had no quotes.
    pub(crate) fn plain(text: &'a str) -> Self {
        Self::Cell(Cell { text, quoting: Quoting::None, has_semicolons: false })
    }

    /// The value as it was written, or the JSON form of a typed one.
    #[inline]
    pub(crate) fn raw(self) -> Cow<'a, str> {
        match self {
            Self::Json(text) | Self::Tokens(text) | Self::Cell(Cell { text, .. }) => text.into(),
            Self::Typed(typed) => typed.to_json().into(),
        }
    }

    pub(super) fn is_null(self) -> bool {
        matches!(self, Self::Json("null") | Self::Typed(Typed::Null))
    }

    /// Whether it is null or an empty cell.
    pub(crate) fn is_absent(self) -> bool {
        match self {
            Self::Cell(cell) => {
                cell.text.trim_start().is_empty()
                    || (cell.text == DATABASE_NULL && cell.quoting == Quoting::None)
            }
            _ => self.is_null(),
        }
    }

    /// Whether it is a string, or untyped text.
    pub(crate) fn is_text(self) -> bool {
        match self {
            Self::Json(text) => text.starts_with('"'),
            Self::Cell(_) | Self::Tokens(_) => true,
            Self::Typed(typed) => typed.is_text(),
        }
    }

    /// Whether it is an object whose first key is `0`, as pandas writes a whole column by default.
    pub(super) fn is_pandas_column(self) -> bool {
        match self {
            Self::Typed(Typed::Struct(group)) => matches!(group.members()[..], [("0", _), ..]),
            Self::Typed(_) => false,
            _ => self.raw().starts_with(r#"{"0":"#),
        }
    }

    pub(super) fn is_list(self) -> bool {
        match self {
            Self::Typed(typed) => matches!(typed, Typed::List(_)),
            _ => self.raw().starts_with('['),
        }
    }

    pub(super) fn is_list_of_objects(self) -> bool {
        matches!(self, Self::Json(text) if text.strip_prefix('[').is_some_and(|rest| rest.trim_start().starts_with('{')))
    }

    /// The text of a string or a cell, or the lines that an array of strings makes.
    pub(super) fn lines(self) -> Result<Cow<'a, str>, Invalid> {
        if self.is_text() || !self.is_list() {
            return self.string();
        }
        let members = self.members(MAX_TERMS, "texts")?.into_iter().filter(|member| !member.is_null());
        Ok(members.map(Self::lines).collect::<Result<Vec<_>, _>>()?.join("\n").into())
    }

    /// The refusal of a value that is not what was `expected`.
    pub(super) fn mismatch(self, expected: &str) -> Invalid {
        invalid!(Value: "expected {expected}, found {}", quoted(self.raw().trim_matches('"')))
    }

    /// The text of a string or a cell, without its escapes.
    pub(crate) fn string(self) -> Result<Cow<'a, str>, Invalid> {
        match self {
            Self::Json(text) => match text.strip_prefix('"').and_then(|rest| rest.strip_suffix('"')) {
                Some(plain) if memchr::memchr(b'\\', plain.as_bytes()).is_none() => Ok(plain.into()),
                Some(_) => json::string(text).map(Cow::from).ok_or_else(|| self.mismatch("a string")),
                None => Err(self.mismatch("a string")),
            },
            Self::Cell(Cell { text, quoting: Quoting::Backslashed, .. }) => Ok(text
                .split(r"\\")
                .map(|part| part.replace("\\\"", "\""))
                .collect::<Vec<_>>()
                .join("\\")
                .into()),
            Self::Cell(Cell { text, quoting: Quoting::Doubled, .. }) if text.contains('"') => {
                Ok(text.replace("\"\"", "\"").into())
            }
            Self::Cell(Cell { text, .. }) | Self::Tokens(text) | Self::Typed(Typed::Text(text)) => {
                Ok(text.into())
            }
            // The JSON strings of bytes, UUIDs and times have no escapes.
            Self::Typed(typed) if typed.is_text() => Ok(typed.to_json().trim_matches('"').to_owned().into()),
            Self::Typed(_) => Err(self.mismatch("a string")),
        }
    }

    /// The text of a string, or any other value as it was written, for a type that is read by `FromStr`.
    pub(crate) fn spelling(self) -> Result<Cow<'a, str>, Invalid> {
        match self.unwrapped() {
            Self::Cell(cell) => Self::Cell(Cell { text: cell.text.trim(), ..cell }).string(),
            value if value.is_text() => value.string(),
            value => Ok(value.raw()),
        }
    }

    /// Removes the wrapper that MongoDB's exports put around ids, dates and long numbers, as in `{"$oid":
    /// "..."}`.
    pub(super) fn unwrapped(self) -> Self {
        if let Self::Json(text) = self
            && text.starts_with('{')
            && json::check_nesting(text).is_ok()
            && let Ok([(key, inner)]) = json::object::<Self>(text, MAX_FIELDS, "fields").as_deref()
            && key.starts_with('$')
        {
            return inner.unwrapped();
        }
        if let Self::Typed(Typed::Struct(group)) = self
            && let [(key, inner)] = group.members()[..]
            && key.starts_with('$')
        {
            return Self::Typed(inner).unwrapped();
        }
        self
    }

    /// The text of a string or the digits of an integer, for an id or a token.
    pub(crate) fn name(self) -> Result<Cow<'a, str>, Invalid> {
        let value = self.unwrapped();
        if value.is_text() {
            return value.spelling();
        }
        // pandas turns a column of integers into floats if it has a gap. Those are exact up to 15 digits.
        let mut digits = value.raw();
        if let Some(whole) = digits.strip_suffix(".0")
            && whole.len() <= 15
        {
            digits = whole.to_owned().into();
        }
        let is_integer = digits.bytes().all(|byte| byte.is_ascii_digit() || byte == b'-');
        if is_integer { Ok(digits) } else { Err(self.mismatch("a string or an integer")) }
    }

    pub(super) fn flag(self) -> Result<bool, Invalid> {
        if let Self::Typed(Typed::Bool(flag)) = self {
            return Ok(flag);
        }
        match self.spelling()?.to_ascii_lowercase().as_str() {
            "true" | "yes" | "1" => Ok(true),
            "false" | "no" | "0" => Ok(false),
            _ => Err(self.mismatch("true or false")),
        }
    }

    /// The members of an array, of which there may be up to `limit`. A refusal calls them `what`.
    pub(crate) fn members(self, limit: usize, what: &str) -> Result<Vec<Self>, Invalid> {
        match self {
            Self::Json(text) if text.starts_with('[') => json::array(text, limit, what),
            Self::Typed(Typed::List(list)) if list.len() > limit => Err(bounds::exceeded(limit, what)),
            Self::Typed(Typed::List(list)) => Ok(list.members().map(Self::Typed).collect()),
            _ => Err(self.mismatch("an array")),
        }
    }

    /// Appends the value as JSON, on one line. A cell becomes a string, whatever it looks like.
    pub(super) fn write_json(self, out: &mut String) -> Result<(), Invalid> {
        match self {
            // In well-formed JSON a line break is only white space.
            Self::Json(text) => out.extend(text.split(['\n', '\r'])),
            Self::Typed(typed) => out.push_str(&typed.to_json()),
            _ => out.push_str(&serde_json::Value::from(self.string()?).to_string()),
        }
        Ok(())
    }
}

impl<'de> Deserialize<'de> for Value<'de> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        <&RawValue>::deserialize(deserializer).map(|raw| Self::Json(raw.get()))
    }
}
