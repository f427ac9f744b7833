//! Pairs the dataflow's answers with their queries and writes them, in stream order.

use std::io;
use std::time::Duration;

use crossbeam_channel::{Receiver, RecvTimeoutError};
use streamlsh_connectors::Error;
use streamlsh_connectors::json::{self, Refusal};
use streamlsh_connectors::sink::{self, Sink};
use streamlsh_core::rank::Match;
use streamlsh_core::record::Id;
use streamlsh_core::time::Time;

use crate::engine::Answers;
use crate::{Control, Endpoint, Job};

/// How soon a delivery that fails in a quiet spell is noticed.
const QUIET_CHECK: Duration = Duration::from_millis(500);

/// What is kept of a refused record that is too large for the `--rejects` topic.
const SHORTENED_CHARS: usize = 1024;

/// A line of output that is owed.
pub(crate) enum Line {
    Answer { query: Id, time: Option<Time> },
    Refusal(Box<Refusal>, Option<Id>),
}

/// The output owed for one batch. It goes straight to the writer, past the dataflow.
#[derive(Default)]
pub(crate) struct Manifest {
    pub(crate) lines: Vec<Line>,
    /// False if the batch was not submitted, there being no index yet or no record for it.
    pub(crate) submitted: bool,
}

/// A run's sinks.
pub(crate) struct Output {
    answers: Option<Box<dyn Sink>>,
    rejects: Option<Box<dyn Sink>>,
    /// Whether refusals go among the answers, as when both are standard output.
    combined: bool,
    line: Vec<u8>,
}

impl Output {
    pub(crate) fn open(job: &Job, control: &Control) -> Result<Self, Error> {
        let open = |endpoint: &Endpoint| sink::open(endpoint, &job.read.kafka, control.stopping());
        let combined = job.output.is_some() && job.output == job.rejects;
        Ok(Self {
            answers: job.output.as_ref().map(open).transpose()?,
            rejects: job.rejects.as_ref().filter(|_| !combined).map(open).transpose()?,
            combined,
            line: Vec::new(),
        })
    }

    /// Writes each manifest once its answers have come, until there are no more. `observe` sees
    /// every query's matches under each plan; the first plan's are written.
    pub(crate) fn write_all(
        mut self,
        manifests: Receiver<Manifest>,
        answers: Receiver<Answers>,
        mut observe: impl FnMut(&[Vec<Match>]),
    ) -> Result<(), Error> {
        let written = self.write_each(manifests, answers, &mut observe);
        // One sink's failure must not lose what the other has queued.
        written.and(self.finish())
    }

    fn write_each(
        &mut self,
        manifests: Receiver<Manifest>,
        answers: Receiver<Answers>,
        mut observe: impl FnMut(&[Vec<Match>]),
    ) -> Result<(), Error> {
        loop {
            match manifests.recv_timeout(QUIET_CHECK) {
                Ok(Manifest { lines, submitted: false }) => {
                    self.write(lines, Answers::new(), &mut observe)?
                }
                Ok(Manifest { lines, submitted: true }) => match answers.recv() {
                    Ok(answers) => self.write(lines, answers, &mut observe)?,
                    // The workers have failed, and the engine reports why.
                    Err(_) => break,
                },
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => break,
            }
            self.each_sink(|sink| sink.flush())?;
        }
        Ok(())
    }

    fn write(
        &mut self,
        lines: Vec<Line>,
        mut answers: Answers,
        observe: &mut impl FnMut(&[Vec<Match>]),
    ) -> Result<(), Error> {
        answers.iter_mut().for_each(|lists| lists.sort_unstable_by_key(|list| std::cmp::Reverse(list.query)));
        let (mut number, mut by_plan) = (0, Vec::new());
        for line in lines {
            match line {
                Line::Refusal(refusal, query) => self.refuse(*refusal, query.as_deref())?,
                Line::Answer { query, time } => {
                    let lists = answers.iter_mut().map(|lists| lists.pop_if(|list| list.query == number));
                    by_plan.clear();
                    by_plan.extend(lists.map(|list| list.map(|list| list.matches).unwrap_or_default()));
                    number += 1;
                    observe(&by_plan);
                    let matches = by_plan.first().map_or(&[][..], Vec::as_slice);
                    match self.answer(&query, |out| json::write_answer(out, &query, time, matches)) {
                        Err(error @ Error::TooLarge(_)) => self.fail_query(&query, &error.to_string())?,
                        sent => sent?,
                    }
                }
            }
        }
        Ok(())
    }

    fn answer(
        &mut self,
        key: &str,
        format: impl FnOnce(&mut Vec<u8>) -> io::Result<()>,
    ) -> Result<(), Error> {
        send(&mut self.answers, &mut self.line, Some(key), format)
    }

    fn fail_query(&mut self, query: &str, cause: &str) -> Result<(), Error> {
        self.answer(query, |out| json::write_query_error(out, query, cause))
    }

    /// Writes a refusal, and an error in place of the answer if it is of a `query`.
    pub(crate) fn refuse(&mut self, mut refusal: Refusal, query: Option<&str>) -> Result<(), Error> {
        query.map_or(Ok(()), |query| self.fail_query(query, &refusal.reason))?;
        let sink = if self.combined { &mut self.answers } else { &mut self.rejects };
        let mut sent = send(sink, &mut self.line, None, |out| refusal.write(out));
        if matches!(sent, Err(Error::TooLarge(_))) {
            refusal.text = refusal.text.chars().take(SHORTENED_CHARS).collect();
            sent = send(sink, &mut self.line, None, |out| refusal.write(out));
        }
        self.drop_closed_rejects(sent, !self.combined)
    }

    pub(crate) fn finish(&mut self) -> Result<(), Error> {
        self.each_sink(|sink| sink.finish())
    }

    fn each_sink(&mut self, act: impl Fn(&mut dyn Sink) -> Result<(), Error>) -> Result<(), Error> {
        let [answers, rejects] = [&mut self.answers, &mut self.rejects]
            .map(|sink| sink.as_deref_mut().map_or(Ok(()), |sink| act(sink)));
        answers.and(self.drop_closed_rejects(rejects, true))
    }

    /// Someone who has seen enough refusals still wants the answers.
    fn drop_closed_rejects(&mut self, outcome: Result<(), Error>, is_of_rejects: bool) -> Result<(), Error> {
        if is_of_rejects && matches!(outcome, Err(Error::Closed)) {
            self.rejects = None;
            return Ok(());
        }
        outcome
    }
}

fn send(
    sink: &mut Option<Box<dyn Sink>>,
    line: &mut Vec<u8>,
    key: Option<&str>,
    format: impl FnOnce(&mut Vec<u8>) -> io::Result<()>,
) -> Result<(), Error> {
    let Some(sink) = sink else { return Ok(()) };
    line.clear();
    format(line).map_err(|error| Error::at("formatting output", error))?;
    sink.send(key, line)
}
