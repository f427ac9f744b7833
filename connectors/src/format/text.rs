//! The `lines` format: a text on each line, or the id of an interest.

use streamlsh_core::Invalid;

use super::{Codec, Syntax};
use crate::fields::{Object, Value};
use crate::record::entry::Role;

/// The codec of the `lines` format.
pub(super) struct LinesCodec;

impl Codec for LinesCodec {
    fn syntax(&self, role: Role) -> Option<&'static dyn Syntax> {
        Some(if role == Role::Interests { &Text("id") } else { &Text("text") })
    }
}

/// The syntax of a line that is one value, which becomes the field with this name.
#[derive(Clone)]
struct Text(&'static str);

impl Syntax for Text {
    fn parse<'a>(&'a self, text: &'a str) -> Result<Object<'a>, Invalid> {
        Ok(Object::new(vec![(self.0.into(), Value::plain(text))]))
    }
}
