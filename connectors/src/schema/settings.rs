//! The user's settings for a schema registry. Credentials are never printed.

use std::fmt;
use std::path::PathBuf;
use std::str::FromStr;

use streamlsh_core::{Invalid, invalid};

/// Where the schemas of Avro and Protobuf topics come from.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct SchemaOptions {
    /// The registry that has the schemas which keys and values name by id.
    pub registry: Option<RegistryUrl>,
    /// `USER:PASSWORD`, for basic authentication with the registry.
    pub registry_auth: Option<Credential>,
    /// A bearer token for the registry.
    pub registry_token: Option<Credential>,
    /// A PEM file of the certificates to trust for the registry, in place of the system's.
    pub registry_ca: Option<PathBuf>,
    /// An `.avsc` or `.proto` file, for values that name no schema.
    pub file: Option<PathBuf>,
    /// The message of that `.proto` file. It may be left unset if there is only one.
    pub message: Option<String>,
}

impl SchemaOptions {
    /// Checks for mistakes that show without a look at the data.
    #[doc(hidden)]
    pub fn check(&self) -> Result<(), Invalid> {
        let in_url = self.registry.as_ref().and_then(|url| url.auth.as_ref());
        if self.registry_auth.as_ref().is_some_and(|auth| !auth.0.contains(':')) {
            return Err(invalid!("--schema-registry-auth takes USER:PASSWORD"));
        }
        if self.registry_token.is_some() && self.registry_auth.as_ref().or(in_url).is_some() {
            return Err(invalid!("the schema registry takes a password or a token, and not both"));
        }
        match &self.file {
            None if self.message.is_some() => Err(invalid!("--message needs --schema")),
            _ => Ok(()),
        }
    }
}

/// A password or a token.
#[derive(Clone, PartialEq, Eq)]
pub struct Credential(pub(crate) String);

impl FromStr for Credential {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        match text.trim() {
            text if text.is_empty() || text.contains(char::is_control) => {
                Err(invalid!("expected one line of text"))
            }
            text => Ok(Self(text.into())),
        }
    }
}

impl fmt::Debug for Credential {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("...")
    }
}

/// The address of a schema registry, or several of the same one with commas between them. An address may have
/// `USER:PASSWORD@` before its host.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct RegistryUrl {
    /// Each without credentials or a final slash.
    pub(crate) addresses: Vec<String>,
    pub(crate) auth: Option<Credential>,
}

impl FromStr for RegistryUrl {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let mut url = Self { addresses: Vec::new(), auth: None };
        for address in text.split(',') {
            let Some((scheme @ ("http" | "https"), rest)) = address.trim().split_once("://") else {
                return Err(invalid!("expected http://HOST:PORT or https://HOST:PORT"));
            };
            let (auth, place) =
                rest.rsplit_once('@').map_or((None, rest), |(auth, place)| (Some(auth), place));
            url.auth = auth.map(|auth| percent_decoded(auth).parse()).transpose()?.or(url.auth);
            url.addresses.push(format!("{scheme}://{}", place.trim_end_matches('/')));
        }
        Ok(url)
    }
}

impl fmt::Display for RegistryUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.addresses.join(","))
    }
}

fn percent_decoded(text: &str) -> String {
    let mut parts = text.split('%');
    let mut bytes = Vec::from(parts.next().unwrap_or_default());
    for part in parts {
        match part.get(..2).and_then(|digits| u8::from_str_radix(digits, 16).ok()) {
            Some(byte) => bytes.extend([byte].into_iter().chain(part[2..].bytes())),
            None => bytes.extend([b'%'].into_iter().chain(part.bytes())),
        }
    }
    String::from_utf8_lossy(&bytes).into_owned()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_url_keeps_its_password_apart() {
        let url: RegistryUrl = "https://ann:p%40ss%@a:1/v1/, http://b".parse().unwrap();
        assert_eq!(url.to_string(), "https://a:1/v1,http://b");
        assert!(!format!("{url:?}").contains("ann"));
        assert_eq!(url.auth.unwrap().0, "ann:p@ss%");
    }
}
