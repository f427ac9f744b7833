//! Finds the files that a folder or a glob stands for.

use std::ffi::OsStr;
use std::fs;
use std::path::{Path, PathBuf};

use super::rotation::is_rotated;
use crate::Error;
use crate::endpoint::Endpoint;

/// Deeper folders are most likely a circle of links.
const MAX_DEPTH: usize = 32;

/// The files of one folder or glob.
pub struct FileListing {
    /// The folder, or the part of the glob before its first pattern.
    pub root: PathBuf,
    /// The files below `root`, in the order of their names.
    pub files: Vec<PathBuf>,
}

/// Spark and Hadoop keep their checksums and markers under such names.
fn is_passed_over(name: &OsStr) -> bool {
    matches!(name.as_encoded_bytes(), [b'.' | b'_', ..])
}

fn is_pattern(name: &OsStr) -> bool {
    name.as_encoded_bytes().iter().any(|byte| matches!(byte, b'*' | b'?' | b'['))
}

fn is_glob(path: &Path) -> bool {
    path.iter().any(is_pattern)
}

impl FileListing {
    /// `None` if `source` is neither a folder nor a glob. A file with the very name of a glob is no glob.
    pub fn of(source: &Endpoint) -> Result<Option<Self>, Error> {
        let Some(path) = source.path().filter(|path| path.is_dir() || (!path.exists() && is_glob(path)))
        else {
            return Ok(None);
        };
        let mut listing = Self { root: path.clone(), files: Vec::new() };
        if path.is_dir() {
            listing.add(path.clone(), 0)?;
        } else {
            listing.root = path.iter().take_while(|name| !is_pattern(name)).collect();
            // To the glob crate, a final `**` matches only folders.
            let pattern = if path.ends_with("**") { path.join("*") } else { path.clone() };
            for found in glob::glob(&pattern.to_string_lossy()).map_err(|error| Error::at(source, error))? {
                let found = found.map_err(|error| Error::at(error.path().display(), error.error()))?;
                // As in a shell, a pattern may name hidden files by starting as they do.
                let is_named = |name: &OsStr| {
                    listing
                        .name_of(path)
                        .iter()
                        .any(|own| own.as_encoded_bytes().first() == name.as_encoded_bytes().first())
                };
                if listing.name_of(&found).iter().all(|name| !is_passed_over(name) || is_named(name)) {
                    listing.add(found, 0)?;
                }
            }
        }
        listing.files.sort_unstable();
        listing.files.dedup();
        if listing.files.is_empty() {
            return Err(Error::at(source, "it has no files, apart from any whose names start with . or _"));
        }
        Ok(Some(listing))
    }

    /// Adds the file at `path`, or all those in the folder.
    fn add(&mut self, path: PathBuf, depth: usize) -> Result<(), Error> {
        let failed = |error| Error::at(path.display(), error);
        let metadata = path.metadata().map_err(failed)?;
        if !metadata.is_dir() {
            self.files.push(path);
            return Ok(());
        }
        if depth == MAX_DEPTH {
            return Err(Error::at(
                path.display(),
                format_args!("it is over the limit of {MAX_DEPTH} folders deep"),
            ));
        }
        for entry in fs::read_dir(&path).map_err(failed)? {
            let entry = entry.map_err(failed)?;
            if !is_passed_over(&entry.file_name()) {
                self.add(entry.path(), depth + 1)?;
            }
        }
        Ok(())
    }

    /// Removes the files that are what a rotation has made of another, and returns how many they were. They are
    /// read as a part of that one.
    pub fn remove_rotated(&mut self) -> usize {
        let (files, count) = (self.files.clone(), self.files.len());
        self.files.retain(|file| {
            let name = file.file_name().unwrap_or_default().to_string_lossy();
            let mut beside = files.iter().filter(|other| other.parent() == file.parent());
            !beside.any(|other| is_rotated(&name, &other.file_name().unwrap_or_default().to_string_lossy()))
        });
        count - self.files.len()
    }

    /// The path of a `file` from the root.
    pub fn name_of<'f>(&self, file: &'f Path) -> &'f Path {
        // A glob drops a leading `./` from what it finds.
        let root = self.root.strip_prefix(".").unwrap_or(&self.root);
        file.strip_prefix(&self.root).or_else(|_| file.strip_prefix(root)).unwrap_or(file)
    }
}

/// Whether a listing of the folder or glob `source` would have what is written at `path`, which need not exist yet.
pub fn would_list(source: &Endpoint, path: &Path) -> bool {
    let listed = || {
        let source =
            source.path().filter(|source| source.is_dir() || (is_glob(source) && !source.exists()))?;
        let root: PathBuf = source.iter().take_while(|name| source.is_dir() || !is_pattern(name)).collect();
        let pattern = glob::Pattern::new(source.strip_prefix(&root).ok()?.to_str()?).ok()?;
        let (root, path) = (Path::new(".").join(root).canonicalize().ok()?, std::path::absolute(path).ok()?);
        let (known, whole) = path.ancestors().find_map(|known| Some((known, known.canonicalize().ok()?)))?;
        let whole = whole.join(path.strip_prefix(known).ok()?);
        let name = whole.strip_prefix(root).ok().filter(|name| !name.iter().any(is_passed_over))?;
        let options = glob::MatchOptions { require_literal_separator: true, ..glob::MatchOptions::new() };
        // A folder that matches is listed whole.
        let mut names = name.ancestors().filter(|name| source.is_dir() || !name.as_os_str().is_empty());
        Some(names.any(|name| pattern.matches_path_with(name, options)))
    };
    listed() == Some(true)
}
