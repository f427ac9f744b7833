//! The `sets` format: tokens on a line, as FIMI and SPMF publish them.

use streamlsh_core::Invalid;

use super::{Codec, Syntax};
use crate::fields::{Object, Value};
use crate::record::entry::Role;

/// The starts of the lines of an SPMF file's header.
const SPMF_HEADERS: [&str; 2] = ["@CONVERTED_FROM_", "@ITEM="];

/// The codec of the `sets` format.
pub(super) struct SetsCodec;

impl Codec for SetsCodec {
    fn syntax(&self, role: Role) -> Option<&'static dyn Syntax> {
        Some(if role == Role::Events { &Sets("token") } else { &Sets("set") })
    }
}

/// The syntax of a line of tokens, which become the field with this name.
#[derive(Clone)]
struct Sets(&'static str);

impl Syntax for Sets {
    fn parse<'a>(&'a self, text: &'a str) -> Result<Object<'a>, Invalid> {
        Ok(Object::new(vec![(self.0.into(), Value::Tokens(text))]))
    }

    fn is_record(&self, bytes: &[u8]) -> bool {
        !SPMF_HEADERS.iter().any(|header| bytes.starts_with(header.as_bytes()))
    }
}
