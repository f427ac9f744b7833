//! Accepts connections, and limits their number and how long each may stall.

use std::io;
use std::net::SocketAddr;
use std::thread::JoinHandle;
use std::time::Duration;

use axum::Router;
use hyper_util::server::graceful::GracefulShutdown;
use tokio::net::{TcpListener, TcpSocket};
use tokio::sync::oneshot;

use crate::connection;
use crate::problem::Problem;

/// Stays below the usual limit of 1,024 open files per process.
const MAX_CONNECTIONS: usize = 800;

/// One connection is allowed per this many bytes of the body size limit. That limit is derived from
/// `--memory`, so a small budget allows fewer connections.
const BODY_BYTES_PER_CONNECTION: usize = 4 << 10;

/// This many connections over the limit are accepted only to answer 503. Any more are closed at once.
const MAX_REJECTED_CONNECTIONS: usize = 64;
/// How long a connection over the limit has to send its request, and how long shutdown waits for responses.
const SHORT_TIMEOUT: Duration = Duration::from_secs(1);

/// One blocking thread decodes large bodies, and one asks the workers for their status. Each task runs one at
/// a time, so more threads would only hold more allocator memory.
const BLOCKING_THREADS: usize = 2;

const BACKLOG: u32 = 1024;

/// How many connections may be open, and how long each may stall.
#[derive(Clone, Copy)]
pub(crate) struct ConnectionLimits {
    connections: usize,
    /// How long to wait for the first request's headers, and for a client that has
    /// stopped reading.
    timeout: Duration,
}

impl ConnectionLimits {
    pub(crate) fn new(body_bytes: usize, timeout: Duration) -> Self {
        Self { connections: MAX_CONNECTIONS.min(body_bytes / BODY_BYTES_PER_CONNECTION), timeout }
    }
}

/// A running server. Dropping it waits up to a second for the responses in flight, and then stops it.
pub struct Server(Option<(oneshot::Sender<()>, JoinHandle<()>)>);

impl Server {
    pub(crate) fn start(address: SocketAddr, routes: Router, limits: ConnectionLimits) -> io::Result<Self> {
        let runtime = tokio::runtime::Builder::new_current_thread()
            .max_blocking_threads(BLOCKING_THREADS)
            .enable_all()
            .build()?;
        let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        // Without this, a restart could not bind until the previous run's connections had left TIME_WAIT.
        socket.set_reuseaddr(true)?;
        socket.bind(address)?;
        let listener = runtime.block_on(async { socket.listen(BACKLOG) })?;
        tracing::info!("listening on http://{}", listener.local_addr()?);
        let (stop, stopped) = oneshot::channel();
        let run = async move {
            let connections = GracefulShutdown::new();
            tokio::select! {
                () = accept_all(listener, routes, limits, &connections) => {}
                _ = stopped => {}
            }
            let _ = tokio::time::timeout(SHORT_TIMEOUT, connections.shutdown()).await;
        };
        let thread =
            std::thread::Builder::new().name("server".into()).spawn(move || runtime.block_on(run))?;
        Ok(Self(Some((stop, thread))))
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.0.take() {
            drop(stop);
            let _ = thread.join();
        }
    }
}

async fn accept_all(
    listener: TcpListener,
    routes: Router,
    limits: ConnectionLimits,
    connections: &GracefulShutdown,
) {
    let no_room = Router::new().fallback(move || async move {
        Problem::unavailable(format!("all {} connections are in use", limits.connections))
    });
    loop {
        let Ok((socket, _)) = listener.accept().await else {
            // The likely cause is that file descriptors have run out, until some connection closes.
            tokio::time::sleep(SHORT_TIMEOUT / 100).await;
            continue;
        };
        let (routes, timeout, keep_alive) = match connections.count() {
            count if count < limits.connections => (routes.clone(), limits.timeout, true),
            count if count < limits.connections + MAX_REJECTED_CONNECTIONS => {
                (no_room.clone(), SHORT_TIMEOUT, false)
            }
            _ => continue,
        };
        connection::spawn(socket, routes, timeout, keep_alive, connections);
    }
}
