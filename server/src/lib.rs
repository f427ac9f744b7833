//! HTTP in front of a streamlsh job: its metrics and page, and for [`serve`] its writes and searches.
//!
//! ```text
//! listener --> guard --> routes --> service --call--> the job, as one more source
//!                          ^------- exchange <--reply--/
//! ```
//!
//! One thread runs all connections. It only decodes and waits: the job decides everything else.
//!
//! This crate is internal to streamlsh: its API may change in any release.

mod guard;
mod listener;
mod metrics;
mod pool;
mod problem;
mod routes;
mod service;
mod tracker;
mod upload;

use std::net::{SocketAddr, ToSocketAddrs};
use std::sync::Arc;
use std::time::Duration;

use streamlsh_pipelines::{Control, Error, Job, Report, Span, hosting};

use self::guard::Guard;
pub use self::guard::Token;
pub use self::listener::Server;
use self::service::Service;

/// How to listen. Start from [`Options::default`].
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Options {
    /// As `HOST:PORT`. The system chooses for a port of 0, and the log says which.
    pub listen: String,
    /// What clients must show, if anything.
    pub token: Option<Token>,
    /// Whether to do without one, even off loopback.
    pub no_auth: bool,
    /// How long a request may wait for the job.
    pub timeout: Span,
    /// Whether to keep the catalogue that interests need.
    pub takes_interests: bool,
}

impl Default for Options {
    fn default() -> Self {
        let listen = "127.0.0.1:8080".into();
        Self { listen, token: None, no_auth: false, timeout: Span::seconds(10), takes_interests: true }
    }
}

impl Options {
    fn address(&self) -> Result<SocketAddr, Error> {
        let resolved = self.listen.to_socket_addrs().ok().and_then(Iterator::min);
        resolved.ok_or_else(|| {
            Error::Usage(format!("--listen takes HOST:PORT, such as 127.0.0.1:8080, not {:?}", self.listen))
        })
    }

    /// How long a client may take to send a head, to send a body, or to read on.
    fn client_patience(&self) -> Duration {
        3 * Duration::from(self.timeout)
    }
}

/// Runs the job with HTTP as one more source and sink, until `control` stops it.
pub fn serve(job: &Job, options: &Options, control: &Control) -> Result<Report, Error> {
    if !(Span::millis(1)..=Span::seconds(3600)).contains(&options.timeout) {
        return Err(Error::Usage("--request-timeout must be from 1ms to 1h".into()));
    }
    let service = Arc::new(Service::new(job, options, control));
    let _server = start(job, options, control, Some(Arc::clone(&service)))?;
    let outcome = hosting::serve(job, service.exchange.request_channel(), control);
    service.exchange.close();
    outcome
}

/// Shows the metrics and page of a job that is about to start with `control`, until the result is dropped.
pub fn watch(job: &Job, options: &Options, control: &Control) -> Result<Server, Error> {
    start(job, options, control, None)
}

fn start(
    job: &Job,
    options: &Options,
    control: &Control,
    service: Option<Arc<Service>>,
) -> Result<Server, Error> {
    let address = options.address()?;
    let routes = routes::all(job, control, Guard::new(options, address)?, service);
    let limits = listener::Limits::new(hosting::body_bytes(job), options.client_patience());
    Server::start(address, routes, limits)
        .map_err(|error| Error::Failed(format!("cannot listen on {address}: {error}")))
}
