//! Decodes records that arrive whole and not as a stream of bytes: in an HTTP body or a Kafka message.

pub mod bodies;
pub mod keys;
pub mod message;
