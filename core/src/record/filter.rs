//! A query's `where`: tests on an item's `meta`.

use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::{Invalid, invalid, quoted};

/// A JSON value that is not a container. Numbers compare by value, so 1 is 1.0.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
enum JsonScalar {
    Null,
    Flag(bool),
    Whole(i128),
    Fraction(f64),
    Text(String),
}

impl JsonScalar {
    fn of(value: &Value) -> Option<Self> {
        Some(match value {
            Value::Null => Self::Null,
            &Value::Bool(flag) => Self::Flag(flag),
            Value::String(text) => Self::Text(text.clone()),
            Value::Number(number) => match (number.as_i128(), number.as_f64()?) {
                (Some(whole), _) => Self::Whole(whole),
                (None, float) if float as i128 as f64 == float => Self::Whole(float as i128),
                (None, float) => Self::Fraction(float),
            },
            Value::Array(_) | Value::Object(_) => return None,
        })
    }

    /// The number or boolean that this text spells, if any. Filters need it because every cell of a CSV table
    /// is read as text.
    fn spelled(&self) -> Option<Self> {
        let Self::Text(text) = self else { return None };
        match text.parse() {
            Ok(number) => Self::of(&Value::Number(number)),
            Err(_) if text.len() <= "false".len() => text.to_ascii_lowercase().parse().ok().map(Self::Flag),
            Err(_) => None,
        }
    }
}

/// The members of `value` if it is a list, or else `value` alone.
fn members(value: &Value) -> &[Value] {
    value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice)
}

/// A query's `where`: keys of `meta`, each with the values that it may have. An item must pass on every key.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Filter(Vec<(String, Vec<JsonScalar>)>);

impl Filter {
    /// Reads an object such as `{"lang": ["en", "de"]}`.
    pub fn parse(json: &str) -> Result<Self, Invalid> {
        let Ok(Value::Object(tests)) = serde_json::from_str(json) else {
            return Err(invalid!(Value: "expected an object, found {}", quoted(json)));
        };
        let test =
            |(key, wanted): (String, Value)| match members(&wanted).iter().map(JsonScalar::of).collect() {
                Some(values) => Ok((key, values)),
                None => Err(
                    invalid!(Value: "{} must be a value or a list of values; dot a nested key", quoted(&key)),
                ),
            };
        tests.into_iter().map(test).collect::<Result<_, _>>().map(Self)
    }

    /// Whether there is no test, so that every item passes.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Whether an item with this `meta` passes. A list in `meta` passes if any of its members does, and a
    /// missing key counts as null.
    pub(crate) fn passes(&self, meta: Option<&str>) -> bool {
        if self.0.is_empty() {
            return true;
        }
        let meta: Value = meta.and_then(|json| serde_json::from_str(json).ok()).unwrap_or_default();
        self.0.iter().all(|(key, wanted)| {
            let found =
                meta.get(key).unwrap_or_else(|| key.split('.').fold(&meta, |within, part| &within[part]));
            members(found).iter().filter_map(JsonScalar::of).any(|value| {
                wanted.contains(&value) || value.spelled().is_some_and(|spelled| wanted.contains(&spelled))
            })
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_key_must_have_one_of_its_values() {
        let meta =
            r#"{"lang": "en", "tags": ["a", "b"], "n": 1.0, "by": {"id": 9007199254740993}, "a.b": true}"#;
        for (filter, expected) in [
            (r#"{"lang": ["de", "en"], "tags": "b", "n": 1, "a.b": true}"#, true),
            (r#"{"by.id": 9007199254740993, "absent": null}"#, true),
            (r#"{"by.id": 9007199254740992}"#, false),
            (r#"{"lang": "en", "tags": "c"}"#, false),
            (r#"{"n": "1"}"#, false),
            (r#"{"lang": []}"#, false),
        ] {
            assert_eq!(Filter::parse(filter).unwrap().passes(Some(meta)), expected, "{filter}");
        }
        let cells = Some(r#"{"year": "2020", "paid": "TRUE", "zip": "08123"}"#);
        assert!(Filter::parse(r#"{"year": 2020, "paid": true, "zip": "08123"}"#).unwrap().passes(cells));
        assert!(!Filter::parse(r#"{"zip": 8123}"#).unwrap().passes(cells));
        assert!(!Filter::parse(r#"{"lang": "en"}"#).unwrap().passes(None));
        assert!(Filter::parse(r#"{"n": {"above": 1}}"#).is_err());
    }
}
