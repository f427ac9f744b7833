//! Turns the library's errors into exceptions, and its flags into Python's names.

use std::collections::HashSet;
use std::sync::LazyLock;

use pyo3::exceptions::{PyFileNotFoundError, PyRuntimeError, PyValueError};
use pyo3::prelude::*;
use regex::{Captures, Regex};
use streamlsh_pipelines::Error as Failure;

pyo3::create_exception!(streamlsh, Error, PyRuntimeError, "A source, a sink or a state folder has failed.");

/// The exception for `failure`. The records of its call began at `first_row`.
pub(crate) fn exception_at(first_row: usize, failure: Failure) -> PyErr {
    let message = with_python_names(&failure.to_string());
    match failure {
        Failure::Usage(_) => PyValueError::new_err(message),
        Failure::NoState(_) => PyFileNotFoundError::new_err(message),
        Failure::Refused { position, refusal, .. } => {
            PyValueError::new_err(at_row(first_row + position, &refusal.reason))
        }
        _ => Error::new_err(message),
    }
}

pub(crate) fn exception(failure: Failure) -> PyErr {
    exception_at(0, failure)
}

pub(crate) fn at_row(row: usize, reason: &str) -> String {
    format!("row {row}: {}", with_python_names(reason))
}

/// Spells each flag in `message` as its keyword. What is in double quotes is the user's own, and stays.
pub(crate) fn with_python_names(message: &str) -> String {
    // clap shows a flag as '--name <VALUE>'.
    static FLAG: LazyLock<Regex> = LazyLock::new(|| {
        Regex::new(
            r#""(?:\\.|[^"\\])*"|'--([a-z-]+)(?: <[^']*)?'|\B--([a-z]+(?:-[a-z]+)*)|`streamlsh (\w+)`"#,
        )
        .expect("the pattern is sound")
    });
    static NAMES: LazyLock<HashSet<String>> =
        LazyLock::new(|| streamlsh::embedding::flags().map(|flag| flag.name).collect());
    let respell = |found: &Captures<'_>| match (found.get(1).or(found.get(2)), found.get(3)) {
        (Some(flag), _) if NAMES.contains(flag.as_str()) => format!("`{}`", flag.as_str().replace('-', "_")),
        (_, Some(command)) => format!("streamlsh.{}()", command.as_str()),
        _ => found[0].to_owned(),
    };
    if message.contains(['-', '`']) { FLAG.replace_all(message, respell).into() } else { message.into() }
}
