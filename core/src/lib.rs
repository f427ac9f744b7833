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
pub mod single_worker;
pub mod sketch;
pub mod text;
pub mod tune;

pub use self::base::invalid::{Invalid, InvalidKind, quoted};
pub use self::base::settings::or_unset;
