//! The secret by which the processes of a cluster know each other. It never leaves its process.

use std::net::SocketAddr;
use std::{fmt, io};

use hmac::{Hmac, Mac};
use sha2::Sha256;

use crate::{Error, Job};

/// Whoever overhears a handshake can try secrets against it at leisure.
const MIN_SECRET_BYTES: usize = 16;

pub(crate) type Nonce = [u8; 32];
pub(crate) type Proof = [u8; 32];

/// Bytes that all processes of a cluster share. They are never shown.
#[derive(Clone, Default)]
pub struct Secret(Vec<u8>);

impl Secret {
    /// White space around `bytes`, such as the line end of a file, is no part of it.
    pub fn new(bytes: impl AsRef<[u8]>) -> Self {
        Self(bytes.as_ref().trim_ascii().into())
    }

    fn mac(&self, speaker: &str, nonces: &[Nonce; 2]) -> Hmac<Sha256> {
        let mac = Hmac::<Sha256>::new_from_slice(&self.0).expect("HMAC takes a key of any length");
        mac.chain_update(speaker).chain_update(nonces.as_flattened())
    }

    /// Holds only for this `speaker` and these `nonces`, so it can be neither replayed nor reflected.
    pub(crate) fn prove(&self, speaker: &str, nonces: &[Nonce; 2]) -> Proof {
        self.mac(speaker, nonces).finalize().into_bytes().into()
    }

    pub(crate) fn accepts(&self, proof: &Proof, speaker: &str, nonces: &[Nonce; 2]) -> bool {
        self.mac(speaker, nonces).verify_slice(proof).is_ok()
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Secret(...)")
    }
}

pub(crate) fn nonce() -> io::Result<Nonce> {
    let mut nonce = Nonce::default();
    getrandom::fill(&mut nonce)?;
    Ok(nonce)
}

/// Refuses a cluster that others could join.
pub(crate) fn check(job: &Job) -> Result<(), Error> {
    let is_loopback = |host: &&String| {
        host.parse::<SocketAddr>()
            .map_or(host.starts_with("localhost:"), |address| address.ip().is_loopback())
    };
    match job.hosts.iter().find(|host| !is_loopback(host)) {
        Some(host) if job.secret.0.len() < MIN_SECRET_BYTES => Err(Error::Usage(format!(
            "{host} is not a loopback address, so the cluster needs a shared secret of at least {MIN_SECRET_BYTES} bytes: \
             give --secret-file, or set STREAMLSH_SECRET"
        ))),
        _ => Ok(()),
    }
}
