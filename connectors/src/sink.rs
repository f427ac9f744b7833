//! Where lines of output go.

use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::os::fd::AsFd;

use crate::Error;
use crate::endpoint::{Endpoint, KafkaSetting};

/// Says whether the run has been told to stop. A sink then gives up on a broker that is down.
pub type Stopping = Box<dyn Fn() -> bool + Send>;

/// A destination for records. A full one blocks, which holds back the whole run.
pub trait Sink: Send {
    /// Sends one record. A topic uses `key`; a file does not.
    fn send(&mut self, key: Option<&str>, record: &[u8]) -> Result<(), Error>;

    /// Starts everything sent so far on its way, and reports any failure known by now.
    fn flush(&mut self) -> Result<(), Error>;

    /// Returns once everything sent has arrived.
    fn finish(&mut self) -> Result<(), Error> {
        self.flush()
    }
}

/// Opens a sink. A file is emptied; a topic must exist.
#[cfg_attr(not(feature = "kafka"), expect(unused_variables))]
pub fn open(endpoint: &Endpoint, kafka: &[KafkaSetting], stopping: Stopping) -> Result<Box<dyn Sink>, Error> {
    let (file, name) = match endpoint {
        Endpoint::Path(path) => (File::create(path), endpoint.to_string()),
        // Not `Stdout` itself, which would search each buffer for line ends.
        Endpoint::Standard => {
            (io::stdout().as_fd().try_clone_to_owned().map(File::from), "standard output".into())
        }
        #[cfg(feature = "kafka")]
        Endpoint::Kafka(topic) => return crate::kafka::open_sink(topic, kafka, stopping),
        #[cfg(not(feature = "kafka"))]
        Endpoint::Kafka(topic) => return Err(crate::no_kafka(topic)),
    };
    let file = BufWriter::with_capacity(1 << 16, file.map_err(|error| Error::at(&name, error))?);
    Ok(Box::new(FileSink { file, name }))
}

struct FileSink {
    file: BufWriter<File>,
    name: String,
}

impl FileSink {
    fn explain(&self, error: io::Error) -> Error {
        match error.kind() {
            io::ErrorKind::BrokenPipe => Error::Closed,
            _ => Error::at(&self.name, error),
        }
    }
}

impl Sink for FileSink {
    fn send(&mut self, _: Option<&str>, record: &[u8]) -> Result<(), Error> {
        self.file
            .write_all(record)
            .and_then(|()| self.file.write_all(b"\n"))
            .map_err(|error| self.explain(error))
    }

    fn flush(&mut self) -> Result<(), Error> {
        self.file.flush().map_err(|error| self.explain(error))
    }
}
