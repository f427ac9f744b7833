//! Settings from the environment, such as `STREAMLSH_MEMORY` for `--memory`, and
//! `STREAMLSH_KAFKA_SASL_PASSWORD` for the Kafka property `sasl.password`.

use clap::{ArgAction, Command};
use toml::Value;

use super::{Layer, Setting, closest_key, find_flag};

const PREFIX: &str = "STREAMLSH_";

/// The variable prefix of each flag that takes Kafka properties. Longer prefixes come first, so that they
/// match first.
const KAFKA_PREFIXES: [(&str, &str); 3] =
    [("KAFKA_IN_", "kafka-in"), ("KAFKA_OUT_", "kafka-out"), ("KAFKA_", "kafka")];

/// Whether a variable is something other than a flag's value. `name` is the part after `STREAMLSH_`.
fn is_reserved(name: &str) -> bool {
    // Kubernetes makes such variables for every service whose name starts with `streamlsh`.
    let is_service_link = name.split('_').any(|word| word == "PORT") || name.ends_with("SERVICE_HOST");
    is_service_link || matches!(name, "SECRET" | "TOKEN" | "CONFIG") || name.starts_with("TEST_")
}

/// The files that `STREAMLSH_CONFIG` names.
pub(super) fn config_files() -> Vec<String> {
    match std::env::var(format!("{PREFIX}CONFIG"))
        .ok()
        .filter(|text| !text.is_empty())
        .map(|text| list_or_text(&text))
    {
        Some(Value::Array(files)) => files.iter().filter_map(Value::as_str).map(String::from).collect(),
        Some(Value::String(file)) => vec![file],
        _ => Vec::new(),
    }
}

/// Returns the environment's settings, and a warning for each `STREAMLSH_` variable that cannot be used.
pub(super) fn read(root: &Command) -> (Layer, Vec<String>) {
    let (mut settings, mut warnings) = (Vec::new(), Vec::new());
    let mut variables: Vec<_> = std::env::vars_os().collect();
    variables.sort();
    for (variable, text) in variables {
        let variable = variable.to_string_lossy().into_owned();
        let Some(name) = variable.strip_prefix(PREFIX).filter(|name| !is_reserved(name)) else {
            continue;
        };
        let Some(text) = text.to_str() else {
            warnings.push(format!("{variable} is not UTF-8, and is ignored"));
            continue;
        };
        let long = name.to_ascii_lowercase().replace('_', "-");
        let property =
            KAFKA_PREFIXES.iter().find_map(|&(prefix, flag)| Some((flag, name.strip_prefix(prefix)?)));
        let (long, value) =
            match (root.get_subcommands().find_map(|command| find_flag(command, &long)), property) {
                // Templates often leave a variable empty for "not set".
                _ if text.is_empty() => continue,
                (Some(flag), _) => (long, typed(flag.get_action(), text)),
                (None, Some((flag, property))) => {
                    // In a property's name, `_` stands for a dot and `__` for an underscore.
                    let words: Vec<_> = property
                        .split("__")
                        .map(|part| part.to_ascii_lowercase().replace('_', "."))
                        .collect();
                    (flag.into(), format!("{}={text}", words.join("_")).into())
                }
                (None, None) => {
                    let likely = closest_key(root, &long).to_ascii_uppercase().replace('-', "_");
                    warnings.push(format!(
                        "{variable} is no setting, and is ignored; did you mean {PREFIX}{likely}?"
                    ));
                    continue;
                }
            };
        settings.push(Setting { name: variable, long, value });
    }
    (Layer { file: None, settings }, warnings)
}

/// Converts a variable's `text` to the TOML value that a config file would hold for the same flag.
fn typed(action: &ArgAction, text: &str) -> Value {
    match (action, text.to_ascii_lowercase().as_str()) {
        (ArgAction::SetTrue, "true" | "1" | "yes") => true.into(),
        (ArgAction::SetTrue, "false" | "0" | "no") => false.into(),
        (ArgAction::Append, _) => list_or_text(text),
        _ => text.into(),
    }
}

/// Parses `text` as a TOML array, or else takes it as one string. No plain separator would do for lists,
/// because paths and broker lists may contain any character.
fn list_or_text(text: &str) -> Value {
    text.parse().ok().filter(Value::is_array).unwrap_or_else(|| text.into())
}
