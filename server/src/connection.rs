//! Serves one connection, and decides when its client has gone or stalled.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use axum::Router;
use axum::http::header::CONTENT_TYPE;
use futures_util::TryFutureExt;
use hyper::server::conn::http1;
use hyper::service::{Service, service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::server::graceful::GracefulShutdown;
use hyper_util::service::TowerToHyperService;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio_io_timeout::TimeoutWriter;

const MAX_HEAD_BYTES: usize = 64 << 10;

/// A connection that has had a request may be idle this long. Load balancers mostly reuse one for 60 seconds, and
/// fail a request if it closes under them.
const LEAST_IDLE_TIMEOUT: Duration = Duration::from_secs(120);

/// The content type of a standing query's endless response.
pub(crate) const EVENT_STREAM: &str = "text/event-stream";

/// How far a connection has come.
#[derive(Default)]
struct ConnectionProgress {
    has_had_request: AtomicBool,
    has_event_stream: AtomicBool,
}

/// Serves `socket` on a task of its own. The client has `timeout` to send its first request's headers, and to read more
/// of any response.
pub(crate) fn spawn(
    socket: TcpStream,
    routes: Router,
    timeout: Duration,
    keep_alive: bool,
    all: &GracefulShutdown,
) {
    let _ = socket.set_nodelay(true);
    let progress = Arc::new(ConnectionProgress::default());
    let mut socket = TimeoutWriter::new(ClientSocket { socket, progress: Arc::clone(&progress) });
    socket.set_timeout(Some(timeout));
    let (routes, noted) = (TowerToHyperService::new(routes), Arc::clone(&progress));
    let respond = service_fn(move |request| {
        let progress = Arc::clone(&noted);
        progress.has_had_request.store(true, Relaxed);
        routes.call(request).inspect_ok(move |response| {
            let is_event_stream =
                response.headers().get(CONTENT_TYPE).is_some_and(|kind| kind == EVENT_STREAM);
            progress.has_event_stream.store(is_event_stream, Relaxed);
        })
    });
    let connection = http1::Builder::new()
        .timer(TokioTimer::new())
        .header_read_timeout(timeout.max(LEAST_IDLE_TIMEOUT))
        .half_close(true)
        .max_buf_size(MAX_HEAD_BYTES)
        .keep_alive(keep_alive)
        .serve_connection(TokioIo::new(Box::pin(socket)), respond);
    let mut connection = Box::pin(all.watch(connection));
    tokio::spawn(async move {
        let is_open = tokio::time::timeout(timeout, &mut connection).await.is_err();
        if is_open && progress.has_had_request.load(Relaxed) {
            let _ = connection.await;
        }
    });
}

/// A client's socket. A client that closes its own side still gets its reply, but that is also the only way in which
/// it can end an event stream.
struct ClientSocket {
    socket: TcpStream,
    progress: Arc<ConnectionProgress>,
}

impl AsyncRead for ClientSocket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_read(context, buffer)
    }
}

impl AsyncWrite for ClientSocket {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.socket).poll_write(context, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[io::IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.socket).poll_write_vectored(context, slices)
    }

    fn is_write_vectored(&self) -> bool {
        self.socket.is_write_vectored()
    }

    /// hyper flushes whenever it is woken, and the peek has it woken when the client closes.
    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(Pin::new(&mut self.socket).poll_flush(context))?;
        let has_closed = self.progress.has_event_stream.load(Relaxed)
            && matches!(
                self.socket.poll_peek(context, &mut ReadBuf::new(&mut [0])),
                Poll::Ready(Ok(0) | Err(_))
            );
        Poll::Ready(if has_closed { Err(io::ErrorKind::ConnectionAborted.into()) } else { Ok(()) })
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_shutdown(context)
    }
}
