//! Turns `.proto` files, or their descriptors, into the tables that decoding needs.
//!
//! A compiler would also want every option's own file, which registries do not have. So the files are only parsed,
//! and the names of types are resolved here.

use std::collections::HashMap;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use prost::Message;
use prost_types::field_descriptor_proto::{Label, Type};
use prost_types::{DescriptorProto, EnumDescriptorProto, FieldDescriptorProto, FileDescriptorProto};
use streamlsh_core::base::bounds::{self, MAX_NESTING};
use streamlsh_core::{Invalid, invalid, quoted};

use super::well_known::{self, WellKnown};
use super::{FieldKind, MessageType, ProtoField, ProtoSchema};
use crate::schema::SchemaText;

/// The packages, and the folders, of the files that tools and registries have built in.
const BUILT_IN: [&str; 2] = ["google", "confluent"];

fn is_built_in(name: &str) -> bool {
    BUILT_IN.contains(&name.trim_start_matches('.').split(['.', '/']).next().unwrap_or_default())
}

/// The files that `file` imports, apart from those that are built in.
pub(in crate::schema) fn imports(file: &SchemaText) -> Result<Vec<String>, Invalid> {
    Ok(descriptor(file)?.dependency.into_iter().filter(|import| !is_built_in(import)).collect())
}

fn descriptor(SchemaText { name, text }: &SchemaText) -> Result<FileDescriptorProto, Invalid> {
    if let Ok(bytes) = BASE64_STANDARD.decode(text) {
        return FileDescriptorProto::decode(&bytes[..]).map_err(|error| invalid!("{name}: {error}"));
    }
    // The parser recurses into messages and options.
    let mut depths = text.bytes().scan(0_usize, |depth, byte| {
        *depth = (*depth + usize::from(byte == b'{')).saturating_sub((byte == b'}').into());
        Some(*depth)
    });
    if depths.any(|depth| depth > MAX_NESTING) {
        return Err(bounds::exceeded(MAX_NESTING, "levels of nesting"));
    }
    // The parser knows no editions. Their grammar is that of proto3, and their fields have presence.
    let edition = text
        .lines()
        .find_map(|line| Some(line.split_once(';')?.0).filter(|line| line.starts_with("edition")));
    let text = edition.map_or(text.clone(), |edition| text.replacen(edition, "syntax = 'proto3'", 1));
    let mut file = protox_parse::parse(name, &text).map_err(|error| {
        let before = error.span().and_then(|span| text.get(..span.start)).unwrap_or_default();
        invalid!("{name}, line {}: {error}", 1 + before.matches('\n').count())
    })?;
    file.syntax = file.syntax.filter(|_| edition.is_none());
    Ok(file)
}

impl ProtoSchema {
    /// The last of `files` is the schema, and the others are its imports.
    pub(in crate::schema) fn parse(files: &[SchemaText]) -> Result<Self, Invalid> {
        let built_in = SchemaText { name: "well-known types".into(), text: well_known::DECLARATIONS.into() };
        let files = [&built_in].into_iter().chain(files).map(descriptor).collect::<Result<Vec<_>, _>>()?;
        let mut schema = Self { messages: Vec::new(), enums: Vec::new(), top_level: Vec::new() };
        let mut declared = Declarations::default();
        for file in &files {
            let is_proto3 = file.syntax() == "proto3";
            schema.top_level =
                declared.add(&mut schema, file.package(), &file.message_type, &file.enum_type, is_proto3);
        }
        for (message, &(descriptor, is_proto3)) in schema.messages.iter_mut().zip(&declared.messages) {
            for field in &descriptor.field {
                let Some(kind) = declared.kind_of(field, &message.full_name)? else { continue };
                message.fields.push(ProtoField {
                    name: field.name().into(),
                    number: field.number().cast_unsigned().into(),
                    kind,
                    is_repeated: field.label() == Label::Repeated,
                    has_presence: !is_proto3 || field.proto3_optional() || field.oneof_index.is_some(),
                    oneof: field.oneof_index.filter(|_| !field.proto3_optional()),
                });
            }
            message.fields.sort_by_key(|field| field.number);
        }
        Ok(schema)
    }
}

/// The types of all files, before their fields are resolved.
#[derive(Default)]
struct Declarations<'d> {
    by_full_name: HashMap<String, FieldKind>,
    /// For each message of the schema, its descriptor and whether its file is proto3.
    messages: Vec<(&'d DescriptorProto, bool)>,
}

fn within(scope: &str, name: &str) -> String {
    if scope.is_empty() { name.into() } else { format!("{scope}.{name}") }
}

impl<'d> Declarations<'d> {
    /// Adds the types of a file or a message to `schema`, and returns the positions of those `messages`.
    fn add(
        &mut self,
        schema: &mut ProtoSchema,
        scope: &str,
        messages: &'d [DescriptorProto],
        enums: &[EnumDescriptorProto],
        is_proto3: bool,
    ) -> Vec<usize> {
        for declared in enums {
            self.by_full_name.insert(within(scope, declared.name()), FieldKind::Enum(schema.enums.len()));
            schema
                .enums
                .push(declared.value.iter().map(|value| (value.number(), value.name().into())).collect());
        }
        let add = |declared: &'d DescriptorProto| {
            let full_name = within(scope, declared.name());
            let nested = self.add(schema, &full_name, &declared.nested_type, &declared.enum_type, is_proto3);
            let is_map_entry = declared.options.as_ref().is_some_and(|options| {
                let mut names = options.uninterpreted_option.iter().flat_map(|option| &option.name);
                options.map_entry() || names.any(|name| name.name_part == "map_entry")
            });
            let (id, well_known) = (schema.messages.len(), WellKnown::of(&full_name));
            self.by_full_name.insert(full_name.clone(), FieldKind::Message(id));
            self.messages.push((declared, is_proto3));
            schema.messages.push(MessageType {
                full_name,
                fields: Vec::new(),
                nested,
                is_map_entry,
                well_known,
            });
            id
        };
        messages.iter().map(add).collect()
    }

    /// The kind of a `field` of the message named `scope`. `None` if it is to be passed over: a group, or a
    /// built-in type that is not declared here.
    fn kind_of(&self, field: &FieldDescriptorProto, scope: &str) -> Result<Option<FieldKind>, Invalid> {
        Ok(Some(match field.r#type.map(|_| field.r#type()) {
            Some(Type::Bool) => FieldKind::Bool,
            Some(Type::Int32 | Type::Int64) => FieldKind::Signed,
            Some(Type::Uint32 | Type::Uint64) => FieldKind::Unsigned,
            Some(Type::Sint32 | Type::Sint64) => FieldKind::Zigzag,
            Some(Type::Fixed32) => FieldKind::Fixed32 { is_signed: false },
            Some(Type::Sfixed32) => FieldKind::Fixed32 { is_signed: true },
            Some(Type::Fixed64) => FieldKind::Fixed64 { is_signed: false },
            Some(Type::Sfixed64) => FieldKind::Fixed64 { is_signed: true },
            Some(Type::Float) => FieldKind::Float,
            Some(Type::Double) => FieldKind::Double,
            Some(Type::String) => FieldKind::String,
            Some(Type::Bytes) => FieldKind::Bytes,
            Some(Type::Group) => return Ok(None),
            Some(Type::Enum | Type::Message) | None => match self.resolve(field.type_name(), scope) {
                Some(kind) => kind,
                None if is_built_in(field.type_name()) => return Ok(None),
                None => {
                    return Err(invalid!(
                        "the schema does not define the type {}",
                        quoted(field.type_name())
                    ));
                }
            },
        }))
    }

    /// Looks `name` up in `scope`, and then in each scope around it. A name that starts with a dot is a full one.
    fn resolve(&self, name: &str, scope: &str) -> Option<FieldKind> {
        let (name, scope) = name.strip_prefix('.').map_or((name, scope), |full| (full, ""));
        let outer = scope.rmatch_indices('.').map(|(dot, _)| &scope[..dot]);
        [scope]
            .into_iter()
            .chain(outer)
            .chain([""])
            .find_map(|scope| self.by_full_name.get(&within(scope, name)))
            .copied()
    }
}
