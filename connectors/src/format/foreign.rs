//! Recognises kinds of files that cannot be read, so that the error can say what to do about them.

use memchr::memmem;

const WORKBOOK: &str = "this is a spreadsheet workbook; export the sheet as CSV";
const ARCHIVE: &str = "only gzip and zstd are unpacked; unpack this archive first, or pipe its file to -";
/// The message for a file or a row of integers.
pub(super) const NEIGHBOURS: &str = "it holds integers, as an .ivecs file lists neighbours, and not vectors";

const SIGNATURES: [(&[u8], &str); 11] = [
    (b"\xd0\xcf\x11\xe0", WORKBOOK),
    (b"PK\x03\x04", ARCHIVE),
    (b"\xfd7zXZ", ARCHIVE),
    (b"7z\xbc\xaf", ARCHIVE),
    (b"\x04\x22\x4d\x18", ARCHIVE),
    (b"ARROW1\0", "this is an Arrow or Feather file; save it as Parquet"),
    (b"\x89HDF", "this is an HDF5 file; save the array as .npy"),
    (b"SQLite format 3\0", "this is an SQLite database; export the table as CSV"),
    (b"%PDF-", "this is a PDF document; extract its text first"),
    (b"\xff\xfe\0\0", "this is UTF-32; save it as UTF-8"),
    (b"\0\0\xfe\xff", "this is UTF-32; save it as UTF-8"),
];

/// Why a file that starts with `head` cannot be read, if its signature or extension is a known one.
pub(super) fn by_signature(head: &[u8], extension: &str) -> Option<&'static str> {
    let mentions = |part: &str| memmem::find(head, part.as_bytes()).is_some();
    let is_at = |at: usize, signature: &[u8]| head.get(at..).is_some_and(|rest| rest.starts_with(signature));
    match SIGNATURES.iter().find(|(signature, _)| head.starts_with(signature)) {
        Some((b"PK\x03\x04", _)) if ["xl/", "spreadsheet", ".iwa"].into_iter().any(mentions) => {
            Some(WORKBOOK)
        }
        Some((b"PK\x03\x04", _)) if ["xlsx", "xlsm", "xlsb", "ods", "numbers"].contains(&extension) => {
            Some(WORKBOOK)
        }
        Some((b"PK\x03\x04", _)) if mentions(".npy") => {
            Some("this is an .npz archive; unzip the .npy file from it")
        }
        Some((_, cause)) => Some(cause),
        None if (is_at(0, b"BZh") && is_at(4, b"1AY&SY"))
            || is_at(257, b"ustar\0")
            || is_at(257, b"ustar  \0") =>
        {
            Some(ARCHIVE)
        }
        None if extension == "ivecs" => Some(NEIGHBOURS),
        None if extension == "bvecs" => Some("this is a .bvecs file; save its vectors as .npy or .fvecs"),
        None => None,
    }
}

/// Why text that starts with `head` is not taken for records, unless a format is given.
pub(super) fn by_text(head: &[u8]) -> Option<&'static str> {
    let starts_with = |tag: &str| {
        head.trim_ascii_start()
            .get(..tag.len())
            .is_some_and(|start| start.eq_ignore_ascii_case(tag.as_bytes()))
    };
    let is_control = |byte: &&u8| byte.is_ascii_control() && !byte.is_ascii_whitespace() && **byte != 0x1b;
    if ["<?xml", "<!doctype", "<html", "<table"].into_iter().any(starts_with) {
        return Some("this is XML or HTML; export it as CSV or JSON, or give --format lines");
    }
    if head.starts_with(b"window.YTD.") {
        return Some("this is JSON inside a script; delete all before its first [");
    }
    // In random data, one byte in nine is such a control character.
    (head.iter().filter(is_control).count() > 4 + head.len() / 16)
        .then_some("this is not text, nor a binary format that is known; see --format and --encoding")
}
