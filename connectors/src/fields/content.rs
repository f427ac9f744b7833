//! Reads vectors and sets in all their forms: as arrays and objects, or written into a string or a cell.

use streamlsh_core::base::bounds::{self, MAX_DIMENSION, MAX_TERMS};
use streamlsh_core::record::{Content, Term};
use streamlsh_core::{Invalid, invalid, quoted};

use super::{Object, Typed, TypedList, Value, VectorType, json_scan, numbers, packed, path, python};

/// SPMF ends each itemset with `-1`, and each sequence with `-2`.
const SPMF_MARKERS: [&str; 2] = ["-1", "-2"];

const COMPONENTS: &str = "components";
const TERMS: &str = "terms";

/// Collects up to `limit` values, and fails if there is one more. The refusal calls them `what`.
fn at_most<T>(
    limit: usize,
    what: &str,
    mut all: impl Iterator<Item = Result<T, Invalid>>,
) -> Result<Vec<T>, Invalid> {
    let taken = all.by_ref().take(limit).collect::<Result<_, _>>()?;
    if all.next().is_some() { Err(bounds::exceeded(limit, what)) } else { Ok(taken) }
}

/// Parses one component of a vector.
fn component(text: &str) -> Result<f32, Invalid> {
    // NumPy 2 prints a number in a list as `np.float32(0.5)`.
    let of_numpy = || text.trim().strip_prefix("np.")?.split_once('(')?.1.trim_end_matches(')').parse().ok();
    numbers::component(text).or_else(of_numpy).ok_or_else(|| match text.trim() {
        "..." => invalid!(Value: "the vector was printed with its middle left out; export all of it"),
        text => invalid!(Value: "expected an array of numbers, found {} in it", quoted(text)),
    })
}

pub(super) fn component_of(value: Value<'_>) -> Result<f32, Invalid> {
    if let Value::Typed(typed) = value
        && let Some(number) = typed.to_f32()
    {
        return Ok(number);
    }
    component(&value.spelling()?)
}

/// Reads a dense vector, or a sparse one if `value` has the form of one.
pub(super) fn vector(value: Value<'_>, vector_type: Option<VectorType>) -> Result<Content, Invalid> {
    let of_numbers = |components| Content::dense(packed::of_numbers(components, vector_type)?);
    match value {
        Value::Typed(Typed::Bytes(bytes)) => return Content::dense(packed::of_bytes(bytes, vector_type)?),
        Value::Typed(Typed::Floats(bytes)) => {
            return of_numbers(packed::of_bytes(bytes, Some(VectorType::F32))?);
        }
        Value::Typed(Typed::List(list)) => return of_numbers(typed_array(list, MAX_DIMENSION, COMPONENTS)?),
        _ => {}
    }
    if let Some(object) = Object::of_struct(value) {
        return of_object(&object);
    }
    let text = value.spelling()?;
    match text.trim() {
        object if (object.starts_with('{') && object.contains(':')) || spark_sparse(object).is_some() => {
            sparse(value)
        }
        _ if !value.is_text() => of_numbers(array(value, MAX_DIMENSION, COMPONENTS)?),
        list if list.starts_with('[') || memchr::memchr3(b',', b' ', b';', list.as_bytes()).is_some() => {
            of_numbers(listed(list, MAX_DIMENSION, COMPONENTS)?)
        }
        encoded => Content::dense(packed::of_text(encoded, vector_type).or_else(|cause| match value {
            // A few raw bytes in Parquet may be UTF-8 by chance.
            Value::Typed(Typed::Text(raw)) if vector_type.is_some() => {
                packed::of_bytes(raw.as_bytes(), vector_type)
            }
            _ => Err(cause),
        })?),
    }
}

/// Reads an array of numbers, any of which may be in a string.
fn array(value: Value<'_>, limit: usize, what: &str) -> Result<Vec<f32>, Invalid> {
    if let Value::Typed(Typed::List(list)) = value {
        return typed_array(list, limit, what);
    }
    match &*value.raw() {
        text if !text.starts_with('[') => Err(value.mismatch("an array of numbers")),
        text if text.contains('"') => value.members(limit, what)?.into_iter().map(component_of).collect(),
        text => listed(text, limit, what),
    }
}

/// Reads a typed list as [`array()`] reads a JSON array.
fn typed_array(list: &dyn TypedList, limit: usize, what: &str) -> Result<Vec<f32>, Invalid> {
    match list.as_f32s() {
        Some(floats) if floats.len() <= limit => Ok(floats.to_vec()),
        // A path through an array of one member gives a list of one vector.
        _ if list.len() == 1 && matches!(list.members().next(), Some(Typed::List(_))) => {
            listed(&Typed::List(list).to_json(), limit, what)
        }
        // As in JSON, a list with strings in it is counted before its members are read.
        _ if list.len() > limit && list.members().any(Typed::is_text) => Err(bounds::exceeded(limit, what)),
        _ => at_most(limit, what, list.members().map(|member| component_of(Value::Typed(member)))),
    }
}

/// Parses numbers in any brackets or none, with semicolons, commas or else white space between them.
fn listed(text: &str, limit: usize, what: &str) -> Result<Vec<f32>, Invalid> {
    // NumPy and PyTorch print `array([0.5, 1], dtype=float32)` and `tensor([0.5, 1])`.
    let printed = text.strip_prefix("array(").or(text.strip_prefix("tensor("));
    let text = printed.and_then(|rest| rest.rsplit_once(']')).map_or(text, |(list, _)| list);
    let inner = text.trim_start_matches(['[', '(', '{']).trim_end_matches([']', ')', '}']).trim_ascii();
    let words = inner.split_ascii_whitespace();
    // In `0,5 0,25` the commas are decimal marks, not separators.
    let has_decimal_commas = || {
        let is_number = |word: &str| !word.starts_with(',') && !word.ends_with(',') && !word.contains('.');
        words.clone().all(is_number) && words.clone().nth(1).is_some()
    };
    match [';', ','].into_iter().find(|&mark| inner.contains(mark) && (mark == ';' || !has_decimal_commas()))
    {
        Some(mark) => at_most(limit, what, inner.split(mark).map(component)),
        None => at_most(limit, what, words.map(component)),
    }
}

/// Reads a sparse vector from an object, or from text that lists its terms and weights.
pub(super) fn sparse(value: Value<'_>) -> Result<Content, Invalid> {
    if let Some(object) = Object::of_struct(value) {
        return of_object(&object);
    }
    let text = value.spelling()?;
    if let Some((indices, values)) = spark_sparse(&text) {
        return paired(written_terms(indices)?, listed(values, MAX_TERMS, TERMS)?);
    }
    if !value.is_text() {
        return of_object(&Object::parse_at_most(&text, MAX_TERMS, TERMS)?);
    }
    let pair = |pair: &str| match pair.rsplit_once(':') {
        Some((term, weight)) => Ok((Term::new(term.trim()), component(weight)?)),
        None => Err(invalid!(Value: "expected INDEX:VALUE, found {}", quoted(pair))),
    };
    Content::sparse(match text.strip_prefix('{') {
        None => at_most(MAX_TERMS, TERMS, text.split_whitespace().map(pair))?,
        // pgvector writes `{1:0.5,7:2}/100`, and Python the same without the dimension.
        Some(rest) if rest.starts_with(|first: char| first.is_ascii_digit()) => {
            let pairs = rest.rsplit_once('}').ok_or_else(|| value.mismatch("a closing brace"))?.0;
            at_most(MAX_TERMS, TERMS, pairs.split(',').map(pair))?
        }
        Some(_) => {
            let json = path::json_within(value);
            return of_object(&Object::parse_at_most(json.as_deref().unwrap_or(&text), MAX_TERMS, TERMS)?);
        }
    })
}

/// The indices and the values of a sparse vector as Spark prints it: `(100,[1,7],[0.5,2.0])`.
fn spark_sparse(text: &str) -> Option<(&str, &str)> {
    let (size, lists) = text.strip_prefix('(')?.strip_suffix("])")?.split_once(",[")?;
    size.parse::<u32>().ok().and(lists.split_once("],["))
}

fn paired(terms: Vec<Term>, values: Vec<f32>) -> Result<Content, Invalid> {
    if terms.len() != values.len() {
        return Err(invalid!(Value: "there are {} indices but {} values", terms.len(), values.len()));
    }
    Content::sparse(terms.into_iter().zip(values).collect())
}

/// Reads an object of weights by term, or one with the arrays `indices` and `values`. With `values` alone, as
/// Spark has it, the vector is dense.
fn of_object(object: &Object<'_>) -> Result<Content, Invalid> {
    let list = |name| object.get(name).filter(|field| field.value.is_list());
    let Some(indices) = list("indices") else {
        if let Some(values) = list("values") {
            return Content::dense(array(values.value, MAX_DIMENSION, COMPONENTS)?);
        }
        let weights = object.fields().map(|field| Ok((Term::new(field.key), component_of(field.value)?)));
        return Content::sparse(weights.collect::<Result<_, _>>()?);
    };
    let terms = terms(indices.value)?;
    let values =
        object.get("values").ok_or_else(|| invalid!(Value: "there are `indices` but no `values`"))?;
    paired(terms, array(values.value, MAX_TERMS, TERMS)?)
}

pub(super) fn set(value: Value<'_>) -> Result<Content, Invalid> {
    Content::set(terms(value)?)
}

/// Reads the terms in an array of strings or integers, or in text that lists them.
pub(super) fn terms(value: Value<'_>) -> Result<Vec<Term>, Invalid> {
    let term = |token: &str| Ok(Term::new(token));
    match value {
        Value::Tokens(tokens) => {
            // Markers are dropped only from a line that ends in one. Elsewhere they are ordinary tokens.
            let is_marker = |token: &str| SPMF_MARKERS.contains(&token);
            let tokens = tokens.split_whitespace();
            let is_marked = tokens.clone().next_back().is_some_and(is_marker);
            at_most(MAX_TERMS, TERMS, tokens.filter(|token| !(is_marked && is_marker(token))).map(term))
        }
        _ if value.is_text() => written_terms(value.string()?.trim()),
        _ => {
            if let Value::Json(json) = value
                && let Some(terms) = plain_strings(json)
            {
                return Ok(terms);
            }
            value.members(MAX_TERMS, TERMS)?.into_iter().map(|member| term(&member.name()?)).collect()
        }
    }
}

/// A fast path for the usual set, a well-formed JSON array of strings without escapes. Returns `None` for any
/// other value.
fn plain_strings(json: &str) -> Option<Vec<Term>> {
    // A longer text may be over the limit on terms.
    let mut terms = Vec::with_capacity(Some(json.len()).filter(|&length| length <= MAX_TERMS)? / 8 + 4);
    json_scan::for_each_plain_string(json, |member| terms.push(Term::new(member)))?;
    Some(terms)
}

/// Parses text that lists terms: a JSON array, a printed list or tuple, or tokens with separators.
fn written_terms(text: &str) -> Result<Vec<Term>, Invalid> {
    if text.starts_with('[')
        && let Ok(array) = serde_json::from_str(text)
    {
        return terms(array);
    }
    if text.starts_with("[np.")
        && let Some(json) = python::to_json(text)
        && let Ok(array) = serde_json::from_str(&json)
    {
        return terms(array);
    }
    let list = text.strip_prefix(['[', '{']).and_then(|rest| rest.strip_suffix([']', '}']));
    let tuple = || {
        text.strip_prefix('(')?
            .strip_suffix(')')
            .filter(|inner| inner.starts_with(['\'', '"']) || !inner.contains(')'))
    };
    let Some(mut list) = list.or_else(tuple) else {
        let tokens = text.split(|c: char| c.is_whitespace() || matches!(c, ',' | ';' | '|'));
        return at_most(
            MAX_TERMS,
            TERMS,
            tokens.filter(|token| !token.is_empty()).map(|token| Ok(Term::new(token))),
        );
    };
    // This is a list as Python, NumPy, DuckDB or PostgreSQL prints it. Spaces separate its members only if it
    // has no commas.
    let has_commas = list.contains(',');
    let next = || {
        list = list.trim_start_matches(|c: char| c == ',' || c.is_whitespace());
        let ends = match list.chars().next()? {
            quote @ ('\'' | '"') => list[1..].split_once(quote).ok_or("a quote in the list is not closed"),
            _ => match list.split_once(|c: char| if has_commas { c == ',' } else { c.is_whitespace() }) {
                Some(("...", _)) => Err("the list was printed with its middle left out; export all of it"),
                Some((member, rest)) => Ok((member.trim_end(), rest)),
                None => Ok((list.trim_end(), "")),
            },
        };
        list = ends.map_or("", |(_, rest)| rest);
        Some(ends.map(|(member, _)| Term::new(member)).map_err(|cause| invalid!(Value: "{cause}")))
    };
    at_most(MAX_TERMS, TERMS, std::iter::from_fn(next))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_form_of_a_vector_is_the_same() {
        let expected = Content::dense(vec![0.5, -2.0, 0.25]);
        for json in [
            "[0.5,-2,2.5e-1]",
            "[[0.5, -2, 0.25]]",
            r#"["0,5", -2, "0.25"]"#,
            r#""AAAAPwAAAMAAAIA+""#,
            r#"{"type": 1, "size": null, "indices": null, "values": [0.5, -2, 0.25]}"#,
            r#""[np.float32(0.5), np.int64(-2), np.float32(0.25)]""#,
            r#""array([ 0.5 , -2.  ,  0.25], dtype=float32)""#,
            r#""AAAAPwAA\nAMAAAIA+\n""#,
        ] {
            assert_eq!(vector(Value::Json(json), None), expected, "{json}");
        }
        for cell in ["[0.5, -2, 0.25]", "[ 0.5 -2.\n 0.25]", "{0.5,-2,0.25}", "0,5;-2;0,25", "0,5 -2 0,25"] {
            assert_eq!(vector(Value::plain(cell), None), expected, "{cell}");
        }
        for cell in ["[1, 2, ..., 9]", "[1,,2]", "[[1,2],[3,4]]", r#"["0,5"]"#] {
            assert!(vector(Value::plain(cell), None).is_err(), "{cell}");
        }
    }

    #[test]
    fn every_form_of_a_sparse_vector_is_the_same() {
        let expected = Content::sparse(vec![(Term::new("1"), 0.5), (Term::new("7"), 2.0)]);
        for cell in [
            r#"{"1": 0.5, "7": 2}"#,
            "{1:0.5,7:2}/100",
            "{1: 0.5, 7: 2.0}",
            "{'1': np.float32(0.5), '7': 2}",
            "{'indices': [1, 7], 'values': [0.5, 2]}",
            "(100,[1,7],[0.5,2.0])",
        ] {
            assert_eq!(vector(Value::plain(cell), None), expected, "{cell}");
        }
    }

    #[test]
    fn every_form_of_a_set_is_the_same() {
        let spelled = |members: [&str; 3]| Ok(members.map(Term::new).to_vec());
        for cell in ["a b 7", "a|b|7", "a, b; 7", "{a,b,7}", "['a' 'b' 7]", "('a', 'b', 7)", "[a b 7]"] {
            assert_eq!(terms(Value::plain(cell)), spelled(["a", "b", "7"]), "{cell}");
        }
        for cell in [r#"["a, z", "it's", 7]"#, r#"['a, z', "it's", 7]"#] {
            assert_eq!(terms(Value::plain(cell)), spelled(["a, z", "it's", "7"]), "{cell}");
        }
        for json in [r#"["é, z","","7"]"#, r#"[ "\u00e9, z", "", "7" ]"#, "[\"é, z\",\t\"\",7]"] {
            assert_eq!(terms(Value::Json(json)), spelled(["é, z", "", "7"]), "{json}");
        }
        assert_eq!(terms(Value::plain("[new york , paris, 7 ]")), spelled(["new york", "paris", "7"]));
        assert!(terms(Value::plain("[0 1 2 ... 1997 1998 1999]")).is_err());
        assert!(terms(Value::Json(r#"["a",["b"]]"#)).is_err());
    }
}
