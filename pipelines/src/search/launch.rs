//! Starts the workers of every process, once there is a plan: from the first items, or from a checkpoint.

use std::sync::Arc;

use crossbeam_channel::Sender;
use streamlsh_connectors::sink::division::{TopicDivision, TopicShare};
use streamlsh_core::plan::{Grouping, Plan};
use streamlsh_core::record::Content;
use streamlsh_core::text::{Frequencies, TermWeights};
use streamlsh_core::tune::ItemSample;
use streamlsh_core::{Invalid, invalid};
use streamlsh_operators::Turns;

use super::Task;
use super::answers::AnswerForm;
use super::dataflow::{self, BatchResults, SearchSpec, StartedWorkers};
use super::parcel::{ItemRule, Parcel};
use super::writer::BatchOutputs;
use crate::deadlines::DeadlineEvent;
use crate::dispatch::Dispatcher;
use crate::fit::Fit;
use crate::job::memory;
use crate::output::formatted::OutputSpec;
use crate::runtime::network::Mesh;
use crate::state::SavedIndex;
use crate::{Error, Job};

type SearchDispatcher<'a, 'run> = Dispatcher<'a, 'run, Parcel, BatchOutputs>;

/// All that it takes to start the workers, except the plan.
pub(super) struct Launch<'a> {
    pub(super) job: &'a Job,
    pub(super) task: Task<'a>,
    pub(super) form: AnswerForm,
    pub(super) mesh: Mesh,
    pub(super) fit: Fit,
    /// Takes the workers' results to the writer.
    pub(super) results: Sender<BatchResults>,
    pub(super) deadline_events: Sender<DeadlineEvent>,
    /// Whether items may come from a pipe, a topic or a caller.
    pub(super) is_live: bool,
    /// Set once the sink has been divided among the processes, with the shares of the followers.
    pub(super) divided: Option<(TopicDivision, Vec<TopicShare>)>,
}

/// What the workers were started with.
pub(super) struct Launched {
    /// The workers build one index for each. The answers come from the first.
    pub(super) plans: Vec<Plan>,
    /// The first index, as checkpoints describe it.
    pub(super) index: SavedIndex,
    pub(super) turns: Turns,
}

impl Launch<'_> {
    /// Fails if the job's flags allow no index for content like this.
    pub(super) fn check_suits(&self, content: &Content) -> Result<(), Invalid> {
        let weights = TermWeights::new(&Frequencies::default(), self.job.idf.is_some()).into();
        let sample = ItemSample { kind: content.kind(), contents: vec![content.clone()], weights };
        let planned = self.job.index.plan(&sample, self.job.read.limits).and_then(|plan| plan.check());
        planned.map_err(|cause| invalid!("the server's flags do not suit it: {cause}"))
    }

    /// Chooses the plans, starts the workers and attaches them to `dispatcher`.
    pub(super) fn start(
        mut self,
        first_item: &Content,
        dispatcher: &mut SearchDispatcher<'_, '_>,
    ) -> Result<Launched, Error> {
        let fit = std::mem::take(&mut self.fit);
        let kind = fit.first_item().unwrap_or(first_item).kind();
        // A file that is this short is all there is, so better weights cannot be had from it.
        if self.is_live {
            fit.warn_if_few_texts(self.job, kind);
        }
        let (plans, weights) = fit.into_plans(self.job, &self.task.indexes(self.job, kind), first_item)?;
        let index = SavedIndex { plan: plans[0].clone(), weights, tracks_interests: false };
        self.start_workers(index, plans, dispatcher)
    }

    /// Starts the workers with the `index` of a checkpoint, which they follow as `plan`, and attaches them to
    /// `dispatcher`.
    pub(super) fn resume(
        self,
        index: SavedIndex,
        plan: Plan,
        dispatcher: &mut SearchDispatcher<'_, '_>,
    ) -> Result<Launched, Error> {
        if index.plan.least_workers() > self.job.layout().workers() {
            return Err(Error::Usage("the state has more --replicas than there are workers".into()));
        }
        self.start_workers(index, vec![plan], dispatcher)
    }

    fn start_workers(
        self,
        mut index: SavedIndex,
        mut plans: Vec<Plan>,
        dispatcher: &mut SearchDispatcher<'_, '_>,
    ) -> Result<Launched, Error> {
        let job = self.job;
        let budgeted = plans.len();
        memory::check(job, index.weights.bytes() as u64)?;
        tracing::info!("indexing with {}", plans[0]);
        match self.task {
            Task::Run => {}
            Task::Dedup(dedup) => {
                // Only `group` can still lack a radius, since its default depends on the kind of content.
                let mut limits = job.read.limits;
                limits
                    .min_similarity
                    .get_or_insert(Grouping::story_score(plans[0].kind(), plans[0].metric()));
                plans[0] = plans[0].clone().deduplicating(limits, dedup.refresh).grouped(job.grouping);
            }
            Task::Try(trial) => {
                if let Some(reference) = trial.reference {
                    plans.push(reference(&plans[0]));
                }
            }
        }
        let server_takes_interests =
            job.request_channel.as_ref().is_some_and(|channel| channel.takes_interests);
        index.tracks_interests |= !job.interests.is_empty();
        // A server's trackers stay empty until its first interest.
        // A read-only run replays the server's write log, which may have that interest.
        let replays_log = job.read_only && matches!(self.task, Task::Run);
        let tracks_interests = index.tracks_interests || server_takes_interests || replays_log;
        let refreshes = matches!(self.task, Task::Dedup(dedup) if dedup.refresh);
        job.warn_of_settings_unused_by(&index.plan, tracks_interests || refreshes);
        let (division, shares) = self.divided.unzip();
        let spec = SearchSpec {
            plans: plans.clone(),
            budgeted,
            is_trial: matches!(self.task, Task::Try(_)),
            weights: Arc::clone(&index.weights),
            tracks_interests,
            items: ItemRule { has_all_copies: job.gives_all_copies(), verdicts: plans[0].verdict_limits() },
            output: OutputSpec::new(job, division, dispatcher.control),
            form: self.form,
        };
        dispatcher.followers.start(&spec);
        let StartedWorkers { engine, deadline_client, turns } =
            dataflow::start(job, spec, self.mesh, self.results, dispatcher.control)?;
        dispatcher.attach(engine);
        if let Some((topic, shares)) = job.output.as_ref().zip(shares) {
            dispatcher.followers.share_sink(topic, shares)?;
        }
        // If the writer has failed, it has stopped the run and reports why.
        let _ = self.deadline_events.send(DeadlineEvent::Started(deadline_client.into()));
        Ok(Launched { plans, index, turns })
    }
}
