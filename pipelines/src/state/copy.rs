//! `state copy`: a consistent backup of a folder that may be in use.

use std::fs::{self, File};
use std::io;
use std::path::Path;

use streamlsh_connectors::endpoint::sync_parent;
use streamlsh_core::base::time::Time;

use super::failed;
use super::folder::copy_file;
use super::view::StateView;
use crate::Error;

/// Copies the newest checkpoint in `from`, and the write log after it, to a folder `to` that must be new or empty.
/// A new folder gets all of the state or none. An empty one has a `draft` in it until the copy is whole.
pub fn copy_state(from: &Path, to: &Path) -> Result<(), Error> {
    let mut view = StateView::open(from)?;
    // A damaged log is reported where it is, and not in the copy.
    while view.log.next_before(Time::END)?.is_some() {}
    let view = StateView::open(from)?;
    let is_new = match fs::read_dir(to).map(|mut entries| entries.next().is_none()) {
        Ok(true) => false,
        Ok(false) => return Err(failed(to, "this folder is not empty, and a copy replaces nothing")),
        Err(error) if error.kind() == io::ErrorKind::NotFound => true,
        Err(error) => return Err(failed(to, error)),
    };
    // A folder that exists is kept, since it may be a mount point or have been given its owner and mode.
    let mut draft =
        std::path::absolute(to).map_err(|error| failed(to, error))?.components().as_path().to_owned();
    if is_new {
        draft.as_mut_os_string().push(format!(".draft-{}", std::process::id()));
    } else {
        draft.push("draft");
    }
    let write = || {
        fs::create_dir_all(&draft)?;
        for (path, file) in view.folder.files() {
            copy_file(file, &draft.join(path.file_name().unwrap_or_default()))?;
        }
        view.log.copy(&draft)?;
        File::open(&draft)?.sync_all()?;
        if is_new {
            fs::rename(&draft, to)?;
            return sync_parent(to);
        }
        for file in fs::read_dir(&draft)?.collect::<io::Result<Vec<_>>>()? {
            fs::rename(file.path(), to.join(file.file_name()))?;
        }
        fs::remove_dir(&draft)?;
        File::open(to)?.sync_all()
    };
    write().map_err(|error| {
        let _ = fs::remove_dir_all(&draft);
        failed(to, format_args!("cannot write the copy: {error}"))
    })
}
