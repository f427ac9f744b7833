//! The config file that `plan --output` writes.

use std::ffi::{OsStr, OsString};
use std::path::Path;

use clap::CommandFactory;
use clap::parser::ValueSource;
use toml::{Table, Value};

use super::{KAFKA_FLAGS, expand, find, is_path, keys, scalar};
use crate::flags::Cli;
use crate::tables;

/// A config file for `run`, with the settings of `arguments`, and these flags for the `index`.
pub(crate) fn of_run(arguments: &[OsString], index: &str) -> anyhow::Result<String> {
    /// They belong to one run, or may hold a password, or have been settled in `index`.
    const LEFT_OUT: [&str; 7] =
        ["output", "report", "rejects", "log", "process", "kafka-token-command", "recall"];
    let is_kept = |key: &&str| !LEFT_OUT.contains(key) && !KAFKA_FLAGS.contains(key);
    let root = Cli::command();
    let matches = root.clone().try_get_matches_from(expand(&root, arguments.to_vec())?)?;
    let mut table = Table::new();
    if let (Some((_, given)), Some(plan), Some(run)) =
        (matches.subcommand(), root.find_subcommand("plan"), root.find_subcommand("run"))
    {
        for (key, flag) in keys(plan).filter(|(key, _)| find(run, key).is_some() && is_kept(key)) {
            let id = flag.get_id().as_str();
            let raw = given.get_raw(id).filter(|_| given.value_source(id) == Some(ValueSource::CommandLine));
            let value = |raw: &OsStr| match raw.to_string_lossy() {
                path if is_path(flag, &path) => {
                    std::path::absolute(&*path).map(|path| path.display().to_string().into())
                }
                text => Ok(typed(&text)),
            };
            let mut values = raw.into_iter().flatten().map(value).collect::<Result<Vec<_>, _>>()?;
            table.extend(
                (if values.len() > 1 { Some(values.into()) } else { values.pop() })
                    .map(|value| (key.into(), value)),
            );
        }
    }
    for (key, value) in tables::flags(index).map(|flag| flag.split_once(' ').unwrap_or((flag, "true"))) {
        table.insert(key.into(), typed(value));
    }
    Ok(table.to_string())
}

/// Whether nothing would be lost in writing such a file over `path`.
pub(crate) fn may_replace(path: &Path) -> bool {
    const FAR_PAST_ANY_CONFIG: u64 = 1 << 20;
    let is_planned =
        |table: Table| table.contains_key("tables") && !table.keys().any(|key| key.starts_with("kafka"));
    match path.metadata().map_or(0, |found| found.len()) {
        0 => true,
        1..FAR_PAST_ANY_CONFIG => {
            std::fs::read_to_string(path).is_ok_and(|text| text.parse().is_ok_and(is_planned))
        }
        _ => false,
    }
}

/// A number or a truth value, if that would be spelled the same, and otherwise a string.
fn typed(text: &str) -> Value {
    let is_plain = |value: &Value| matches!(value, Value::Integer(_) | Value::Float(_) | Value::Boolean(_));
    text.parse()
        .ok()
        .filter(|value| is_plain(value) && scalar(value).as_deref() == Ok(text))
        .unwrap_or(text.into())
}
