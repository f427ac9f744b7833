//! Chooses the implementation of [`Sink`] for an endpoint.

use crate::Error;
use crate::endpoint::{Endpoint, RowChannel};
use crate::file::{RowSink, SinkContent};
use crate::sink::{Sink, SinkOptions};

/// Opens a sink. A file is emptied, or in a resumed run truncated to its length at the checkpoint. A topic
/// must already exist.
pub fn open_sink(
    endpoint: &Endpoint,
    content: SinkContent<'_>,
    options: SinkOptions<'_>,
) -> Result<Box<dyn Sink>, Error> {
    match endpoint {
        Endpoint::Path(_) | Endpoint::Standard | Endpoint::Pipe(_) => {
            crate::file::open_sink(endpoint, content, options)
        }
        Endpoint::Rows(RowChannel::Sink(take)) => Ok(Box::new(RowSink(take.clone()))),
        Endpoint::Rows(RowChannel::Source(_)) => Err(Error::at(endpoint, "it is a source")),
        #[cfg(feature = "kafka")]
        Endpoint::Kafka(topic) => crate::kafka::open_sink(topic, options),
        #[cfg(not(feature = "kafka"))]
        Endpoint::Kafka(topic) => Err(crate::no_kafka(topic)),
    }
}
