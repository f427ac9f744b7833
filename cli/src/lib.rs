//! The `streamlsh` command, for its binary and for the Python package.
//!
//! This library is internal to streamlsh: its API may change in any release. Programs use `streamlsh-pipelines`.

mod commands;
mod config;
#[doc(hidden)]
pub mod embedding;
mod flags;
mod plots;
mod signals;
mod state;
mod summary;
mod tables;
mod terminal;

use std::ffi::OsString;
use std::io::{self, Write};

use anyhow::Context;
use streamlsh_pipelines::{Control, Error};
use tracing::level_filters::LevelFilter;

use crate::commands::Session;
use crate::flags::{Invocation, LogFormat};
use crate::terminal::Terminal;

const SUCCESS: u8 = 0;
const FAILURE: u8 = 1;

/// The exit code for a usage error, which is the one that clap uses.
const WRONG_USAGE: u8 = 2;

/// Does what the command line `arguments` ask for, and returns the exit code. It takes over the process's signals
/// and its log.
#[doc(hidden)]
pub fn main(mut arguments: Vec<OsString>) -> u8 {
    config::choose_kind_of_eval(&mut arguments);
    let command = match config::parse(arguments.clone()).unwrap_or_else(|error| error.exit()) {
        Invocation::Job(command) => command,
        Invocation::State(command) => {
            let _terminal = Terminal::start(LevelFilter::WARN, LogFormat::Text, true, &Control::default());
            return exit_code(LogFormat::Text, state::execute(&command).map_err(Into::into).and_then(print));
        }
        Invocation::Completions { shell } => {
            return exit_code(LogFormat::Text, print(flags::completions(shell)));
        }
        Invocation::Manual => return exit_code(LogFormat::Text, print(flags::manual())),
    };
    let job = command.job();
    let control = Control::default();
    let format = command.common().log_format;
    let mut terminal = Terminal::start(command.common().log, format, command.answers_on_stdout(), &control);
    config::warn_of_unknown_variables();
    let print = &mut |text: String| {
        terminal.clear();
        print(text + "\n")
    };
    let mut session = Session { arguments: &arguments, job: &job, control: &control, print };
    let outcome = signals::stop_on_interrupt(&control, format).and_then(|()| session.execute(&command));
    terminal.clear();
    exit_code(format, outcome.map(drop))
}

/// Reports any error of `outcome`, and returns its exit code.
fn exit_code(format: LogFormat, outcome: anyhow::Result<()>) -> u8 {
    let Err(error) = outcome else { return SUCCESS };
    terminal::report_fatal(format, &format!("{error:#}"));
    if let Some(Error::Usage(_)) = error.downcast_ref() { WRONG_USAGE } else { FAILURE }
}

/// Writes `text` to standard output. A closed pipe is not an error.
fn print(text: impl AsRef<[u8]>) -> anyhow::Result<()> {
    match io::stdout().write_all(text.as_ref()).and_then(|()| io::stdout().flush()) {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => Err(error).context("standard output"),
        _ => Ok(()),
    }
}
