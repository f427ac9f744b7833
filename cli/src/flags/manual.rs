//! Generates docs/flags.md from the flag definitions, so that the page cannot go out of date.

use clap::{Arg, Command, CommandFactory};
use itertools::Itertools;

use super::Cli;
use super::help::ENDPOINTS;

const PREFACE: &str = "\
# Flags

<!-- Written by `streamlsh internal-manual`. Change cli/src/flags, and not this. -->

`streamlsh COMMAND -h` shows a command's common flags, and `--help` all of them. Each is also a key of a
config file and an environment variable: see [Settings](settings.md). Durations are written as `100ms`, `90s`, `10m` or `50d`.";

/// The whole page, in Markdown.
pub(crate) fn manual() -> String {
    let root = Cli::command();
    let commands: Vec<_> = root.get_subcommands().filter(|command| !command.is_hide_set()).collect();
    let jobs = commands.iter().filter(|command| command.get_opts().next().is_some()).count();
    let mut page = format!("{PREFACE}\n{ENDPOINTS}\n\n| Command | Job |\n|---|---|\n");
    for command in &commands {
        page += &format!("| `{}` | {} |\n", command.get_name(), cell(command.get_about()));
    }
    let heading =
        |flag: &Arg| flag.get_help_heading().unwrap_or("Common flags, and each command's own").to_owned();
    let mut flags: Vec<_> = commands.iter().flat_map(|command| command.get_arguments()).collect();
    flags.retain(|flag| !flag.is_positional());
    // Common flags come first, in the order of `--help`. The others keep the order of their definitions.
    flags.sort_by_key(|flag| flag.get_help_heading().map_or(flag.get_display_order(), |_| usize::MAX));
    for title in flags.iter().map(|flag| heading(flag)).unique() {
        page += &format!("\n## {title}\n\n| Flag | Meaning | Commands |\n|---|---|---|\n");
        for row in flags.iter().filter(|flag| heading(flag) == title).map(|flag| describe(flag)).unique() {
            let has_it = |command: &&&Command| command.get_arguments().any(|flag| describe(flag) == row);
            let names: Vec<_> = commands.iter().filter(has_it).map(|command| command.get_name()).collect();
            let names = if names.len() == jobs { "all".into() } else { names.join(", ") };
            page += &format!("| {row} | {names} |\n");
        }
    }
    page
}

/// The first two cells of a flag's table row: its name and its meaning.
fn describe(flag: &Arg) -> String {
    let mut name = format!("--{}", flag.get_long().unwrap_or_default());
    let mut meaning = cell(flag.get_help());
    if flag.get_action().takes_values() {
        let value =
            flag.get_value_names().and_then(<[_]>::first).map(ToString::to_string).unwrap_or_default();
        name += &format!(" {value}");
        meaning
            .extend(flag.get_default_values().iter().map(|value| format!(" [default: {}]", value.display())));
        let choices =
            flag.get_possible_values().iter().map(|value| format!("`{}`", value.get_name())).join(", ");
        if !choices.is_empty() {
            meaning += &format!(". One of {choices}");
        }
    }
    format!("`{name}` | {meaning}")
}

/// Escapes help text for a Markdown table cell.
fn cell(help: Option<&impl ToString>) -> String {
    help.map(ToString::to_string).unwrap_or_default().replace('|', "\\|")
}
