//! Runs each command's job, and prints its results.

use std::ffi::OsString;
use std::path::Path;

use anyhow::Context;
use serde::Serialize;
use streamlsh_pipelines::eval::{self, Eval};
use streamlsh_pipelines::{Control, Endpoint, Error, Job, Report};

use crate::flags::{Command, EvalFlags, Invocation, PlanFlags};
use crate::{config, plots, summary, tables};

/// What a command needs in order to run.
pub(crate) struct Session<'a> {
    /// The raw command line. `eval --compare` and `plan --output` parse it again.
    pub(crate) arguments: &'a [OsString],
    pub(crate) job: &'a Job,
    pub(crate) control: &'a Control,
    /// Takes the result of `eval` or `plan`, which has no last line end.
    pub(crate) print: &'a mut dyn FnMut(String) -> anyhow::Result<()>,
}

impl Session<'_> {
    /// Runs `command`, and returns its report if this process has one. Process 0 also writes `--report`.
    pub(crate) fn execute(&mut self, command: &Command) -> anyhow::Result<Option<Report>> {
        let job = self.job;
        let report_path = if job.process == 0 { command.common().report.as_ref() } else { None };
        if let Some(path) = report_path {
            job.check_outside_sources(path)?;
            check_report_path(path, job.inputs().chain(&job.output).chain(&job.group.groups))?;
        }
        let report = self.run_job(command)?;
        if let (Some(path), Some(report)) = (report_path, &report) {
            write_report(path, report)?;
        }
        Ok(report)
    }

    fn run_job(&mut self, command: &Command) -> anyhow::Result<Option<Report>> {
        let Self { job, control, .. } = *self;
        let logged = |report: Report, summary: fn(&Report) -> String| {
            tracing::info!("{}", summary(&report));
            Some(report)
        };
        let _server = command
            .monitoring_options()?
            .map(|options| streamlsh_server::monitor(job, &options, control))
            .transpose()?;
        Ok(match command {
            Command::Run(_) => logged(streamlsh_pipelines::run(job, control)?, summary::of_run),
            Command::Serve(flags) => {
                logged(streamlsh_server::serve(job, &flags.options(), control)?, summary::of_run)
            }
            Command::Dedup(_) => logged(streamlsh_pipelines::dedup(job, control)?, summary::of_run),
            Command::Group(_) => logged(streamlsh_pipelines::group(job, control)?, summary::of_run),
            Command::Follow(_) => logged(streamlsh_pipelines::follow(job, control)?, summary::of_follow),
            Command::Idf(_) => logged(streamlsh_pipelines::fit_idf(job, control)?, summary::of_fitting),
            Command::Eval(flags) => self.evaluate(flags)?,
            Command::Plan(flags) => self.plan(flags)?,
            Command::EvalFollow(flags) => {
                let Some(evaluation) = eval::evaluate_follow(job, control)? else {
                    return Ok(None);
                };
                self.print(flags.json.then_some(&evaluation), tables::of_follow_evaluation(&evaluation))?;
                Some(evaluation.report)
            }
        })
    }

    /// Runs `eval`. Each `--compare` is appended to the command line, which is parsed again to get that
    /// index.
    fn evaluate(&mut self, flags: &EvalFlags) -> anyhow::Result<Option<Report>> {
        let index_with = |extra_flags: &String| {
            let arguments =
                self.arguments.iter().cloned().chain(extra_flags.split_whitespace().map(OsString::from));
            let Invocation::Job(command) =
                config::parse(arguments.collect()).map_err(|error| Error::Usage(error.to_string()))?
            else {
                unreachable!("these are the arguments of eval")
            };
            // If the comparison picks another search method, drop the base command's `--exact` or `--depth`,
            // which would override it or conflict with it.
            let mut index = command.job().index;
            let mentions = |flag: &str| extra_flags.contains(flag);
            let mentions_tables = ["--family", "--hashes", "--probe"].into_iter().any(mentions);
            index.exact &= mentions("--exact") || !(mentions_tables || mentions("--depth"));
            if mentions_tables && !mentions("--depth") {
                index.depth = None;
            }
            Ok::<_, Error>(index)
        };
        let mut options = Eval::default();
        options.compare = flags.compare.iter().map(index_with).collect::<Result<_, _>>()?;
        options.equal = flags.equal.clone();
        options.samples = flags.samples;
        let Some(evaluation) = eval::evaluate(self.job, &options, self.control)? else {
            return Ok(None);
        };
        tracing::info!("{}", summary::of_run(&evaluation.report));
        self.print(flags.json.then_some(&evaluation), tables::of_evaluation(&evaluation))?;
        if let Some(folder) = &flags.plots {
            plots::draw_all(
                folder,
                &[&evaluation.measured].into_iter().chain(&evaluation.compared).collect::<Vec<_>>(),
            )?;
        }
        Ok(Some(evaluation.report))
    }

    /// Runs `plan`: a forecast from formulas without `--items`, and tuning on the data with them.
    fn plan(&mut self, flags: &PlanFlags) -> anyhow::Result<Option<Report>> {
        let mut job = self.job.clone();
        let output = job.output.take();
        match &output {
            Some(Endpoint::Path(path)) if config::is_replaceable(path) => {}
            None | Some(Endpoint::Standard) => {}
            Some(other) => {
                return Err(Error::Usage(format!(
                    "--output {other}: plan writes a config file, and replaces only one of its own"
                ))
                .into());
            }
        }
        // With `--output -`, standard output must hold nothing but the config file.
        let prints_result = output != Some(Endpoint::Standard);
        let (index, report) = if job.items.is_empty() {
            let forecast = eval::forecast(&job, flags.scenario())?;
            if prints_result {
                self.print(flags.json.then_some(&forecast), tables::of_forecast(&forecast))?;
            }
            (forecast.index, None)
        } else {
            let Some(tuning) = eval::tune(&job, flags.samples, self.control)? else {
                return Ok(None);
            };
            if !tuning.reachable {
                tracing::warn!(
                    "a recall of {} is unreachable; the best is {:.3}",
                    tuning.target,
                    tuning.held_back_recall
                );
            }
            if prints_result {
                self.print(flags.json.then_some(&tuning), tables::of_tuning(&tuning))?;
            }
            (tuning.chosen.index, Some(tuning.report))
        };
        match (output, config::run_config(self.arguments, &index)?) {
            (Some(Endpoint::Path(path)), config) => {
                std::fs::write(&path, config).with_context(|| path.display().to_string())?
            }
            (Some(_), config) => self.print(None::<&()>, config.trim_end().into())?,
            (None, _) => {}
        }
        Ok(report)
    }

    /// Prints `json` if it is given, and otherwise `table`.
    fn print(&mut self, json: Option<&impl Serialize>, table: String) -> anyhow::Result<()> {
        (self.print)(json.map_or(Ok(table), serde_json::to_string)?)
    }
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
