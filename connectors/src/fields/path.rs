//! Follows a dotted path into a record: through objects, arrays, and strings that hold JSON.

use streamlsh_core::base::bounds::MAX_TERMS;
use streamlsh_core::quoted;

use super::names::{self, BODIES, TITLES, VECTORS};
use super::object::is_same_name;
use super::{Object, Value, json, python};

/// A name that the user has given a field, and that may be a path.
#[derive(Clone)]
pub(super) struct FieldPath {
    pub(super) name: String,
    /// The name with dots alone: `data[0].text` has `data.0.text`.
    dotted: String,
}

/// What is at the end of a path.
pub(super) enum PathEnd<'a> {
    Value(Value<'a>),
    /// JSON that the record does not have as it stands: what was in a string, or the members of an array.
    Json(String),
}

impl PathEnd<'_> {
    pub(super) fn value(&self) -> Value<'_> {
        match self {
            Self::Value(value) => *value,
            Self::Json(text) => Value::Json(text),
        }
    }

    fn into_json(self) -> Option<String> {
        match self {
            Self::Value(value) => {
                let mut json = String::new();
                value.write_json(&mut json).ok().map(|()| json)
            }
            Self::Json(text) => Some(text),
        }
    }
}

impl FieldPath {
    /// `None` if `name` can only be a key of the record itself.
    pub(super) fn new(name: &str) -> Option<Self> {
        let dotted = name.replace("[]", "").replace("[*]", "").replace('[', ".").replace(']', "");
        dotted.contains('.').then(|| Self { name: name.into(), dotted })
    }

    /// Whether the path and these nested `keys` agree until either ends, or the path enters an array by an index.
    pub(super) fn runs_along(&self, keys: &[String]) -> bool {
        let own = self
            .dotted
            .split('.')
            .enumerate()
            .take_while(|(depth, key)| *depth == 0 || key.parse::<usize>().is_err());
        own.zip(keys).all(|((_, own), key)| is_same_name(own, key))
    }

    /// Follows the path, without a `prefix` that it may have.
    pub(super) fn follow<'a>(&self, record: &Object<'a>, prefix: &str) -> Option<PathEnd<'a>> {
        in_object(record, self.dotted.strip_prefix(prefix).unwrap_or(&self.dotted))
    }
}

/// A key that itself has the dots wins over a nested one.
fn in_object<'a>(object: &Object<'a>, path: &str) -> Option<PathEnd<'a>> {
    let nested = |(dot, _)| inside(object.get(&path[..dot])?.value, &path[dot + 1..]);
    object
        .get(path)
        .map(|field| PathEnd::Value(field.value))
        .or_else(|| path.match_indices('.').find_map(nested))
}

fn inside<'a>(value: Value<'a>, path: &str) -> Option<PathEnd<'a>> {
    if value.is_text() {
        return inside(Value::Json(&json_within(value)?), path)?.into_json().map(PathEnd::Json);
    }
    let Ok(members) = value.members(MAX_TERMS, "members") else {
        return in_object(&Object::of(value)?, path);
    };
    let (first, rest) = path.split_once('.').map_or((path, None), |(first, rest)| (first, Some(rest)));
    if let Ok(index) = first.parse::<usize>() {
        let &member = members.get(index)?;
        return rest.map_or(Some(PathEnd::Value(member)), |rest| inside(member, rest));
    }
    let found = members.into_iter().filter_map(|member| inside(member, path));
    let found: Vec<_> = found.filter(|end| !end.value().is_null()).filter_map(PathEnd::into_json).collect();
    (!found.is_empty()).then(|| PathEnd::Json(format!("[{}]", found.join(","))))
}

/// The object or array that a string or a cell holds, as JSON or as Python prints it.
pub(super) fn json_within(value: Value<'_>) -> Option<String> {
    let text = value.string().ok()?;
    let text = Some(text.trim()).filter(|text| text.starts_with(['{', '[']))?;
    let is_valid =
        |text: &String| json::check_nesting(text).is_ok() && serde_json::from_str::<Value<'_>>(text).is_ok();
    Some(text.to_owned()).filter(is_valid).or_else(|| python::to_json(text).filter(is_valid))
}

/// Lists the nested fields of `record` that look like content, each with its flag.
pub(super) fn likely_content(record: &Object<'_>) -> Vec<String> {
    const MOST_LISTED: usize = 5;
    let mut search = ContentSearch { found: Vec::new(), visits_left: 1000 };
    for field in record.fields() {
        search.visit(field.key, field.value, 0);
    }
    // The sort is stable, and puts the fields with obvious names first.
    search.found.sort_by_key(|&(is_obvious, _)| !is_obvious);
    search.found.into_iter().take(MOST_LISTED).map(|(_, flag)| flag).collect()
}

/// A walk over a record's nested values. Of an array of objects, it visits only the first.
struct ContentSearch {
    /// Whether each field has an obvious name, and its flag with its path.
    found: Vec<(bool, String)>,
    visits_left: usize,
}

impl ContentSearch {
    fn visit(&mut self, path: &str, value: Value<'_>, depth: usize) {
        const DEEPEST: usize = 6;
        if depth > DEEPEST || self.visits_left == 0 || value.is_absent() {
            return;
        }
        self.visits_left -= 1;
        let key = path.rsplit('.').next().unwrap_or(path);
        let is_obvious = names::is_among(key, [&["text", "vector"][..], TITLES, BODIES, VECTORS].concat());
        let flag = if value.is_text() {
            if let Some(json) = json_within(value) {
                return self.visit(path, Value::Json(&json), depth + 1);
            }
            let is_prose = value.string().is_ok_and(|text| text.split_whitespace().nth(2).is_some());
            (is_obvious || is_prose).then_some("--text-field")
        } else if let Some(object) = Object::of(value) {
            return object
                .fields()
                .for_each(|field| self.visit(&format!("{path}.{}", field.key), field.value, depth + 1));
        } else {
            match value.members(MAX_TERMS, "members").as_deref().unwrap_or_default() {
                &[first, ..] if Object::of(first).is_some() => return self.visit(path, first, depth + 1),
                [first, _, _, ..] if first.raw().parse::<f64>().is_ok() => Some("--vector-field"),
                _ => None,
            }
        };
        if let Some(flag) = flag.filter(|_| path.contains('.')) {
            self.found.push((is_obvious, format!("{flag} {}", quoted(path))));
        }
    }
}
