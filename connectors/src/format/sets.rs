//! The `sets` format: tokens on a line, as FIMI and SPMF publish them.

use streamlsh_core::Invalid;

use super::Syntax;
use crate::fields::{Object, Value};

const SPMF_HEADERS: [&str; 2] = ["@CONVERTED_FROM_", "@ITEM="];

/// With the key that its tokens go by.
pub(super) struct Sets(&'static str);

pub(super) const SETS: Sets = Sets("set");
pub(super) const EVENTS: Sets = Sets("token");

impl Syntax for Sets {
    fn parse<'a>(&'a self, text: &'a str) -> Result<Object<'a>, Invalid> {
        Ok(Object(vec![(self.0.into(), Value::Tokens(text))]))
    }

    fn is_record(&self, bytes: &[u8]) -> bool {
        !SPMF_HEADERS.iter().any(|header| bytes.starts_with(header.as_bytes()))
    }
}
