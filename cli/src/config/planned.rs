//! The config file that `plan --output` writes.

use std::ffi::{OsStr, OsString};
use std::path::Path;

use clap::CommandFactory;
use clap::parser::ValueSource;
use toml::{Table, Value};

use super::{KAFKA_FLAGS, expand, find_flag, is_path, keys, scalar};
use crate::flags::Cli;
use crate::tables;

/// The text of a config file for `run`. It holds the settings in `arguments` that `run` also has, and the
/// flags in `index`, which `plan` has chosen.
pub(crate) fn run_config(arguments: &[OsString], index: &str) -> anyhow::Result<String> {
    /// Keys that are specific to one run, may hold a password, or are superseded by `index`.
    const LEFT_OUT: [&str; 7] =
        ["output", "report", "rejects", "log", "process", "kafka-token-command", "recall"];
    let is_kept = |key: &&str| {
        !LEFT_OUT.contains(key) && !KAFKA_FLAGS.contains(key) && !key.starts_with("schema-registry")
    };
    let root = Cli::command();
    let matches = root.clone().try_get_matches_from(expand(&root, arguments.to_vec())?)?;
    let mut table = Table::new();
    if let (Some((_, given)), Some(plan), Some(run)) =
        (matches.subcommand(), root.find_subcommand("plan"), root.find_subcommand("run"))
    {
        for (key, flag) in keys(plan).filter(|(key, _)| find_flag(run, key).is_some() && is_kept(key)) {
            let id = flag.get_id().as_str();
            if given.value_source(id) != Some(ValueSource::CommandLine) {
                continue;
            }
            let value = |raw: &OsStr| match raw.to_string_lossy() {
                path if is_path(flag, &path) => {
                    std::path::absolute(&*path).map(|path| path.display().to_string().into())
                }
                text => Ok(typed(&text)),
            };
            let mut values =
                given.get_raw(id).into_iter().flatten().map(value).collect::<Result<Vec<_>, _>>()?;
            if values.len() > 1 {
                table.insert(key.into(), values.into());
            } else if let Some(value) = values.pop() {
                table.insert(key.into(), value);
            }
        }
    }
    for (key, value) in tables::flags(index).map(|flag| flag.split_once(' ').unwrap_or((flag, "true"))) {
        table.insert(key.into(), typed(value));
    }
    Ok(table.to_string())
}

/// Whether `plan` may overwrite `path`: the file is missing, empty, or looks like one that `plan` wrote.
pub(crate) fn is_replaceable(path: &Path) -> bool {
    const MAX_CONFIG_BYTES: u64 = 1 << 20;
    let is_planned = |table: Table| {
        table.contains_key("tables")
            && !table.keys().any(|key| key.starts_with("kafka") || key.starts_with("schema-registry"))
    };
    match path.metadata().map_or(0, |found| found.len()) {
        0 => true,
        1..MAX_CONFIG_BYTES => {
            std::fs::read_to_string(path).is_ok_and(|text| text.parse().is_ok_and(is_planned))
        }
        _ => false,
    }
}

/// Converts `text` to a TOML number or boolean if that prints as the same text, and otherwise to a string.
fn typed(text: &str) -> Value {
    let is_plain = |value: &Value| matches!(value, Value::Integer(_) | Value::Float(_) | Value::Boolean(_));
    text.parse()
        .ok()
        .filter(|value| is_plain(value) && scalar(value).as_deref() == Ok(text))
        .unwrap_or(text.into())
}
