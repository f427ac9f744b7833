//! A run's sinks, and what is done when one cannot take a record.

use std::fs::File;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use crossbeam_channel::Receiver;
use streamlsh_connectors::Error;
use streamlsh_connectors::endpoint::TopicId;
use streamlsh_connectors::message::Envelope;
use streamlsh_connectors::output::csv::{Columns, OutputFormat};
use streamlsh_connectors::output::json::{self, RejectedRecord};
use streamlsh_connectors::sink::{self, RecordLabel, Sink, SinkOptions};
use streamlsh_core::base::time::Time;

use crate::job::memory;
use crate::state::{CheckpointHeader, EndpointName, PendingCheckpoint};
use crate::{Control, Endpoint, Job};

/// What is kept of a refused record that is too large for the `--rejects` topic.
const SHORTENED_CHARS: usize = 1024;

/// How soon a delivery that fails in a quiet spell is noticed.
pub(crate) const QUIET_CHECK: Duration = Duration::from_millis(500);

/// Runs `write` on a thread of its own beside `dispatch`, whose argument disconnects when that ends.
pub(crate) fn beside_writer<T>(
    control: &Control,
    write: impl FnOnce() -> Result<(), Error> + Send,
    dispatch: impl FnOnce(Receiver<()>) -> Result<T, crate::Error>,
) -> Result<T, crate::Error> {
    /// However the writer ends, nothing more should be read.
    struct StopOnDrop<'a>(&'a Control);

    impl Drop for StopOnDrop<'_> {
        fn drop(&mut self) {
            self.0.stop();
        }
    }

    let (is_writing, has_written) = crossbeam_channel::bounded(0);
    std::thread::scope(|scope| {
        let writing = scope.spawn(move || {
            let _until_it_ends = (StopOnDrop(control), is_writing);
            write()
        });
        let dispatched = dispatch(has_written);
        match writing.join().map_err(|_| crate::Error::Failed("the writer panicked".into()))? {
            // A closed pipe is how `head` says that it has seen enough.
            Ok(()) | Err(Error::Closed) => dispatched,
            Err(error) => Err(error.into()),
        }
    })
}

/// A run's sinks.
pub(crate) struct Output {
    answers: Option<Box<dyn Sink>>,
    rejects: Option<Box<dyn Sink>>,
    /// Whether refusals go among the answers, as when both are standard output.
    combined: bool,
    /// Of both sinks.
    names: [Option<EndpointName>; 2],
    /// The header of the original records that are written, once it is known whether they have one.
    heading: Option<Option<Arc<str>>>,
    line: Vec<u8>,
}

impl Output {
    /// The answers have these `columns` as a table. Without any, they are written as they are. No sink may be among `sources`.
    pub(crate) fn open(
        job: &Job,
        columns: Option<Columns>,
        past: &CheckpointHeader,
        sources: &[TopicId],
        control: &Control,
    ) -> Result<Self, Error> {
        let open = |endpoint: &Endpoint| {
            let (kafka, buffer_bytes, stopping) =
                (job.read.sink_settings(), memory::buffer_bytes(job), control.stopping());
            let (is_saved, resume) = (job.state.is_some(), past.position_of(endpoint));
            sink::open(endpoint, SinkOptions { kafka, sources, buffer_bytes, stopping, is_saved, resume })
        };
        let combined = job.output.is_some() && job.output == job.rejects;
        let open_answers = |endpoint| match columns {
            Some(columns) => job.answer_format().apply(open(endpoint)?, columns),
            None => open(endpoint),
        };
        let open_rejects = |endpoint| OutputFormat::of(endpoint).apply(open(endpoint)?, Columns::REFUSALS);
        Ok(Self {
            answers: job.output.as_ref().map(open_answers).transpose()?,
            rejects: job.rejects.as_ref().filter(|_| !combined).map(open_rejects).transpose()?,
            heading: None,
            combined,
            names: [&job.output, &job.rejects].map(|sink| sink.as_ref().map(EndpointName::of)),
            line: Vec::new(),
        })
    }

    /// Writes the answer that `format` gives for the query or item with this id and time.
    pub(crate) fn answer(
        &mut self,
        id: &str,
        time: Time,
        is_revision: bool,
        format: impl FnOnce(&mut Vec<u8>) -> io::Result<()>,
    ) -> Result<(), Error> {
        let label = RecordLabel { key: Some(id), turn: Some(time.nanos()), is_revision };
        match send(&mut self.answers, &mut self.line, label, format) {
            Err(error @ Error::TooLarge(_)) => self.fail_query(id, &error.to_string()),
            sent => sent,
        }
    }

    /// Writes a source's own record with this id and time: its `text`, or from topic to topic its `envelope`.
    pub(crate) fn pass_on(
        &mut self,
        id: &str,
        time: Time,
        text: &str,
        envelope: Option<Envelope>,
    ) -> Result<(), Error> {
        let label = RecordLabel { key: Some(id), turn: Some(time.nanos()), is_revision: false };
        self.answers.as_mut().map_or(Ok(()), |sink| sink.pass_on(label, text.as_bytes(), envelope))
    }

    /// The answers that were delivered before a crash, and then found to be otherwise.
    pub(crate) fn differing_answers(&self) -> u64 {
        self.answers.as_ref().map_or(0, |sink| sink.differing_answers())
    }

    /// Writes the answer that `format` gives for event number `n` of `key`.
    pub(crate) fn follow(
        &mut self,
        key: &str,
        n: u64,
        format: impl FnOnce(&mut Vec<u8>) -> io::Result<()>,
    ) -> Result<(), Error> {
        let Self { answers, line, .. } = self;
        let label = RecordLabel { key: Some(key), turn: Some(n as i64), is_revision: false };
        match send(answers, line, label, format) {
            Err(error @ Error::TooLarge(_)) => {
                send(answers, line, label, |out| json::write_window_error(out, key, n, &error.to_string()))
            }
            sent => sent,
        }
    }

    /// Prepares for original records from a source with this `heading`, or with none.
    pub(crate) fn head(&mut self, heading: Option<Arc<str>>) -> Result<(), Error> {
        match (&self.heading, &mut self.answers, &heading) {
            (Some(first), ..) if *first == heading => return Ok(()),
            (Some(_), ..) => {
                return Err(Error::at(
                    "--emit",
                    "the sources have different headers, so their records make no one file",
                ));
            }
            (None, Some(sink), Some(heading)) => sink.head(heading)?,
            (None, ..) => {}
        }
        self.heading = Some(heading);
        Ok(())
    }

    /// Writes a record that answers nothing.
    pub(crate) fn write(&mut self, record: &[u8]) -> Result<(), Error> {
        self.answers.as_mut().map_or(Ok(()), |sink| sink.send(RecordLabel::default(), record))
    }

    pub(crate) fn fail_query(&mut self, query: &str, cause: &str) -> Result<(), Error> {
        send(
            &mut self.answers,
            &mut self.line,
            RecordLabel { key: Some(query), ..RecordLabel::default() },
            |out| json::write_query_error(out, query, cause),
        )
    }

    /// Writes a refusal, and an error in place of the answer if it is of a `query`.
    pub(crate) fn refuse(&mut self, mut refusal: RejectedRecord, query: Option<&str>) -> Result<(), Error> {
        query.map_or(Ok(()), |query| self.fail_query(query, &refusal.reason))?;
        let sink = if self.combined { &mut self.answers } else { &mut self.rejects };
        // A compacted topic takes no record without a key.
        let place = refusal.origin.to_string();
        let label = RecordLabel { key: Some(&place), ..RecordLabel::default() };
        let mut sent = send(sink, &mut self.line, label, |out| refusal.write(out));
        if matches!(sent, Err(Error::TooLarge(_))) {
            refusal.text = refusal.text.chars().take(SHORTENED_CHARS).collect();
            sent = send(sink, &mut self.line, label, |out| refusal.write(out));
        }
        self.drop_closed_rejects(sent, !self.combined)
    }

    pub(crate) fn flush(&mut self) -> Result<(), Error> {
        self.each_sink(|sink| sink.flush())
    }

    pub(crate) fn finish(&mut self) -> Result<(), Error> {
        self.each_sink(|sink| sink.finish())
    }

    /// Waits until all output so far has arrived, and notes how far that is. Returns the files to sync.
    pub(crate) fn note_positions(&mut self, header: &mut CheckpointHeader) -> Result<Vec<File>, Error> {
        self.finish()?;
        let mut files = Vec::new();
        for (sink, name) in [&mut self.answers, &mut self.rejects].into_iter().zip(&self.names) {
            if let (Some(sink), Some(name)) = (sink, name) {
                let (position, file) = sink.position()?.unzip();
                header.note_sink(name, position);
                files.extend(file.flatten());
            }
        }
        Ok(files)
    }

    /// Makes a checkpoint of `checkpoint`, whose output has all been given to this.
    pub(crate) fn seal(&mut self, mut checkpoint: PendingCheckpoint) -> Result<(), Error> {
        self.note_positions(&mut checkpoint.header).map(|files| checkpoint.seal(files))
    }

    fn each_sink(
        &mut self,
        act: impl Fn(&mut (dyn Sink + 'static)) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let [answers, rejects] =
            [&mut self.answers, &mut self.rejects].map(|sink| sink.as_deref_mut().map_or(Ok(()), &act));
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
    label: RecordLabel<'_>,
    format: impl FnOnce(&mut Vec<u8>) -> io::Result<()>,
) -> Result<(), Error> {
    let Some(sink) = sink else { return Ok(()) };
    line.clear();
    format(line).map_err(|error| Error::at("formatting output", error))?;
    sink.send(label, line)
}
