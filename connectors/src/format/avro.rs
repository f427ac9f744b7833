//! Avro's object container files: a header with the schema, and then blocks of records.

use std::io::{self, BufRead, Read, Write};

use flate2::Compression;
use flate2::read::{DeflateDecoder, DeflateEncoder};
use streamlsh_core::base::bounds;
use streamlsh_core::{Invalid, invalid, quoted};

use super::input::READ_BYTES;
use super::vectors::read_exactly;
use super::{Codec, Frame, FrameVisitor, Input, Opening, RowFramer, RowSet, Splitter, malformed};
use crate::schema::MAX_SCHEMA_BYTES;
use crate::schema::avro::{self, AvroSchema};

const SIGNATURE: &[u8] = b"Obj\x01";

/// A block is unpacked whole. Writers end one after some kilobytes.
const MAX_BLOCK_BYTES: usize = 64 << 20;

/// The bytes that follow the header and each block.
const MARKER_BYTES: usize = 16;

/// Recognises and opens a container file.
pub(super) struct AvroCodec;

impl Codec for AvroCodec {
    fn signature(&self) -> Option<&[u8]> {
        Some(SIGNATURE)
    }

    fn open(&self, input: Input, _: &Opening<'_>) -> io::Result<Box<dyn Splitter>> {
        let container = Container::open(input)?;
        Ok(Box::new(AvroSplitter {
            container,
            block: Block::default(),
            rows_read: 0,
            framer: RowFramer::default(),
        }))
    }

    fn copy_rows(&self, input: Input, kept: &RowSet, out: &mut (dyn Write + Send)) -> io::Result<()> {
        let (mut container, mut row) = (Container::open(input)?, 0);
        out.write_all(&container.header)?;
        while let Some(Block { bytes, records, .. }) = container.next_block()? {
            let (mut rest, mut copied, mut count) = (&bytes[..], Vec::new(), 0);
            for number in row + 1..=row + records {
                let before = rest;
                if container.schema.decode(&mut rest).is_err() {
                    break;
                }
                if kept.contains(number) {
                    copied.extend(&before[..before.len() - rest.len()]);
                    count += 1;
                }
            }
            row += records;
            if count > 0 {
                let packed = container.packing.pack(copied)?;
                out.write_all(
                    &[&encoded(count), &encoded(packed.len() as u64), &packed, container.marker()].concat(),
                )?;
            }
        }
        Ok(())
    }
}

/// A `long` that is not negative.
fn encoded(number: u64) -> Vec<u8> {
    let mut bytes = Vec::new();
    prost::encoding::encode_varint(number << 1, &mut bytes);
    bytes
}

fn cut_off() -> io::Error {
    malformed("the Avro file is cut off")
}

/// Reads a `long`, and appends its bytes to `read`.
fn read_long(input: &mut Input, read: &mut Vec<u8>) -> io::Result<i64> {
    const LONGEST: usize = 10;
    let head = input.peek(|head| head.len() >= LONGEST || head.iter().any(|&byte| byte < 0x80))?;
    let mut rest = head;
    let number = avro::long(&mut rest).map_err(|_| cut_off())?;
    let length = head.len() - rest.len();
    read.extend(&head[..length]);
    input.consume(length);
    Ok(number)
}

/// Reads a length of at most `limit` and then that many bytes, which are those of `what`.
fn read_counted(input: &mut Input, limit: usize, what: &str) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    match usize::try_from(read_long(input, &mut bytes)?) {
        Ok(length) if length <= limit => {
            read_exactly(input, length, &mut bytes)?.then_some(bytes).ok_or_else(cut_off)
        }
        _ => Err(malformed(bounds::too_large(limit, what))),
    }
}

/// How blocks are compressed.
#[derive(Clone, Copy)]
enum Packing {
    None,
    Deflate,
    /// Followed by the CRC-32 of the unpacked bytes.
    Snappy,
    Zstd,
}

impl Packing {
    fn named(name: &[u8]) -> io::Result<Self> {
        match name {
            b"null" => Ok(Self::None),
            b"deflate" => Ok(Self::Deflate),
            b"snappy" => Ok(Self::Snappy),
            b"zstandard" => Ok(Self::Zstd),
            other => Err(malformed(format_args!(
                "the codec {} is not unpacked; save it with deflate, snappy or zstandard",
                quoted(&String::from_utf8_lossy(other))
            ))),
        }
    }

    fn unpack(self, packed: Vec<u8>) -> io::Result<Vec<u8>> {
        let (mut bytes, most) = (Vec::new(), MAX_BLOCK_BYTES as u64 + 1);
        let length = match (self, packed.split_last_chunk()) {
            (Self::None, _) => return Ok(packed),
            (Self::Deflate, _) => DeflateDecoder::new(&packed[..]).take(most).read_to_end(&mut bytes)?,
            (Self::Zstd, _) => zstd::Decoder::with_buffer(&packed[..])?.take(most).read_to_end(&mut bytes)?,
            (Self::Snappy, None) => return Err(cut_off()),
            (Self::Snappy, Some((body, &checksum))) => match snap::raw::decompress_len(body)? {
                length @ ..=MAX_BLOCK_BYTES => {
                    bytes = snap::raw::Decoder::new().decompress_vec(body)?;
                    if crc32fast::hash(&bytes) != u32::from_be_bytes(checksum) {
                        return Err(malformed("a block does not match its checksum"));
                    }
                    length
                }
                length => length,
            },
        };
        if length > MAX_BLOCK_BYTES {
            Err(malformed(bounds::too_large(MAX_BLOCK_BYTES, "a block")))
        } else {
            Ok(bytes)
        }
    }

    fn pack(self, bytes: Vec<u8>) -> io::Result<Vec<u8>> {
        match self {
            Self::None => Ok(bytes),
            Self::Deflate => {
                let mut packed = Vec::new();
                DeflateEncoder::new(&bytes[..], Compression::default())
                    .read_to_end(&mut packed)
                    .map(|_| packed)
            }
            Self::Snappy => {
                let checksum = crc32fast::hash(&bytes).to_be_bytes();
                Ok([snap::raw::Encoder::new().compress_vec(&bytes)?, checksum.into()].concat())
            }
            Self::Zstd => zstd::bulk::compress(&bytes, 0),
        }
    }
}

/// The unpacked bytes of some records.
#[derive(Default)]
struct Block {
    bytes: Vec<u8>,
    /// The position of the next record.
    at: usize,
    /// The records that have not been read.
    records: u64,
    /// Set once a record could not be decoded, since only decoding shows where the next begins.
    is_spoilt: bool,
}

/// A file whose header has been read.
struct Container {
    input: Input,
    /// The header as it was written.
    header: Vec<u8>,
    schema: AvroSchema,
    packing: Packing,
}

impl Container {
    fn open(mut input: Input) -> io::Result<Self> {
        let (mut header, mut schema, mut packing) = (Vec::new(), None, Packing::None);
        if !read_exactly(&mut input, SIGNATURE.len(), &mut header)? || header != SIGNATURE {
            return Err(malformed("this is not an Avro container file"));
        }
        while let count @ (..=-1 | 1..) = read_long(&mut input, &mut header)? {
            if count < 0 {
                read_long(&mut input, &mut header)?;
            }
            for _ in 0..count.unsigned_abs() {
                let mut read = || {
                    let room = (2 * MAX_SCHEMA_BYTES).checked_sub(header.len());
                    room.ok_or_else(|| malformed(bounds::too_large(2 * MAX_SCHEMA_BYTES, "a header")))?;
                    let bytes = read_counted(&mut input, MAX_SCHEMA_BYTES, "a schema")?;
                    header.extend(encoded(bytes.len() as u64).iter().chain(&bytes));
                    io::Result::Ok(bytes)
                };
                match (&read()?[..], read()?) {
                    (b"avro.schema", text) => schema = Some(text),
                    (b"avro.codec", name) => packing = Packing::named(&name)?,
                    _ => {}
                }
            }
        }
        let mut marker = Vec::new();
        read_exactly(&mut input, MARKER_BYTES, &mut marker)?
            .then(|| header.extend(marker))
            .ok_or_else(cut_off)?;
        let schema = AvroSchema::parse(schema.as_deref().into_iter()).map_err(malformed)?;
        Ok(Self { input, header, schema, packing })
    }

    fn marker(&self) -> &[u8] {
        &self.header[self.header.len() - MARKER_BYTES..]
    }

    /// `None` at the end of the file.
    fn next_block(&mut self) -> io::Result<Option<Block>> {
        if self.input.fill_buf()?.is_empty() {
            return Ok(None);
        }
        let mut marker = Vec::new();
        let records = read_long(&mut self.input, &mut marker)?.cast_unsigned();
        let packed = read_counted(&mut self.input, MAX_BLOCK_BYTES, "a block")?;
        if !read_exactly(&mut self.input, MARKER_BYTES, &mut marker)? {
            return Err(cut_off());
        }
        let bytes = if marker == self.marker() { Some(self.packing.unpack(packed)?) } else { None };
        // A record that has anything in it takes at least a byte.
        let bytes = bytes.filter(|bytes| records <= bytes.len() as u64);
        Ok(Some(Block {
            bytes: bytes.ok_or_else(|| malformed("a block is damaged"))?,
            records,
            ..Block::default()
        }))
    }
}

struct AvroSplitter {
    container: Container,
    block: Block,
    rows_read: u64,
    framer: RowFramer,
}

impl Splitter for AvroSplitter {
    fn is_of_text(&self) -> bool {
        false
    }

    fn read_some(&mut self, visit: &mut FrameVisitor<'_>) -> io::Result<bool> {
        if self.block.records == 0 {
            if !self.block.is_spoilt && self.block.at < self.block.bytes.len() {
                return Err(malformed("a block has more bytes than its records"));
            }
            let Some(block) = self.container.next_block()? else { return Ok(false) };
            self.block = block;
        }
        let Block { bytes, at, records, is_spoilt } = &mut self.block;
        let end = *at + READ_BYTES;
        while *records > 0 && *at < end {
            (*records, self.rows_read) = (*records - 1, self.rows_read + 1);
            let mut rest = &bytes[*at..];
            let datum = match is_spoilt {
                true => Err(invalid!(Syntax: "an earlier record of its block cannot be")),
                false => self.container.schema.decode(&mut rest),
            };
            match datum {
                Ok(datum) => {
                    visit(self.framer.frame(self.rows_read, &datum.columns()));
                    *at = bytes.len() - rest.len();
                }
                Err(cause) => {
                    *is_spoilt = true;
                    let reason = Invalid::new(cause.kind(), format!("it cannot be decoded: {cause}"));
                    visit(Frame::refused(self.rows_read, b"", reason));
                }
            }
        }
        Ok(true)
    }
}
