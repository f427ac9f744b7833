//! Kafka topics as sources and sinks, through librdkafka.

mod client;
mod commit;
mod context;
mod headers;
mod lookup;
mod oidc;
mod sink;
mod source;

pub(crate) use self::commit::commit_all;
pub(crate) use self::sink::open_sink;
pub(crate) use self::source::open_source;
