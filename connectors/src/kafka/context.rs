//! The callbacks that librdkafka makes: log lines, errors, delivery reports, and requests for a token.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Mutex, MutexGuard};
use std::time::{Duration, Instant, UNIX_EPOCH};

use rdkafka::client::{ClientContext, OAuthToken};
use rdkafka::config::RDKafkaLogLevel;
use rdkafka::consumer::ConsumerContext;
use rdkafka::error::{KafkaError, RDKafkaErrorCode as Code};
use rdkafka::message::Message;
use rdkafka::producer::{DeliveryResult, ProducerContext};

use super::oidc;
use crate::ignore_poison;
use crate::kafka_settings::ClientSettings;
use crate::token::AccessToken;

/// An outage repeats its errors many times a second, so a warning is repeated only this often.
pub(super) const WARNING_INTERVAL: Duration = Duration::from_secs(10);

/// A property holds a secret if its name contains one of these.
const SECRET_NAMES: [&str; 5] = ["password", "passphrase", "secret", "key.pem", "oauthbearer.config"];

/// Shorter secrets are not masked. They would match inside ordinary words, and the gaps would reveal them.
const SHORTEST_MASKED: usize = 4;

const MASK: &str = "[hidden]";

/// When any client last logged a warning. All clients meet the same outage, so they share one rate limit.
static LAST_WARNING: Mutex<Option<Instant>> = Mutex::new(None);

/// Receives one client's callbacks. They run on the thread that polls the client.
pub(super) struct Context {
    settings: ClientSettings,
    /// The values of the secret properties, to be masked in messages.
    secrets: Vec<String>,
    /// Counts log, statistics and token callbacks. A poll that serves one of those returns nothing, just as a
    /// poll of an empty queue does, so callers compare this count to tell the two apart.
    callback_count: AtomicU64,
    state: Mutex<ClientState>,
    /// Set when the client is dropped. Closing breaks any login in progress, and that error is ignored.
    pub(super) is_closing: AtomicBool,
}

/// What a client's callbacks have recorded, for the client's owner to read.
#[derive(Default)]
pub(super) struct ClientState {
    /// The latest connection error, which explains more than the timeout that it leads to.
    pub(super) connection_error: Option<String>,
    /// Why the login or the TLS handshake failed. Retrying is unlikely to help.
    pub(super) login_error: Option<String>,
    /// Whether the broker has denied this user access to the consumer group.
    pub(super) is_group_denied: bool,
    /// The error of the first record that could not be delivered.
    pub(super) delivery_error: Option<KafkaError>,
    /// The number of delivery reports so far.
    pub(super) reports: u64,
    /// For each partition, the offset after the last record delivered.
    pub(super) delivered: BTreeMap<i32, i64>,
    /// The client's current token, to be masked in messages.
    token: Option<String>,
}

impl Context {
    pub(super) fn new(settings: &ClientSettings) -> Self {
        let is_secret = |key: &str| SECRET_NAMES.iter().any(|name| key.contains(name));
        let secrets = settings.properties.iter().filter(|(key, _)| is_secret(key));
        Self {
            settings: settings.clone(),
            secrets: secrets.map(|(_, value)| value.clone()).collect(),
            callback_count: AtomicU64::new(0),
            state: Mutex::default(),
            is_closing: AtomicBool::new(false),
        }
    }

    pub(super) fn state(&self) -> MutexGuard<'_, ClientState> {
        ignore_poison(self.state.lock())
    }

    pub(super) fn callback_count(&self) -> u64 {
        self.callback_count.load(Relaxed)
    }

    /// Gets a token from the OIDC provider or the token command, unless a recent one is cached.
    fn token(&self) -> Result<AccessToken, String> {
        let settings = &self.settings;
        match &settings.token_command {
            _ if settings.uses_oidc() => {
                settings.oidc_token.get_or(|| oidc::fetch(settings)).map_err(|cause| format!("OIDC: {cause}"))
            }
            Some(command) => command.token().map_err(|cause| format!("--kafka-token-command: {cause}")),
            None => Err("OAUTHBEARER needs --kafka-token-command, or sasl.oauthbearer.method=oidc".into()),
        }
    }

    /// Returns `message` with its secrets hidden, since librdkafka and brokers may quote what they were
    /// given.
    pub(super) fn masked(&self, message: &str) -> String {
        let token = self.state().token.clone();
        let secrets = self.secrets.iter().chain(&token).filter(|secret| secret.len() >= SHORTEST_MASKED);
        secrets.fold(message.to_owned(), |message, secret| message.replace(secret, MASK))
    }
}

impl ClientContext for Context {
    const ENABLE_REFRESH_OAUTH_TOKEN: bool = true;

    fn log(&self, _: RDKafkaLogLevel, facility: &str, message: &str) {
        self.callback_count.fetch_add(1, Relaxed);
        tracing::debug!("librdkafka: {facility} {}", self.masked(message));
    }

    fn stats_raw(&self, _: &[u8]) {
        self.callback_count.fetch_add(1, Relaxed);
    }

    fn error(&self, error: KafkaError, reason: &str) {
        let code = error.rdkafka_error_code();
        if code == Some(Code::PartitionEOF) || self.is_closing.load(Relaxed) {
            return;
        }
        // `masked` locks the state too, so it must come first.
        let reason = self.masked(reason);
        let mut state = self.state();
        match code {
            // Neither needs a warning: reading needs no right on the group, and the reader reports an offset
            // that is out of range itself.
            Some(Code::GroupAuthorizationFailed | Code::AutoOffsetReset) => {
                state.is_group_denied |= code == Some(Code::GroupAuthorizationFailed);
                return tracing::debug!("Kafka: {reason}");
            }
            Some(Code::Authentication) => state.login_error = Some(format!("the login failed: {reason}")),
            Some(Code::SSL) => state.login_error = Some(format!("the TLS handshake failed: {reason}")),
            Some(Code::AllBrokersDown) => {}
            _ => state.connection_error = Some(reason.clone()),
        }
        let mut last_warning = ignore_poison(LAST_WARNING.lock());
        if last_warning.is_none_or(|then| then.elapsed() >= WARNING_INTERVAL) {
            *last_warning = Some(Instant::now());
            tracing::warn!("Kafka: {reason}");
        } else {
            tracing::debug!("Kafka: {reason}");
        }
    }

    fn generate_oauth_token(&self, _: Option<&str>) -> Result<OAuthToken, Box<dyn std::error::Error>> {
        self.callback_count.fetch_add(1, Relaxed);
        let token = self.token()?;
        self.state().token = Some(token.text.clone());
        Ok(OAuthToken {
            token: token.text,
            // The broker takes the principal from the token. This one is only for librdkafka's log.
            principal_name: "streamlsh".into(),
            lifetime_ms: token.expires.duration_since(UNIX_EPOCH)?.as_millis() as i64,
        })
    }
}

impl ConsumerContext for Context {}

impl ProducerContext for Context {
    type DeliveryOpaque = ();

    fn delivery(&self, report: &DeliveryResult<'_>, (): ()) {
        let mut state = self.state();
        state.reports += 1;
        match report {
            // A broker gives no offset for a retry that it recognises as a duplicate.
            Ok(message) if message.offset() < 0 => {}
            Ok(message) => _ = state.delivered.insert(message.partition(), message.offset() + 1),
            Err((error, _)) => _ = state.delivery_error.get_or_insert_with(|| error.clone()),
        }
    }
}
