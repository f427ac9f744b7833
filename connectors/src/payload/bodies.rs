//! Decodes the records in the body of an HTTP request.

use serde_json::value::RawValue;
use streamlsh_core::record::Action;
use streamlsh_core::{Invalid, invalid};

use crate::fields::{Decoder, SourceLog};
use crate::format::{self, Frame, FrameDecoder, Input};
use crate::handoff::call::source_name;
use crate::record::entry::{Entry, Role, wall_clock};
use crate::source::ReadOptions;

/// Decodes the bodies of requests, for one role.
pub struct Bodies(FrameDecoder);

impl Bodies {
    /// A decoder that finds fields by the run's `options`, as for any other source.
    pub fn new(role: Role, options: &ReadOptions) -> Self {
        let mut fields = Decoder::new(
            SourceLog::new(source_name(role).into(), &Default::default()),
            role,
            &options.fields,
            options.limits,
        );
        fields.is_of_a_source = false;
        Self(FrameDecoder { fields, encoding: None, keeps_text: true, keeps_row_json: true })
    }

    /// Decodes up to `limit` records from a body that is one JSON object, an array of them, or JSON Lines.
    pub fn decode(&mut self, mut body: Vec<u8>, limit: usize) -> Result<Vec<Entry>, Invalid> {
        if body.starts_with(b"\xef\xbb\xbf") {
            body.drain(..3);
        }
        let is_whole = match body.trim_ascii_start().first() {
            None => {
                return Err(invalid!(Syntax:
                    "the body is empty; send a JSON object, an array of them, or JSON Lines"
                ));
            }
            Some(b'[') => true,
            // If the first object spans several lines, the body is not JSON Lines.
            Some(_) => serde_json::Deserializer::from_slice(&body)
                .into_iter::<&RawValue>()
                .next()
                .is_some_and(|first| first.is_ok_and(|first| first.get().contains(['\n', '\r']))),
        };
        // The order of day and month in one client's dates says nothing about another's.
        self.0.fields.forget_dates();
        let mut splitter = format::of_json(Input::of(body), is_whole);
        let now = wall_clock();
        let mut entries = Vec::new();
        let mut has_more = true;
        while has_more && entries.len() < limit {
            let mut add = |frame: Frame<'_>| {
                if entries.len() < limit {
                    entries.push(self.0.decode(&frame, None));
                }
            };
            has_more = splitter.read_some(&mut add).map_err(|error| invalid!(Syntax: "{error}"))?;
        }
        for entry in &mut entries {
            // A delete is not stamped, so that it moves no clock.
            let arrival = if matches!(entry.action, Ok(Action::Delete)) { None } else { Some(now) };
            entry.settle_time(now, arrival);
        }
        Ok(entries)
    }
}
