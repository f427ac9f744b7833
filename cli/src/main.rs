//! The `streamlsh` command.

mod config;
mod flags;
mod signals;
mod summary;
mod terminal;

use std::ffi::OsString;
use std::io::Write;
use std::path::Path;
use std::process::ExitCode;

use anyhow::Context;
use serde::Serialize;
use streamlsh_pipelines::{Control, Endpoint, Error, Report};

use crate::flags::{Cli, Command};
use crate::terminal::Terminal;

/// Records are allocated on one thread and freed on another, which the system allocator does slowly.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const WRONG_USAGE: u8 = 2;

fn main() -> ExitCode {
    let mut arguments: Vec<OsString> = std::env::args_os().collect();
    if arguments.get(1).is_some_and(|command| command == "eval") && config::mentions(&arguments, "objects") {
        arguments[1] = flags::EVAL_FOLLOW.into();
    }
    let cli: Cli = config::parse(arguments).unwrap_or_else(|error| error.exit());
    let control = Control::default();
    let mut terminal = Terminal::start(cli.command.common().log, cli.command.answers_on_stdout(), &control);
    let outcome =
        signals::stop_on_interrupt(&control).and_then(|()| execute(cli.command, &control, &mut terminal));
    terminal.clear();
    let Err(error) = outcome else { return ExitCode::SUCCESS };
    let _ = writeln!(std::io::stderr(), "error: {error:#}");
    match error.downcast_ref() {
        Some(Error::Usage(_)) => WRONG_USAGE.into(),
        _ => ExitCode::FAILURE,
    }
}

fn execute(command: Command, control: &Control, terminal: &mut Terminal) -> anyhow::Result<()> {
    let (job, report_path) = (command.job(), command.common().report.clone());
    let report_path = report_path.filter(|_| job.process == 0);
    if let Some(path) = &report_path {
        check_report_path(path, job.inputs().chain(&job.output))?;
    }
    let report = match &command {
        Command::Run(_) => {
            let report = streamlsh_pipelines::run(&job, control)?;
            tracing::info!("{}", summary::of_run(&report));
            report
        }
        Command::Dedup(flags) => {
            let report = streamlsh_pipelines::dedup(&job, flags.options(), control)?;
            tracing::info!("{}", summary::of_run(&report));
            report
        }
        Command::Follow(_) => {
            let report = streamlsh_pipelines::follow(&job, control)?;
            tracing::info!("{}", summary::of_following(&report));
            report
        }
        Command::Idf(_) => {
            let report = streamlsh_pipelines::fit_idf(&job, control)?;
            tracing::info!("fitted term weights on {} items; {} refused", report.items, report.rejected);
            report
        }
        Command::Eval(flags) => {
            let Some(evaluation) = streamlsh_pipelines::evaluate(&job, control)? else { return Ok(()) };
            tracing::info!("{}", summary::of_run(&evaluation.report));
            print(terminal, flags.json.then_some(&evaluation), summary::of_evaluation(&evaluation))?;
            evaluation.report
        }
        Command::EvalFollow(flags) => {
            let Some(evaluation) = streamlsh_pipelines::evaluate_follow(&job, control)? else {
                return Ok(());
            };
            tracing::info!("{}", summary::of_following(&evaluation.report));
            print(terminal, flags.json.then_some(&evaluation), summary::of_follow_evaluation(&evaluation))?;
            evaluation.report
        }
    };
    report_path.map_or(Ok(()), |path| write_report(&path, &report))
}

/// Prints `json` if that is wanted, or else `table`.
fn print(terminal: &mut Terminal, json: Option<&impl Serialize>, table: String) -> anyhow::Result<()> {
    terminal.clear();
    match writeln!(std::io::stdout(), "{}", json.map_or(Ok(table), serde_json::to_string)?) {
        Err(error) if error.kind() != std::io::ErrorKind::BrokenPipe => Err(error).context("standard output"),
        _ => Ok(()),
    }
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
