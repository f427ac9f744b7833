//! The `streamlsh` command.

mod commands;
mod config;
mod flags;
mod plots;
mod signals;
mod state;
mod summary;
mod tables;
mod terminal;

use std::ffi::OsString;
use std::io::{self, Write};
use std::path::Path;
use std::process::ExitCode;

use anyhow::Context;
use streamlsh_pipelines::{Control, Endpoint, Error, Report};
use tracing::level_filters::LevelFilter;

use crate::commands::Session;
use crate::flags::{Command, Invocation, LogFormat};
use crate::terminal::Terminal;

/// Records are allocated on one thread and freed on another, which the system allocator does slowly.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// The exit code for a usage error, which is the one that clap uses.
const WRONG_USAGE: u8 = 2;

fn main() -> ExitCode {
    let mut arguments: Vec<OsString> = std::env::args_os().collect();
    // `eval` with objects or events measures `follow`, whose flags differ, so it is a hidden command of its
    // own.
    if arguments.get(1).is_some_and(|command| command == "eval")
        && ["objects", "events"].iter().any(|flag| config::mentions(&arguments, flag))
    {
        arguments[1] = flags::EVAL_FOLLOW.into();
    }
    let command = match config::parse(arguments.clone()).unwrap_or_else(|error| error.exit()) {
        Invocation::Job(command) => command,
        Invocation::State(command) => {
            let _terminal = Terminal::start(LevelFilter::WARN, LogFormat::Text, true, &Control::default());
            return match state::execute(&command) {
                Ok(text) => print(text.as_bytes()),
                Err(error) => fail(LogFormat::Text, &error.into()),
            };
        }
        Invocation::Completions { shell } => return print(&flags::completions(shell)),
        Invocation::Manual => return print(flags::manual().as_bytes()),
    };
    let job = command.job();
    let control = Control::default();
    let format = command.common().log_format;
    let mut terminal = Terminal::start(command.common().log, format, command.answers_on_stdout(), &control);
    config::warn_of_unknown_variables();
    let session = Session { arguments: &arguments, job: &job, control: &control, terminal: &mut terminal };
    let outcome = signals::stop_on_interrupt(&control, format).and_then(|()| execute(&command, session));
    terminal.clear();
    outcome.map_or_else(|error| fail(format, &error), |()| ExitCode::SUCCESS)
}

/// Reports `error`, and returns its exit code.
fn fail(format: LogFormat, error: &anyhow::Error) -> ExitCode {
    terminal::report_fatal(format, &format!("{error:#}"));
    match error.downcast_ref() {
        Some(Error::Usage(_)) => WRONG_USAGE.into(),
        _ => ExitCode::FAILURE,
    }
}

/// Writes `text` to standard output. A closed pipe is not an error.
fn print(text: &[u8]) -> ExitCode {
    match io::stdout().write_all(text) {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => {
            terminal::report_fatal(LogFormat::Text, &format!("standard output: {error}"));
            ExitCode::FAILURE
        }
        _ => ExitCode::SUCCESS,
    }
}

/// Runs the command. Process 0 then writes `--report`.
fn execute(command: &Command, mut session: Session<'_>) -> anyhow::Result<()> {
    let job = session.job;
    let report_path = if job.process == 0 { command.common().report.as_ref() } else { None };
    if let Some(path) = report_path {
        job.check_outside_sources(path)?;
        check_report_path(path, job.inputs().chain(&job.output).chain(&job.group.groups))?;
    }
    let report = session.execute(command)?;
    if let (Some(path), Some(report)) = (report_path, report) {
        write_report(path, &report)?;
    }
    Ok(())
}

/// Checks the `--report` path before the job starts, so that a bad path is not discovered only after a long
/// run.
fn check_report_path<'a>(path: &Path, mut in_use: impl Iterator<Item = &'a Endpoint>) -> Result<(), Error> {
    let report = Endpoint::Path(path.to_owned());
    if in_use.any(|endpoint| endpoint.is_overwritten_by(&report)) {
        return Err(Error::Usage(format!("--report would overwrite {report}")));
    }
    match path.parent().filter(|folder| !folder.as_os_str().is_empty() && !folder.is_dir()) {
        Some(folder) => {
            Err(Error::Failed(format!("--report {report}: there is no folder {}", folder.display())))
        }
        None => Ok(()),
    }
}

fn write_report(path: &Path, report: &Report) -> anyhow::Result<()> {
    std::fs::write(path, serde_json::to_string(report)? + "\n").with_context(|| path.display().to_string())
}
