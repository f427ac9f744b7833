//! The connection between process 0 and one other, with a watchdog on it.
//!
//! Each end sends a heartbeat every so often. A peer that sends nothing is named in the log, and
//! after `--peer-timeout` is given up: a host that has lost power never closes its connections.

use std::io::{self, Read};
use std::net::{Shutdown, TcpStream};
use std::sync::{Arc, Mutex, OnceLock};
use std::time::Duration;

use crossbeam_channel::{Receiver, Sender};
use serde::Serialize;
use serde::de::DeserializeOwned;
use streamlsh_connectors::feed::ReaderEvent;

use super::wire;
use crate::Job;
use crate::runtime::network::Mesh;
use crate::sync::lock;

const STALL_WARNING_AFTER: Duration = Duration::from_secs(10);

/// Heartbeats in that time.
const BEATS_BEFORE_WARNING: u32 = 10;

/// What the links of a process share.
pub(super) struct Watchdog {
    timeout: Duration,
    /// timely's. Workers wait on them for a silent peer until they are shut.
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

pub(super) struct Link {
    socket: TcpStream,
    /// Keeps heartbeats out of the middle of a message.
    sending: Mutex<()>,
    peer: String,
    watchdog: Arc<Watchdog>,
}

impl Link {
    pub(super) fn new(socket: TcpStream, peer: String, watchdog: &Arc<Watchdog>) -> io::Result<Arc<Self>> {
        let heartbeat_interval = watchdog.heartbeat_interval();
        socket.set_read_timeout(Some(heartbeat_interval))?;
        let link = Arc::new(Self { socket, sending: Mutex::new(()), peer, watchdog: Arc::clone(watchdog) });
        let weak_link = Arc::downgrade(&link);
        std::thread::Builder::new().name("heartbeat".into()).spawn(move || {
            while weak_link.upgrade().is_some_and(|link| link.send_frame(None::<&()>).is_ok()) {
                std::thread::sleep(heartbeat_interval);
            }
        })?;
        Ok(link)
    }

    pub(super) fn send(&self, message: &impl Serialize) -> io::Result<()> {
        self.send_frame(Some(message))
    }

    fn send_frame(&self, message: Option<&impl Serialize>) -> io::Result<()> {
        let _guard = lock(&self.sending);
        wire::send(&self.socket, &message)
    }

    /// The next message, or why there will be no more.
    pub(super) fn receive<T: DeserializeOwned>(&self) -> Result<T, String> {
        loop {
            match wire::receive(WatchedReader(self), u64::MAX) {
                Ok(Some(message)) => return Ok(message),
                Ok(None) => {}
                Err(_) => {
                    let lost = || format!("lost the connection to {}", self.peer);
                    return Err(self.watchdog.lost_peer.get_or_init(lost).clone());
                }
            }
        }
    }

    pub(super) fn shutdown(&self, how: Shutdown) {
        let _ = self.socket.shutdown(how);
    }
}

struct WatchedReader<'a>(&'a Link);

impl Read for WatchedReader<'_> {
    /// Silence is counted in waits and not by the clock, so a process that was paused itself blames no one.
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

/// The channel on which a process hears its readers, and process 0 those of the others too. Credits bound the
/// records in it, and its capacity bounds the other events.
pub(crate) fn event_channel() -> (Sender<ReaderEvent>, Receiver<ReaderEvent>) {
    crossbeam_channel::bounded(1024)
}
