//! Decides who may ask.
//!
//! With a token, that is whoever shows it. Without one it is whoever can connect, except a page of another
//! site, for which a browser would connect: by a plain request, or by pointing its own name at this host.

use std::fmt;
use std::net::{IpAddr, SocketAddr};

use axum::extract::Request;
use axum::http::uri::Authority;
use axum::http::{Method, StatusCode};
use streamlsh_pipelines::Error;
use subtle::ConstantTimeEq;

use crate::Options;
use crate::problem::Problem;

const LEAST_TOKEN_BYTES: usize = 16;

/// These say nothing of the data. A probe has no token, and the page must load in order to ask for one.
const PUBLIC: [&str; 5] = ["/healthz", "/readyz", "/", "/page.js", "/page.css"];

/// A bearer token. It is never shown.
#[derive(Clone)]
pub struct Token(Vec<u8>);

impl Token {
    /// White space around `bytes`, such as the line end of a file, is no part of it.
    pub fn new(bytes: impl AsRef<[u8]>) -> Self {
        Self(bytes.as_ref().trim_ascii().into())
    }
}

impl fmt::Debug for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Token(...)")
    }
}

pub(crate) struct Guard {
    token: Option<Token>,
    /// The name that a loopback server was told to listen on. One that is elsewhere may have any.
    loopback_name: Option<String>,
}

impl Guard {
    pub(crate) fn new(options: &Options, address: SocketAddr) -> Result<Self, Error> {
        let (token, is_loopback) = (options.token.clone(), address.ip().to_canonical().is_loopback());
        let validation_error = match &token {
            Some(_) if options.no_auth => "--no-auth contradicts the token that is given".into(),
            Some(Token(bytes))
                if bytes.len() < LEAST_TOKEN_BYTES || !bytes.iter().all(u8::is_ascii_graphic) =>
            {
                format!("the token must be at least {LEAST_TOKEN_BYTES} ASCII characters, with no spaces")
            }
            None if !is_loopback && !options.no_auth => format!(
                "{address} is not a loopback address, so it needs a bearer token: give --token-file, or set \
                 STREAMLSH_TOKEN. To let in anyone who can connect, give --no-auth"
            ),
            _ => {
                let name = options.listen.rsplit_once(':').map(|(name, _)| name.into());
                return Ok(Self { token, loopback_name: name.filter(|_| is_loopback && !options.no_auth) });
            }
        };
        Err(Error::Usage(validation_error))
    }

    pub(crate) fn check(&self, request: &Request) -> Result<(), Problem> {
        let header = |name| request.headers().get(name).map(|value| value.to_str().unwrap_or_default());
        let forbidden = |cause| Err(Problem::new(StatusCode::FORBIDDEN, cause));
        if let Some(Token(token)) = &self.token {
            let shown = header("authorization").and_then(|value| value.split_once(' '));
            let is_right = shown.is_some_and(|(scheme, shown)| {
                scheme.eq_ignore_ascii_case("bearer") && shown.trim().as_bytes().ct_eq(token).into()
            });
            if is_right || PUBLIC.contains(&request.uri().path()) {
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

/// Whether nobody else can have made `host` lead here.
fn is_local(host: &str, own: &str) -> bool {
    host.parse::<Authority>().is_ok_and(|host| {
        let name = host.host();
        ["localhost", own].iter().any(|known| name.eq_ignore_ascii_case(known))
            || name.trim_matches(['[', ']']).parse::<IpAddr>().is_ok()
    })
}
