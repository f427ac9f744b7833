//! Tests of the `streamlsh` binary, used as a user would use it.

mod answers;
#[cfg(feature = "kafka")]
mod broker;
mod change_events;
mod client;
mod cluster;
mod commands;
mod counts;
mod crashes;
mod deadlines;
mod dedup;
mod evaluation;
mod event_time;
mod exports;
mod filters;
mod floods;
mod folders;
mod follow;
mod formats;
mod formulas;
mod groups;
mod harness;
mod help;
mod interest;
#[cfg(feature = "kafka")]
mod kafka;
#[cfg(feature = "kafka")]
mod kafka_clusters;
#[cfg(feature = "kafka")]
mod kafka_faults;
#[cfg(feature = "kafka")]
mod kafka_restart;
mod library;
mod limits;
mod live;
mod memory;
mod metrics;
mod migration;
mod model;
mod model_of_change;
mod packed_output;
mod parts;
mod passing_memory;
mod planning;
mod ports;
mod probing;
mod published_files;
mod ranking;
mod read_only;
mod real_data;
mod recall;
mod records;
mod rejoin;
mod restart;
mod scopes;
mod selection;
mod serving;
mod serving_guards;
mod settings;
mod shortcuts;
mod sketches;
mod standing;
mod state_commands;
mod sync_index;
mod synthetic;
mod tables_out;
mod tail;
mod text;
mod vector_files;
mod workers;
mod write_log;
mod wrong_times;
