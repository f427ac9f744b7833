//! Tests of the `streamlsh` binary, used as a user would use it.

mod answers;
mod cluster;
mod commands;
mod event_time;
mod formulas;
mod harness;
#[cfg(feature = "kafka")]
mod kafka;
mod live;
mod model;
mod real_data;
mod records;
mod synthetic;
