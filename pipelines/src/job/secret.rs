//! The shared secret by which the processes of a cluster authenticate each other. It is never sent.

use std::net::SocketAddr;
use std::{fmt, io};

use hmac::{Hmac, Mac};
use sha2::Sha256;

use crate::{Error, Job};

/// Someone who records a handshake can test guesses against it offline, so a secret must be long.
const MIN_SECRET_BYTES: usize = 16;

/// Random bytes that one end of a connection chooses for one handshake.
pub(crate) type Nonce = [u8; 32];
/// An HMAC that shows that its sender knows the secret.
pub(crate) type Proof = [u8; 32];

/// The bytes by which the processes of a cluster authenticate each other, for [`Job::secret`].
///
/// They are never sent over the network, and `Debug` does not show them. The default is empty.
#[derive(Clone, Default)]
pub struct Secret(Vec<u8>);

impl Secret {
    /// Makes a secret from `bytes`, without any ASCII white space around them, such as a file's last line
    /// end.
    pub fn new(bytes: impl AsRef<[u8]>) -> Self {
        Self(bytes.as_ref().trim_ascii().into())
    }

    fn mac(&self, speaker: &str, nonces: &[Nonce; 2]) -> Hmac<Sha256> {
        let mac = Hmac::<Sha256>::new_from_slice(&self.0).expect("HMAC takes a key of any length");
        mac.chain_update(speaker).chain_update(nonces.as_flattened())
    }

    /// Makes a proof that is valid only for this `speaker` and these `nonces`, so that it can be neither
    /// replayed nor reflected back.
    pub(crate) fn prove(&self, speaker: &str, nonces: &[Nonce; 2]) -> Proof {
        self.mac(speaker, nonces).finalize().into_bytes().into()
    }

    /// Whether `proof` was made with this secret, for this `speaker` and these `nonces`.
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

/// Refuses a cluster that has a host other than loopback, unless its secret is long enough.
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
