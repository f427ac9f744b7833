//! `state show`: what a state folder holds.

use std::collections::BTreeMap;
use std::path::Path;

use serde::Serialize;
use streamlsh_connectors::sink::SinkPosition;
use streamlsh_core::base::time::Time;
use streamlsh_core::message::checkpoint::StateEntry;

use super::header::SavedSource;
use super::view::StateView;
use super::{CheckpointHeader, failed};
use crate::Error;

/// What `state show --json` writes. docs/recovery.md says what the fields mean.
#[derive(Debug, Default, Serialize)]
#[expect(missing_docs, reason = "the manual has them")]
pub struct StateSummary {
    pub format: Option<u32>,
    pub checkpoint: Option<String>,
    pub parts: usize,
    pub bytes: u64,
    pub time: Option<String>,
    pub content: Option<String>,
    pub index: Option<String>,
    pub items: u64,
    pub live_items: u64,
    pub catalogue: u64,
    pub standing_queries: u64,
    pub live_keys: u64,
    pub logged_writes: u64,
    pub settings: BTreeMap<String, String>,
    pub sources: Vec<EndpointSummary>,
    pub sinks: Vec<EndpointSummary>,
}

/// How far a source has been read, or a sink written.
#[derive(Debug, Serialize)]
pub struct EndpointSummary {
    /// The name that the run gave.
    pub name: String,
    /// The flag of a source, without its dashes.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub role: Option<String>,
    /// By partition, of which a file has only 0: the next offset of a topic, the records of a file that is read,
    /// or the bytes of one that is written.
    pub positions: BTreeMap<i64, u64>,
}

/// Reads all of the state at `path`, and sums it up.
pub fn summarize_state(path: &Path) -> Result<StateSummary, Error> {
    let StateView { folder, mut log, .. } = StateView::open(path)?;
    let mut summary = StateSummary::default();
    if let Some((header, entries)) = folder.read()? {
        summary = StateSummary::of(&header);
        for entry in entries {
            match entry? {
                StateEntry::Item(_) | StateEntry::Object(..) => summary.live_items += 1,
                StateEntry::Account(..) => summary.catalogue += 1,
                StateEntry::Standing(_) => summary.standing_queries += 1,
                StateEntry::Window(..) => summary.live_keys += 1,
                StateEntry::Group(_)
                | StateEntry::Member(_)
                | StateEntry::SampleCutOff(_)
                | StateEntry::Sampled(_)
                | StateEntry::Cells(_) => {}
            }
        }
    }
    while let Some(frame) = log.next_before(Time::END)? {
        summary.logged_writes += frame.changes.len() as u64;
    }
    let name = folder.files().first().and_then(|(path, _)| path.file_name());
    summary.checkpoint = name.map(|name| name.to_string_lossy().into_owned());
    // A file that a run removes meanwhile takes no room.
    let files = std::fs::read_dir(path).map_err(|error| failed(path, error))?.flatten();
    summary.bytes =
        files.flat_map(|file| file.metadata()).filter(|file| file.is_file()).map(|file| file.len()).sum();
    Ok(summary)
}

impl StateSummary {
    fn of(header: &CheckpointHeader) -> Self {
        let analysis = header.index.iter().flat_map(|_| header.analysis().settings());
        let settings = header.settings.iter().cloned().chain(analysis);
        let source = |SavedSource { name, role, splits, .. }: &SavedSource| EndpointSummary {
            name: name.given.clone(),
            role: Some(format!("{role:?}").to_lowercase()),
            positions: splits
                .iter()
                .map(|(&partition, split)| (partition.into(), split.first_gap().split_offset.position))
                .collect(),
        };
        let positions = |position: &SinkPosition| match position {
            SinkPosition::File { length, .. } => [(0, *length)].into(),
            SinkPosition::Topic(topic) => {
                topic.ends.iter().map(|(&partition, &end)| (partition.into(), end.unsigned_abs())).collect()
            }
        };
        let sinks = header.sinks.iter().map(|(name, position)| EndpointSummary {
            name: name.given.clone(),
            role: None,
            positions: positions(position),
        });
        Self {
            format: Some(header.version),
            parts: header.parts.len(),
            time: header.clock.now().real().map(|time| time.to_string()),
            content: header.kind.map(|kind| kind.to_string()),
            index: header.index.as_ref().map(|index| index.plan.to_string()),
            items: header.items,
            settings: settings
                .map(|(flag, value)| (flag.trim_start_matches("--").trim_start_matches("the ").into(), value))
                .collect(),
            sources: header.sources.iter().map(source).collect(),
            sinks: sinks.collect(),
            ..Self::default()
        }
    }
}
