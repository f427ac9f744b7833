//! Kafka topics as sources and sinks, through librdkafka.

mod client;
mod sink;
mod source;

pub(crate) use sink::open_sink;
pub(crate) use source::open_source;
