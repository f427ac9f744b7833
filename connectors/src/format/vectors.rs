//! What `npy` and `fvecs`, the formats of bare vectors, share.

use std::io::{self, Read};

use streamlsh_core::Invalid;

use super::typed_rows::RowFramer;
use super::{Frame, FrameVisitor, Input};
use crate::fields::Typed;

/// Numbers bare vectors from 0, and frames each as a row with the columns `row` and `vector`.
#[derive(Default)]
pub(super) struct VectorRows {
    count: u64,
    framer: RowFramer,
}

impl VectorRows {
    /// Visits the next row, whose components are little-endian `f32`, or its refusal.
    pub(super) fn visit(&mut self, floats: Result<&[u8], Invalid>, visit: &mut FrameVisitor<'_>) {
        let row = self.count;
        self.count += 1;
        match floats {
            Ok(floats) => {
                let columns = [("row", Typed::Integer(row as i64)), ("vector", Typed::Floats(floats))];
                visit(self.framer.frame(self.count, &columns));
            }
            Err(reason) => {
                let shown = format!(r#"{{"row":{row},"vector":""}}"#);
                visit(Frame::refused(self.count, shown.as_bytes(), reason));
            }
        }
    }
}

/// Replaces `bytes` with the next `length` bytes of `input`, and returns whether there were that many.
pub(super) fn read_exactly(input: &mut Input, length: usize, bytes: &mut Vec<u8>) -> io::Result<bool> {
    bytes.clear();
    Ok(input.take(length as u64).read_to_end(bytes)? == length)
}
