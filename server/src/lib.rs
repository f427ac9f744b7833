//! The HTTP front end of a streamlsh job. [`monitor`] offers metrics and a web page, and [`serve`] also takes
//! writes and searches.
//!
//! ```text
//! listener --> guard --> routes --> service --call--> the job, as one more source
//!                          ^------- tracker <--reply---/
//! ```
//!
//! One thread runs all connections. The server only decodes requests and waits for replies: the job decides
//! everything else.
//!
//! This crate is internal to streamlsh: its API may change in any release.

mod connection;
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

pub use self::guard::BearerToken;
use self::guard::Guard;
pub use self::listener::Server;
use self::service::Service;

/// The server's settings. Start from [`Options::default`].
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Options {
    /// The address, as `HOST:PORT`. For port 0 the system chooses a port, and the log names it.
    pub listen: String,
    /// The bearer token that clients must present, if any.
    pub token: Option<BearerToken>,
    /// Whether to allow running without a token, even off loopback.
    pub no_auth: bool,
    /// How long a request may wait for the job.
    pub timeout: Span,
    /// Whether to accept interests. If so, the job keeps the catalogue that they need.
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

    /// How long a client may take to send its headers, to send its body, or to read more of a response.
    fn client_timeout(&self) -> Duration {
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
    let outcome = hosting::serve(job, service.tracker.request_channel(), control);
    service.tracker.close();
    outcome
}

/// Serves the metrics and web page of a job until the returned [`Server`] is dropped. Call it before starting
/// the job with the same `control`.
pub fn monitor(job: &Job, options: &Options, control: &Control) -> Result<Server, Error> {
    start(job, options, control, None)
}

/// Starts listening. Without a `service`, only the monitoring routes exist.
fn start(
    job: &Job,
    options: &Options,
    control: &Control,
    service: Option<Arc<Service>>,
) -> Result<Server, Error> {
    let address = options.address()?;
    let routes = routes::all(job, control, Guard::new(options, address)?, service);
    let limits = listener::ConnectionLimits::new(hosting::body_bytes(job), options.client_timeout());
    Server::start(address, routes, limits)
        .map_err(|error| Error::Failed(format!("cannot listen on {address}: {error}")))
}
