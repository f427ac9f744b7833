//! The tokens with which Kafka clients log in under SASL OAUTHBEARER. A token comes from a command, or from
//! an OIDC provider.
#![cfg_attr(not(feature = "kafka"), expect(dead_code))]

mod command;

use std::sync::{Arc, Mutex};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde_json::Value;
use streamlsh_core::{Invalid, invalid};

pub use self::command::TokenCommand;
use crate::ignore_poison;

/// How long getting a token may take.
pub(crate) const TIMEOUT: Duration = Duration::from_secs(30);
/// The most that is read of a command's output or of a provider's reply.
pub(crate) const MAX_TOKEN_BYTES: u64 = 64 << 10;

/// The lifetime assumed for a token whose expiry is unknown.
const DEFAULT_LIFETIME: Duration = Duration::from_secs(60);

/// A token and its expiry.
#[derive(Clone)]
pub(crate) struct AccessToken {
    pub(crate) text: String,
    pub(crate) expires: SystemTime,
    /// The middle of the token's lifetime. Until then, the cache gives this token to every client that asks.
    shared_until: SystemTime,
}

/// The latest token, which a job's clients share so that each need not get its own. Clones share the cache.
#[derive(Clone, Default)]
pub(crate) struct TokenCache(Arc<Mutex<Option<AccessToken>>>);

impl TokenCache {
    /// Returns the cached token, or calls `fetch` if half of its lifetime has passed. The lock is held during
    /// `fetch`, so that concurrent callers wait for its token.
    pub(crate) fn get_or(
        &self,
        fetch: impl FnOnce() -> Result<AccessToken, Invalid>,
    ) -> Result<AccessToken, Invalid> {
        let mut latest = ignore_poison(self.0.lock());
        match &*latest {
            Some(token) if SystemTime::now() < token.shared_until => Ok(token.clone()),
            _ => Ok(latest.insert(fetch()?).clone()),
        }
    }
}

impl AccessToken {
    /// Validates a token. It expires after `lifetime` if that is given, or else at its `exp` claim if it is a
    /// JWT, or else after [`DEFAULT_LIFETIME`].
    pub(crate) fn new(text: &str, lifetime: Option<Duration>, now: SystemTime) -> Result<Self, Invalid> {
        let text = text.trim();
        // The characters that RFC 6750 allows in a bearer token.
        if text.is_empty() || !text.chars().all(|c| c.is_ascii_alphanumeric() || "-._~+/=".contains(c)) {
            return Err(invalid!("it must give one token and nothing else"));
        }
        let expires =
            lifetime.map(|lifetime| now + lifetime).or(jwt_expiry(text)).unwrap_or(now + DEFAULT_LIFETIME);
        let lifetime = expires.duration_since(now).map_err(|_| invalid!("its token has expired"))?;
        Ok(Self { text: text.into(), expires, shared_until: now + lifetime / 2 })
    }
}

/// Reads a JSON number of seconds. The result is capped, so that adding it to a time cannot overflow.
pub(crate) fn seconds(value: &Value) -> Option<Duration> {
    Duration::try_from_secs_f64(value.as_f64()?.min(f64::from(u32::MAX))).ok()
}

/// The `exp` claim of a JWT. The signature is not checked: that is the broker's job.
fn jwt_expiry(token: &str) -> Option<SystemTime> {
    let claims = URL_SAFE_NO_PAD.decode(token.split('.').nth(1)?.trim_end_matches('=')).ok()?;
    Some(UNIX_EPOCH + seconds(serde_json::from_slice::<Value>(&claims).ok()?.get("exp")?)?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_jwt_expires_when_it_says_and_any_other_token_after_a_minute() {
        let at = |seconds| UNIX_EPOCH + Duration::from_secs(seconds);
        let jwt = format!("e30.{}.c2ln\n", URL_SAFE_NO_PAD.encode(r#"{"exp": 1000}"#));
        let expiry = |printed, now| AccessToken::new(printed, None, at(now)).ok().map(|token| token.expires);
        assert_eq!([expiry(&jwt, 400), expiry(&jwt, 1001)], [Some(at(1000)), None]);
        assert_eq!(
            [expiry("opaque", 400), expiry("two words", 400), expiry("", 400)],
            [Some(at(460)), None, None]
        );
    }
}
