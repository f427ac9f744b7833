//! The first words on a connection: each end shows that it knows the secret, and the dialler says who it is.

use std::io::{self, Read};
use std::net::TcpStream;
use std::time::{Duration, Instant};

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::wire;
use crate::job::Settings;
use crate::job::secret::{self, Nonce, Proof, Secret};

/// Stays the same in every version, as does all up to the settings, so that a mix of versions is named.
const MAGIC: [u8; 9] = *b"streamlsh";
const MAX_MESSAGE_BYTES: u64 = 1 << 20;

const DIALLER: &str = "dialler";
const LISTENER: &str = "listener";

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(super) enum ConnectionPurpose {
    Dataflow,
    Link,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Hello {
    pub(super) process: usize,
    pub(super) purpose: ConnectionPurpose,
    pub(super) settings: Settings,
}

/// Reads until a deadline, however slowly the bytes come.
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
    fn receive<T: DeserializeOwned>(self) -> io::Result<T> {
        wire::receive(self, MAX_MESSAGE_BYTES)
    }

    /// Returns the listener's objection, if it has one.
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

    /// `None` if the dialler has another secret. It learns nothing then, not even a proof to study.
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
