//! The algorithms of streamlsh, as plain Rust: no dataflow, no I/O and no clock.
//!
//! A [`record`] passes through three steps. The [`router`] encodes it, sketches it
//! and addresses it to workers. Each worker's [`shard`] stores items, forgets them by a
//! [`retention`] policy and ranks its candidates for a query. [`rank::merge`] then joins the shards'
//! lists. Every random choice is a hash of the seed and the record, and every score comes from
//! integer arithmetic, so neither the worker count nor the processor shows in an answer.
//!
//! This crate is internal to streamlsh: its API may change in any release.

pub mod base;
pub mod follow;
pub mod index;
pub mod item;
pub mod kernels;
pub mod message;
pub mod plan;
pub mod record;
pub mod route;
pub mod shard;
pub mod sketch;
pub mod text;
pub mod tune;

/// A value that cannot be used. The message gives the cause, but not the place.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Invalid(#[doc(hidden)] pub String);

/// Builds an [`Invalid`] from a format string.
#[macro_export]
macro_rules! invalid {
    ($($message:tt)*) => { $crate::Invalid(format!($($message)*)) };
}

/// Lists settings by name, as text, so that a difference between two runs can be named.
#[macro_export]
macro_rules! settings {
    ($($name:literal: $value:expr,)*) => { vec![$((String::from($name), $value.to_string())),*] };
}

/// The text of a setting that may be left unset.
pub fn or_unset(value: Option<impl ToString>) -> String {
    value.map_or("unset".into(), |value| value.to_string())
}

/// Quotes a user's text for a message: short, and with control characters escaped.
pub fn quoted(text: &str) -> String {
    const SHOWN: usize = 48;
    match text.char_indices().nth(SHOWN) {
        Some((end, _)) => format!("{:?}...", &text[..end]),
        None => format!("{text:?}"),
    }
}
