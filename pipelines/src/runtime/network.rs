//! timely's connections to the other processes of a cluster.
//!
//! timely has no error for a connection that breaks: its threads panic. The sockets that it is given
//! therefore note when they end, and that tells such a panic from a fault in a worker.

use std::any::Any;
use std::io::{self, Read, Write};
use std::net::{Shutdown, TcpStream};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use timely::communication::allocator::zero_copy::initialize::initialize_networking_from_sockets;
use timely::communication::allocator::zero_copy::stream::Stream;
use timely::communication::allocator::{AllocatorBuilder, ProcessBuilder};
use timely::communication::{Config, Hooks};

/// How long to wait for the name of a lost process. The workers may notice the loss before the cluster's link
/// does, and only the link knows the name.
const PEER_NAME_TIMEOUT: Duration = Duration::from_millis(500);

/// Whether a connection of any job in this process has ended. It is global because the panic hook, which
/// reads it, does not know which job has panicked.
static ANY_HAS_ENDED: AtomicBool = AtomicBool::new(false);

/// How the names of timely's worker and network threads begin.
pub(super) const TIMELY_THREAD: &str = "timely:";

/// Whether a panic on this thread, at this moment, may be timely's way to report a broken connection.
pub(crate) fn may_be_panic_of_lost_peer() -> bool {
    ANY_HAS_ENDED.load(SeqCst)
        && std::thread::current().name().is_some_and(|name| name.starts_with(TIMELY_THREAD))
}

/// The connections that the workers of this process are to use. The default is that of a single process.
#[derive(Default)]
pub(crate) struct Mesh {
    /// A connection to each process of the cluster, with `None` for this one.
    pub(crate) sockets: Vec<Option<TcpStream>>,
    /// Which process was lost first and how, once the cluster's links have found that out.
    pub(crate) lost_peer: Arc<OnceLock<String>>,
}

/// A handle on the connections that timely has taken over.
pub(super) struct Connections {
    sockets: Vec<TcpStream>,
    has_ended: Arc<AtomicBool>,
    lost_peer: Arc<OnceLock<String>>,
}

/// What timely needs to start the workers: a builder for each, and a guard that waits for timely's network
/// threads when it is dropped.
type Allocators = (Vec<AllocatorBuilder>, Box<dyn Any + Send>);

impl Mesh {
    /// Hands the connections to timely, for that many `workers` in this process.
    pub(super) fn start(self, workers: usize) -> io::Result<(Connections, Allocators)> {
        let Self { sockets, lost_peer } = self;
        let clones = sockets.iter().flatten().map(TcpStream::try_clone).collect::<Result<_, _>>()?;
        let connections = Connections { sockets: clones, has_ended: Arc::default(), lost_peer };
        let Some(process) = sockets.iter().position(Option::is_none) else {
            let config = if workers == 1 { Config::Thread } else { Config::Process(workers) };
            return Ok((connections, config.try_build().map_err(io::Error::other)?));
        };
        let mut hooks = Hooks::default();
        // Without a limit, timely would never free the buffers that it allocates in a burst.
        hooks.refill.limit = Some(1);
        // Channels within the process are typed, so that threads share an item and do not copy it.
        let local = ProcessBuilder::new_typed_vector(workers, hooks.refill.clone(), None);
        let wrap = |socket| PeerStream { socket, has_ended: Arc::clone(&connections.has_ended) };
        let streams = sockets.into_iter().map(|socket| socket.map(wrap)).collect();
        let (builders, network) =
            initialize_networking_from_sockets(local, streams, process, workers, hooks)?;
        Ok((connections, (builders.into_iter().map(AllocatorBuilder::Tcp).collect(), Box::new(network))))
    }
}

impl Connections {
    /// Whether any connection has been closed or has broken.
    pub(super) fn has_ended(&self) -> bool {
        self.has_ended.load(SeqCst)
    }

    /// Breaks every connection, which is how the other processes learn that this one has failed.
    pub(super) fn shut_down(&self) {
        for socket in &self.sockets {
            ANY_HAS_ENDED.store(true, SeqCst);
            let _ = socket.shutdown(Shutdown::Both);
        }
    }

    /// The error message for a lost peer. It names the peer if the links find out which it was within
    /// [`PEER_NAME_TIMEOUT`].
    pub(super) fn describe_loss(&self) -> String {
        let since = Instant::now();
        while self.lost_peer.get().is_none() && since.elapsed() < PEER_NAME_TIMEOUT {
            std::thread::sleep(PEER_NAME_TIMEOUT / 100);
        }
        self.lost_peer.get_or_init(|| "lost the connection to another process of the cluster".into()).clone()
    }
}

/// A connection whose failure shows only in reading.
///
/// If timely's sending thread panics, so does each worker that sends. A worker's destructors send too, and
/// that second panic would abort the process. So a write that fails only shuts the socket, and the next read
/// reports it.
struct PeerStream {
    socket: TcpStream,
    has_ended: Arc<AtomicBool>,
}

impl Read for PeerStream {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let outcome = self.socket.read(buffer);
        if matches!(outcome, Ok(0) | Err(_)) {
            self.has_ended.store(true, SeqCst);
            ANY_HAS_ENDED.store(true, SeqCst);
        }
        outcome
    }
}

impl Write for PeerStream {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.socket.write_all(bytes).is_err() {
            self.shutdown(Shutdown::Both)?;
        }
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Stream for PeerStream {
    fn try_clone(&self) -> io::Result<Self> {
        Ok(Self { socket: self.socket.try_clone()?, has_ended: Arc::clone(&self.has_ended) })
    }

    fn set_nonblocking(&self, nonblocking: bool) -> io::Result<()> {
        self.socket.set_nonblocking(nonblocking)
    }

    fn shutdown(&self, how: Shutdown) -> io::Result<()> {
        self.socket.shutdown(how).or(Ok(()))
    }
}
