//! Settles the plan and starts the engine, on every process, once there is an item to plan for.

use crossbeam_channel::Sender;
use streamlsh_core::record::{Content, Kind};

use crate::cluster::Followers;
use crate::deadlines::Notice;
use crate::engine::{Answers, Blueprint, Engine};
use crate::fit::{self, Fit};
use crate::search::Task;
use crate::threads::Mesh;
use crate::{Control, Error, Job, Metric};

/// With fewer texts than this, fitted weights say little about which terms are rare.
const FEW_TEXTS: u64 = 100;

pub(crate) struct Launch<'a> {
    pub(crate) job: &'a Job,
    pub(crate) task: Task,
    pub(crate) control: &'a Control,
    pub(crate) followers: &'a Followers,
    pub(crate) mesh: Mesh,
    pub(crate) fit: Fit,
    pub(crate) answers: Sender<Answers>,
    pub(crate) notices: Sender<Notice>,
    /// Whether a source of items is a pipe or a topic.
    pub(crate) is_live: bool,
}

impl Launch<'_> {
    /// Returns the engine, and its plan as flags.
    pub(crate) fn start(self, first_item: &Content) -> Result<(Engine, String), Error> {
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
        let (engine, courier) = Engine::start(job, blueprint, self.mesh, self.answers, self.control)?;
        // A writer that has failed has stopped the run.
        let _ = self.notices.send(Notice::Started(courier.into()));
        Ok((engine, flags))
    }
}
