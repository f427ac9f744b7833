//! The user's settings for Kafka clients. Their values are never printed, since any of them may be a secret.

use std::collections::BTreeMap;
use std::fmt;
use std::str::FromStr;

use streamlsh_core::{Invalid, invalid};

use crate::token::{TokenCache, TokenCommand};

/// Each alias that librdkafka accepts for a property which this crate reads or sets, with the name used here.
/// rdkafka applies properties in no fixed order, so each property must reach it under one name only.
const ALIASES: [(&str, &str); 8] = [
    ("metadata.broker.list", "bootstrap.servers"),
    ("delivery.timeout.ms", "message.timeout.ms"),
    ("queue.buffering.max.ms", "linger.ms"),
    ("fetch.message.max.bytes", "max.partition.fetch.bytes"),
    ("request.required.acks", "acks"),
    ("sasl.mechanisms", "sasl.mechanism"),
    ("sasl.oauthbearer.client.credentials.client.id", "sasl.oauthbearer.client.id"),
    ("sasl.oauthbearer.client.credentials.client.secret", "sasl.oauthbearer.client.secret"),
];

/// One librdkafka property, written `KEY=VALUE`.
#[derive(Clone, PartialEq, Eq)]
pub struct KafkaSetting {
    key: String,
    value: String,
}

impl FromStr for KafkaSetting {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let (key, value) = text.split_once('=').ok_or_else(|| invalid!("expected KEY=VALUE"))?;
        // Error messages quote the key, so refuse a key that may contain part of a secret value.
        if !key.trim().chars().all(|c| c.is_ascii_alphanumeric() || matches!(c, '.' | '_' | '-')) {
            return Err(invalid!("expected KEY=VALUE, with a key of letters, digits and dots"));
        }
        Ok(Self { key: key.trim().into(), value: value.into() })
    }
}

impl fmt::Debug for KafkaSetting {
    /// Leaves the value out, since it may be a password.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}=...", self.key)
    }
}

/// The user's settings for the clients of sources, or for those of sinks.
#[derive(Clone)]
#[cfg_attr(not(feature = "kafka"), expect(dead_code))]
pub struct ClientSettings {
    /// librdkafka properties, with aliases resolved.
    pub(crate) properties: BTreeMap<String, String>,
    pub(crate) token_command: Option<TokenCommand>,
    /// The latest OIDC token, which all clones of these settings share.
    pub(crate) oidc_token: TokenCache,
}

impl ClientSettings {
    /// Of two `settings` for one property, the later wins.
    pub(crate) fn new<'a>(
        settings: impl Iterator<Item = &'a KafkaSetting>,
        token_command: Option<TokenCommand>,
    ) -> Self {
        let property = |KafkaSetting { key, value }: &KafkaSetting| {
            let alias = ALIASES.iter().find(|(alias, _)| alias == key);
            (alias.map_or(key.as_str(), |(_, name)| name).to_owned(), value.clone())
        };
        Self {
            properties: settings.map(property).collect(),
            token_command,
            oidc_token: TokenCache::default(),
        }
    }

    /// The value that the user has given a property.
    pub fn get(&self, key: &str) -> Option<&str> {
        self.properties.get(key).map(String::as_str)
    }

    /// Whether a property equals `wanted`, ignoring ASCII case, or `None` if the property is unset.
    fn is(&self, key: &str, wanted: &str) -> Option<bool> {
        self.get(key).map(|value| value.eq_ignore_ascii_case(wanted))
    }

    /// Whether clients log in with a token from an OIDC provider.
    pub(crate) fn uses_oidc(&self) -> bool {
        self.is("sasl.oauthbearer.method", "oidc") == Some(true)
    }

    /// Whether clients log in with a token from the token command.
    pub fn uses_token_command(&self) -> bool {
        let has_sasl = ["sasl_ssl", "sasl_plaintext"]
            .iter()
            .any(|name| self.is("security.protocol", name) == Some(true));
        self.token_command.is_some()
            && has_sasl
            && self.is("sasl.mechanism", "OAUTHBEARER") != Some(false)
            && !self.uses_oidc()
    }
}
