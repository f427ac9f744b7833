//! NumPy's `npy` format, versions 1 to 3: a header in Python's syntax, and the bytes of an array.

use std::fs::File;
use std::io::{self, BufRead, Seek, Write};
use std::os::unix::fs::FileExt;

use streamlsh_core::base::bounds::{self, MAX_DIMENSION};
use streamlsh_core::quoted;

use super::input::READ_BYTES;
use super::vectors::{VectorRows, read_exactly};
use super::{Codec, FrameVisitor, Input, Opening, RowSet, Splitter, malformed};

const SIGNATURE: &[u8] = b"\x93NUMPY";

/// A generous bound: NumPy itself reads no header of more than 10,000 bytes.
const MAX_HEADER_BYTES: usize = 1 << 16;

/// An array in Fortran order is transposed in blocks of about this size.
const BLOCK_BYTES: usize = 1 << 20;

/// Recognises and opens an `npy` file.
pub(super) struct NpyCodec;

impl Codec for NpyCodec {
    fn signature(&self) -> Option<&[u8]> {
        Some(SIGNATURE)
    }

    fn open(&self, mut input: Input, opening: &Opening<'_>) -> io::Result<Box<dyn Splitter>> {
        let header = input.peek(|head| head.len() >= 32)?;
        let is_of_bytes = header.windows(4).take(32).any(|part| matches!(part, b"|u1'" | b"|i1'"));
        if is_of_bytes && opening.hints.fields.vector_type.is_none() {
            opening
                .hints
                .log
                .warn("each byte is read as a number; if they are packed bits, give --vector-type bits");
        }
        Ok(Box::new(NpySplitter::new(input)))
    }

    fn copy_rows(&self, mut input: Input, kept: &RowSet, out: &mut (dyn Write + Send)) -> io::Result<()> {
        let (mut skipped, mut bytes) = (0_u64, Vec::new());
        while !input.fill_buf()?.is_empty() {
            let array = Array::read_header(&mut input)?;
            out.write_all(&Array { rows: kept.count(skipped, array.rows), ..array }.header())?;
            // In Fortran order, each column is like an array whose rows have one element.
            let (passes, length) = match array.is_by_column {
                true => (array.dimension, array.element.size),
                false => (1, array.row_bytes()),
            };
            for row in (0..passes).flat_map(|_| 1..=array.rows) {
                if !read_exactly(&mut input, length, &mut bytes)? {
                    return Err(array.cut_off());
                }
                if kept.contains(skipped + row) {
                    out.write_all(&bytes)?;
                }
            }
            skipped += array.rows;
        }
        Ok(())
    }
}

/// The type of an array's elements, which NumPy calls its dtype.
#[derive(Clone, Copy)]
struct Element {
    /// The dtype as it is written, such as `<f4`.
    descriptor: [u8; 3],
    /// In bytes.
    size: usize,
    is_big_endian: bool,
    /// Converts the bits of one element.
    convert: fn(u64) -> f32,
    /// Whether its bytes are already those of a little-endian `f32`.
    is_plain: bool,
}

impl Element {
    /// Parses a dtype such as `<f4`. Returns `None` if it is not one of numbers.
    fn parse(descriptor: &str) -> Option<Self> {
        let (order, kind) = descriptor.split_at_checked(1)?;
        let convert: fn(u64) -> f32 = match kind {
            "f2" => |bits| half::f16::from_bits(bits as u16).to_f32(),
            "f4" => |bits| f32::from_bits(bits as u32),
            "f8" => |bits| f64::from_bits(bits) as f32,
            "i1" => |bits| f32::from(bits as i8),
            "i2" => |bits| f32::from(bits as i16),
            "i4" => |bits| bits as i32 as f32,
            "i8" => |bits| bits as i64 as f32,
            "b1" | "u1" | "u2" | "u4" | "u8" => |bits| bits as f32,
            _ => return None,
        };
        Some(Self {
            descriptor: descriptor.as_bytes().try_into().ok()?,
            size: kind[1..].parse().ok()?,
            is_big_endian: order == ">",
            convert,
            is_plain: descriptor == "<f4",
        })
    }

    /// Converts the bytes of one element to those of a little-endian `f32`.
    fn read(self, bytes: &[u8]) -> [u8; 4] {
        let join = |bits, &byte| bits << 8 | u64::from(byte);
        let bits = if self.is_big_endian { bytes.iter().fold(0, join) } else { bytes.iter().rfold(0, join) };
        (self.convert)(bits).to_le_bytes()
    }

    /// The same for a run of elements. `floats` is a buffer.
    fn read_all<'a>(self, bytes: &'a [u8], floats: &'a mut Vec<[u8; 4]>) -> &'a [u8] {
        if self.is_plain {
            return bytes;
        }
        floats.clear();
        floats.extend(bytes.chunks_exact(self.size).map(|bytes| self.read(bytes)));
        floats.as_flattened()
    }
}

/// What an array's header says, and how much of the array has been read.
#[derive(Clone, Copy)]
struct Array {
    element: Element,
    rows: u64,
    dimension: usize,
    /// Whether it is stored in Fortran order.
    is_by_column: bool,
    rows_read: u64,
}

impl Array {
    fn read_header(input: &mut Input) -> io::Result<Self> {
        let broken = || malformed("this is not the header of an .npy array");
        let mut bytes = Vec::new();
        read_exactly(input, SIGNATURE.len() + 2, &mut bytes)?;
        let width = match bytes.strip_prefix(SIGNATURE) {
            Some([1, _]) => 2,
            Some([2 | 3, _]) => 4,
            _ => return Err(broken()),
        };
        read_exactly(input, width, &mut bytes)?;
        let length = bytes.iter().rfold(0, |length, &byte| length << 8 | usize::from(byte));
        if length > MAX_HEADER_BYTES || !read_exactly(input, length, &mut bytes)? {
            return Err(broken());
        }
        Self::parse(&String::from_utf8_lossy(&bytes).replace('"', "'")).ok_or_else(broken)?
    }

    /// Returns `None` if the header is malformed, and an error if its array cannot be read as vectors.
    fn parse(header: &str) -> Option<io::Result<Self>> {
        let value = |key: &str| Some(header.split_once(key)?.1.trim_start().strip_prefix(':')?.trim_start());
        let descriptor = value("'descr'")?.trim_start_matches('\'').split('\'').next()?;
        let Some(element) = Element::parse(descriptor) else {
            return Some(Err(malformed(format_args!(
                "the array has the type {}; save one of floats, as np.stack makes",
                quoted(descriptor)
            ))));
        };
        let shape = value("'shape'")?.strip_prefix('(')?.split_once(')')?.0;
        // Python 2 wrote an L after each size.
        let sizes =
            shape.split(',').map(|size| size.trim().trim_end_matches('L')).filter(|size| !size.is_empty());
        let (rows, dimension) = match sizes.map(|size| size.parse().ok()).collect::<Option<Vec<u64>>>()?[..] {
            [0] | [0, _] => (0, 1),
            [dimension] => (1, dimension),
            [rows, dimension] | [rows, 1, dimension] if dimension > 0 => (rows, dimension),
            _ => {
                return Some(Err(malformed(format_args!(
                    "the array has the shape {}; it needs a vector in each row",
                    quoted(shape)
                ))));
            }
        };
        if dimension > MAX_DIMENSION as u64 {
            return Some(Err(malformed(format_args!(
                "a row has {dimension} values: {}",
                bounds::exceeded(MAX_DIMENSION, "components")
            ))));
        }
        let is_by_column = value("'fortran_order'")?.starts_with("True") && rows > 1;
        Some(Ok(Self { element, rows, dimension: dimension as usize, is_by_column, rows_read: 0 }))
    }

    /// The header in version 1, which is padded to a multiple of 64 bytes.
    fn header(&self) -> Vec<u8> {
        const TEXT_BYTES: u8 = 118;
        let Self { element, rows, dimension, is_by_column, .. } = self;
        let (descriptor, order) =
            (element.descriptor.escape_ascii(), if *is_by_column { "True" } else { "False" });
        let text = format!(
            "{{'descr': '{descriptor}', 'fortran_order': {order}, 'shape': ({rows}, {dimension}), }}"
        );
        [SIGNATURE, &[1, 0, TEXT_BYTES, 0], format!("{text:0$}\n", usize::from(TEXT_BYTES) - 1).as_bytes()]
            .concat()
    }

    fn row_bytes(&self) -> usize {
        self.dimension * self.element.size
    }

    fn cut_off(&self) -> io::Error {
        malformed(format_args!("the file is cut off: its header promises {} rows", self.rows))
    }
}

/// Where the rows of the current array are read from.
enum RowSource {
    /// An array in C order is read as a stream. Further arrays may follow it, as `np.save` appends them.
    Stream(Input),
    /// An array in Fortran order needs a file to seek in. Its first column starts at this offset.
    Columns(File, u64),
    Ended,
}

/// Cuts an `npy` file into rows.
struct NpySplitter {
    row_source: RowSource,
    array: Option<Array>,
    rows: VectorRows,
    /// The current row or block, as it is stored.
    bytes: Vec<u8>,
    /// The current row, as little-endian `f32`.
    floats: Vec<[u8; 4]>,
}

impl NpySplitter {
    fn new(input: Input) -> Self {
        Self {
            row_source: RowSource::Stream(input),
            array: None,
            rows: VectorRows::default(),
            bytes: Vec::new(),
            floats: Vec::new(),
        }
    }

    /// Reads the header of the next array. At the end of the file, it leaves `array` as `None`.
    fn begin_array(&mut self) -> io::Result<()> {
        let mut input = match (std::mem::replace(&mut self.row_source, RowSource::Ended), self.array.take()) {
            (RowSource::Stream(input), _) => input,
            (RowSource::Columns(mut file, start), Some(done)) => {
                file.seek(io::SeekFrom::Start(start + done.rows * done.row_bytes() as u64))?;
                Input::new(file.try_clone()?, Some(file))
            }
            _ => return Ok(()),
        };
        if input.fill_buf()?.is_empty() {
            return Ok(());
        }
        let array = *self.array.insert(Array::read_header(&mut input)?);
        self.row_source = if array.is_by_column {
            let mut file = input.into_file()?;
            let start = file.stream_position()?;
            if file.metadata()?.len().saturating_sub(start) / (array.row_bytes() as u64) < array.rows {
                return Err(array.cut_off());
            }
            RowSource::Columns(file, start)
        } else {
            RowSource::Stream(input)
        };
        Ok(())
    }
}

impl Splitter for NpySplitter {
    fn is_of_text(&self) -> bool {
        false
    }

    fn read_some(&mut self, visit: &mut FrameVisitor<'_>) -> io::Result<bool> {
        let Some(array) = self.array.as_mut().filter(|array| array.rows_read < array.rows) else {
            return self.begin_array().map(|()| self.array.is_some());
        };
        let Array { element, .. } = *array;
        let rows_in = |bytes: usize| {
            (array.rows - array.rows_read).min((bytes / (64 + array.row_bytes())).max(1) as u64) as usize
        };
        match &mut self.row_source {
            RowSource::Stream(input) => {
                for _ in 0..rows_in(READ_BYTES) {
                    if !read_exactly(input, array.row_bytes(), &mut self.bytes)? {
                        return Err(array.cut_off());
                    }
                    self.rows.visit(Ok(element.read_all(&self.bytes, &mut self.floats)), visit);
                    array.rows_read += 1;
                    if input.buffered() < array.row_bytes() {
                        break;
                    }
                }
            }
            RowSource::Columns(file, start) => {
                let count = rows_in(BLOCK_BYTES);
                self.bytes.resize(count * array.row_bytes(), 0);
                for (column, bytes) in (0..).zip(self.bytes.chunks_exact_mut(count * element.size)) {
                    file.read_exact_at(
                        bytes,
                        *start + (column * array.rows + array.rows_read) * element.size as u64,
                    )?;
                }
                for row in 0..count {
                    let components = self.bytes.chunks_exact(element.size).skip(row).step_by(count);
                    self.floats.clear();
                    self.floats.extend(components.map(|bytes| element.read(bytes)));
                    self.rows.visit(Ok(self.floats.as_flattened()), visit);
                }
                array.rows_read += count as u64;
            }
            RowSource::Ended => return Ok(false),
        }
        Ok(true)
    }

    fn first_position(&self) -> u64 {
        0
    }
}
