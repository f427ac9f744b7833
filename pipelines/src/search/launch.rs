//! Settles the plan and starts the engine, on every process, once there is an item to plan for.

use crossbeam_channel::Sender;
use streamlsh_core::batch::Batch;
use streamlsh_core::record::{Content, Kind};

use super::Task;
use super::dataflow::{self, Answers, Blueprint};
use super::fit::{self, Fit};
use crate::cluster::Followers;
use crate::deadlines::Notice;
use crate::engine::Engine;
use crate::threads::Mesh;
use crate::{Control, Error, Job, Metric};

/// With fewer texts than this, fitted weights say little about which terms are rare.
const FEW_TEXTS: u64 = 100;

pub(super) struct Launch<'a> {
    pub(super) job: &'a Job,
    pub(super) task: Task,
    pub(super) control: &'a Control,
    pub(super) followers: &'a Followers,
    pub(super) mesh: Mesh,
    pub(super) fit: Fit,
    pub(super) answers: Sender<Answers>,
    pub(super) notices: Sender<Notice>,
    /// Whether a source of items is a pipe or a topic.
    pub(super) is_live: bool,
}

impl Launch<'_> {
    /// Returns the engine, and its plan as flags.
    pub(super) fn start(self, first_item: &Content) -> Result<(Engine<Batch>, String), Error> {
        let Self { job, fit: Fit { sample, frequencies }, .. } = self;
        let sample = sample.unwrap_or(fit::sample_of(first_item));
        let plan = job.index.plan(sample, job.read.limits.min_similarity)?;
        let flags = plan.to_string();
        tracing::info!("indexing with {flags}");
        let is_weighted_text = sample.kind == Kind::Text && job.index.metric != Some(Metric::Jaccard);
        if is_weighted_text && job.idf.is_none() && self.is_live && frequencies.documents < FEW_TEXTS {
            let effect = match frequencies.documents {
                0 => "all terms weigh the same, as there were no items to fit weights on".into(),
                texts => format!("term weights were fitted on very few items ({texts})"),
            };
            tracing::warn!(
                "{effect}; for better matches, run `streamlsh idf` on a sample and pass its file as --idf"
            );
        }
        let plans = match self.task {
            Task::Run => vec![plan],
            Task::Evaluate => vec![plan.clone(), plan.ideal()],
            Task::Dedup(dedup) => vec![plan.deduplicating(job.read.limits, dedup.refresh)],
        };
        let blueprint = Blueprint { plans, frequencies };
        self.followers.start(&blueprint);
        let (engine, courier) = dataflow::start(job, blueprint, self.mesh, self.answers, self.control)?;
        // A writer that has failed has stopped the run.
        let _ = self.notices.send(Notice::Started(courier.into()));
        Ok((engine, flags))
    }
}
