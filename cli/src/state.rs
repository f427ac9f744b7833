//! Runs the `state` commands, and prints what they find.

use std::fmt::Write;

use bytesize::ByteSize;
use indicatif::HumanCount;
use itertools::Itertools;
use streamlsh_pipelines::{EndpointSummary, Error, StateSummary, copy_state, export_state, summarize_state};

use crate::flags::StateCommand;

/// Runs `command`, and returns what is still to be printed.
pub(crate) fn execute(command: &StateCommand) -> Result<String, Error> {
    match command {
        StateCommand::Show { state, json: false } => Ok(describe(&summarize_state(&state.dir)?)),
        StateCommand::Show { state, json: true } => {
            let json = serde_json::to_string(&summarize_state(&state.dir)?);
            Ok(json.map_err(|error| Error::Failed(error.to_string()))? + "\n")
        }
        StateCommand::Export { state } => {
            export_state(&state.dir, std::io::stdout().lock()).map(|_| String::new())
        }
        StateCommand::Copy { state, to } => copy_state(&state.dir, to).map(|()| String::new()),
    }
}

/// The summary as lines of a label and a value.
fn describe(summary: &StateSummary) -> String {
    let mut text = String::new();
    let mut line = |label: &str, value: Option<String>| {
        // Names of files and patterns are the user's own, and must not reach a terminal as control characters.
        let shown = value.map(|value| value.replace(char::is_control, "\u{fffd}"));
        shown.into_iter().for_each(|value| _ = writeln!(text, "{label:<21}{value}"));
    };
    let count = |count: u64| HumanCount(count).to_string();
    let if_any = |number: u64| (number > 0).then(|| count(number));
    line(
        "format",
        Some(summary.format.map_or("none: there is only a write log".into(), |format| format.to_string())),
    );
    line("checkpoint", summary.checkpoint.clone());
    line("further parts", if_any(summary.parts as u64));
    line("size", Some(ByteSize(summary.bytes).to_string()));
    line("time", summary.time.clone());
    line("content", summary.content.clone());
    line("items so far", Some(count(summary.items)));
    line("live items", Some(count(summary.live_items)));
    line("catalogue", if_any(summary.catalogue));
    line("standing queries", if_any(summary.standing_queries));
    line("live keys", if_any(summary.live_keys));
    line("logged writes", if_any(summary.logged_writes));
    line("index", summary.index.clone());
    for EndpointSummary { name, role, positions } in summary.sources.iter().chain(&summary.sinks) {
        let positions = match positions.iter().exactly_one() {
            Ok((0, position)) => position.to_string(),
            _ => positions.iter().map(|(partition, position)| format!("{partition}:{position}")).join(" "),
        };
        let label = role.as_ref().map_or("sink".into(), |role| format!("source of {role}"));
        line(&label, Some(format!("{name} at {positions}")));
    }
    for (flag, value) in &summary.settings {
        line("setting", (value != "unset").then(|| format!("{flag} = {value}")));
    }
    text
}
