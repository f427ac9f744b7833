//! A query's `where`: tests on an item's `meta`.

use std::cmp::Ordering;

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

    /// How this compares with a `bound`: as a number with a number, and by code points with a string.
    fn compare(&self, bound: &Self) -> Option<Ordering> {
        match (self, bound) {
            (Self::Text(own), Self::Text(bound)) => Some(own.cmp(bound)),
            (Self::Text(_), _) => self.spelled()?.compare(bound),
            (Self::Whole(own), Self::Whole(bound)) => Some(own.cmp(bound)),
            (&Self::Whole(own), Self::Fraction(bound)) => (own as f64).partial_cmp(bound),
            (Self::Fraction(own), &Self::Whole(bound)) => own.partial_cmp(&(bound as f64)),
            (Self::Fraction(own), Self::Fraction(bound)) => own.partial_cmp(bound),
            _ => None,
        }
    }
}

/// The members of `value` if it is a list, or else `value` alone.
fn members(value: &Value) -> &[Value] {
    value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice)
}

/// How a value must compare with a bound.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
enum Comparison {
    Above,
    AtLeast,
    Below,
    AtMost,
}

impl Comparison {
    fn named(name: &str) -> Option<Self> {
        let all = [("gt", Self::Above), ("gte", Self::AtLeast), ("lt", Self::Below), ("lte", Self::AtMost)];
        all.into_iter().find_map(|(own, comparison)| (own == name).then_some(comparison))
    }

    fn allows(self, ordering: Ordering) -> bool {
        match self {
            Self::Above => ordering.is_gt(),
            Self::AtLeast => ordering.is_ge(),
            Self::Below => ordering.is_lt(),
            Self::AtMost => ordering.is_le(),
        }
    }
}

/// What the values of a [`KeyTest`] are.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
enum Relation {
    /// The key must have one of them.
    #[default]
    OneOf,
    /// It must have none of them.
    NoneOf,
    /// They are bounds, each with its comparison, and the key must have a value that is within all.
    Within(Vec<Comparison>),
}

/// A key of `meta`, and some values. The first release stored no relation.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
struct KeyTest(String, Vec<JsonScalar>, #[serde(default)] Relation);

impl KeyTest {
    /// The tests that a `where` has for one `key`.
    fn parse(key: &str, wanted: &Value) -> Result<Vec<Self>, Invalid> {
        let listed = |wanted: &Value, relation| match members(wanted).iter().map(JsonScalar::of).collect() {
            Some(values) => Ok(Self(key.into(), values, relation)),
            None => {
                Err(invalid!(Value: "{} must be a value or a list of values; dot a nested key", quoted(key)))
            }
        };
        let Some(operators) = wanted.as_object().filter(|operators| !operators.is_empty()) else {
            return Ok(vec![listed(wanted, Relation::OneOf)?]);
        };
        let (mut tests, mut bounds, mut comparisons) = (Vec::new(), Vec::new(), Vec::new());
        for (name, operand) in operators {
            match (Comparison::named(name), JsonScalar::of(operand)) {
                _ if name == "not" => tests.push(listed(operand, Relation::NoneOf)?),
                (None, _) => {
                    return Err(invalid!(Value:
                        "{} has {}, which is not gt, gte, lt, lte or not; dot a nested key", quoted(key), quoted(name)
                    ));
                }
                (_, None | Some(JsonScalar::Null | JsonScalar::Flag(_))) => {
                    return Err(invalid!(Value: "`{name}` of {} must be a number or a string", quoted(key)));
                }
                (Some(comparison), Some(bound)) => {
                    bounds.push(bound);
                    comparisons.push(comparison);
                }
            }
        }
        tests.extend((!bounds.is_empty()).then(|| Self(key.into(), bounds, Relation::Within(comparisons))));
        Ok(tests)
    }

    fn passes(&self, meta: &Value) -> bool {
        let Self(key, values, relation) = self;
        let found = meta.get(key).unwrap_or_else(|| key.split('.').fold(meta, |within, part| &within[part]));
        let mut found = members(found).iter().filter_map(JsonScalar::of);
        let is_listed = |value: JsonScalar| {
            values.contains(&value) || value.spelled().is_some_and(|spelled| values.contains(&spelled))
        };
        match relation {
            Relation::OneOf => found.any(is_listed),
            Relation::NoneOf => !found.any(is_listed),
            Relation::Within(comparisons) => found.any(|value| {
                let mut bounds = values.iter().zip(comparisons);
                bounds.all(|(bound, comparison)| {
                    value.compare(bound).is_some_and(|order| comparison.allows(order))
                })
            }),
        }
    }
}

/// A query's `where`. An item must pass all its tests.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Filter(Vec<KeyTest>);

impl Filter {
    /// Reads an object such as `{"lang": ["en", "de"], "price": {"lt": 5}}`.
    pub fn parse(json: &str) -> Result<Self, Invalid> {
        let Ok(Value::Object(keys)) = serde_json::from_str(json) else {
            return Err(invalid!(Value: "expected an object, found {}", quoted(json)));
        };
        let tests: Result<Vec<_>, _> = keys.iter().map(|(key, wanted)| KeyTest::parse(key, wanted)).collect();
        Ok(Self(tests?.concat()))
    }

    /// Whether there is no test, so that every item passes.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Whether an item with this `meta` passes. A list in `meta` has each of its members as a value, and a
    /// missing key counts as null.
    pub(crate) fn passes(&self, meta: Option<&str>) -> bool {
        if self.0.is_empty() {
            return true;
        }
        let meta: Value = meta.and_then(|json| serde_json::from_str(json).ok()).unwrap_or_default();
        self.0.iter().all(|test| test.passes(&meta))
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

    #[test]
    fn one_value_must_be_within_all_bounds_and_none_may_be_excluded() {
        let meta = r#"{"n": 5, "x": 2.5, "cell": "10", "day": "2020-03-01", "sizes": [1, 9], "id": 9007199254740993}"#;
        for (filter, expected) in [
            (r#"{"n": {"gte": 5, "lte": 5.0}, "x": {"gt": 2, "lt": 2.6}}"#, true),
            (r#"{"n": {"gt": 5}}"#, false),
            (r#"{"n": {"lt": 5}}"#, false),
            (r#"{"n": {"gt": 4.5, "not": 5}}"#, false),
            (r#"{"cell": {"gt": 9}, "day": {"gte": "2020-02", "lt": "2021"}}"#, true),
            (r#"{"day": {"gt": 0}}"#, false),
            (r#"{"sizes": {"gt": 2, "lt": 8}}"#, false),
            (r#"{"sizes": {"gt": 2, "not": [2, 3]}}"#, true),
            (r#"{"sizes": {"not": 9}}"#, false),
            (r#"{"id": {"gt": 9007199254740992}}"#, true),
            (r#"{"absent": {"lt": 1}}"#, false),
            (r#"{"absent": {"not": 1}, "n": {"not": null}}"#, true),
            (r#"{"absent": {"not": null}}"#, false),
        ] {
            assert_eq!(Filter::parse(filter).unwrap().passes(Some(meta)), expected, "{filter}");
        }
        for filter in [
            r#"{"n": {}}"#,
            r#"{"n": {"gt": null}}"#,
            r#"{"n": {"gt": [1]}}"#,
            r#"{"n": {"not": {"gt": 1}}}"#,
        ] {
            assert!(Filter::parse(filter).is_err(), "{filter}");
        }
    }
}
