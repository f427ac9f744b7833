//! Kafka topics as sources and sinks, through librdkafka and its Rust binding, rdkafka.
//!
//! There are three entry points, each with clients of its own:
//!
//! - [`source`] reads a topic, with each partition as a split.
//! - [`sink`] writes a topic, exactly once if the run keeps a state.
//! - [`commit`] publishes each checkpoint's offsets for lag monitoring. A run resumes from its checkpoint,
//!   and never joins a consumer group.
//!
//! The other modules serve all three. [`client`] lays the user's settings over the defaults, and creates
//! clients. [`lookup`] asks brokers for leaders and offsets. [`context`] receives a client's callbacks, and
//! gets login tokens from the user's command or through [`oidc`]. [`headers`] works around a panic in
//! rdkafka.
//!
//! librdkafka does its network I/O on its own threads, and queues the results. Callbacks run only when a
//! client is polled, so even an idle client must be polled, or its token expires. librdkafka also retries
//! most failures silently, so the long waits here log warnings of their own, and check whether the run has
//! been stopped.
//!
//! `docs/kafka.md` describes the behaviour that users see.

mod client;
mod commit;
mod context;
mod headers;
mod http;
mod lookup;
mod oidc;
mod registry;
mod sink;
mod source;

pub(crate) use self::commit::commit_all;
pub(crate) use self::sink::open_sink;
pub(crate) use self::source::open_source;
