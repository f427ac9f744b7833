//! Settles the plan and starts the engine, on every process, once there is an item to plan for.

use std::sync::Arc;

use crossbeam_channel::Sender;
use streamlsh_core::message::batch::Batch;
use streamlsh_core::plan::Plan;
use streamlsh_core::record::{Content, Kind};
use streamlsh_core::text::{Frequencies, TermWeights};
use streamlsh_core::tune::ItemSample;
use streamlsh_core::{Invalid, invalid};

use super::Task;
use super::dataflow::{self, BatchResults, SearchSpec};
use crate::cluster::Followers;
use crate::deadlines::DeadlineEvent;
use crate::fit::Fit;
use crate::job::memory;
use crate::runtime::engine::Engine;
use crate::runtime::network::Mesh;
use crate::runtime::snapshots::SnapshotClient;
use crate::state::SavedIndex;
use crate::{Control, Error, IndexOptions, Job, Metric, Partition};

/// With fewer texts than this, fitted weights say little about which terms are rare.
const FEW_TEXTS: u64 = 100;

pub(super) struct Launch<'a> {
    pub(super) job: &'a Job,
    pub(super) task: Task<'a>,
    pub(super) control: &'a Control,
    pub(super) followers: &'a Followers,
    pub(super) mesh: Mesh,
    pub(super) fit: Fit,
    pub(super) answers: Sender<BatchResults>,
    pub(super) notices: Sender<DeadlineEvent>,
    /// Whether items may come from a pipe, a topic or a caller.
    pub(super) is_live: bool,
}

pub(super) struct Launched {
    pub(super) engine: Engine<Batch>,
    /// The first gives the answers.
    pub(super) plans: Vec<Plan>,
    pub(super) index: SavedIndex,
    pub(super) snapshot_client: SnapshotClient,
}

impl Launch<'_> {
    /// Why the job's flags make no index for such content, if they do not.
    pub(super) fn validation_error(&self, content: &Content) -> Option<Invalid> {
        let weights = TermWeights::new(&Frequencies::default(), self.job.idf.is_some()).into();
        let sample = ItemSample { kind: content.kind(), contents: vec![content.clone()], weights };
        let planned = self.job.index.plan(&sample, self.job.read.limits).and_then(|plan| plan.check());
        planned.err().map(|cause| invalid!("the server's flags do not suit it: {cause}"))
    }

    pub(super) fn start(mut self, first_item: &Content) -> Result<Launched, Error> {
        let (job, mut fit) = (self.job, std::mem::take(&mut self.fit));
        fit.contents.extend(fit.contents.is_empty().then(|| first_item.clone()));
        let (documents, limits) = (fit.frequencies.documents, job.read.limits);
        let sample = fit.into_sample(job).unwrap_or_else(|| ItemSample::of_kind(first_item.kind()));
        let kind = sample.kind;
        let indexes = self.task.indexes(job, kind);
        let plans = indexes.iter().map(|index| index.plan(&sample, limits)).collect::<Result<Vec<_>, _>>()?;
        // So that no state is written that would then be refused.
        plans[0].check()?;
        if let Some(recall) = limits.min_similarity.and_then(|radius| plans[0].recall_at(radius))
            && recall < job.index.recall - 0.005
            && job.index.tables.is_none()
        {
            tracing::warn!(
                "a pair at the radius is found with a probability of only {recall:.2}; see `streamlsh plan`"
            );
        }
        let IndexOptions { exact, family, hashes, depth, .. } = job.index;
        if exact && (family.is_some() || hashes.is_some() || depth.is_some()) {
            tracing::warn!("--exact wins over --family, --hashes and --depth");
        }
        if job.index.partition == Some(Partition::Sketch) && !plans[0].has_buckets() {
            tracing::warn!("this index has no buckets, so it is partitioned by id; --hashes gives it some");
        }
        let is_weighted_text = kind == Kind::Text && job.index.metric != Some(Metric::Jaccard);
        if is_weighted_text && job.idf.is_none() && self.is_live && documents < FEW_TEXTS {
            let effect = match documents {
                0 => "all terms weigh the same, as there were too few items to fit weights on".into(),
                texts => format!("term weights were fitted on very few items ({texts})"),
            };
            tracing::warn!(
                "{effect}; for better matches, run `streamlsh idf` on a sample and pass its file as --idf"
            );
        }
        let index = SavedIndex { plan: plans[0].clone(), weights: sample.weights, tracks_interests: false };
        drop(sample.contents);
        self.launch(index, plans)
    }

    pub(super) fn resume(self, index: SavedIndex) -> Result<Launched, Error> {
        if index.plan.least_workers() > self.job.layout().workers() {
            return Err(Error::Usage("the state has more --replicas than there are workers".into()));
        }
        let plans = vec![index.plan.clone()];
        self.launch(index, plans)
    }

    fn launch(self, mut index: SavedIndex, mut plans: Vec<Plan>) -> Result<Launched, Error> {
        let (job, budgeted) = (self.job, plans.len());
        memory::check(job, index.weights.bytes() as u64)?;
        tracing::info!("indexing with {}", plans[0]);
        match self.task {
            Task::Run => {}
            Task::Dedup(dedup) => plans[0] = plans[0].clone().deduplicating(job.read.limits, dedup.refresh),
            Task::Try(trial) => plans.extend(trial.reference.map(|reference| reference(&plans[0]))),
        }
        index.tracks_interests |= !job.interests.is_empty()
            || job.request_channel.as_ref().is_some_and(|board| board.takes_interests);
        let spec = SearchSpec {
            plans: plans.clone(),
            budgeted,
            is_trial: matches!(self.task, Task::Try(_)),
            weights: Arc::clone(&index.weights),
            tracks_interests: index.tracks_interests,
        };
        self.followers.start(&spec);
        let (engine, client, snapshot_client) =
            dataflow::start(job, spec, self.mesh, self.answers, self.control)?;
        // A writer that has failed has stopped the run.
        let _ = self.notices.send(DeadlineEvent::Started(client.into()));
        Ok(Launched { engine, plans, index, snapshot_client })
    }
}
