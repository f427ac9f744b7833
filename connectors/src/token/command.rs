//! `--kafka-token-command`: runs a user's program that prints an OAUTHBEARER token.

use std::fmt;
use std::io::Read;
use std::process::{Command, Stdio};
use std::str::FromStr;
use std::time::{Duration, Instant, SystemTime};

use streamlsh_core::{Invalid, invalid};

use super::{AccessToken, MAX_TOKEN_BYTES, TIMEOUT, TokenCache};

/// A shell command that prints an OAUTHBEARER token for Kafka. Parse one from its text.
///
/// It is run again before the token expires. Clones share their token.
#[derive(Clone)]
pub struct TokenCommand {
    command: String,
    latest: TokenCache,
}

impl FromStr for TokenCommand {
    type Err = Invalid;

    fn from_str(command: &str) -> Result<Self, Invalid> {
        if command.trim().is_empty() {
            return Err(invalid!("the command is empty"));
        }
        Ok(Self { command: command.into(), latest: TokenCache::default() })
    }
}

impl fmt::Debug for TokenCommand {
    /// Leaves the command out, since its arguments may hold a secret.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("TokenCommand")
    }
}

impl TokenCommand {
    /// Returns the cached token, or runs the command for a new one.
    pub(crate) fn token(&self) -> Result<AccessToken, Invalid> {
        self.latest.get_or(|| AccessToken::new(&self.run()?, None, SystemTime::now()))
    }

    /// Runs the command and returns what it printed. The command is killed after [`TIMEOUT`].
    fn run(&self) -> Result<String, Invalid> {
        let mut command = Command::new("sh");
        command.args(["-c", &self.command]).stdin(Stdio::null()).stdout(Stdio::piped());
        let mut child = command.spawn().map_err(|error| invalid!("it could not be run: {error}"))?;
        let deadline = Instant::now() + TIMEOUT;
        let stdout = child.stdout.take();
        // A read has no timeout, so it is done on another thread.
        let (sender, output) = crossbeam_channel::bounded(1);
        std::thread::spawn(move || {
            sender.send(stdout.map(|out| std::io::read_to_string(out.take(MAX_TOKEN_BYTES))))
        });
        let printed = output.recv_deadline(deadline);
        while Instant::now() < deadline {
            match (child.try_wait(), &printed) {
                (Ok(None), _) => std::thread::sleep(Duration::from_millis(2)),
                (Ok(Some(status)), _) if !status.success() => return Err(invalid!("it ended with {status}")),
                (Ok(_), Ok(Some(Ok(text)))) => return Ok(text.clone()),
                _ => return Err(invalid!("what it printed could not be read as text")),
            }
        }
        let _ = child.kill();
        let _ = child.wait();
        Err(invalid!("it did not end within {} s", TIMEOUT.as_secs()))
    }
}
