//! A state folder as it was at one moment, for a reader that takes no lock and writes nothing.
//!
//! A run that has the folder removes a checkpoint before it trims the log that follows that checkpoint. So files
//! that were all opened while their checkpoint was still there make a whole state, whatever is removed later.

use std::ffi::OsString;
use std::fs;
use std::io;
use std::path::Path;

use super::folder::Folder;
use super::log::WriteLog;
use super::{CheckpointHeader, failed};
use crate::Error;

/// A folder that changes under this many attempts in a row to open it is given up on.
const ATTEMPTS: usize = 100;

/// The newest checkpoint of a folder, and the write log after it.
pub(super) struct StateView {
    pub(super) folder: Folder,
    /// `None` if there is only a log.
    pub(super) header: Option<CheckpointHeader>,
    pub(super) log: WriteLog,
}

impl StateView {
    /// Fails if there is no state at `path`, or its newest checkpoint is damaged.
    pub(super) fn open(path: &Path) -> Result<Self, Error> {
        for _ in 0..ATTEMPTS {
            let before = names_in(path).map_err(|error| failed(path, error))?;
            let view = Self::open_once(path);
            let is_settled = match view.as_ref().map(|view| view.folder.files().first()) {
                Ok(Some((checkpoint, _))) => checkpoint.exists(),
                _ => names_in(path).is_ok_and(|after| after == before),
            };
            if is_settled {
                return view;
            }
        }
        Err(failed(path, "its checkpoints are replaced faster than they can be read; see --checkpoint-every"))
    }

    fn open_once(path: &Path) -> Result<Self, Error> {
        check_has_state(path)?;
        let folder = Folder::scan(path, None)?;
        let header = folder.read()?.map(|(header, _)| header);
        if let Some(finding) = folder.damage() {
            let advice = match header {
                Some(_) => "; to use the checkpoint before it, remove the damaged file",
                None => ", and no whole one is left",
            };
            return Err(Error::Failed(format!("{finding}{advice}")));
        }
        let log = WriteLog::open(path, header.as_ref().map_or(0, |header| header.logged))?;
        Ok(Self { folder, header, log })
    }
}

/// Fails unless a run has saved something in the folder at `path`.
pub(super) fn check_has_state(path: &Path) -> Result<(), Error> {
    match Folder::has_state(path).map_err(|error| failed(path, error))? {
        true => Ok(()),
        false => Err(failed(path, "this is not a state folder: it has no checkpoint and no write log")),
    }
}

fn names_in(folder: &Path) -> io::Result<Vec<OsString>> {
    let mut names: Vec<_> =
        fs::read_dir(folder)?.map(|entry| Ok(entry?.file_name())).collect::<io::Result<_>>()?;
    names.sort_unstable();
    Ok(names)
}
