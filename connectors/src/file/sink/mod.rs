//! Files, pipes and folders as sinks.

mod content;
mod kept_rows;
mod lines;
mod parquet_rows;
mod parquet_table;
mod shards;

pub use self::content::{OriginalFiles, SinkContent};
use self::lines::LineSink;
use self::parquet_rows::ParquetRowSink;
use self::parquet_table::ParquetTableSink;
use self::shards::ShardSink;
use crate::Error;
use crate::endpoint::Endpoint;
use crate::sink::{Sink, SinkOptions};

/// Opens the sink for this `content`.
pub(crate) fn open_sink(
    endpoint: &Endpoint,
    content: SinkContent<'_>,
    options: SinkOptions<'_>,
) -> Result<Box<dyn Sink>, Error> {
    Ok(match content {
        SinkContent::Lines => Box::new(LineSink::open(endpoint, options)?),
        SinkContent::Table(columns) => {
            Box::new(ParquetTableSink::open(endpoint, columns, options.buffer_bytes)?)
        }
        SinkContent::Copies(originals) => match endpoint.path().filter(|_| endpoint.is_folder()) {
            Some(folder) => Box::new(ShardSink::open(folder, originals, options)?),
            None => Box::new(ParquetRowSink::open(endpoint, originals)?),
        },
    })
}
