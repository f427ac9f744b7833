//! Frames messages on a socket: a little-endian length of 64 bits, and then the message in bincode.

use std::io::{self, Read, Write};
use std::net::TcpStream;

use serde::Serialize;
use serde::de::DeserializeOwned;

pub(super) fn send(mut socket: &TcpStream, message: &impl Serialize) -> io::Result<()> {
    let mut frame = vec![0; 8];
    bincode::serialize_into(&mut frame, message).map_err(io::Error::other)?;
    let length = (frame.len() - 8) as u64;
    frame[..8].copy_from_slice(&length.to_le_bytes());
    socket.write_all(&frame)
}

/// Reads one message of at most `limit` bytes, and nothing after it.
pub(super) fn receive<T: DeserializeOwned>(mut socket: impl Read, limit: u64) -> io::Result<T> {
    let mut length = [0; 8];
    socket.read_exact(&mut length)?;
    let length = u64::from_le_bytes(length);
    if length > limit {
        return Err(io::Error::other("not a streamlsh message"));
    }
    let mut body = Vec::new();
    socket.take(length).read_to_end(&mut body)?;
    bincode::deserialize(&body).map_err(io::Error::other)
}
