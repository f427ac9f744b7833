//! The `lines` format: a text on each line.

use streamlsh_core::Invalid;

use super::Syntax;
use crate::fields::{Object, Value};

pub(super) struct Text;

impl Syntax for Text {
    fn parse<'a>(&'a self, text: &'a str) -> Result<Object<'a>, Invalid> {
        Ok(Object(vec![("text".into(), Value::plain(text))]))
    }
}
