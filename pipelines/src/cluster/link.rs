//! The connection between the leader and one follower, with heartbeats.
//!
//! Each end sends a heartbeat at intervals. A peer that sends nothing is named in a warning, and counts as
//! lost after `--peer-timeout`. The timeout is needed because a host that loses power never closes its
//! connections.

use std::io::{self, Read};
use std::net::{Shutdown, TcpStream};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, OnceLock};
use std::time::Duration;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::wire;
use crate::runtime::network::Mesh;
use crate::sync::lock;
use crate::{Control, Job};

/// A warning names a peer that has been silent for this long, or for half of `--peer-timeout` if that is
/// less.
const STALL_WARNING_AFTER: Duration = Duration::from_secs(10);

/// The number of heartbeats that a peer sends in that time.
const BEATS_BEFORE_WARNING: u32 = 10;

/// What the links of a process share in order to fail the run when a peer is silent.
pub(super) struct Watchdog {
    /// The value of `--peer-timeout`.
    timeout: Duration,
    /// Clones of timely's sockets. Workers would wait for a silent peer for ever unless these were shut down.
    sockets: Vec<TcpStream>,
    /// The first peer that was lost, and how.
    lost_peer: Arc<OnceLock<String>>,
}

impl Watchdog {
    pub(super) fn new(job: &Job, mesh: &Mesh) -> io::Result<Arc<Self>> {
        let sockets = mesh.sockets.iter().flatten().map(TcpStream::try_clone).collect::<Result<_, _>>()?;
        Ok(Arc::new(Self {
            timeout: job.peer_timeout.into(),
            sockets,
            lost_peer: Arc::clone(&mesh.lost_peer),
        }))
    }

    fn heartbeat_interval(&self) -> Duration {
        STALL_WARNING_AFTER.min(self.timeout / 2) / BEATS_BEFORE_WARNING
    }
}

/// What a link carries.
#[derive(Serialize, Deserialize)]
enum LinkFrame<T> {
    Heartbeat { is_stopping: bool },
    Message(T),
}

/// One end of the connection between the leader and a follower.
pub(super) struct Link {
    socket: TcpStream,
    /// Held while sending, so that a heartbeat never lands in the middle of a message.
    sending: Mutex<()>,
    /// The name of the other process, for messages.
    peer: String,
    watchdog: Arc<Watchdog>,
    is_peer_stopping: AtomicBool,
}

impl Link {
    /// Wraps `socket`, and starts a thread that sends heartbeats until the link is dropped or breaks.
    pub(super) fn new(
        socket: TcpStream,
        peer: String,
        watchdog: &Arc<Watchdog>,
        control: &Control,
    ) -> io::Result<Arc<Self>> {
        let heartbeat_interval = watchdog.heartbeat_interval();
        socket.set_read_timeout(Some(heartbeat_interval))?;
        let link = Arc::new(Self {
            socket,
            sending: Mutex::new(()),
            peer,
            watchdog: Arc::clone(watchdog),
            is_peer_stopping: AtomicBool::new(false),
        });
        let (weak_link, control) = (Arc::downgrade(&link), control.clone());
        std::thread::Builder::new().name("heartbeat".into()).spawn(move || {
            let heartbeat = || LinkFrame::<()>::Heartbeat { is_stopping: control.is_stopping() };
            while weak_link.upgrade().is_some_and(|link| link.send_frame(&heartbeat()).is_ok()) {
                std::thread::sleep(heartbeat_interval);
            }
        })?;
        Ok(link)
    }

    pub(super) fn send(&self, message: &impl Serialize) -> io::Result<()> {
        self.send_frame(&LinkFrame::Message(message))
    }

    fn send_frame(&self, frame: &LinkFrame<impl Serialize>) -> io::Result<()> {
        let _guard = lock(&self.sending);
        wire::send(&self.socket, frame)
    }

    /// Waits for the next message, skipping heartbeats. The error says which peer was lost first, and how.
    pub(super) fn receive<T: DeserializeOwned>(&self) -> Result<T, String> {
        loop {
            match wire::receive(WatchedReader(self), u64::MAX) {
                Ok(LinkFrame::Message(message)) => return Ok(message),
                Ok(LinkFrame::Heartbeat { is_stopping }) => self.is_peer_stopping.store(is_stopping, Relaxed),
                Err(_) => return Err(self.describe_loss()),
            }
        }
    }

    /// Says which peer was lost first, now that this one has been.
    pub(super) fn describe_loss(&self) -> String {
        self.watchdog.lost_peer.get_or_init(|| format!("lost the connection to {}", self.peer)).clone()
    }

    /// Whether the other process's job had been told to stop at its last heartbeat.
    pub(super) fn is_peer_stopping(&self) -> bool {
        self.is_peer_stopping.load(Relaxed)
    }

    pub(super) fn shutdown(&self, how: Shutdown) {
        let _ = self.socket.shutdown(how);
    }
}

/// Reads a link's socket. If the peer is silent for too long, it shuts down that socket and timely's.
struct WatchedReader<'a>(&'a Link);

impl Read for WatchedReader<'_> {
    /// Silence is counted in read timeouts and not by the clock, so that a process that was itself paused
    /// does not blame its peer.
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let Link { socket, peer, watchdog, .. } = self.0;
        let mut missed = 0;
        while watchdog.heartbeat_interval() * missed < watchdog.timeout {
            match (&mut &*socket).read(buffer) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => missed += 1,
                Ok(read @ 1..) if missed >= BEATS_BEFORE_WARNING => {
                    tracing::info!("{peer} is back");
                    return Ok(read);
                }
                Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
                outcome => return outcome,
            }
            if missed == BEATS_BEFORE_WARNING {
                tracing::warn!(
                    "{peer} has stalled: it has been silent for {:.0?}",
                    watchdog.heartbeat_interval() * BEATS_BEFORE_WARNING
                );
            }
        }
        watchdog.lost_peer.get_or_init(|| {
            format!("{peer} has been silent for {:.0?}; see --peer-timeout", watchdog.timeout)
        });
        for socket in watchdog.sockets.iter().chain([socket]) {
            let _ = socket.shutdown(Shutdown::Both);
        }
        Err(io::ErrorKind::TimedOut.into())
    }
}
