//! Kafka topics as sources and sinks, through librdkafka.

mod client;
mod commit;
mod minder;
mod receipts;
mod sink;
mod source;
mod start;

pub(crate) use self::commit::commit_all;
pub(crate) use self::sink::open_sink;
pub(crate) use source::open_source;
