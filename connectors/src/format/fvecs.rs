//! The `fvecs` format of the TEXMEX corpora: each vector is its length and its components, in 32 bits each.

use std::io::{self, Read, Write};

use streamlsh_core::base::bounds::{self, MAX_DIMENSION};
use streamlsh_core::invalid;

use super::vectors::{VectorRows, read_exactly};
use super::{Codec, FrameVisitor, Input, Opening, RowSet, Splitter, foreign, malformed};

/// Recognises and opens an `fvecs` file.
pub(super) struct FvecsCodec;

impl Codec for FvecsCodec {
    fn signature(&self) -> Option<&[u8]> {
        Some(b"")
    }

    fn open(&self, input: Input, _: &Opening<'_>) -> io::Result<Box<dyn Splitter>> {
        Ok(Box::new(FvecsSplitter { input, rows: VectorRows::default(), bytes: Vec::new() }))
    }

    fn copy_rows(&self, mut input: Input, kept: &RowSet, out: &mut (dyn Write + Send)) -> io::Result<()> {
        let (mut row, mut length) = (0, Vec::new());
        while read_exactly(&mut input, 4, &mut length)?
            && let Some(&components) = length.first_chunk()
        {
            row += 1;
            let mut bytes =
                (&length[..]).chain(input.by_ref().take(4 * u64::from(u32::from_le_bytes(components))));
            if kept.contains(row) {
                io::copy(&mut bytes, out)
            } else {
                io::copy(&mut bytes, &mut io::sink())
            }?;
        }
        Ok(())
    }
}

/// Cuts an `fvecs` file into rows.
struct FvecsSplitter {
    input: Input,
    rows: VectorRows,
    bytes: Vec<u8>,
}

impl FvecsSplitter {
    /// Visits the next row, or its refusal. Returns false at the end of the file.
    fn read_row(&mut self, visit: &mut FrameVisitor<'_>) -> io::Result<bool> {
        let cut_off = || Err(invalid!(Syntax: "the file ends within this vector"));
        read_exactly(&mut self.input, 4, &mut self.bytes)?;
        let Some(&length) = self.bytes.first_chunk() else {
            if !self.bytes.is_empty() {
                self.rows.visit(cut_off(), visit);
            }
            return Ok(false);
        };
        let length = usize::try_from(i32::from_le_bytes(length))
            .map_err(|_| malformed("a vector has a negative length"))?;
        if length > MAX_DIMENSION {
            let skipped = io::copy(&mut self.input.by_ref().take(4 * length as u64), &mut io::sink())?;
            if skipped < 4 * length as u64 {
                return Err(malformed(format_args!(
                    "a vector has a length of {length}, past the file's end and the limit of {MAX_DIMENSION} components"
                )));
            }
            self.rows.visit(Err(bounds::exceeded(MAX_DIMENSION, "components")), visit);
            return Ok(true);
        }
        let is_whole = read_exactly(&mut self.input, 4 * length, &mut self.bytes)?;
        // Read as floats, the integers below eight million are subnormal.
        let mut floats = self.bytes.as_chunks().0.iter().map(|&bytes| f32::from_le_bytes(bytes));
        let are_integers =
            floats.clone().all(|float| float.abs() < f32::MIN_POSITIVE) && floats.any(f32::is_subnormal);
        let row = match (is_whole, are_integers) {
            (false, _) => cut_off(),
            (true, true) => Err(invalid!("{}", foreign::NEIGHBOURS)),
            (true, false) => Ok(&self.bytes[..]),
        };
        self.rows.visit(row, visit);
        Ok(is_whole)
    }
}

impl Splitter for FvecsSplitter {
    fn is_of_text(&self) -> bool {
        false
    }

    fn read_some(&mut self, visit: &mut FrameVisitor<'_>) -> io::Result<bool> {
        while self.read_row(visit)? {
            if self.input.buffered() < 4 + self.bytes.len() {
                return Ok(true);
            }
        }
        Ok(false)
    }

    fn first_position(&self) -> u64 {
        0
    }
}
