//! Measures the sequencer alone: all that it does for a topic's items, from their heads to their parcels, with
//! no reader or worker to wait for. It is compiled as a test only to reach the private types.
//!
//! Usage: `cargo test --release -p streamlsh-pipelines --lib sequencer -- --ignored --nocapture`

use std::sync::Arc;

use streamlsh_core::base::budget::Budget;
use streamlsh_core::sketch::model::Model;
use streamlsh_core::text::Frequencies;
use streamlsh_core::tune::ItemSample;
use streamlsh_operators::Turns;

use super::*;
use crate::cluster::Followers;
use crate::dispatch::BatchWriter;
use crate::intake::Intake;
use crate::intake::merger::SourceMerger;
use crate::intake::validator::Validator;
use crate::output::Output;
use crate::search::audit;
use crate::search::dataflow::BatchResults;
use crate::state::SavedIndex;
use crate::{Control, Span, fit};

/// The command's allocator. The system's would take a third of the time, for memory that is no longer in any cache.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const ITEMS: u64 = 4_000_000;
const ROUNDS: usize = 5;

struct Discarding(Output);

impl BatchWriter for Discarding {
    type Outputs = BatchOutputs;
    type Results = BatchResults;

    fn output(&mut self) -> &mut Output {
        &mut self.0
    }

    fn write_batch(&mut self, _: BatchOutputs, _: BatchResults) -> Result<(), streamlsh_connectors::Error> {
        Ok(())
    }
}

/// The millions of items that the sequencer of `job` orders in a CPU second.
fn rate(job: &Job, task: Task<'_>, partitions: u32) -> f64 {
    let (control, followers, unopened) = (Control::default(), Followers::default(), Job::default());
    let header = |job| fit::new_header(job, &Frequencies::default());
    let (mut intake, output) =
        Intake::open(&unopened, header(&unopened), |_| None, &followers, &control, None).unwrap();
    intake.merger = SourceMerger::synthetic(job, ITEMS, partitions, &control);
    intake.validator = Validator::new(job, &mut header(job), &control);

    let sample = ItemSample::of_kind(Kind::Set);
    let (plan, weights) = (job.index.plan(&sample, job.read.limits).unwrap(), sample.weights);
    let model = Model::new(plan.clone(), Arc::clone(&weights), job.kernels, job.layout(), Budget::new(0));
    let index = SavedIndex { plan: plan.clone(), weights, tracks_interests: false };
    let launched = Launched { plans: vec![plan], index, turns: Turns::new(&model) };
    crate::dispatch::run(
        job,
        &control,
        &followers,
        &mut intake,
        &mut Discarding(output),
        |dispatcher, results| {
            let (mesh, fit, deadline_events) =
                (Default::default(), Default::default(), crossbeam_channel::bounded(0).0);
            let form = task.answer_form(job, &dispatcher.intake.checkpoints.past);
            let launch =
                Launch { job, task, form, mesh, fit, results, deadline_events, is_live: true, divided: None };
            let (audits, answers) =
                (audit::connect(job.index.recall).0, AnswerMemory::new(job, Arc::default()));
            let mut pipeline = SearchPipeline::new(dispatcher, launch, audits, answers);
            pipeline.launch = None;
            pipeline.set_launched(launched);
            dispatch_all(&mut pipeline, std::iter::empty())
        },
    )
    .unwrap();
    let report = intake.close().unwrap();
    assert_eq!((report.items, report.late), (ITEMS, 0));
    ITEMS as f64 / control.cpu_times().seconds()["dispatcher"] / 1e6
}

#[test]
#[ignore = "it is a benchmark"]
fn sequencer() {
    let job = Job {
        items: vec!["kafka://127.0.0.1:9/synthetic".parse().unwrap()],
        hosts: vec![String::new(); 4],
        workers: 4.try_into().unwrap(),
        ..Job::default()
    };
    let cases = [
        (job.clone(), Task::Run),
        (job.clone(), Task::Dedup(DedupOptions::default())),
        (Job { state: Some("unused".into()), ..job.clone() }, Task::Run),
        (Job { lateness: Span::seconds(1), ..job }, Task::Run),
    ];
    println!("| Partitions | `run` | `dedup` | `run --state` | `run --lateness 1s` |\n|---|---|---|---|---|");
    for partitions in [1, 16, 1000] {
        let median = |(job, task): &(Job, Task<'_>)| {
            let mut rates = [(); ROUNDS].map(|()| rate(job, *task, partitions));
            rates.sort_by(f64::total_cmp);
            format!("{:.1}", rates[ROUNDS / 2])
        };
        println!("| {partitions} | {} |", cases.each_ref().map(median).join(" | "));
    }
}
