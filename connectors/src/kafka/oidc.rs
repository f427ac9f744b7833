//! Gets a token by OAuth 2.0's client credentials grant (RFC 6749, section 4.4), configured by librdkafka's
//! property names.
//!
//! librdkafka's own implementation needs libcurl, which rdkafka builds in only if the system has its headers.

use std::time::SystemTime;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde_json::Value;
use streamlsh_core::{Invalid, invalid, quoted};

use super::http;
use crate::kafka_settings::ClientSettings;
use crate::token::{AccessToken, MAX_TOKEN_BYTES, TIMEOUT, seconds};

const URL: &str = "sasl.oauthbearer.token.endpoint.url";
const CLIENT_ID: &str = "sasl.oauthbearer.client.id";
const CLIENT_SECRET: &str = "sasl.oauthbearer.client.secret";
const SCOPE: &str = "sasl.oauthbearer.scope";
const GRANT_TYPE: &str = "sasl.oauthbearer.grant.type";
const CA_FILE: &str = "https.ca.location";
const CA_TEXT: &str = "https.ca.pem";

/// The properties that this module handles. They are not passed to librdkafka.
pub(super) const PROPERTIES: [&str; 8] =
    ["sasl.oauthbearer.method", URL, CLIENT_ID, CLIENT_SECRET, SCOPE, GRANT_TYPE, CA_FILE, CA_TEXT];

/// Requests a token from the endpoint that `settings` name.
pub(super) fn fetch(settings: &ClientSettings) -> Result<AccessToken, Invalid> {
    let required = |key| settings.get(key).ok_or_else(|| invalid!("{key} is not set"));
    if settings.get(GRANT_TYPE).is_some_and(|grant| grant != "client_credentials") {
        return Err(invalid!(
            "the only {GRANT_TYPE} is client_credentials; for another, use --kafka-token-command"
        ));
    }
    let credentials = STANDARD.encode(format!("{}:{}", required(CLIENT_ID)?, required(CLIENT_SECRET)?));
    let agent = http::agent(root_certificates(settings)?.as_deref(), TIMEOUT);
    let form = [("grant_type", "client_credentials")]
        .into_iter()
        .chain(settings.get(SCOPE).map(|scope| ("scope", scope)));
    let request = agent.post(required(URL)?).header("Authorization", format!("Basic {credentials}"));
    let requested_at = SystemTime::now();
    let mut reply =
        request.send_form(form).map_err(|error| invalid!("the token endpoint did not answer: {error}"))?;
    let body = reply.body_mut().with_config().limit(MAX_TOKEN_BYTES).read_to_vec();
    let body: Value = body.ok().and_then(|body| serde_json::from_slice(&body).ok()).unwrap_or_default();
    match body["access_token"].as_str() {
        Some(token) if reply.status().is_success() => {
            AccessToken::new(token, seconds(&body["expires_in"]), requested_at)
        }
        _ => {
            let code = body["error"].as_str().map_or("no token".into(), |code| quoted(code).to_string());
            Err(invalid!("the token endpoint answered {} with {code}", reply.status()))
        }
    }
}

/// The certificates that `settings` give for the token endpoint, if any.
fn root_certificates(settings: &ClientSettings) -> Result<Option<Vec<u8>>, Invalid> {
    match (settings.get(CA_TEXT), settings.get(CA_FILE)) {
        (Some(text), _) => Ok(Some(text.into())),
        (None, None | Some("probe")) => Ok(None),
        (None, Some(path)) => std::fs::read(path).map(Some).map_err(|error| invalid!("{CA_FILE}: {error}")),
    }
}
