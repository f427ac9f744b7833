//! The file that `streamlsh idf` writes and `--idf` reads: one JSON object, with a version.

use std::num::NonZeroU8;
use std::path::Path;

use serde::{Deserialize, Serialize};
use streamlsh_core::record::Term;
use streamlsh_core::text::{Analysis, Frequencies, Language};
use streamlsh_core::{Invalid, invalid};

use crate::Error;

const FORMAT: &str = "streamlsh-idf";
const VERSION: u32 = 2;

/// The fields that every version of the file has.
#[derive(Deserialize)]
struct Label {
    format: String,
    version: u32,
}

/// The whole file, in version 1.
#[derive(Serialize, Deserialize)]
struct Version1 {
    format: String,
    version: u32,
    language: Language,
    shingles: NonZeroU8,
    documents: u64,
    terms: Vec<(Term, u64)>,
}

/// The whole file, in version 2.
#[derive(Serialize, Deserialize)]
struct Version2 {
    format: String,
    version: u32,
    #[serde(flatten)]
    analysis: Analysis,
    documents: u64,
    terms: Vec<(Term, u64)>,
}

/// Returns the contents of the file: JSON on one line. It has the oldest version that can hold the analysis.
pub fn encode(frequencies: Frequencies) -> Result<Vec<u8>, Error> {
    let Frequencies { analysis, documents, terms } = frequencies;
    let Analysis { language, shingles, .. } = analysis;
    let format = FORMAT.into();
    let json = if analysis == Analysis::of_first_release(language, shingles) {
        serde_json::to_vec(&Version1 { format, version: 1, language, shingles, documents, terms })
    } else {
        serde_json::to_vec(&Version2 { format, version: VERSION, analysis, documents, terms })
    };
    json.map_err(|error| Error::at("term weights", error))
}

/// Reads a file of any released version.
pub fn read(path: &Path) -> Result<Frequencies, Error> {
    let bytes = std::fs::read(path).map_err(|error| Error::at(path.display(), error))?;
    decode(&bytes).map_err(|cause| Error::at(path.display(), cause))
}

/// Parses the contents of a file.
pub fn decode(bytes: &[u8]) -> Result<Frequencies, Invalid> {
    let unreadable =
        |cause: &dyn std::fmt::Display| invalid!("not a whole file from `streamlsh idf`: {cause}");
    let label: Label = serde_json::from_slice(bytes).map_err(|error| unreadable(&error))?;
    if label.format != FORMAT {
        return Err(unreadable(&"it has another `format`"));
    }
    let frequencies = match label.version {
        1 => {
            serde_json::from_slice(bytes).map(|Version1 { language, shingles, documents, terms, .. }| {
                Frequencies { analysis: Analysis::of_first_release(language, shingles), documents, terms }
            })
        }
        VERSION => serde_json::from_slice(bytes)
            .map(|Version2 { analysis, documents, terms, .. }| Frequencies { analysis, documents, terms }),
        other => {
            return Err(invalid!("it has format version {other}, and this streamlsh reads up to {VERSION}"));
        }
    };
    let frequencies = frequencies.map_err(|error| unreadable(&error))?;
    if frequencies.terms.iter().any(|&(_, count)| count > frequencies.documents) {
        return Err(unreadable(&"a term is in more documents than there are"));
    }
    Ok(frequencies)
}
