//! The checks that a state must pass before a job or an index resumes from it.

use std::path::Path;

use itertools::Itertools;
use streamlsh_core::message::checkpoint::StateEntry;
use streamlsh_core::plan::Plan;

use super::folder::Folder;
use super::header::CheckpointHeader;
use super::log::WriteLog;
use crate::job::Settings;
use crate::{Endpoint, Error, IndexOptions, Job};
use streamlsh_core::or_unset;
use streamlsh_core::plan::Storage;

/// The header of the checkpoint that `job` is to resume, with its sources in the job's order. `None` for a
/// new folder.
pub(crate) fn read_header(folder: &Folder, job: &Job) -> Result<Option<CheckpointHeader>, Error> {
    let header = folder.read()?.map(|(header, _)| header.fitted_to(job));
    check_damage(folder, header.as_ref(), job)?;
    Ok(header)
}

/// Fails if the newest checkpoint is damaged, unless there is an `earlier` one and all records since that one
/// can be read again.
fn check_damage(folder: &Folder, earlier: Option<&CheckpointHeader>, job: &Job) -> Result<(), Error> {
    let Some(finding) = folder.damage() else { return Ok(()) };
    let Some(earlier) = earlier else {
        return Err(Error::Failed(format!(
            "{finding}, and no whole one is left; to start afresh, remove the folder"
        )));
    };
    let retired = earlier.sources.get(job.inputs().count()).map(|retired| retired.name.given.clone());
    if let Some(source) = retired.or(job.inputs().find(|source| source.is_pipe()).map(Endpoint::to_string)) {
        return Err(Error::Failed(format!(
            "{finding}. The one before it may lack records of {source}, which this run will not read again; \
             to go on from there all the same, remove the damaged file"
        )));
    }
    tracing::warn!("{finding}; going on from the checkpoint before it");
    Ok(())
}

/// The `given` settings that differ from the saved ones, each as its flag, its saved value and its given one. A
/// setting that only one side knows comes from another version, and is passed over.
fn differences<'a>(
    saved: &CheckpointHeader,
    given: &'a [(String, String)],
) -> impl Iterator<Item = (&'a str, String, &'a str)> {
    // A state from before these settings has neither scopes nor groups, and keeps content.
    let mut later = streamlsh_core::settings! {
        "--scope": or_unset(None::<bool>),
        "the grouping": or_unset(None::<bool>),
        "--store": Storage::Content,
    };
    later.retain(|(flag, _)| saved.setting(flag).is_none());
    let saved = [saved.analysis().settings(), saved.settings.clone(), later].concat();
    given.iter().filter_map(move |(flag, value)| {
        let (_, saved) = saved.iter().find(|(other, saved)| other == flag && saved != value)?;
        Some((flag.as_str(), saved.clone(), value.as_str()))
    })
}

fn is_index_flag(flag: &str) -> bool {
    IndexOptions::default().settings().iter().any(|(other, _)| other == flag)
}

/// Refuses settings that differ from the saved ones.
pub(crate) fn check_settings(
    saved: &CheckpointHeader,
    given: &[(String, String)],
    folder: &Path,
) -> Result<(), Error> {
    let Some((flag, had, value)) = differences(saved, given).next() else { return Ok(()) };
    let is_search = saved.setting("--retention").is_some();
    let advice = if is_search && is_index_flag(flag) {
        "; a run with --migrate would index its items anew"
    } else {
        ""
    };
    let folder = folder.display();
    Err(Error::Usage(format!(
        "{flag} differs: the state in {folder} has {had}, and this run has {value}{advice}"
    )))
}

/// Refuses the settings that not even a migration can change. Returns whether any others differ.
pub(super) fn check_migration(
    saved: &CheckpointHeader,
    given: &[(String, String)],
    folder: &Path,
) -> Result<bool, Error> {
    let fixed: Vec<_> = given.iter().filter(|(flag, _)| !is_index_flag(flag)).cloned().collect();
    check_settings(saved, &fixed, folder)?;
    let changes = differences(saved, given)
        .map(|(flag, had, value)| format!("{flag} from {had} to {value}"))
        .join(", ");
    if !changes.is_empty() {
        tracing::info!("migrating {}: {changes}", folder.display());
    }
    Ok(!changes.is_empty())
}

/// The settings among `given` that a read-only `job` has set. The state decides the others.
pub(super) fn settings_set_by(job: &Job, given: &[(String, String)]) -> Settings {
    let defaults = IndexOptions::default().settings();
    let is_set = |setting: &&(String, String)| match setting.0.as_str() {
        "--idf" => job.idf.is_some(),
        "the grouping" => job.grouping.is_some(),
        "--language" => job.language.is_some() || job.idf.is_some(),
        "--shingles" => job.shingles.is_some() || job.idf.is_some(),
        _ => !defaults.contains(setting),
    };
    given.iter().filter(is_set).cloned().collect()
}

/// Opens the write log for a run that may add to it. The checkpoint covers `logged` frames.
pub(crate) fn open_log(folder: &Path, logged: u64, job: &Job) -> Result<WriteLog, Error> {
    let mut log = WriteLog::open(folder, logged)?;
    log.sync()?;
    check_replayable(&mut log, folder, job).map(|()| log)
}

/// Refuses a `log` with frames that `job` cannot replay. A server can, and so can a search that saves nothing.
pub(super) fn check_replayable(log: &mut WriteLog, folder: &Path, job: &Job) -> Result<(), Error> {
    let can_replay = job.is_served() || (job.read_only && !job.is_dedup);
    if log.has_unapplied()? && !can_replay {
        return Err(Error::Usage(format!(
            "{} has writes that only `streamlsh serve` can recover; start that, and stop it once it is ready",
            folder.display()
        )));
    }
    Ok(())
}

/// Refuses a checkpoint entry that no search can have written, with an index of this `plan` or with none yet.
pub(crate) fn check_entry(entry: &StateEntry, plan: Option<&Plan>) -> Result<(), Error> {
    if entry.fits(plan) {
        return Ok(());
    }
    Err(Error::Failed("the checkpoint holds an item that does not fit its index".into()))
}
