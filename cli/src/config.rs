//! `--config`: a TOML file's keys become flags, so both pass through the one parser.

use std::ffi::{OsStr, OsString};
use std::path::{Path, PathBuf};

use clap::error::ErrorKind;
use clap::parser::ValueSource;
use clap::{Arg, ArgAction, Command, CommandFactory, Parser, ValueHint};
use toml::{Table, Value};

use crate::flags::{Cli, EVAL_FOLLOW, Request};
use crate::tables;

/// Whether this flag is among `arguments`, or is a key of their config file.
pub(crate) fn mentions(arguments: &[OsString], long: &str) -> bool {
    let arguments: Vec<_> = arguments.iter().map(|argument| argument.to_string_lossy()).collect();
    let value_of = |long: &str| {
        arguments.iter().enumerate().find_map(|(at, argument)| {
            match argument.strip_prefix("--")?.strip_prefix(long)? {
                "" => Some(arguments.get(at + 1).map_or("", |value| value)),
                joined => joined.strip_prefix('='),
            }
        })
    };
    let config = || std::fs::read_to_string(value_of("config")?).ok()?.parse::<Table>().ok();
    value_of(long).is_some() || config().is_some_and(|table| table.contains_key(long))
}

/// Parses `arguments`, with the settings of any `--config` file beneath them.
pub(crate) fn parse(arguments: Vec<OsString>) -> Result<Request, clap::Error> {
    Ok(Cli::try_parse_from(expand(&Cli::command(), arguments)?)?.request)
}

/// A config file for `run`, with the settings of `arguments`, and these flags for the `index`.
pub(crate) fn of_run(arguments: &[OsString], index: &str) -> anyhow::Result<String> {
    /// They belong to one run, or may hold a password, or have been settled in `index`.
    const LEFT_OUT: [&str; 7] = ["output", "report", "rejects", "log", "process", "kafka", "recall"];
    let root = Cli::command();
    let matches = root.clone().try_get_matches_from(expand(&root, arguments.to_vec())?)?;
    let mut table = Table::new();
    if let (Some((_, given)), Some(plan), Some(run)) =
        (matches.subcommand(), root.find_subcommand("plan"), root.find_subcommand("run"))
    {
        for (key, flag) in keys(plan).filter(|(key, _)| find(run, key).is_some() && !LEFT_OUT.contains(key)) {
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
    let is_planned = |table: Table| table.contains_key("tables") && !table.contains_key("kafka");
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

fn is_path(flag: &Arg, value: &str) -> bool {
    matches!(flag.get_value_hint(), ValueHint::FilePath | ValueHint::DirPath)
        && value != "-"
        && !value.starts_with("kafka://")
}

/// Adds the keys of any `--config` file to `arguments`, as flags.
fn expand(root: &Command, mut arguments: Vec<OsString>) -> Result<Vec<OsString>, clap::Error> {
    let matches = root.clone().try_get_matches_from(&arguments)?;
    let Some((name, given)) = matches.subcommand() else { return Ok(arguments) };
    let Ok(Some(path)) = given.try_get_one::<PathBuf>("config") else { return Ok(arguments) };

    let mistake =
        |cause: String| clap::Error::raw(ErrorKind::InvalidValue, format!("{}: {cause}\n", path.display()));
    let text = std::fs::read_to_string(path).map_err(|error| mistake(error.to_string()))?;
    let table: Table = text.parse().map_err(|error| mistake(describe(&text, &error)))?;
    let flag_of =
        |key: &str| root.find_subcommand(name).and_then(|command| find(command, &key.replace('_', "-")));
    let is_for_another = ["eval", EVAL_FOLLOW, "plan"].contains(&name)
        || (name == "idf" && table.keys().any(|key| flag_of(key).is_none()));
    let mut flags = Vec::new();
    for (key, value) in &table {
        let long = key.replace('_', "-");
        match flag_of(key) {
            // Those are the sinks of the run that it describes, which measuring and fitting must leave alone.
            Some(_) if is_for_another && ["output", "rejects"].contains(&key.as_str()) => {}
            // Repeatable settings add up; librdkafka lets the later, from the command line, win.
            Some(flag)
                if long != "kafka"
                    && given.value_source(flag.get_id().as_str()) == Some(ValueSource::CommandLine) => {}
            Some(flag) => {
                let spelled =
                    spell(flag, &long, value, path).map_err(|cause| mistake(format!("`{key}` {cause}")))?;
                // Checked alone, so that the error can name the file and the key.
                let alone = [arguments[0].clone(), name.into()].into_iter().chain(spelled.iter().cloned());
                if let Err(error) = root.clone().try_get_matches_from(alone) {
                    let cause = std::error::Error::source(&error)
                        .map_or_else(|| error.kind().to_string(), ToString::to_string);
                    return Err(mistake(format!("`{key}`: {cause}")));
                }
                flags.extend(spelled);
            }
            // One file may serve several commands.
            None if root.get_subcommands().any(|command| find(command, &long).is_some()) => {}
            None => {
                return Err(mistake(format!(
                    "unknown key `{key}`; did you mean `{}`?",
                    nearest(root, &long)
                )));
            }
        }
    }
    // The subcommand is always the first argument: the root has no flags that return.
    arguments.splice(2..2, flags);
    Ok(arguments)
}

/// toml's own message would quote the line, which may hold a password.
fn describe(text: &str, error: &toml::de::Error) -> String {
    let before = error.span().and_then(|span| text.get(..span.start)).unwrap_or(text);
    format!("line {}: {}", before.matches('\n').count() + 1, error.message())
}

fn keys(command: &Command) -> impl Iterator<Item = (&str, &Arg)> {
    command.get_arguments().filter_map(|flag| Some((flag.get_long().filter(|&long| long != "config")?, flag)))
}

fn find<'a>(command: &'a Command, long: &str) -> Option<&'a Arg> {
    keys(command).find_map(|(key, flag)| (key == long).then_some(flag))
}

fn nearest<'a>(root: &'a Command, long: &str) -> &'a str {
    let likeness = |key: &&str| (strsim::jaro_winkler(key, long) * 1e6) as u32;
    root.get_subcommands().flat_map(keys).map(|(key, _)| key).max_by_key(likeness).unwrap_or_default()
}

/// The arguments that give `flag` this `value`.
fn spell(flag: &Arg, long: &str, value: &Value, config: &Path) -> Result<Vec<OsString>, &'static str> {
    let values = match (flag.get_action(), value) {
        (ArgAction::SetTrue, &Value::Boolean(set)) => {
            return Ok(set.then(|| format!("--{long}").into()).into_iter().collect());
        }
        (ArgAction::SetTrue, _) => return Err("takes true or false"),
        (ArgAction::Append, Value::Array(values)) => values.iter().map(scalar).collect::<Result<_, _>>()?,
        (ArgAction::Append, Value::Table(_)) if long == "kafka" => settings("", value)?,
        _ => vec![scalar(value)?],
    };
    let argument = |value: String| {
        let mut argument = OsString::from(format!("--{long}="));
        argument.push(
            config
                .parent()
                .filter(|_| is_path(flag, &value))
                .map_or_else(|| PathBuf::from(&value), |folder| folder.join(&value)),
        );
        argument
    };
    Ok(values.into_iter().map(argument).collect())
}

fn scalar(value: &Value) -> Result<String, &'static str> {
    match value {
        Value::String(text) => Ok(text.clone()),
        Value::Array(_) | Value::Table(_) => Err("takes one value"),
        other => Ok(other.to_string()),
    }
}

/// Flattens a table to `KEY=VALUE`s. TOML reads `sasl.username = ...` as a nested table.
fn settings(key: &str, value: &Value) -> Result<Vec<String>, &'static str> {
    let Value::Table(table) = value else { return Ok(vec![format!("{key}={}", scalar(value)?)]) };
    let nested =
        table.iter().map(|(name, value)| settings(format!("{key}.{name}").trim_start_matches('.'), value));
    Ok(nested.collect::<Result<Vec<_>, _>>()?.concat())
}
