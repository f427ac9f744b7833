//! Settings from the environment: `STREAMLSH_MEMORY` for `--memory`, and `STREAMLSH_KAFKA_SASL_PASSWORD` for `sasl.password`.

use clap::{ArgAction, Command};
use toml::Value;

use super::{Layer, Setting, find, nearest};

const PREFIX: &str = "STREAMLSH_";

/// The flags whose properties have variables of their own, with the longer prefixes first.
const KAFKA_PREFIXES: [(&str, &str); 3] =
    [("KAFKA_IN_", "kafka-in"), ("KAFKA_OUT_", "kafka-out"), ("KAFKA_", "kafka")];

/// Whether a variable with this `name` after the prefix belongs to something other than a flag.
fn is_for_another_use(name: &str) -> bool {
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

/// The settings, and a warning for each variable that looks like one and is not.
pub(super) fn read(root: &Command) -> (Layer, Vec<String>) {
    let (mut settings, mut warnings) = (Vec::new(), Vec::new());
    let mut variables: Vec<_> = std::env::vars_os().collect();
    variables.sort();
    for (variable, text) in variables {
        let variable = variable.to_string_lossy().into_owned();
        let Some(name) = variable.strip_prefix(PREFIX).filter(|name| !is_for_another_use(name)) else {
            continue;
        };
        let Some(text) = text.to_str() else {
            warnings.push(format!("{variable} is not UTF-8, and is ignored"));
            continue;
        };
        let long = name.to_ascii_lowercase().replace('_', "-");
        let property =
            KAFKA_PREFIXES.iter().find_map(|&(prefix, flag)| Some((flag, name.strip_prefix(prefix)?)));
        let (long, value) = match (root.get_subcommands().find_map(|command| find(command, &long)), property)
        {
            // Templates often leave a variable empty for "not set".
            _ if text.is_empty() => continue,
            (Some(flag), _) => (long, typed(flag.get_action(), text)),
            (None, Some((flag, property))) => {
                let words: Vec<_> =
                    property.split("__").map(|part| part.to_ascii_lowercase().replace('_', ".")).collect();
                (flag.into(), format!("{}={text}", words.join("_")).into())
            }
            (None, None) => {
                let likely = nearest(root, &long).to_ascii_uppercase().replace('-', "_");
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

/// What a config file would have for this `text`.
fn typed(action: &ArgAction, text: &str) -> Value {
    match (action, text.to_ascii_lowercase().as_str()) {
        (ArgAction::SetTrue, "true" | "1" | "yes") => true.into(),
        (ArgAction::SetTrue, "false" | "0" | "no") => false.into(),
        (ArgAction::Append, _) => list_or_text(text),
        _ => text.into(),
    }
}

/// Paths and broker lists may hold any separator, so several values are written as a TOML array.
fn list_or_text(text: &str) -> Value {
    text.parse().ok().filter(Value::is_array).unwrap_or_else(|| text.into())
}
