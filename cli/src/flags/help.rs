//! Generates help and shell completions from the flag definitions, and holds the custom value parsers.

use std::ffi::OsStr;
use std::marker::PhantomData;
use std::str::FromStr;

use clap::builder::{PossibleValue, StringValueParser, TypedValueParser};
use clap::error::{ContextKind, ContextValue};
use clap::{Arg, Command, CommandFactory};
use clap_complete::Shell;
use streamlsh_core::Invalid;
use streamlsh_core::base::choice::Choice;

use super::Cli;

/// The flags that most runs need, in display order. `-h` shows only these and the command's own flags.
const COMMON: [&str; 22] = [
    "items",
    "queries",
    "interests",
    "objects",
    "events",
    "output",
    "config",
    "top",
    "min-similarity",
    "deadline",
    "retention",
    "recall",
    "memory",
    "state",
    "listen",
    "text-field",
    "keep",
    "workers",
    "json",
    "similarity",
    "age",
    "rate",
];

const TEMPLATE: &str = "\
{about-with-newline}
{usage-heading} {usage}{after-help}

{all-args}";

pub(super) const ENDPOINTS: &str = "A SOURCE or SINK is a path, - or kafka://HOST:PORT[,HOST:PORT]/TOPIC.";

/// Lays out a command's help: the example first, then the common flags. Flags under other headings are hidden
/// from `-h`.
pub(super) fn arrange(command: Command) -> Command {
    if command.get_arguments().all(Arg::is_positional) {
        return command;
    }
    let place = |flag: Arg| match COMMON.iter().position(|&common| flag.get_long() == Some(common)) {
        Some(rank) => flag.help_heading(None).display_order(rank),
        None if flag.get_help_heading().is_none() => {
            let rank = COMMON.len() + flag.get_display_order();
            flag.display_order(rank)
        }
        None => flag.hide_short_help(true),
    };
    command.mut_args(place).help_template(format!("{TEMPLATE}\n\n{ENDPOINTS}"))
}

/// The completion script for `shell`.
pub(crate) fn completions(shell: Shell) -> Vec<u8> {
    // clap's generators would offer hidden commands too, so build a root command without them.
    let whole = Cli::command();
    let shown = whole.get_subcommands().filter(|command| !command.is_hide_set()).cloned();
    let mut root = Command::new("streamlsh").version(env!("CARGO_PKG_VERSION")).subcommands(shown);
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut root, "streamlsh", &mut script);
    script
}

/// A parser for a value that is chosen by name. It lists the choices in help and completions.
pub(super) fn choice<T>() -> ChoiceParser<T> {
    ChoiceParser(PhantomData)
}

#[derive(Clone)]
pub(super) struct ChoiceParser<T>(PhantomData<T>);

impl<T: Choice + Clone + Send + Sync + 'static> TypedValueParser for ChoiceParser<T> {
    type Value = T;

    fn parse_ref(&self, command: &Command, flag: Option<&Arg>, value: &OsStr) -> Result<T, clap::Error> {
        StringValueParser::new().try_map(|text| text.parse::<T>()).parse_ref(command, flag, value)
    }

    fn possible_values(&self) -> Option<Box<dyn Iterator<Item = PossibleValue> + '_>> {
        Some(Box::new(T::SYNTAX.iter().map(PossibleValue::new)))
    }
}

/// A parser for a value that may hold a password. Its errors do not quote the value.
pub(super) fn secret<T>() -> SecretParser<T> {
    SecretParser(PhantomData)
}

#[derive(Clone)]
pub(super) struct SecretParser<T>(PhantomData<T>);

impl<T: FromStr<Err = Invalid> + Clone + Send + Sync + 'static> TypedValueParser for SecretParser<T> {
    type Value = T;

    fn parse_ref(&self, command: &Command, flag: Option<&Arg>, value: &OsStr) -> Result<T, clap::Error> {
        let parsed =
            StringValueParser::new().try_map(|text| text.parse::<T>()).parse_ref(command, flag, value);
        parsed.map_err(|mut error| {
            error.insert(ContextKind::InvalidValue, ContextValue::String("...".into()));
            error
        })
    }
}
