//! Accepts connections, and keeps any of them from holding the server for long.

use std::io;
use std::net::SocketAddr;
use std::thread::JoinHandle;
use std::time::Duration;

use axum::Router;
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::server::graceful::GracefulShutdown;
use hyper_util::service::TowerToHyperService;
use tokio::net::{TcpListener, TcpSocket};
use tokio::sync::oneshot;
use tokio_io_timeout::TimeoutWriter;

use crate::problem::Problem;

/// Under the 1,024 files that a process may usually have open.
const MAX_CONNECTIONS: usize = 800;

/// There is a connection for this much of the largest body, which follows from the memory budget.
const BODY_BYTES_PER_CONNECTION: usize = 4 << 10;

/// This many more are taken only to be told that there is no room, and are given this long to ask.
const TURNED_AWAY: usize = 64;
const MOMENT: Duration = Duration::from_secs(1);

/// One decodes and one asks the workers. More would only take turns, each keeping memory of its own.
const HELPERS: usize = 2;

const MAX_HEAD_BYTES: usize = 64 << 10;
const BACKLOG: u32 = 1024;

#[derive(Clone, Copy)]
pub(crate) struct Limits {
    connections: usize,
    /// For a head to arrive, on an idle connection too, and for a reader that has stopped.
    timeout: Duration,
}

impl Limits {
    pub(crate) fn new(body_bytes: usize, timeout: Duration) -> Self {
        Self { connections: MAX_CONNECTIONS.min(body_bytes / BODY_BYTES_PER_CONNECTION), timeout }
    }
}

/// A server that is running. Dropping it gives the replies under way a moment, and then stops it.
pub struct Server(Option<(oneshot::Sender<()>, JoinHandle<()>)>);

impl Server {
    pub(crate) fn start(address: SocketAddr, routes: Router, limits: Limits) -> io::Result<Self> {
        let runtime = tokio::runtime::Builder::new_current_thread()
            .max_blocking_threads(HELPERS)
            .enable_all()
            .build()?;
        let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        // Or a restart would have to wait for the last run's connections to time out.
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
            let _ = tokio::time::timeout(MOMENT, connections.shutdown()).await;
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

async fn accept_all(listener: TcpListener, routes: Router, limits: Limits, connections: &GracefulShutdown) {
    let no_room = Router::new().fallback(move || async move {
        Problem::unavailable(format!("all {} connections are in use", limits.connections))
    });
    loop {
        let Ok((socket, _)) = listener.accept().await else {
            // Most likely there are no files left, until some connection ends.
            tokio::time::sleep(MOMENT / 100).await;
            continue;
        };
        let (routes, timeout, is_kept) = match connections.count() {
            count if count < limits.connections => (routes.clone(), limits.timeout, true),
            count if count < limits.connections + TURNED_AWAY => (no_room.clone(), MOMENT, false),
            _ => continue,
        };
        let _ = socket.set_nodelay(true);
        let mut socket = TimeoutWriter::new(socket);
        socket.set_timeout(Some(timeout));
        let connection = http1::Builder::new()
            .timer(TokioTimer::new())
            .header_read_timeout(timeout)
            .max_buf_size(MAX_HEAD_BYTES)
            .keep_alive(is_kept)
            .serve_connection(TokioIo::new(Box::pin(socket)), TowerToHyperService::new(routes));
        tokio::spawn(connections.watch(connection));
    }
}
