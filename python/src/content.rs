//! Reads one row's content from a Python object.

use numpy::{Element, PyArray1, PyArrayMethods};
use pyo3::exceptions::{PyTypeError, PyValueError};
use pyo3::prelude::*;
use pyo3::types::{PyBytes, PyDict, PyFloat, PyFrozenSet, PyList, PySet, PyString, PyTuple};
use streamlsh_core::record::{Content, Term};
use streamlsh_core::{Invalid, invalid};
use streamlsh_pipelines::index::check_term_count;

use crate::errors::at_row;

/// Why a row cannot be used.
#[derive(Clone)]
pub(crate) struct RowFault {
    pub(crate) cause: Invalid,
    /// Whether it is the type of a value that is wrong, and not the value.
    pub(crate) is_of_type: bool,
}

impl From<Invalid> for RowFault {
    fn from(cause: Invalid) -> Self {
        Self { cause, is_of_type: false }
    }
}

impl RowFault {
    /// The exception for this fault in the row at `position`.
    pub(crate) fn exception(&self, position: usize) -> PyErr {
        let message = at_row(position, &self.cause.to_string());
        if self.is_of_type { PyTypeError::new_err(message) } else { PyValueError::new_err(message) }
    }

    pub(crate) fn wrong_type(what: &str, expected: &str, found: &Bound<'_, PyAny>) -> Self {
        let found = found.get_type().name().map(|name| name.to_string()).unwrap_or_default();
        Self { cause: invalid!(Value: "{what} must be {expected}, not {found}"), is_of_type: true }
    }
}

/// A string is text, a set is a set, and a dict is a sparse vector. A list is a set if it holds strings, and else
/// a vector, unless the job `has_sets`.
pub(crate) fn content_of(row: &Bound<'_, PyAny>, has_sets: bool) -> Result<Content, RowFault> {
    if let Ok(text) = row.cast::<PyString>() {
        Ok(Content::text(unicode(text)?.into())?)
    } else if let Ok(set) = row.cast::<PySet>() {
        set_of(set.iter())
    } else if let Ok(list) = row.cast::<PyList>() {
        listed(list.iter(), has_sets)
    } else if let Ok(weights) = row.cast::<PyDict>() {
        // A copy, since reading a key or a weight may run code that changes the dict.
        let pairs: Vec<_> = weights.iter().collect();
        check_term_count(pairs.len())?;
        let pairs = pairs.iter().map(|(term, weight)| Ok((term_of(term)?, number_of(weight)?)));
        Ok(Content::sparse(pairs.collect::<Result<_, RowFault>>()?)?)
    } else if let Ok(set) = row.cast::<PyFrozenSet>() {
        set_of(set.iter())
    } else if let Ok(tuple) = row.cast::<PyTuple>() {
        listed(tuple.iter(), has_sets)
    } else if let Some(vector) = floats(row, |x: f32| x).or_else(|| floats(row, |x: f64| x as f32)) {
        Ok(Content::dense(vector)?)
    } else if is_missing(row) {
        Err(missing().into())
    } else if let Some(list) =
        row.call_method0("tolist").ok().and_then(|list| list.cast_into::<PyList>().ok())
    {
        listed(list.iter(), has_sets)
    } else {
        Err(RowFault::wrong_type("content", "a string, a set, a dict or a vector", row))
    }
}

pub(crate) fn missing() -> Invalid {
    invalid!(Content: "its content is missing")
}

/// Whether `value` is None, or NaN as pandas has it for a gap.
pub(crate) fn is_missing(value: &Bound<'_, PyAny>) -> bool {
    value.is_none() || value.cast::<PyFloat>().is_ok_and(|number| number.value().is_nan())
}

/// Calls `read` with the spelling of a string or an integer, such as an id. `what` names it in a refusal.
#[inline]
pub(crate) fn with_name<T>(
    value: &Bound<'_, PyAny>,
    what: &str,
    read: impl FnOnce(&str) -> T,
) -> Result<T, RowFault> {
    if let Ok(text) = value.cast::<PyString>() {
        Ok(read(unicode(text)?))
    } else if let Ok(bytes) = value.cast::<PyBytes>() {
        Ok(read(str::from_utf8(bytes.as_bytes()).map_err(|_| invalid!(Value: "{what} is not UTF-8"))?))
    } else if let Ok(number) = value.extract::<i64>() {
        Ok(read(itoa::Buffer::new().format(number)))
    } else if let Ok(number) = value.extract::<u128>() {
        Ok(read(itoa::Buffer::new().format(number)))
    } else if let Some(number) = whole_float(value) {
        Ok(read(itoa::Buffer::new().format(number)))
    } else {
        Err(RowFault::wrong_type(what, "a string or an integer", value))
    }
}

/// pandas makes floats of a column of integers that has a gap. From 2^53 on, they may have been rounded.
fn whole_float(value: &Bound<'_, PyAny>) -> Option<i64> {
    let number = value.cast::<PyFloat>().ok()?.value();
    (number.fract() == 0.0 && number.abs() < (1_u64 << f64::MANTISSA_DIGITS) as f64).then_some(number as i64)
}

fn unicode<'a>(text: &'a Bound<'_, PyString>) -> Result<&'a str, Invalid> {
    text.to_str().map_err(|_| invalid!(Value: "a string has a lone surrogate, so it is not Unicode"))
}

#[inline]
fn term_of(member: &Bound<'_, PyAny>) -> Result<Term, RowFault> {
    with_name(member, "a term", Term::new)
}

fn number_of(value: &Bound<'_, PyAny>) -> Result<f32, RowFault> {
    value.extract().map_err(|_| RowFault::wrong_type("a component or weight", "a number", value))
}

fn set_of<'py>(members: impl ExactSizeIterator<Item = Bound<'py, PyAny>>) -> Result<Content, RowFault> {
    check_term_count(members.len())?;
    let mut terms = Vec::with_capacity(members.len());
    for member in members {
        terms.push(term_of(&member)?);
    }
    Ok(Content::set(terms)?)
}

fn listed<'py>(
    members: impl ExactSizeIterator<Item = Bound<'py, PyAny>>,
    has_sets: bool,
) -> Result<Content, RowFault> {
    let members: Vec<_> = members.collect();
    let is_bit = |member: &Bound<'_, PyAny>| member.extract::<u8>().is_ok_and(|number| number <= 1);
    // Taken for members, every such row would be the set of 0 and 1.
    if has_sets && members.len() > 2 && !members[0].is_instance_of::<PyString>() && members.iter().all(is_bit)
    {
        return Err(
            invalid!(Content: "it has only 0 and 1; give such rows as a two-dimensional array").into()
        );
    }
    let is_term = |first: &Bound<'_, PyAny>| {
        first.is_instance_of::<PyString>()
            || first.is_instance_of::<PyBytes>()
            || (has_sets && !first.is_instance_of::<PyFloat>())
    };
    match members.first().map(is_term) {
        None => Err(invalid!(Content: "the list is empty, and so has no features").into()),
        Some(true) => set_of(members.into_iter()),
        Some(false) => Ok(Content::dense(members.iter().map(number_of).collect::<Result<_, _>>()?)?),
    }
}

/// The components of `row`, if it is a one-dimensional array of `T`.
fn floats<T: Element + Copy>(row: &Bound<'_, PyAny>, to_f32: fn(T) -> f32) -> Option<Vec<f32>> {
    let array = row.cast::<PyArray1<T>>().ok()?.try_readonly().ok()?;
    Some(array.as_slice().ok()?.iter().copied().map(to_f32).collect())
}
