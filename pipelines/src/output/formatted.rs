//! Output that a worker has formatted, on its way to the process that writes it.

use std::ops::Range;

use serde::{Deserialize, Serialize};
use streamlsh_connectors::output::record::OutputRecord;
use streamlsh_connectors::output::{Columns, LineFormat, json};
use streamlsh_connectors::sink::division::TopicDivision;
use streamlsh_connectors::sink::{OriginalParts, RecordLabel};
use streamlsh_core::base::scope;

use crate::job::monitor::RECENT_RECORDS;
use crate::{Control, Endpoint, Job, OutputFormat};

/// A monitor shows no record that is larger than this.
const MOST_SHOWN_BYTES: usize = 16 << 10;

/// What the workers must know of the sink of answers. Only process 0's flags decide it.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub(crate) struct OutputSpec {
    /// `None` if there is no such sink.
    format: Option<OutputFormat>,
    is_topic: bool,
    /// Whether a monitor shows some of the latest records.
    is_watched: bool,
    /// Set if several processes write the topic.
    pub(crate) division: Option<TopicDivision>,
}

impl OutputSpec {
    pub(crate) fn new(job: &Job, division: Option<TopicDivision>, control: &Control) -> Self {
        let is_topic = job.output.as_ref().is_some_and(Endpoint::is_topic);
        Self {
            format: job.output.as_ref().map(|_| job.answer_format()),
            is_topic,
            is_watched: control.monitor().is_some(),
            division,
        }
    }
}

/// What a formatted record is, which decides what takes its place if a topic finds it too large.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) enum FormattedKind {
    /// An answer, a verdict or an error.
    Answer,
    /// An answer of `follow`.
    Event,
    /// A source's own record.
    Original(OriginalParts),
}

#[derive(Clone, Serialize, Deserialize)]
struct FormattedRecord {
    /// The record's place in the output of its batch.
    order: u128,
    /// Where its key and its text end.
    key_end: usize,
    text_end: usize,
    turn: Option<i64>,
    kind: FormattedKind,
}

/// Some of a batch's output, for one process.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct FormattedRecords {
    records: Vec<FormattedRecord>,
    /// The records' keys end to end, if the sink has a use for them.
    keys: String,
    #[serde(with = "serde_bytes")]
    texts: Vec<u8>,
    /// For process 0, the JSON of a few records of the batch, wherever they are written, which its monitor shows.
    shown: Vec<String>,
}

impl FormattedRecords {
    pub(crate) fn is_empty(&self) -> bool {
        self.records.is_empty() && self.shown.is_empty()
    }

    /// Hands the records that are to be shown to the monitor of `control`.
    pub(crate) fn show(&mut self, control: &Control) {
        if !self.shown.is_empty() {
            control.show(|status| status.add_recent(self.shown.drain(..)));
        }
    }

    /// The ranges of the key and the text of the record at this `position`.
    fn ranges(&self, position: usize) -> [Range<usize>; 2] {
        let before = position.checked_sub(1).map(|before| &self.records[before]);
        let (key_start, text_start) = before.map_or((0, 0), |before| (before.key_end, before.text_end));
        [key_start..self.records[position].key_end, text_start..self.records[position].text_end]
    }
}

/// Formats records, and sorts them by the process that is to write them.
pub(crate) struct Formatter {
    spec: OutputSpec,
    /// `None` if records are dropped.
    format: Option<LineFormat>,
    by_process: Vec<FormattedRecords>,
}

impl Formatter {
    /// A table gets these `columns`.
    pub(crate) fn new(spec: OutputSpec, columns: Columns) -> Self {
        let by_process = vec![FormattedRecords::default(); spec.division.map_or(1, TopicDivision::processes)];
        Self { spec, format: spec.format.map(|format| LineFormat::new(format, columns)), by_process }
    }

    /// Adds a `record` of this `kind`, which comes at this `order` in its batch.
    pub(crate) fn add(
        &mut self,
        order: u128,
        label: RecordLabel<'_>,
        kind: FormattedKind,
        record: &impl OutputRecord,
    ) {
        self.push(order, label, kind, |format, texts| format.write(texts, record));
    }

    /// Has any monitor show `record`, unless it has enough of this batch.
    #[inline]
    pub(crate) fn show(&mut self, record: &impl OutputRecord) {
        let shown = &mut self.by_process[0].shown;
        if self.spec.is_watched && shown.len() < RECENT_RECORDS {
            shown.extend(Some(json::to_string(record)).filter(|json| json.len() <= MOST_SHOWN_BYTES));
        }
    }

    /// Adds a source's own record: its `text`, or from topic to topic its whole message.
    pub(crate) fn pass_on(&mut self, order: u128, label: RecordLabel<'_>, text: &str, parts: OriginalParts) {
        let text = if parts.envelope.is_some() { "" } else { text };
        self.push(order, label, FormattedKind::Original(parts), |_, texts| texts.extend(text.as_bytes()));
    }

    #[inline]
    fn push(
        &mut self,
        order: u128,
        label: RecordLabel<'_>,
        kind: FormattedKind,
        write: impl FnOnce(&LineFormat, &mut Vec<u8>),
    ) {
        let Some(format) = &self.format else { return };
        let envelope =
            if let FormattedKind::Original(parts) = &kind { parts.envelope.as_deref() } else { None };
        let key = label.key.filter(|_| self.spec.is_topic).map(scope::joined);
        let label = RecordLabel { key: key.as_deref(), ..label };
        let process = self.spec.division.map_or(0, |division| division.writer_of(label, envelope));
        let FormattedRecords { records, keys, texts, .. } = &mut self.by_process[process];
        keys.extend(label.key);
        write(format, texts);
        records.push(FormattedRecord {
            order,
            key_end: keys.len(),
            text_end: texts.len(),
            turn: label.turn,
            kind,
        });
    }

    /// Takes the records so far: those of process 0, and a delivery for each other that has any. If the batch
    /// `saves`, each gets one regardless.
    pub(crate) fn take(&mut self, saves: bool) -> (FormattedRecords, Vec<Delivery>) {
        /// The next batch is likely to be as large, unless this one was unusually so.
        const MOST_RESERVED: usize = 1 << 18;
        let mut taken = self.by_process.iter_mut().map(|full| {
            let texts = Vec::with_capacity(full.texts.len().min(MOST_RESERVED));
            let records = Vec::with_capacity(full.records.len());
            std::mem::replace(full, FormattedRecords { records, texts, ..FormattedRecords::default() })
        });
        let own = taken.next().unwrap_or_default();
        let deliveries = (1..).zip(taken).map(|(process, records)| Delivery { process, records, saves });
        (own, deliveries.filter(|delivery| saves || !delivery.records.is_empty()).collect())
    }
}

/// Records for a process other than 0 to write.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Delivery {
    pub(crate) process: usize,
    pub(crate) records: FormattedRecords,
    /// Whether the batch ends in a checkpoint, which needs that process's position in the topic.
    pub(crate) saves: bool,
}

/// The records that several workers have formatted for one batch, to be taken in order.
pub(crate) struct OrderedRecords {
    parts: Vec<FormattedRecords>,
    /// The order of each record that is left, with its part and its position there.
    left: std::vec::IntoIter<(u128, u32, u32)>,
}

impl OrderedRecords {
    pub(crate) fn new(parts: Vec<FormattedRecords>) -> Self {
        let mut left = Vec::with_capacity(parts.iter().map(|part| part.records.len()).sum());
        for (number, part) in (0..).zip(&parts) {
            left.extend((0..).zip(&part.records).map(|(position, record)| (record.order, number, position)));
        }
        // This sort merges the runs that are in order already.
        left.sort_by_key(|&(order, ..)| order);
        Self { parts, left: left.into_iter() }
    }

    /// The order of the next record.
    pub(crate) fn peek(&self) -> Option<u128> {
        self.left.as_slice().first().map(|&(order, ..)| order)
    }

    /// Takes the next record.
    pub(super) fn pop(&mut self) -> Option<(RecordLabel<'_>, &[u8], FormattedKind)> {
        let (_, part, position) = self.left.next()?;
        let part = &mut self.parts[part as usize];
        let [key, text] = part.ranges(position as usize);
        let record = &mut part.records[position as usize];
        let label = RecordLabel { key: Some(&part.keys[key]), turn: record.turn, is_revision: false };
        Some((label, &part.texts[text], std::mem::replace(&mut record.kind, FormattedKind::Answer)))
    }
}
