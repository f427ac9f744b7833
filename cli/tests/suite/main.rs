//! Tests of the `streamlsh` binary, used as a user would use it.

mod answers;
mod cluster;
mod commands;
mod deadlines;
mod dedup;
mod evaluation;
mod event_time;
mod follow;
mod formulas;
mod harness;
mod interest;
#[cfg(feature = "kafka")]
mod kafka;
mod live;
mod model;
mod model_of_change;
mod planning;
mod probing;
mod real_data;
mod records;
mod selection;
mod standing;
mod synthetic;
