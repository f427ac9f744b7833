//! Settings from `--config` files and the environment. They are turned into flags, so that clap validates
//! every setting in the same way.
//!
//! Flags override the environment, the environment overrides files, and a later file overrides an earlier
//! one.

mod environment;
mod planned;

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use clap::error::ErrorKind;
use clap::parser::ValueSource;
use clap::{Arg, ArgAction, Command, CommandFactory, Parser, ValueHint};
use streamlsh_pipelines::Endpoint;
use toml::{Table, Value};

pub(crate) use self::planned::{is_replaceable, run_config};
use crate::flags::{Cli, EVAL_FOLLOW, Invocation};

/// The flags whose values accumulate over all layers. If a Kafka property is set twice, the later value wins.
const KAFKA_FLAGS: [&str; 3] = ["kafka", "kafka-in", "kafka-out"];

/// The settings of one file, or of the environment.
struct Layer {
    /// `None` for the environment.
    file: Option<PathBuf>,
    settings: Vec<Setting>,
}

/// One key of a config file, or one environment variable.
struct Setting {
    /// The key or variable name, as the user wrote it.
    name: String,
    /// The name of the flag that it sets, without the leading dashes.
    long: String,
    value: Value,
}

impl Layer {
    fn read(path: &Path) -> Result<Self, clap::Error> {
        let mut layer = Self { file: Some(path.into()), settings: Vec::new() };
        let text = std::fs::read_to_string(path).map_err(|error| layer.error(error.to_string()))?;
        let table: Table = text.parse().map_err(|error| layer.error(describe(&text, &error)))?;
        layer.settings.extend(table.into_iter().map(|(name, value)| Setting {
            long: name.replace('_', "-"),
            name,
            value,
        }));
        Ok(layer)
    }

    /// A usage error that names this layer as the place of `cause`.
    fn error(&self, cause: String) -> clap::Error {
        let place = self.file.as_ref().map_or("the environment".into(), |file| file.display().to_string());
        clap::Error::raw(ErrorKind::InvalidValue, format!("{place}: {cause}\n"))
    }
}

/// Replaces `eval` with the hidden command that measures `follow`, if it is given objects or events.
pub(crate) fn choose_kind_of_eval(arguments: &mut [OsString]) {
    if arguments.get(1).is_some_and(|command| command == "eval")
        && ["objects", "events"].iter().any(|flag| mentions(arguments, flag))
    {
        arguments[1] = EVAL_FOLLOW.into();
    }
}

/// Whether the flag `long` is set in `arguments`, their config files or the environment. This does not use
/// clap, because the result decides which command clap is to parse.
fn mentions(arguments: &[OsString], long: &str) -> bool {
    let arguments: Vec<_> = arguments.iter().map(|argument| argument.to_string_lossy()).collect();
    let values_of = |long: &str| -> Vec<String> {
        let value_at = |at: usize| match arguments[at].strip_prefix("--")?.strip_prefix(long)? {
            "" => Some(arguments.get(at + 1).map_or("", |value| value)),
            joined => joined.strip_prefix('='),
        };
        (0..arguments.len()).filter_map(value_at).map(String::from).collect()
    };
    let mut files = values_of("config");
    if files.is_empty() {
        files = environment::config_files();
    }
    let mut layers = files
        .iter()
        .flat_map(|file| Layer::read(file.as_ref()))
        .chain([environment::read(&Cli::command()).0]);
    !values_of(long).is_empty()
        || layers.any(|layer| layer.settings.iter().any(|setting| setting.long == long))
}

/// Warns of `STREAMLSH_` variables that match no flag. They are not errors, since other programs may set
/// them.
pub(crate) fn warn_of_unknown_variables() {
    let (_, warnings) = environment::read(&Cli::command());
    for warning in warnings {
        tracing::warn!("{warning}");
    }
}

/// Parses `arguments`, taking flags that they lack from the environment and from any `--config` files.
pub(crate) fn parse(arguments: Vec<OsString>) -> Result<Invocation, clap::Error> {
    Ok(Cli::try_parse_from(expand(&Cli::command(), arguments)?)?.request)
}

/// Whether `value` of `flag` names a file or folder, and not a standard stream, a Kafka topic or a keyword.
fn is_path(flag: &Arg, value: &str) -> bool {
    matches!(flag.get_value_hint(), ValueHint::FilePath | ValueHint::DirPath)
        && matches!(value.parse(), Ok(Endpoint::Path(_)))
        && (flag.get_long(), value) != (Some("stop-words"), "none")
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
    let is_unknown_to_command = |setting: &Setting| find_flag(command, &setting.long).is_none();
    // `eval` and `plan` are usually given the config of a `run`. So is `idf`, if the settings include one
    // that `idf` does not have.
    let ignores_sinks = ["eval", EVAL_FOLLOW, "plan"].contains(&name)
        || (name == "idf" && layers.iter().flat_map(|layer| &layer.settings).any(is_unknown_to_command));
    let mut chosen: Vec<(&Layer, &Setting, &Arg)> = Vec::new();
    for (layer, setting) in
        layers.iter().flat_map(|layer| layer.settings.iter().map(move |setting| (layer, setting)))
    {
        let long = setting.long.as_str();
        match find_flag(command, long) {
            // These sinks belong to the run that the config describes, and must not be overwritten.
            Some(_) if ignores_sinks && ["output", "rejects"].contains(&long) => {}
            Some(flag) if KAFKA_FLAGS.contains(&long) => chosen.push((layer, setting, flag)),
            Some(flag) if given.value_source(flag.get_id().as_str()) == Some(ValueSource::CommandLine) => {}
            Some(flag) => {
                chosen.retain(|(_, earlier, _)| earlier.long != long);
                chosen.push((layer, setting, flag));
            }
            // The setting belongs to another command. One file may be shared by several commands.
            None if root.get_subcommands().any(|command| find_flag(command, long).is_some()) => {}
            None => {
                let likely = closest_key(root, long);
                return Err(layer.error(format!("unknown key `{}`; did you mean `{likely}`?", setting.name)));
            }
        }
    }
    let mut flags = Vec::new();
    for (layer, Setting { name: key, long, value }, flag) in chosen {
        let spelled = to_arguments(flag, long, value, layer.file.as_deref());
        let spelled = spelled.map_err(|cause| layer.error(format!("`{key}` {cause}")))?;
        // Each setting is first parsed by itself, so that an error can name its file and key.
        let alone = [arguments[0].clone(), name.into()].into_iter().chain(spelled.iter().cloned());
        if let Err(error) = root.clone().try_get_matches_from(alone) {
            let cause = std::error::Error::source(&error)
                .map_or_else(|| error.kind().to_string(), ToString::to_string);
            return Err(layer.error(format!("`{key}`: {cause}")));
        }
        flags.extend(spelled);
    }
    // The subcommand is always the first argument, because the only top-level flags, `--help` and
    // `--version`, exit.
    arguments.splice(2..2, flags);
    Ok(arguments)
}

/// Describes a syntax error by its line number. The `toml` crate's message would quote the line, which may
/// hold a password.
fn describe(text: &str, error: &toml::de::Error) -> String {
    let before = error.span().and_then(|span| text.get(..span.start)).unwrap_or(text);
    format!("line {}: {}", before.matches('\n').count() + 1, error.message())
}

/// The flags of `command` that a config file may set, each with its key.
fn keys(command: &Command) -> impl Iterator<Item = (&str, &Arg)> {
    command.get_arguments().filter_map(|flag| Some((flag.get_long().filter(|&long| long != "config")?, flag)))
}

fn find_flag<'a>(command: &'a Command, long: &str) -> Option<&'a Arg> {
    keys(command).find_map(|(key, flag)| (key == long).then_some(flag))
}

/// The key, of any command, that is spelled most like `long`.
fn closest_key<'a>(root: &'a Command, long: &str) -> &'a str {
    let likeness = |key: &&str| (strsim::jaro_winkler(key, long) * 1e6) as u32;
    root.get_subcommands().flat_map(keys).map(|(key, _)| key).max_by_key(likeness).unwrap_or_default()
}

/// The command-line arguments that set `flag` to `value`. A relative path is resolved against the folder of
/// the `config` file.
fn to_arguments(
    flag: &Arg,
    long: &str,
    value: &Value,
    config: Option<&Path>,
) -> Result<Vec<OsString>, &'static str> {
    let values = match (flag.get_action(), value) {
        (ArgAction::SetTrue, &Value::Boolean(set)) => {
            return Ok(if set { vec![format!("--{long}").into()] } else { Vec::new() });
        }
        (ArgAction::SetTrue, _) => return Err("takes true or false"),
        (ArgAction::Append, Value::Array(values)) => values.iter().map(scalar).collect::<Result<_, _>>()?,
        (ArgAction::Append, Value::Table(_)) if KAFKA_FLAGS.contains(&long) => flatten("", value)?,
        _ => vec![scalar(value)?],
    };
    let argument = |value: String| {
        let mut argument = OsString::from(format!("--{long}="));
        match config.and_then(Path::parent) {
            Some(folder) if is_path(flag, &value) => argument.push(folder.join(&value)),
            _ => argument.push(&value),
        }
        argument
    };
    Ok(values.into_iter().map(argument).collect())
}

/// The text of a single value. Arrays and tables are refused.
fn scalar(value: &Value) -> Result<String, &'static str> {
    match value {
        Value::String(text) => Ok(text.clone()),
        Value::Array(_) | Value::Table(_) => Err("takes one value"),
        other => Ok(other.to_string()),
    }
}

/// Flattens a table to `KEY=VALUE`s. TOML reads `sasl.username = ...` as a nested table.
fn flatten(key: &str, value: &Value) -> Result<Vec<String>, &'static str> {
    let Value::Table(table) = value else { return Ok(vec![format!("{key}={}", scalar(value)?)]) };
    let nested =
        table.iter().map(|(name, value)| flatten(format!("{key}.{name}").trim_start_matches('.'), value));
    Ok(nested.collect::<Result<Vec<_>, _>>()?.concat())
}
