//! What librdkafka calls back: its log, its errors, delivery reports, and requests for a token.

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
use crate::token::BearerToken;

/// An outage repeats its errors many times a second, so a warning is repeated only this often.
pub(super) const WARNING_INTERVAL: Duration = Duration::from_secs(10);

/// A property whose name has one of these holds a secret.
const SECRET_NAMES: [&str; 5] = ["password", "passphrase", "secret", "key.pem", "oauthbearer.config"];

/// Masking a shorter value would garble the log, and so give the value away.
const SHORTEST_MASKED: usize = 4;

const MASK: &str = "[hidden]";

/// A job's clients all meet the same outage, and one warning does for them all.
static LAST_WARNING: Mutex<Option<Instant>> = Mutex::new(None);

pub(super) struct Context {
    settings: ClientSettings,
    secrets: Vec<String>,
    /// Callbacks so far. A poll that has only served one returns nothing, though more may be queued.
    callback_count: AtomicU64,
    state: Mutex<ClientState>,
    /// Closing a client breaks any login that is under way, which is no error.
    pub(super) is_closing: AtomicBool,
}

#[derive(Default)]
pub(super) struct ClientState {
    /// The latest connection error, which says more than the timeout that follows from it.
    pub(super) connection_error: Option<String>,
    /// Why the client was not let in, which waiting will not change.
    pub(super) login_error: Option<String>,
    /// Whether the consumer group has been refused to this user.
    pub(super) is_group_denied: bool,
    /// Why the first lost record was lost.
    pub(super) delivery_error: Option<KafkaError>,
    /// The delivery reports so far.
    pub(super) reports: u64,
    /// By partition, the offset after the last record delivered.
    pub(super) delivered: BTreeMap<i32, i64>,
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

    fn token(&self) -> Result<BearerToken, String> {
        let settings = &self.settings;
        match &settings.token_command {
            _ if settings.uses_oidc() => {
                settings.oidc_token.get_or(|| oidc::fetch(settings)).map_err(|cause| format!("OIDC: {cause}"))
            }
            Some(command) => command.token().map_err(|cause| format!("--kafka-token-command: {cause}")),
            None => Err("OAUTHBEARER needs --kafka-token-command, or sasl.oauthbearer.method=oidc".into()),
        }
    }

    /// `message` without any secret, since librdkafka and brokers may quote what they were given.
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
            // Reading needs no right on the group, and the reader explains a lost offset itself.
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
            // A broker that took a retry for a repeat gives no offset.
            Ok(message) if message.offset() < 0 => {}
            Ok(message) => _ = state.delivered.insert(message.partition(), message.offset() + 1),
            Err((error, _)) => _ = state.delivery_error.get_or_insert_with(|| error.clone()),
        }
    }
}
