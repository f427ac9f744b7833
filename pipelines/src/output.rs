//! A run's two sinks, for answers and for refused records, and what is done when one cannot take a record.

use std::fs::File;
use std::sync::Arc;

use streamlsh_connectors::endpoint::TopicId;
use streamlsh_connectors::output::record::{
    OutputRecord, QueryError, RejectedRecord, WindowAnswer, WindowError,
};
use streamlsh_connectors::output::{Columns, FormattedSink, OutputFormat};
use streamlsh_connectors::record::envelope::Envelope;
use streamlsh_connectors::sink::{RecordLabel, Sink, SinkOptions};
use streamlsh_connectors::{Error, open_sink};
use streamlsh_core::base::time::Time;

use crate::job::memory;
use crate::state::{CheckpointHeader, EndpointName};
use crate::{Control, Endpoint, Job};

/// A refused record that is too large for the `--rejects` topic is cut to this many characters.
const SHORTENED_CHARS: usize = 1024;

/// A run's sinks. Where the job has none, records are dropped.
pub(crate) struct Output {
    answers: Option<FormattedSink>,
    rejects: Option<FormattedSink>,
    /// Whether refusals go among the answers, as when both sinks are standard output.
    is_combined: bool,
    /// The names by which checkpoints know the sink of answers and the sink of rejects.
    names: [Option<EndpointName>; 2],
    /// Under `--emit`, the table header of the first record that was passed on, or `Some(None)` if it had
    /// none.
    heading: Option<Option<Arc<str>>>,
}

impl Output {
    /// Opens the job's sinks where the checkpoint `past` left them. No sink may be one of the topics in
    /// `sources`.
    ///
    /// Answers can be written as a table only if they have `columns`.
    pub(crate) fn open(
        job: &Job,
        columns: Option<Columns>,
        past: &CheckpointHeader,
        sources: &[TopicId],
        control: &Control,
    ) -> Result<Self, Error> {
        let open = |endpoint: &Endpoint| {
            let options = SinkOptions {
                kafka: job.read.sink_settings(),
                sources,
                buffer_bytes: memory::buffer_bytes(job),
                stopping: control.stopping(),
                is_saved: job.state.is_some(),
                resume: past.position_of(endpoint),
            };
            open_sink(endpoint, options)
        };
        let open_answers = |endpoint| match columns {
            Some(columns) => FormattedSink::new(open(endpoint)?, job.answer_format(), columns),
            None => open(endpoint).map(FormattedSink::json),
        };
        let open_rejects =
            |endpoint| FormattedSink::new(open(endpoint)?, OutputFormat::of(endpoint), Columns::REFUSALS);
        let is_combined = job.output.is_some() && job.output == job.rejects;
        Ok(Self {
            answers: job.output.as_ref().map(open_answers).transpose()?,
            rejects: if is_combined { None } else { job.rejects.as_ref().map(open_rejects).transpose()? },
            is_combined,
            names: [&job.output, &job.rejects].map(|sink| sink.as_ref().map(EndpointName::of)),
            heading: None,
        })
    }

    /// Writes the `answer` to the query or item with this id and time, or an error if it is too large for a
    /// topic.
    pub(crate) fn answer(
        &mut self,
        id: &str,
        time: Time,
        is_revision: bool,
        answer: &impl OutputRecord,
    ) -> Result<(), Error> {
        let label = RecordLabel { key: Some(id), turn: Some(time.nanos()), is_revision };
        match send(&mut self.answers, label, answer) {
            Err(error @ Error::TooLarge(_)) => self.fail_query(id, &error.to_string()),
            sent => sent,
        }
    }

    /// Writes an `answer` of `follow`, or an error if it is too large for a topic.
    pub(crate) fn answer_event<'o>(
        &mut self,
        answer: &WindowAnswer<'_, impl Iterator<Item = (&'o str, f64)> + Clone>,
    ) -> Result<(), Error> {
        let &WindowAnswer { key, n, .. } = answer;
        let label = RecordLabel { key: Some(key), turn: Some(n as i64), is_revision: false };
        match send(&mut self.answers, label, answer) {
            Err(error @ Error::TooLarge(_)) => {
                send(&mut self.answers, label, &WindowError { key, n, error: &error.to_string() })
            }
            sent => sent,
        }
    }

    /// Writes an `error` in place of the answer to `query`.
    pub(crate) fn fail_query(&mut self, query: &str, error: &str) -> Result<(), Error> {
        let label = RecordLabel { key: Some(query), ..RecordLabel::default() };
        send(&mut self.answers, label, &QueryError { query, error })
    }

    /// Writes a refused record to the rejects. If it was a `query`, an error also takes the place of its
    /// answer.
    pub(crate) fn refuse(&mut self, mut refusal: RejectedRecord, query: Option<&str>) -> Result<(), Error> {
        if let Some(query) = query {
            self.fail_query(query, &refusal.reason)?;
        }
        let sink = if self.is_combined { &mut self.answers } else { &mut self.rejects };
        // A compacted topic takes no record without a key, so the place where it was found serves as one.
        let place = refusal.origin.to_string();
        let label = RecordLabel { key: Some(&place), ..RecordLabel::default() };
        let mut sent = send(sink, label, &refusal);
        if matches!(sent, Err(Error::TooLarge(_))) {
            refusal.text = refusal.text.chars().take(SHORTENED_CHARS).collect();
            sent = send(sink, label, &refusal);
        }
        if self.is_combined { sent } else { self.allow_closed_rejects(sent) }
    }

    /// Writes a source's own record with this id and time: its `text`, or from topic to topic its `envelope`.
    pub(crate) fn pass_on(
        &mut self,
        id: &str,
        time: Time,
        text: &str,
        envelope: Option<Envelope>,
    ) -> Result<(), Error> {
        let Some(answers) = &mut self.answers else { return Ok(()) };
        let label = RecordLabel { key: Some(id), turn: Some(time.nanos()), is_revision: false };
        answers.sink.pass_on(label, text.as_bytes(), envelope)
    }

    /// Prepares to pass on a record whose source is a table with this `heading`, or is no table. The first
    /// heading is written, and all later ones must equal it.
    pub(crate) fn write_header(&mut self, heading: Option<Arc<str>>) -> Result<(), Error> {
        match (&self.heading, &mut self.answers, &heading) {
            (Some(first), ..) if *first == heading => return Ok(()),
            (Some(_), ..) => {
                return Err(Error::at(
                    "--emit",
                    "the sources have different headers, so their records make no one file",
                ));
            }
            (None, Some(answers), Some(heading)) => answers.sink.write_header(heading)?,
            (None, ..) => {}
        }
        self.heading = Some(heading);
        Ok(())
    }

    /// Writes bytes that answer no record, such as an IDF file.
    pub(crate) fn write(&mut self, bytes: &[u8]) -> Result<(), Error> {
        let Some(answers) = &mut self.answers else { return Ok(()) };
        answers.sink.send(RecordLabel::default(), bytes)
    }

    /// The number of answers that were delivered before a crash, and that came out differently when made
    /// again.
    pub(crate) fn differing_answers(&self) -> u64 {
        self.answers.as_ref().map_or(0, |answers| answers.sink.differing_answers())
    }

    /// Starts all output so far on its way.
    pub(crate) fn flush(&mut self) -> Result<(), Error> {
        self.each_sink(|sink| sink.flush())
    }

    /// Waits until all output so far has arrived.
    pub(crate) fn finish(&mut self) -> Result<(), Error> {
        self.each_sink(|sink| sink.finish())
    }

    /// Waits until all output so far has arrived, and puts the sinks' positions in `header`. Returns the
    /// files that must be synced before the checkpoint is written.
    pub(crate) fn note_positions(&mut self, header: &mut CheckpointHeader) -> Result<Vec<File>, Error> {
        self.finish()?;
        let mut files = Vec::new();
        for (formatted, name) in [&mut self.answers, &mut self.rejects].into_iter().zip(&self.names) {
            if let (Some(formatted), Some(name)) = (formatted, name) {
                let (position, file) = formatted.sink.position()?.unzip();
                header.note_sink(name, position);
                files.extend(file.flatten());
            }
        }
        Ok(files)
    }

    /// Acts on both sinks, even if the first fails: its failure must not lose what the other has queued.
    fn each_sink(&mut self, act: impl Fn(&mut dyn Sink) -> Result<(), Error>) -> Result<(), Error> {
        let [answers, rejects] = [&mut self.answers, &mut self.rejects].map(|formatted| match formatted {
            Some(formatted) => act(formatted.sink.as_mut()),
            None => Ok(()),
        });
        answers.and(self.allow_closed_rejects(rejects))
    }

    /// Goes on without the rejects if their reader has closed the pipe, since the answers are still wanted.
    fn allow_closed_rejects(&mut self, outcome: Result<(), Error>) -> Result<(), Error> {
        if let Err(Error::Closed) = outcome {
            self.rejects = None;
            return Ok(());
        }
        outcome
    }
}

fn send(
    sink: &mut Option<FormattedSink>,
    label: RecordLabel<'_>,
    record: &impl OutputRecord,
) -> Result<(), Error> {
    match sink {
        Some(sink) => sink.send(label, record),
        None => Ok(()),
    }
}
