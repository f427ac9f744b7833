//! Access control.
//!
//! With a token, a request must present it. Without one, anyone who can connect is let in, except web pages
//! of other sites. A browser would connect for such a page, by a cross-site request or by DNS rebinding.

use std::fmt;
use std::net::{IpAddr, SocketAddr};

use axum::extract::Request;
use axum::http::uri::Authority;
use axum::http::{Method, StatusCode};
use streamlsh_pipelines::Error;
use subtle::ConstantTimeEq;

use crate::Options;
use crate::problem::Problem;

const MIN_TOKEN_BYTES: usize = 16;

/// The paths that need no token. They reveal no data. Health probes have no token, and the web page must load
/// before it can ask the user for one.
const PUBLIC_PATHS: [&str; 5] = ["/healthz", "/readyz", "/", "/page.js", "/page.css"];

/// The token that clients must present. `Debug` does not print it.
#[derive(Clone)]
pub struct BearerToken(Vec<u8>);

impl BearerToken {
    /// Trims white space around `bytes`, such as the newline at the end of a file.
    pub fn new(bytes: impl AsRef<[u8]>) -> Self {
        Self(bytes.as_ref().trim_ascii().into())
    }
}

impl fmt::Debug for BearerToken {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("BearerToken(...)")
    }
}

/// Decides whether a request is allowed.
pub(crate) struct Guard {
    token: Option<BearerToken>,
    /// The host name in `--listen`, against which the `Host` header is checked. `None` turns that check off:
    /// under `--no-auth`, and off loopback, where the server may be reached by any name.
    loopback_name: Option<String>,
}

impl Guard {
    /// Fails if the token is weak or contradicts `--no-auth`, or if `address` needs a token and has none.
    pub(crate) fn new(options: &Options, address: SocketAddr) -> Result<Self, Error> {
        let token = options.token.clone();
        let is_loopback = address.ip().to_canonical().is_loopback();
        let validation_error = match &token {
            Some(_) if options.no_auth => "--no-auth contradicts the token that is given".into(),
            Some(BearerToken(bytes))
                if bytes.len() < MIN_TOKEN_BYTES || !bytes.iter().all(u8::is_ascii_graphic) =>
            {
                format!("the token must be at least {MIN_TOKEN_BYTES} ASCII characters, with no spaces")
            }
            None if !is_loopback && !options.no_auth => format!(
                "{address} is not a loopback address, so it needs a bearer token: give --token-file, or set \
                 STREAMLSH_TOKEN. To let in anyone who can connect, give --no-auth"
            ),
            _ => {
                let loopback_name = match options.listen.rsplit_once(':') {
                    Some((name, _)) if is_loopback && !options.no_auth => Some(name.into()),
                    _ => None,
                };
                return Ok(Self { token, loopback_name });
            }
        };
        Err(Error::Usage(validation_error))
    }

    /// Fails with 401 for a missing or wrong token, and with 403 for a request from another site.
    pub(crate) fn check(&self, request: &Request) -> Result<(), Problem> {
        let header = |name| request.headers().get(name).map(|value| value.to_str().unwrap_or_default());
        let forbidden = |cause| Err(Problem::new(StatusCode::FORBIDDEN, cause));
        if let Some(BearerToken(token)) = &self.token {
            let presented = header("authorization").and_then(|value| value.split_once(' '));
            let is_right = presented.is_some_and(|(scheme, presented)| {
                scheme.eq_ignore_ascii_case("bearer") && presented.trim().as_bytes().ct_eq(token).into()
            });
            if is_right || PUBLIC_PATHS.contains(&request.uri().path()) {
                return Ok(());
            }
            let cause = "this server needs its token, as `Authorization: Bearer TOKEN`";
            return Err(Problem::new(StatusCode::UNAUTHORIZED, cause));
        }
        if header("host").zip(self.loopback_name.as_ref()).is_some_and(|(host, own)| !is_local(host, own)) {
            return forbidden(
                "without a token, a loopback server answers only to localhost or to its address",
            );
        }
        let is_foreign = header("origin").is_some_and(|origin| {
            origin
                .split_once("://")
                .zip(header("host"))
                .is_none_or(|((_, site), host)| !site.eq_ignore_ascii_case(host))
        }) || header("sec-fetch-site")
            .is_some_and(|site| !["same-origin", "none"].contains(&site));
        let follows_a_link = request.method() == Method::GET && request.uri().path() == "/";
        if is_foreign && !follows_a_link {
            forbidden("a page of another site cannot use this server")
        } else {
            Ok(())
        }
    }
}

/// Whether a `Host` header is safe from DNS rebinding: it is `localhost`, the server's `own` name or an IP
/// address.
fn is_local(host: &str, own: &str) -> bool {
    host.parse::<Authority>().is_ok_and(|host| {
        let name = host.host();
        ["localhost", own].iter().any(|known| name.eq_ignore_ascii_case(known))
            || name.trim_matches(['[', ']']).parse::<IpAddr>().is_ok()
    })
}
