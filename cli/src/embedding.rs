//! Runs a command's job within another program, whose keyword arguments have been spelled as flags.

use std::ffi::OsString;

use clap::{ArgAction, CommandFactory, Parser};
use streamlsh_pipelines::{Control, Error, Job, Report};

use crate::commands::Session;
use crate::config;
use crate::flags::{Cli, Command, Invocation};
pub use crate::terminal::hide_reported_panics;

/// One flag of one command.
pub struct CommandFlag {
    /// The name of the command.
    pub command: String,
    /// The flag's name, without its dashes.
    pub name: String,
    /// False for a switch.
    pub takes_value: bool,
    /// Whether its values add up.
    pub is_repeatable: bool,
}

/// Every flag of every command.
pub fn flags() -> impl Iterator<Item = CommandFlag> {
    let mut flags = Vec::new();
    for command in Cli::command().get_subcommands() {
        flags.extend(command.get_arguments().filter_map(|flag| {
            Some(CommandFlag {
                command: command.get_name().into(),
                name: flag.get_long()?.into(),
                takes_value: flag.get_action().takes_values(),
                is_repeatable: matches!(flag.get_action(), ArgAction::Append),
            })
        }));
    }
    flags.into_iter()
}

/// A command line that asks for a job.
pub struct JobCommand {
    arguments: Vec<OsString>,
    command: Command,
}

/// What a job has come to.
pub struct JobOutcome {
    /// `None` if this process has none.
    pub report: Option<Report>,
    /// The result of `eval` or `plan`.
    pub printed: String,
}

impl JobCommand {
    /// Parses `arguments` as the command does, with the environment and any config files.
    pub fn parse(mut arguments: Vec<OsString>) -> Result<Self, Error> {
        config::choose_kind_of_eval(&mut arguments);
        Self::new(config::parse(arguments.clone()), arguments)
    }

    /// Parses `arguments`, and takes no settings from anywhere else.
    pub fn parse_alone(arguments: Vec<OsString>) -> Result<Self, Error> {
        Self::new(Cli::try_parse_from(&arguments).map(|cli| cli.request), arguments)
    }

    fn new(parsed: Result<Invocation, clap::Error>, arguments: Vec<OsString>) -> Result<Self, Error> {
        match parsed {
            Ok(Invocation::Job(command)) => Ok(Self { arguments, command }),
            Ok(_) => Err(Error::Usage("this command has no job".into())),
            Err(error) => {
                // The paragraphs after the first say how to get help in a shell.
                let text = error.to_string();
                let cause = text.trim_start_matches("error: ").split("\n\n").next().unwrap_or_default();
                Err(Error::Usage(cause.split_whitespace().collect::<Vec<_>>().join(" ")))
            }
        }
    }

    /// The job that the flags describe.
    pub fn job(&self) -> Job {
        let mut job = self.command.job();
        job.shares_process = true;
        job
    }

    /// Runs the command on `job`, which is its own or a variation of that.
    pub fn execute(&self, job: Job, control: &Control) -> Result<JobOutcome, Error> {
        let mut printed = String::new();
        let print = &mut |text: String| {
            printed += &text;
            Ok(())
        };
        match (Session { arguments: &self.arguments, job: &job, control, print }).execute(&self.command) {
            Ok(report) => Ok(JobOutcome { report, printed }),
            Err(error) => Err(match error.downcast_ref() {
                Some(Error::Usage(_)) => Error::Usage(format!("{error:#}")),
                _ => Error::Failed(format!("{error:#}")),
            }),
        }
    }
}
