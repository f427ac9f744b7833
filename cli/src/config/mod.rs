//! Settings from `--config` files and the environment. They become flags, so all pass through the one parser.
//!
//! Flags win over the environment, that over files, and a later file over an earlier.

mod environment;
mod planned;

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use clap::error::ErrorKind;
use clap::parser::ValueSource;
use clap::{Arg, ArgAction, Command, CommandFactory, Parser, ValueHint};
use toml::{Table, Value};

pub(crate) use self::planned::{may_replace, of_run};
use crate::flags::{Cli, EVAL_FOLLOW, Request};

/// Their values add up over all layers, and of two for one property the later wins.
const KAFKA_FLAGS: [&str; 3] = ["kafka", "kafka-in", "kafka-out"];

/// The settings of one file, or of the environment.
struct Layer {
    file: Option<PathBuf>,
    settings: Vec<Setting>,
}

struct Setting {
    /// Its key or variable, as the user wrote it.
    name: String,
    /// Its flag, without the dashes.
    long: String,
    value: Value,
}

impl Layer {
    fn read(path: &Path) -> Result<Self, clap::Error> {
        let mut layer = Self { file: Some(path.into()), settings: Vec::new() };
        let text = std::fs::read_to_string(path).map_err(|error| layer.mistake(error.to_string()))?;
        let table: Table = text.parse().map_err(|error| layer.mistake(describe(&text, &error)))?;
        layer.settings.extend(table.into_iter().map(|(name, value)| Setting {
            long: name.replace('_', "-"),
            name,
            value,
        }));
        Ok(layer)
    }

    fn mistake(&self, cause: String) -> clap::Error {
        let place = self.file.as_ref().map_or("the environment".into(), |file| file.display().to_string());
        clap::Error::raw(ErrorKind::InvalidValue, format!("{place}: {cause}\n"))
    }
}

/// Whether this flag is among `arguments`, or is set in their config files or the environment.
pub(crate) fn mentions(arguments: &[OsString], long: &str) -> bool {
    let arguments: Vec<_> = arguments.iter().map(|argument| argument.to_string_lossy()).collect();
    let values_of = |long: &str| -> Vec<String> {
        let value_at = |at: usize| match arguments[at].strip_prefix("--")?.strip_prefix(long)? {
            "" => Some(arguments.get(at + 1).map_or("", |value| value)),
            joined => joined.strip_prefix('='),
        };
        (0..arguments.len()).filter_map(value_at).map(String::from).collect()
    };
    let files =
        Some(values_of("config")).filter(|files| !files.is_empty()).unwrap_or_else(environment::config_files);
    let mut layers = files
        .iter()
        .flat_map(|file| Layer::read(file.as_ref()))
        .chain([environment::read(&Cli::command()).0]);
    !values_of(long).is_empty()
        || layers.any(|layer| layer.settings.iter().any(|setting| setting.long == long))
}

/// Names the variables that look like settings and are not. That is no error, since other programs may set them.
pub(crate) fn warn_of_unknown_variables() {
    environment::read(&Cli::command()).1.iter().for_each(|warning| tracing::warn!("{warning}"));
}

/// Parses `arguments`, with the settings of the environment and of any `--config` files beneath them.
pub(crate) fn parse(arguments: Vec<OsString>) -> Result<Request, clap::Error> {
    Ok(Cli::try_parse_from(expand(&Cli::command(), arguments)?)?.request)
}

fn is_path(flag: &Arg, value: &str) -> bool {
    matches!(flag.get_value_hint(), ValueHint::FilePath | ValueHint::DirPath)
        && value != "-"
        && !value.starts_with("kafka://")
}

/// Adds the settings of all layers to `arguments`, as flags.
fn expand(root: &Command, mut arguments: Vec<OsString>) -> Result<Vec<OsString>, clap::Error> {
    let matches = root.clone().try_get_matches_from(&arguments)?;
    let Some((name, given)) = matches.subcommand() else { return Ok(arguments) };
    let (Some(command), Ok(files)) = (root.find_subcommand(name), given.try_get_many::<PathBuf>("config"))
    else {
        return Ok(arguments);
    };
    let files: Vec<_> = match files {
        Some(files) => files.cloned().collect(),
        None => environment::config_files().into_iter().map(PathBuf::from).collect(),
    };
    let mut layers = files.iter().map(|file| Layer::read(file)).collect::<Result<Vec<_>, _>>()?;
    layers.push(environment::read(root).0);
    let is_foreign = |setting: &Setting| find(command, &setting.long).is_none();
    let is_for_another = ["eval", EVAL_FOLLOW, "plan"].contains(&name)
        || (name == "idf" && layers.iter().flat_map(|layer| &layer.settings).any(is_foreign));
    let mut chosen: Vec<(&Layer, &Setting, &Arg)> = Vec::new();
    for (layer, setting) in
        layers.iter().flat_map(|layer| layer.settings.iter().map(move |setting| (layer, setting)))
    {
        let long = setting.long.as_str();
        match find(command, long) {
            // Those are the sinks of the run that it describes, which measuring and fitting must leave alone.
            Some(_) if is_for_another && ["output", "rejects"].contains(&long) => {}
            Some(flag) if KAFKA_FLAGS.contains(&long) => chosen.push((layer, setting, flag)),
            Some(flag) if given.value_source(flag.get_id().as_str()) == Some(ValueSource::CommandLine) => {}
            Some(flag) => {
                chosen.retain(|(_, earlier, _)| earlier.long != long);
                chosen.push((layer, setting, flag));
            }
            // One file may serve several commands.
            None if root.get_subcommands().any(|command| find(command, long).is_some()) => {}
            None => {
                let likely = nearest(root, long);
                return Err(
                    layer.mistake(format!("unknown key `{}`; did you mean `{likely}`?", setting.name))
                );
            }
        }
    }
    let mut flags = Vec::new();
    for (layer, Setting { name: key, long, value }, flag) in chosen {
        let spelled = spell(flag, long, value, layer.file.as_deref());
        let spelled = spelled.map_err(|cause| layer.mistake(format!("`{key}` {cause}")))?;
        // Checked alone, so that the error can name the file and the key.
        let alone = [arguments[0].clone(), name.into()].into_iter().chain(spelled.iter().cloned());
        if let Err(error) = root.clone().try_get_matches_from(alone) {
            let cause = std::error::Error::source(&error)
                .map_or_else(|| error.kind().to_string(), ToString::to_string);
            return Err(layer.mistake(format!("`{key}`: {cause}")));
        }
        flags.extend(spelled);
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

/// The arguments that give `flag` this `value`. A path is relative to the `config` file that has it.
fn spell(
    flag: &Arg,
    long: &str,
    value: &Value,
    config: Option<&Path>,
) -> Result<Vec<OsString>, &'static str> {
    let values = match (flag.get_action(), value) {
        (ArgAction::SetTrue, &Value::Boolean(set)) => {
            return Ok(set.then(|| format!("--{long}").into()).into_iter().collect());
        }
        (ArgAction::SetTrue, _) => return Err("takes true or false"),
        (ArgAction::Append, Value::Array(values)) => values.iter().map(scalar).collect::<Result<_, _>>()?,
        (ArgAction::Append, Value::Table(_)) if KAFKA_FLAGS.contains(&long) => settings("", value)?,
        _ => vec![scalar(value)?],
    };
    let argument = |value: String| {
        let mut argument = OsString::from(format!("--{long}="));
        argument.push(
            config
                .and_then(Path::parent)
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
