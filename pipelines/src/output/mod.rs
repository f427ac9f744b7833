//! A run's sinks, for answers, refused records and groups, and what is done when one cannot take a record.

pub(crate) mod formatted;

use std::fs::File;
use std::sync::Arc;
use std::time::Duration;

use streamlsh_connectors::endpoint::TopicId;
use streamlsh_connectors::output::groups::GroupRecord;
use streamlsh_connectors::output::record::{OutputRecord, QueryError, RejectedRecord, WindowError};
use streamlsh_connectors::output::{Columns, FormattedSink, LineFormat, OutputFormat};
use streamlsh_connectors::sink::division::{TopicDivision, TopicShare};
use streamlsh_connectors::sink::{RecordLabel, Sink, SinkOptions, SinkPosition, Stopping};
use streamlsh_connectors::source::Source;
use streamlsh_connectors::{Error, OriginalFiles, SinkContent, open_sink};
use streamlsh_core::base::scope;
use streamlsh_core::base::time::Time;
use streamlsh_core::group::{GroupSummary, TermSpeller};

use self::formatted::{FormattedKind, OrderedRecords};
use crate::job::memory;
use crate::state::{CheckpointHeader, EndpointName};
use crate::{Control, Endpoint, Job};

/// An idle writer flushes this often, which is how it notices a delivery that has failed.
pub(crate) const FLUSH_INTERVAL: Duration = Duration::from_millis(500);

/// A refused record that is too large for the `--rejects` topic is cut to this many characters.
const SHORTENED_CHARS: usize = 1024;

/// A run's sinks. Where the job has none, records are dropped.
pub(crate) struct Output {
    answers: Option<FormattedSink>,
    rejects: Option<FormattedSink>,
    groups: Option<FormattedSink>,
    /// Whether refusals go among the answers, as when both sinks are standard output.
    is_combined: bool,
    /// The names by which checkpoints know those three sinks.
    names: [Option<EndpointName>; 3],
    /// Under `--emit`, the table header of the first record that was passed on, or `Some(None)` if it had
    /// none.
    heading: Option<Option<Arc<str>>>,
    /// Whether each source's records go to a file of their own, which gets that source's header.
    is_folder: bool,
    /// The part of [`Self::differing_answers`] that the other processes have counted, once they have ended.
    pub(crate) differing_elsewhere: u64,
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
        let is_combined = job.output.is_some() && job.output == job.rejects;
        let open = |endpoint: &Endpoint, format: LineFormat, processes| {
            let content = match format.parquet_columns() {
                Some(columns) => SinkContent::Table(columns),
                None if job.copies_files() && job.output.as_ref() == Some(endpoint) => {
                    let named = |source: Source| {
                        let name = job.shard_name(&source.endpoint);
                        (source, name)
                    };
                    let files = job.sources().into_iter().map(named).collect();
                    SinkContent::Copies(OriginalFiles { files, options: &job.read })
                }
                None => SinkContent::Lines,
            };
            let options = SinkOptions {
                sources,
                resume: past.position_of(endpoint),
                processes,
                ..sink_options(job, control.stopping())
            };
            FormattedSink::new(open_sink(endpoint, content, options)?, format)
        };
        // Answers to queries stay with process 0, which must be able to keep their deadlines by itself. So do
        // refusals.
        let is_divided = (job.is_dedup || !job.events.is_empty()) && !is_combined;
        let format = columns.map(|columns| LineFormat::new(job.answer_format(), columns)).unwrap_or_default();
        let open_answers =
            |endpoint| open(endpoint, format, if is_divided { job.share().processes } else { 1 });
        let open_rejects =
            |endpoint| open(endpoint, LineFormat::new(OutputFormat::of(endpoint), Columns::REFUSALS), 1);
        let group_columns = Columns::GROUPS.with("scope", job.read.fields.scope.is_some());
        let open_groups =
            |endpoint| open(endpoint, LineFormat::new(OutputFormat::of(endpoint), group_columns), 1);
        Ok(Self {
            groups: job.group.groups.as_ref().map(open_groups).transpose()?,
            answers: job.output.as_ref().map(open_answers).transpose()?,
            rejects: if is_combined { None } else { job.rejects.as_ref().map(open_rejects).transpose()? },
            is_combined,
            names: [&job.output, &job.rejects, &job.group.groups]
                .map(|sink| sink.as_ref().map(EndpointName::of)),
            heading: None,
            is_folder: job.output.as_ref().is_some_and(Endpoint::is_folder),
            differing_elsewhere: 0,
        })
    }

    /// Opens the `share` of the `topic` of answers that process 0 has given this one.
    pub(crate) fn open_share(
        job: &Job,
        topic: &Endpoint,
        share: TopicShare,
        stopping: Stopping,
    ) -> Result<Self, Error> {
        let sink = open_sink(
            topic,
            SinkContent::Lines,
            SinkOptions { share: Some(share), ..sink_options(job, stopping) },
        )?;
        let answers = Some(FormattedSink::new(sink, LineFormat::default())?);
        Ok(Self {
            answers,
            rejects: None,
            is_combined: false,
            groups: None,
            names: [None, None, None],
            heading: None,
            is_folder: false,
            differing_elsewhere: 0,
        })
    }

    /// Leaves the other processes' partitions to them, if answers go to a topic that can be divided. What has
    /// been written so far arrives first, so that no later record with its key overtakes it.
    pub(crate) fn divide(&mut self) -> Result<Option<(TopicDivision, Vec<TopicShare>)>, Error> {
        self.finish()?;
        Ok(self.answers.as_mut().and_then(|answers| answers.sink.divide()))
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
        let key = scope::joined(id);
        let label = RecordLabel { key: Some(&key), turn: Some(time.nanos()), is_revision };
        match send(&mut self.answers, label, answer) {
            Err(error @ Error::TooLarge(_)) => self.fail_query(id, &error.to_string()),
            sent => sent,
        }
    }

    /// Writes the next of these `records`, or an error if it is an answer that is too large for a topic.
    pub(crate) fn write_next(&mut self, records: &mut OrderedRecords) -> Result<(), Error> {
        let (Some((label, text, kind)), Some(answers)) = (records.pop(), &mut self.answers) else {
            return Ok(());
        };
        if let FormattedKind::Original(parts) = kind {
            return answers.sink.pass_on(label, text, parts);
        }
        let key = label.key.unwrap_or_default();
        match (answers.sink.send(label, text), kind) {
            (Err(error @ Error::TooLarge(_)), FormattedKind::Event) => {
                let n = label.turn.unwrap_or_default() as u64;
                answers.send(label, &WindowError { key, n, error: &error.to_string() })
            }
            (Err(error @ Error::TooLarge(_)), _) => self.fail_query(key, &error.to_string()),
            (sent, _) => sent,
        }
    }

    /// Writes the next of these `records` for as long as their order `is_due`.
    pub(crate) fn write_while(
        &mut self,
        records: &mut OrderedRecords,
        is_due: impl Fn(u128) -> bool,
    ) -> Result<(), Error> {
        while records.peek().is_some_and(&is_due) {
            self.write_next(records)?;
        }
        Ok(())
    }

    /// Writes an `error` in place of the answer to `query`.
    pub(crate) fn fail_query(&mut self, query: &str, error: &str) -> Result<(), Error> {
        let key = scope::joined(query);
        let label = RecordLabel { key: Some(&key), ..RecordLabel::default() };
        send(&mut self.answers, label, &QueryError { query, error })
    }

    /// Whether anything is done with groups.
    pub(crate) fn takes_groups(&self) -> bool {
        self.groups.is_some()
    }

    /// Writes a group that has ended, or is live at the end of the run.
    pub(crate) fn write_group(
        &mut self,
        summary: &GroupSummary,
        speller: &mut TermSpeller,
    ) -> Result<(), Error> {
        let key = scope::joined(summary.first().name());
        let label = RecordLabel { key: Some(&key), turn: Some(summary.size() as i64), is_revision: false };
        send(&mut self.groups, label, &GroupRecord::new(summary, speller))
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

    /// Prepares to pass on a record whose source is a table with this `heading`, or is no table. The first
    /// heading is written, and all later ones must equal it.
    pub(crate) fn write_header(&mut self, heading: Option<Arc<str>>) -> Result<(), Error> {
        match (&self.heading, &mut self.answers, &heading) {
            (Some(first), ..) if *first == heading || self.is_folder => return Ok(()),
            (Some(_), ..) => {
                return Err(Error::at(
                    "--emit",
                    "the sources have different headers, so their records make no one file; give --output a folder",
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
        self.differing_elsewhere + self.answers.as_ref().map_or(0, |answers| answers.sink.differing_answers())
    }

    /// Starts all output so far on its way.
    pub(crate) fn flush(&mut self) -> Result<(), Error> {
        self.each_sink(|sink| sink.flush())
    }

    /// Waits until all output so far has arrived.
    pub(crate) fn finish(&mut self) -> Result<(), Error> {
        self.each_sink(|sink| sink.finish())
    }

    /// Like [`Self::finish`], at the end of the run.
    pub(crate) fn close(&mut self) -> Result<(), Error> {
        self.each_sink(|sink| sink.close())
    }

    /// Waits until all output so far has arrived, and puts the sinks' positions in `header`. `shares` are the
    /// positions of processes 1 and up, if the topic is divided. Returns the files that must be synced before
    /// the checkpoint is written.
    pub(crate) fn note_positions(
        &mut self,
        header: &mut CheckpointHeader,
        mut shares: Vec<SinkPosition>,
    ) -> Result<Vec<File>, Error> {
        self.finish()?;
        let mut files = Vec::new();
        for (formatted, name) in
            [&mut self.answers, &mut self.rejects, &mut self.groups].into_iter().zip(&self.names)
        {
            if let (Some(formatted), Some(name)) = (formatted, name) {
                let (mut position, file) = formatted.sink.position()?.unzip();
                if let Some(position) = &mut position {
                    (1..).zip(shares.drain(..)).for_each(|(process, share)| position.absorb(process, share));
                }
                header.note_sink(name, position);
                files.extend(file.flatten());
            }
        }
        Ok(files)
    }

    /// Waits until all output so far has arrived, and returns the position in this process's share.
    pub(crate) fn position_in_share(&mut self) -> Result<Option<SinkPosition>, Error> {
        self.finish()?;
        let Some(answers) = &mut self.answers else { return Ok(None) };
        Ok(answers.sink.position()?.map(|(position, _)| position))
    }

    /// Acts on all sinks, even if one fails: its failure must not lose what the others have queued.
    fn each_sink(&mut self, act: impl Fn(&mut dyn Sink) -> Result<(), Error>) -> Result<(), Error> {
        let [answers, rejects, groups] =
            [&mut self.answers, &mut self.rejects, &mut self.groups].map(|formatted| match formatted {
                Some(formatted) => act(formatted.sink.as_mut()),
                None => Ok(()),
            });
        answers.and(self.allow_closed_rejects(rejects)).and(groups)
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

/// The options for a sink that no earlier run has written, and that only this process does.
fn sink_options(job: &Job, stopping: Stopping) -> SinkOptions<'static> {
    SinkOptions {
        kafka: job.read.sink_settings(),
        sources: &[],
        buffer_bytes: memory::buffer_bytes(job),
        stopping,
        is_live: job.has_live_source(),
        is_saved: job.is_saved(),
        resume: None,
        processes: 1,
        share: None,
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
