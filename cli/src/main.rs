//! The `streamlsh` command.

mod commands;
mod config;
mod flags;
mod plots;
mod signals;
mod summary;
mod tables;
mod terminal;

use std::ffi::OsString;
use std::io::{self, Write};
use std::path::Path;
use std::process::ExitCode;

use anyhow::Context;
use streamlsh_pipelines::{Control, Endpoint, Error, Report};

use crate::commands::Session;
use crate::flags::{Command, Request};
use crate::terminal::Terminal;

/// Records are allocated on one thread and freed on another, which the system allocator does slowly.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const WRONG_USAGE: u8 = 2;

fn main() -> ExitCode {
    let mut arguments: Vec<OsString> = std::env::args_os().collect();
    if arguments.get(1).is_some_and(|command| command == "eval")
        && ["objects", "events"].iter().any(|flag| config::mentions(&arguments, flag))
    {
        arguments[1] = flags::EVAL_FOLLOW.into();
    }
    let command = match config::parse(arguments.clone()).unwrap_or_else(|error| error.exit()) {
        Request::Job(command) => command,
        Request::Completions { shell } => return print(&flags::completions(shell)),
        Request::Manual => return print(flags::manual().as_bytes()),
    };
    let (job, control) = (command.job(), Control::default());
    let format = command.common().log_format;
    let mut terminal = Terminal::start(command.common().log, format, command.answers_on_stdout(), &control);
    config::warn_of_unknown_variables();
    let session = Session { arguments: &arguments, job: &job, control: &control, terminal: &mut terminal };
    let outcome = signals::stop_on_interrupt(&control, format).and_then(|()| execute(&command, session));
    terminal.clear();
    let Err(error) = outcome else { return ExitCode::SUCCESS };
    terminal::say_last(format, &format!("{error:#}"));
    match error.downcast_ref() {
        Some(Error::Usage(_)) => WRONG_USAGE.into(),
        _ => ExitCode::FAILURE,
    }
}

fn print(text: &[u8]) -> ExitCode {
    match io::stdout().write_all(text) {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => {
            terminal::say_last(flags::LogFormat::Text, &format!("standard output: {error}"));
            ExitCode::FAILURE
        }
        _ => ExitCode::SUCCESS,
    }
}

fn execute(command: &Command, mut session: Session<'_>) -> anyhow::Result<()> {
    let job = session.job;
    let report_path = command.common().report.as_ref().filter(|_| job.process == 0);
    report_path.map_or(Ok(()), |path| check_report_path(path, job.inputs().chain(&job.output)))?;
    report_path.zip(session.execute(command)?).map_or(Ok(()), |(path, report)| write_report(path, &report))
}

/// The report is written last, which is too late to learn that it cannot be.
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
