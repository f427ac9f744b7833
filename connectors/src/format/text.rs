//! The `lines` format: a text on each line, or the id of an interest.

use streamlsh_core::Invalid;

use super::Syntax;
use crate::fields::{Object, Value};

/// With the key that its lines go by.
pub(super) struct Text(&'static str);

pub(super) const TEXTS: Text = Text("text");
pub(super) const IDS: Text = Text("id");

impl Syntax for Text {
    fn parse<'a>(&'a self, text: &'a str) -> Result<Object<'a>, Invalid> {
        Ok(Object(vec![(self.0.into(), Value::plain(text))]))
    }
}
