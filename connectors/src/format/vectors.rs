//! What the formats of bare vectors share.

use std::io::{self, Read};

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use streamlsh_core::Invalid;

use super::json::Json;
use super::{Frame, Input, Visit};

/// Numbers vectors, and writes each as a record.
#[derive(Default)]
pub(super) struct Rows {
    count: u64,
    record: String,
}

impl Rows {
    /// Visits the next row, whose components are little-endian f32, or its refusal.
    pub(super) fn visit(&mut self, floats: Result<&[u8], Invalid>, visit: &mut Visit<'_>) {
        self.record.clear();
        self.record.extend([r#"{"row":"#, &self.count.to_string(), r#","vector":""#]);
        floats.iter().for_each(|floats| BASE64_STANDARD.encode_string(floats, &mut self.record));
        self.record.push_str("\"}");
        self.count += 1;
        visit(Frame { place: self.count, bytes: self.record.as_bytes(), syntax: floats.map(|_| &Json as _) });
    }
}

/// Replaces `bytes` with the next `length`, and returns whether there were that many.
pub(super) fn read_exactly(input: &mut Input, length: usize, bytes: &mut Vec<u8>) -> io::Result<bool> {
    bytes.clear();
    Ok(input.take(length as u64).read_to_end(bytes)? == length)
}
