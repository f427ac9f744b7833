//! The file that `--stop-words` reads: a word on each line.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use streamlsh_core::{Invalid, invalid, quoted};

use crate::Error;

/// Every checkpoint holds the list, so it must be small.
const MAX_BYTES: u64 = 1 << 20;

/// Reads the distinct words of the file, sorted.
pub fn read(path: &Path) -> Result<Vec<String>, Error> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(MAX_BYTES + 1).read_to_end(&mut bytes))
        .map_err(|error| Error::at(path.display(), error))?;
    decode(&bytes).map_err(|cause| Error::at(path.display(), cause))
}

/// A `#` at the start of a line begins a comment, and so does a `|` anywhere, as in Snowball's lists.
fn decode(bytes: &[u8]) -> Result<Vec<String>, Invalid> {
    if bytes.len() as u64 > MAX_BYTES {
        return Err(invalid!("it is over the limit of {} MiB for a list of stop words", MAX_BYTES >> 20));
    }
    // A byte-order mark overrides the encoding.
    let (text, _, has_errors) = encoding_rs::UTF_8.decode(bytes);
    if has_errors || text.contains('\0') {
        return Err(invalid!("it is not text in UTF-8, or in UTF-16 with a byte-order mark"));
    }
    let mut words = Vec::new();
    for (number, line) in (1..).zip(text.lines().flat_map(|line| line.split('\r'))) {
        let word = line.split_once('|').map_or(line, |(word, _)| word).trim();
        if word.is_empty() || word.starts_with('#') {
            continue;
        }
        if word.contains(|c: char| c.is_whitespace() || matches!(c, ',' | ';')) {
            return Err(invalid!("line {number}: expected one word, found {}", quoted(word)));
        }
        words.push(word.to_owned());
    }
    words.sort_unstable();
    words.dedup();
    Ok(words)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_list_is_read_however_it_was_saved() {
        let utf16: Vec<_> = "\u{feff}für\r\nder\r\n".encode_utf16().flat_map(u16::to_le_bytes).collect();
        for bytes in
            ["\u{feff}für\r\n der \r\nder".as_bytes(), "# mine\n\nfür | for\rder\n".as_bytes(), &utf16]
        {
            assert_eq!(decode(bytes).unwrap(), ["der", "für"]);
        }
        assert!(decode(b"a\nthe,of\n").unwrap_err().to_string().starts_with("line 2: expected one word"));
        assert!(decode(b"f\xfcr").is_err());
    }
}
