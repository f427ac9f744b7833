//! Asks a Confluent-compatible schema registry for a schema and those that it refers to.

use std::time::Duration;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use serde::Deserialize;
use streamlsh_core::base::bounds;
use streamlsh_core::{Invalid, invalid, quoted};
use ureq::Agent;

use crate::Error;
use crate::kafka::http;
use crate::schema::framing::SchemaId;
use crate::schema::settings::{RegistryUrl, SchemaOptions};
use crate::schema::{MAX_SCHEMA_BYTES, MAX_SCHEMA_FILES, Schema, SchemaText};

const TIMEOUT: Duration = Duration::from_secs(10);

/// Why there is no schema.
pub(super) enum FetchFailure {
    /// The registry has none to use, so the records that name it are refused.
    Unusable(Invalid),
    /// The registry may answer later.
    Outage(String),
    /// The settings are wrong.
    Fatal(String),
}

/// A registry's reply.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct RegisteredSchema {
    schema: String,
    /// Avro if unset.
    schema_type: Option<String>,
    references: Option<Vec<SchemaReference>>,
}

#[derive(Deserialize)]
struct SchemaReference {
    name: String,
    subject: String,
    version: i64,
}

pub(super) struct RegistryClient {
    agent: Agent,
    pub(super) url: RegistryUrl,
    authorization: Option<String>,
    /// The path of a request that has succeeded.
    good_path: Option<String>,
}

impl RegistryClient {
    pub(super) fn new(url: &RegistryUrl, options: &SchemaOptions) -> Result<Self, Error> {
        let read = |path| std::fs::read(path).map_err(|error| Error::at("--schema-registry-ca", error));
        let pem = options.registry_ca.as_ref().map(read).transpose()?;
        let auth = options.registry_auth.as_ref().or(url.auth.as_ref());
        let basic = auth.map(|auth| format!("Basic {}", BASE64_STANDARD.encode(&auth.0)));
        let authorization =
            basic.or(options.registry_token.as_ref().map(|token| format!("Bearer {}", token.0)));
        Ok(Self {
            agent: http::agent(pem.as_deref(), TIMEOUT),
            url: url.clone(),
            authorization,
            good_path: None,
        })
    }

    pub(super) fn fetch(&mut self, id: SchemaId) -> Result<Schema, FetchFailure> {
        let main = self.get(&match id {
            SchemaId::Number(_) => format!("/schemas/ids/{id}"),
            SchemaId::Guid(_) => format!("/schemas/guids/{id}"),
        })?;
        let parse = match main.schema_type.as_deref().unwrap_or("AVRO") {
            "AVRO" => Schema::avro,
            "PROTOBUF" => Schema::protobuf,
            "JSON" => return Ok(Schema::JSON),
            other => {
                return Err(FetchFailure::Unusable(invalid!("its type, {}, is not known", quoted(other))));
            }
        };
        let mut files = Vec::new();
        self.add_with_references("the schema".into(), main, &mut files, &mut Vec::new())?;
        parse(&files).map_err(FetchFailure::Unusable)
    }

    /// Adds `schema` to `files`, after those that it refers to. `asked` has the paths of the references so far.
    fn add_with_references(
        &mut self,
        name: String,
        schema: RegisteredSchema,
        files: &mut Vec<SchemaText>,
        asked: &mut Vec<String>,
    ) -> Result<(), FetchFailure> {
        for SchemaReference { name, subject, version } in schema.references.into_iter().flatten() {
            let path = format!("/subjects/{}/versions/{version}", percent_encoded(&subject));
            if !asked.contains(&path) {
                if asked.len() == MAX_SCHEMA_FILES {
                    return Err(FetchFailure::Unusable(bounds::exceeded(MAX_SCHEMA_FILES, "references")));
                }
                // A version that has been deleted softly still serves the schemas that refer to it.
                let referred = self.get(&path).or_else(|failure| match failure {
                    FetchFailure::Unusable(_) => self.get(&format!("{path}?deleted=true")),
                    other => Err(other),
                })?;
                asked.push(path);
                self.add_with_references(name, referred, files, asked)?;
            }
        }
        files.push(SchemaText { name, text: schema.schema });
        if files.iter().map(|file| file.text.len()).sum::<usize>() > MAX_SCHEMA_BYTES {
            return Err(FetchFailure::Unusable(bounds::too_large(MAX_SCHEMA_BYTES, "a schema")));
        }
        Ok(())
    }

    /// Asks the first address. If that is down, the next takes its place.
    fn get(&mut self, path: &str) -> Result<RegisteredSchema, FetchFailure> {
        let reply = self.request(path).and_then(|(status, body)| self.understand(status, &body));
        match reply {
            Ok(_) => self.good_path = Some(path.into()),
            Err(FetchFailure::Outage(_)) => self.url.addresses.rotate_left(1),
            Err(_) => {}
        }
        reply
    }

    fn request(&self, path: &str) -> Result<(u16, Vec<u8>), FetchFailure> {
        let mut request = self.agent.get(format!("{}{path}", self.url.addresses[0]));
        if let Some(authorization) = &self.authorization {
            request = request.header("Authorization", authorization);
        }
        let read = |mut reply: ureq::http::Response<ureq::Body>| {
            let body = reply.body_mut().with_config().limit(2 * MAX_SCHEMA_BYTES as u64).read_to_vec()?;
            Ok((reply.status().as_u16(), body))
        };
        request.call().and_then(read).map_err(|error| match error {
            ureq::Error::BodyExceedsLimit(_) => {
                FetchFailure::Unusable(bounds::too_large(MAX_SCHEMA_BYTES, "a schema"))
            }
            ureq::Error::NativeTls(_) if self.good_path.is_none() && !is_of_connection(&error) => {
                FetchFailure::Fatal(format!("{error}; see --schema-registry-ca"))
            }
            ureq::Error::BadUri(_) | ureq::Error::Http(_) => FetchFailure::Fatal(error.to_string()),
            _ => FetchFailure::Outage(error.to_string()),
        })
    }

    fn understand(&self, status: u16, body: &[u8]) -> Result<RegisteredSchema, FetchFailure> {
        // A proxy in front of a registry that is down may answer 404 too, but does so for everything.
        let is_from_registry = || {
            serde_json::from_slice::<serde_json::Value>(body).is_ok_and(|body| body["error_code"].is_number())
                || matches!(self.request(self.good_path.as_deref().unwrap_or("/subjects")), Ok((200, _)))
        };
        Err(match status {
            200 => match serde_json::from_slice(body) {
                Ok(schema) => return Ok(schema),
                Err(_) => FetchFailure::Outage("its reply is no schema".into()),
            },
            401 | 403 => FetchFailure::Fatal(format!(
                "it denies access, with status {status}; see --schema-registry-auth and --schema-registry-token"
            )),
            300..=399 => {
                FetchFailure::Fatal(format!("it redirects, with status {status}; give the final address"))
            }
            404 if is_from_registry() => {
                FetchFailure::Unusable(invalid!("the registry lacks it, or a schema that it refers to"))
            }
            _ => FetchFailure::Outage(format!("it answers with status {status}")),
        })
    }
}

/// Whether a TLS handshake has failed because its connection did.
fn is_of_connection(error: &ureq::Error) -> bool {
    let ureq::Error::NativeTls(error) = error else { return false };
    std::error::Error::source(error).is_none_or(|cause| cause.is::<std::io::Error>())
}

fn percent_encoded(text: &str) -> String {
    let encode = |byte: u8| match byte {
        b'-' | b'.' | b'_' | b'0'..=b'9' | b'A'..=b'Z' | b'a'..=b'z' => char::from(byte).to_string(),
        _ => format!("%{byte:02X}"),
    };
    text.bytes().map(encode).collect()
}
