//! The first messages on a new connection. Each end proves that it knows the shared secret, and then the
//! dialler, which is the end that connected, says who it is.

use std::io::{self, Read};
use std::net::TcpStream;
use std::time::{Duration, Instant};

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::wire;
use crate::job::Settings;
use crate::job::secret::{self, Nonce, Proof, Secret};

/// The first bytes that a dialler sends. They and the rest of the greeting, up to the settings, must stay the
/// same in every version, so that a mix of versions gets a clear error.
const MAGIC: [u8; 9] = *b"streamlsh";
const MAX_MESSAGE_BYTES: u64 = 1 << 20;

/// Each end puts its role in its proof, so that a proof cannot be sent back as the other end's.
const DIALLER: &str = "dialler";
const LISTENER: &str = "listener";

/// What a connection will be used for.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(super) enum ConnectionPurpose {
    /// What the first release dials first. It is known only so that such a process can be told of its version.
    FirstRelease,
    /// The link between the leader and a follower.
    Link,
    /// timely's messages between workers, in the leader's attempt with this number to join them all.
    Dataflow(u64),
}

/// How an authenticated dialler introduces itself.
#[derive(Serialize, Deserialize)]
pub(super) struct Hello {
    pub(super) process: usize,
    pub(super) purpose: ConnectionPurpose,
    /// The settings that must agree between the processes.
    pub(super) settings: Settings,
}

/// A socket during the greeting. Reads fail after the deadline, even if bytes keep trickling in.
#[derive(Clone, Copy)]
pub(super) struct Greeting<'a> {
    pub(super) socket: &'a TcpStream,
    pub(super) deadline: Instant,
}

impl Read for Greeting<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let left = self.deadline.checked_duration_since(Instant::now()).ok_or(io::ErrorKind::TimedOut)?;
        self.socket.set_read_timeout(Some(left.max(Duration::from_millis(1))))?;
        self.socket.read(buffer)
    }
}

impl Greeting<'_> {
    pub(super) fn receive<T: DeserializeOwned>(self) -> io::Result<T> {
        wire::receive(self, MAX_MESSAGE_BYTES)
    }

    /// Runs the dialler's side. The inner error says why the two processes cannot work together.
    pub(super) fn as_dialler(self, secret: &Secret, hello: &Hello) -> io::Result<Result<(), String>> {
        let own = secret::nonce()?;
        wire::send(self.socket, &(MAGIC, own))?;
        let nonces = [own, self.receive()?];
        wire::send(self.socket, &secret.prove(DIALLER, &nonces))?;
        if !self.receive::<Option<Proof>>()?.is_some_and(|proof| secret.accepts(&proof, LISTENER, &nonces)) {
            return Ok(Err("the shared secret differs between the processes".into()));
        }
        wire::send(self.socket, hello)?;
        self.receive()
    }

    /// Runs the listener's side, up to the dialler's [`Hello`], to which the caller must reply.
    ///
    /// `None` if the dialler has another secret. Such a dialler is sent no proof, so it has nothing to test
    /// guesses against.
    pub(super) fn as_listener(self, secret: &Secret) -> io::Result<Option<Hello>> {
        let (MAGIC, theirs) = self.receive::<([u8; 9], Nonce)>()? else {
            return Err(io::ErrorKind::InvalidData.into());
        };
        let nonces = [theirs, secret::nonce()?];
        wire::send(self.socket, &nonces[1])?;
        let is_known = secret.accepts(&self.receive()?, DIALLER, &nonces);
        wire::send(self.socket, &is_known.then(|| secret.prove(LISTENER, &nonces)))?;
        is_known.then(|| self.receive()).transpose()
    }
}
