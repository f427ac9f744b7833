//! A JSON object whose values are still text, so that each is parsed as its field requires, numbers
//! keep their digits, and unused ones cost only a scan.

use std::borrow::Cow;
use std::fmt;

use serde::de::{Deserialize, Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;
use streamlsh_core::{Invalid, invalid, quoted};

/// One JSON value, well formed.
#[derive(Debug, Clone, Copy)]
pub(super) struct Value<'a>(&'a str);

pub(super) struct Object<'a>(Vec<(Cow<'a, str>, Value<'a>)>);

impl<'a> Object<'a> {
    pub(super) fn parse(text: &'a str) -> Result<Self, Invalid> {
        serde_json::from_str(text).map_err(|error| {
            if error.is_data() {
                return invalid!("expected a JSON object, found {}", quoted(text));
            }
            // A record's own line number, always 1 in a file, would only mislead.
            invalid!("not valid JSON: {}", error.to_string().replace(" line 1 column", " column"))
        })
    }

    pub(super) fn members(&self) -> impl Iterator<Item = (&str, Value<'a>)> {
        self.0.iter().map(|(key, value)| (key.as_ref(), *value))
    }

    /// The value at `key`, unless it is null. Of repeated keys the last counts, as in most parsers.
    #[inline]
    pub(super) fn get(&self, key: &str) -> Option<Value<'a>> {
        let &(_, value) = self.0.iter().rfind(|(name, _)| name == key)?;
        (value.0 != "null").then_some(value)
    }

    /// The value at a dotted path. A key that itself has dots comes first.
    #[inline]
    pub(super) fn find(&self, path: &str) -> Option<Value<'a>> {
        self.get(path).or_else(|| path.contains('.').then(|| self.find_nested(path))?)
    }

    fn find_nested(&self, path: &str) -> Option<Value<'a>> {
        let within = |dot| self.get(&path[..dot])?.object().ok()?.find(&path[dot + 1..]);
        path.match_indices('.').map(|(dot, _)| dot).find_map(within)
    }
}

impl<'a> Value<'a> {
    /// The value as it was written.
    pub(super) fn raw(self) -> &'a str {
        self.0
    }

    pub(super) fn is_string(self) -> bool {
        self.0.starts_with('"')
    }

    pub(super) fn is_array(self) -> bool {
        self.0.starts_with('[')
    }

    fn mismatch(self, expected: &str) -> Invalid {
        invalid!("expected {expected}, found {}", quoted(self.0.trim_matches('"')))
    }

    /// Parses the value as a `T`, which errors call `expected`.
    pub(super) fn parse<T: Deserialize<'a>>(self, expected: &str) -> Result<T, Invalid> {
        serde_json::from_str(self.0).map_err(|_| self.mismatch(expected))
    }

    pub(super) fn object(self) -> Result<Object<'a>, Invalid> {
        self.parse("an object")
    }

    pub(super) fn string(self) -> Result<Cow<'a, str>, Invalid> {
        match self.0.strip_prefix('"').and_then(|rest| rest.strip_suffix('"')) {
            Some(plain) if memchr::memchr(b'\\', plain.as_bytes()).is_none() => Ok(plain.into()),
            _ => self.parse::<String>("a string of whole Unicode characters").map(Cow::from),
        }
    }

    /// A string's text, or any other value as written: for what is read by `FromStr`.
    pub(super) fn spelling(self) -> Result<Cow<'a, str>, Invalid> {
        if self.is_string() { self.string() } else { Ok(self.0.into()) }
    }

    /// A string's text, or an integer's digits.
    pub(super) fn name(self) -> Result<Cow<'a, str>, Invalid> {
        if self.is_string() || self.0.bytes().all(|byte| byte.is_ascii_digit() || byte == b'-') {
            return self.spelling();
        }
        Err(self.mismatch("a string or an integer"))
    }
}

impl<'de> Deserialize<'de> for Value<'de> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        <&RawValue>::deserialize(deserializer).map(|raw| Self(raw.get()))
    }
}

impl<'de> Deserialize<'de> for Object<'de> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        /// A bare `Cow` would always be copied.
        #[derive(serde::Deserialize)]
        struct Key<'a>(#[serde(borrow)] Cow<'a, str>);

        struct Members;

        impl<'de> Visitor<'de> for Members {
            type Value = Object<'de>;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("an object")
            }

            fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Self::Value, A::Error> {
                let mut members = Vec::with_capacity(8);
                while let Some((Key(key), value)) = map.next_entry()? {
                    members.push((key, value));
                }
                Ok(Object(members))
            }
        }

        deserializer.deserialize_map(Members)
    }
}
