//! Checks the size of each page of a Parquet file before it is read, since a page is unpacked whole.

use std::fs::File;
use std::io::{self, BufRead, BufReader};

use bytes::Bytes;
use parquet::basic::Compression;
use parquet::errors::{ParquetError, Result};
use parquet::file::metadata::ColumnChunkMetaData;
use parquet::file::reader::{ChunkReader, Length, SerializedFileReader};
use streamlsh_core::base::bounds;

use super::guard::guarded;
use crate::format::malformed;

/// DuckDB writes pages of up to 100 MiB, and most other writers of 1 MiB.
pub(super) const MAX_PAGE_BYTES: usize = 128 << 20;

/// A dictionary's values all take memory at once, however well they were packed.
const MAX_DICTIONARY_VALUES: usize = MAX_PAGE_BYTES / 4;

/// DuckDB packs the values of a whole row group into one page, at a byte each if few are distinct.
const MAX_PAGE_VALUES: usize = 2 * MAX_PAGE_BYTES;

/// A schema is no deeper than it has fields, so this bounds the stack that is needed to read one.
const MAX_SCHEMA_FIELDS: usize = 10_000;

/// A Parquet file that refuses to hand out a page that is over the limits.
pub(super) struct Pages {
    file: File,
    max_page_bytes: usize,
}

impl Pages {
    /// Reads the footer of `file`.
    pub(super) fn open(file: File, max_page_bytes: usize) -> io::Result<SerializedFileReader<Self>> {
        guarded(|| match count_schema_fields(&file) {
            Some(MAX_SCHEMA_FIELDS..) => Err(malformed(bounds::exceeded(MAX_SCHEMA_FIELDS, "fields"))),
            _ => SerializedFileReader::new(Self { file, max_page_bytes }).map_err(malformed),
        })
    }

    fn too_large(&self) -> ParquetError {
        ParquetError::General(bounds::too_large(self.max_page_bytes, "a page or the footer").into_message())
    }
}

pub(super) fn check_compression(chunk: &ColumnChunkMetaData) -> io::Result<()> {
    if matches!(chunk.compression(), Compression::BROTLI(_) | Compression::LZO) {
        return Err(malformed("Brotli and LZO are not unpacked; save it with Snappy, zstd, gzip or LZ4"));
    }
    Ok(())
}

/// Reads the length of the schema's list, which follows the version at the start of the footer. Returns
/// `None` if the list has fewer than 15 fields, which Thrift encodes in another way, or is not found.
fn count_schema_fields(file: &File) -> Option<usize> {
    const LONG_LIST_OF_STRUCTS: [u8; 2] = [0x19, 0xfc];
    let end = Length::len(file).checked_sub(8)?;
    let length = u32::from_le_bytes(*file.get_bytes(end, 4).ok()?.first_chunk()?);
    let start = file.get_bytes(end.checked_sub(length.into())?, 16).ok()?;
    let mut footer = &start[..];
    take_number(&mut footer)?;
    take_varint(&mut footer.strip_prefix(&LONG_LIST_OF_STRUCTS)?)
}

/// Takes an unsigned varint of up to five bytes from the front of `bytes`.
fn take_varint(bytes: &mut &[u8]) -> Option<usize> {
    let digits;
    (digits, *bytes) = bytes.split_at(1 + bytes.iter().take(5).position(|byte| byte & 0x80 == 0)?);
    Some(digits.iter().rfold(0, |number, &byte| number << 7 | usize::from(byte & 0x7f)))
}

/// Takes a 32-bit field in Thrift's compact protocol, if its field id follows that of the field before it.
fn take_number(bytes: &mut &[u8]) -> Option<usize> {
    const NEXT_I32: u8 = 0x15;
    *bytes = bytes.strip_prefix(&[NEXT_I32])?;
    take_varint(bytes).map(|zigzag| zigzag >> 1)
}

/// Fails if a page's header announces too many bytes or values. The header has the page's type, its two sizes
/// and perhaps a checksum, and then a struct that starts with the count of values.
fn check_size(pages: &Pages, mut header: &[u8]) -> Result<()> {
    const DICTIONARY: Option<usize> = Some(2);
    let [kind, unpacked, ..] = [(); 4].map(|()| take_number(&mut header));
    let values = header.get(1..).and_then(|mut rest| take_number(&mut rest));
    let most = if kind == DICTIONARY { MAX_DICTIONARY_VALUES } else { MAX_PAGE_VALUES };
    match unpacked {
        Some(bytes) if bytes > pages.max_page_bytes => Err(pages.too_large()),
        Some(_) if values > Some(most) => {
            Err(ParquetError::General(bounds::exceeded(most, "values in a page").into_message()))
        }
        _ => Ok(()),
    }
}

impl Length for Pages {
    fn len(&self) -> u64 {
        Length::len(&self.file)
    }
}

impl ChunkReader for Pages {
    type T = BufReader<File>;

    fn get_read(&self, start: u64) -> Result<Self::T> {
        let mut reader = self.file.get_read(start)?;
        check_size(self, reader.fill_buf()?).map(|()| reader)
    }

    fn get_bytes(&self, start: u64, length: usize) -> Result<Bytes> {
        if length > self.max_page_bytes { Err(self.too_large()) } else { self.file.get_bytes(start, length) }
    }
}
