//! The checks that a state must pass before a job or an index resumes from it.

use std::path::Path;

use streamlsh_core::message::checkpoint::StateEntry;
use streamlsh_core::plan::Plan;

use super::folder::Folder;
use super::header::CheckpointHeader;
use super::log::WriteLog;
use crate::{Endpoint, Error, Job};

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
    let Some(damaged) = folder.damaged() else { return Ok(()) };
    let finding = format!("{} is damaged: its checksum is wrong", damaged.display());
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

/// Refuses settings that differ from the saved ones. A setting that only one side knows comes from another
/// version, and is passed over.
pub(crate) fn check_settings(
    saved: &CheckpointHeader,
    given: &[(String, String)],
    folder: &Path,
) -> Result<(), Error> {
    let saved = [saved.analysis().settings(), saved.settings.clone()].concat();
    for (name, value) in given {
        if let Some((_, saved)) = saved.iter().find(|(other, saved)| other == name && saved != value) {
            let folder = folder.display();
            return Err(Error::Usage(format!(
                "{name} differs: the state in {folder} has {saved}, and this run has {value}"
            )));
        }
    }
    Ok(())
}

/// Opens the write log, of which the checkpoint covers `logged` frames. Only a server can replay the frames
/// after those.
pub(crate) fn open_log(folder: &Path, logged: u64, job: &Job) -> Result<WriteLog, Error> {
    let mut log = WriteLog::open(folder, logged)?;
    if log.has_unapplied()? && !job.is_served() {
        return Err(Error::Usage(format!(
            "{} has writes that only `streamlsh serve` can recover; start that, and stop it once it is ready",
            folder.display()
        )));
    }
    Ok(log)
}

/// Refuses a checkpoint entry that no search can have written, with an index of this `plan` or with none yet.
pub(crate) fn check_entry(entry: &StateEntry, plan: Option<&Plan>) -> Result<(), Error> {
    if entry.fits(plan) {
        return Ok(());
    }
    Err(Error::Failed("the checkpoint holds an item that does not fit its index".into()))
}
