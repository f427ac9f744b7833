//! The flags for a state that an earlier run has saved, and the `state` commands.

use std::path::PathBuf;

use clap::{Args, Subcommand, ValueHint};
use streamlsh_pipelines::Job;

#[derive(Debug, Args)]
#[command(next_help_heading = "Running")]
pub(super) struct StateFlags {
    /// Answer from --state with its own settings, and write nothing to it; another run may be using it
    #[arg(long)]
    read_only: bool,
    /// Let --retention and the index flags differ from those of --state, whose live items are then indexed anew
    #[arg(long)]
    migrate: bool,
}

impl StateFlags {
    pub(super) fn apply(&self, job: &mut Job) {
        job.read_only = self.read_only;
        job.migrate = self.migrate;
    }
}

#[derive(Debug, Subcommand)]
pub(crate) enum StateCommand {
    /// Print a state's format, settings, sources and positions, items and size
    Show {
        #[command(flatten)]
        state: StateFolder,
        /// Print one JSON object
        #[arg(long)]
        json: bool,
    },
    /// Print a state's live items as JSON Lines, with their stored vectors, for --items
    Export {
        #[command(flatten)]
        state: StateFolder,
    },
    /// Make a consistent backup of a state
    Copy {
        #[command(flatten)]
        state: StateFolder,
        /// A folder that is new or empty
        #[arg(value_hint = ValueHint::DirPath)]
        to: PathBuf,
    },
}

#[derive(Debug, Args)]
pub(crate) struct StateFolder {
    /// The folder that was given as --state
    #[arg(value_hint = ValueHint::DirPath)]
    pub(crate) dir: PathBuf,
}
