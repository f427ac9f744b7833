//! Avro and Protobuf: schemas, and the decoding of a value by one.
//!
//! The crates for these formats allocate for each field's name and each string, which costs more than reading the
//! same record as JSON. The decoders here borrow both.

pub(crate) mod avro;
pub(crate) mod framing;
mod protobuf;
pub mod settings;
mod wire;

use std::path::Path;

use streamlsh_core::base::bounds;
use streamlsh_core::{Invalid, invalid};

use crate::fields::Datum;

/// The most bytes in the text of a schema.
pub(crate) const MAX_SCHEMA_BYTES: usize = 4 << 20;

/// The most files that one schema may be made of.
pub(crate) const MAX_SCHEMA_FILES: usize = 256;

/// The text of a schema, or of one that it refers to.
pub struct SchemaText {
    /// Its name in messages.
    pub name: String,
    /// An Avro schema's JSON, a `.proto` file, or the base64 of such a file's descriptor.
    pub text: String,
}

/// How the values of a topic are decoded.
pub struct Schema(SchemaKind);

enum SchemaKind {
    Avro(avro::AvroSchema),
    /// With the message that a value without framing is.
    Protobuf(protobuf::ProtoSchema, Option<usize>),
    /// The values are JSON, which needs no schema to be read.
    #[cfg_attr(not(feature = "kafka"), expect(dead_code))]
    Json,
}

impl Schema {
    #[cfg(feature = "kafka")]
    pub(crate) const JSON: Self = Self(SchemaKind::Json);

    /// The last of `files` is the schema. It may use the types of those before it.
    pub fn avro(files: &[SchemaText]) -> Result<Self, Invalid> {
        avro::AvroSchema::parse(files.iter().map(|file| file.text.as_bytes())).map(SchemaKind::Avro).map(Self)
    }

    /// The same for Protobuf.
    pub fn protobuf(files: &[SchemaText]) -> Result<Self, Invalid> {
        Ok(Self(SchemaKind::Protobuf(protobuf::ProtoSchema::parse(files)?, None)))
    }

    /// Reads an `.avsc` file, or a `.proto` file with those that it imports. `message` is the user's `--message`.
    pub(crate) fn read(path: &Path, message: Option<&str>) -> Result<Self, Invalid> {
        let file = read_text(path)?;
        if file.text.trim_start().starts_with(['{', '[', '"']) {
            return match message {
                Some(_) => Err(invalid!("--message is for a .proto file, and this is an Avro schema")),
                None => Self::avro(&[file]),
            };
        }
        let schema = protobuf::ProtoSchema::parse(&with_imports(path, file)?)?;
        let root = schema.named(message)?;
        Ok(Self(SchemaKind::Protobuf(schema, Some(root))))
    }

    /// Decodes `bytes`, or returns `None` if they are JSON. A registry's framing has `indexes` that choose a
    /// Protobuf message. Those come first in `bytes`, unless they are given apart.
    pub(crate) fn decode<'a>(
        &'a self,
        mut bytes: &'a [u8],
        indexes: Option<&[u8]>,
    ) -> Option<Result<Datum<'a>, Invalid>> {
        Some(match &self.0 {
            SchemaKind::Avro(schema) => schema.decode(&mut bytes).and_then(|datum| match bytes.len() {
                0 => Ok(datum),
                left => Err(invalid!(Syntax: "{left} bytes are left over")),
            }),
            SchemaKind::Protobuf(schema, root) => match (root, indexes) {
                (Some(root), _) => Ok(*root),
                (None, Some(mut indexes)) => schema.indexed(&mut indexes),
                (None, None) => schema.indexed(&mut bytes),
            }
            .and_then(|message| schema.decode(message, bytes)),
            SchemaKind::Json => return None,
        })
    }
}

fn read_text(path: &Path) -> Result<SchemaText, Invalid> {
    let file = std::fs::File::open(path);
    let text =
        file.and_then(|file| std::io::read_to_string(std::io::Read::take(file, MAX_SCHEMA_BYTES as u64 + 1)));
    match text.map_err(|error| invalid!("{error}"))? {
        text if text.len() > MAX_SCHEMA_BYTES => Err(bounds::too_large(MAX_SCHEMA_BYTES, "a schema")),
        text => Ok(SchemaText {
            name: path.display().to_string(),
            text: text.trim_start_matches('\u{feff}').into(),
        }),
    }
}

/// Returns the files that `main` imports, and then itself. An import is looked for from the folder of `path`, and
/// from each above it.
fn with_imports(path: &Path, main: SchemaText) -> Result<Vec<SchemaText>, Invalid> {
    let path = std::path::absolute(path).map_err(|error| invalid!("{error}"))?;
    let (mut files, mut known, mut scanned) = (vec![main], Vec::new(), 0);
    while let Some(file) = files.get(scanned) {
        for import in protobuf::imports(file)? {
            if known.contains(&import) {
                continue;
            }
            let found =
                path.ancestors().skip(1).map(|folder| folder.join(&import)).find(|file| file.is_file());
            let found = found
                .ok_or_else(|| invalid!("it imports {import}, which is in no folder at or above its own"))?;
            if files.len() == MAX_SCHEMA_FILES {
                return Err(bounds::exceeded(MAX_SCHEMA_FILES, "imports"));
            }
            files.push(read_text(&found).map_err(|cause| invalid!("{import}: {cause}"))?);
            known.push(import);
        }
        scanned += 1;
    }
    files.reverse();
    Ok(files)
}
