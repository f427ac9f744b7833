//! Reads the JSON of an Avro schema. It checks only what decoding depends on, and so not names or defaults.

use std::collections::HashMap;

use serde_json::Value;
use streamlsh_core::{Invalid, invalid, quoted};

use super::{AvroSchema, AvroType, TypeId};
use crate::fields::{Annotation, TimeForm};

impl AvroSchema {
    /// The last of `texts` is the schema. It may use the named types of those before it.
    pub(crate) fn parse<'t>(texts: impl Iterator<Item = &'t [u8]>) -> Result<Self, Invalid> {
        let (mut builder, mut root) = (SchemaBuilder::default(), None);
        for text in texts {
            let json = serde_json::from_slice(text)
                .map_err(|error| invalid!("the schema is not valid JSON: {error}"))?;
            root = Some(builder.add(&json, "")?);
        }
        Ok(Self { types: builder.types, root: root.ok_or_else(|| invalid!("there is no schema"))? })
    }
}

#[derive(Default)]
struct SchemaBuilder {
    types: Vec<AvroType>,
    /// The records, enums and fixed types, by their full names.
    named: HashMap<String, TypeId>,
}

fn full_name(name: &str, namespace: &str) -> String {
    if name.contains('.') || namespace.is_empty() { name.into() } else { format!("{namespace}.{name}") }
}

/// The attribute `key` of `schema`, which must be of the kind that `read` takes.
fn required<'v, T>(schema: &'v Value, key: &str, read: fn(&'v Value) -> Option<T>) -> Result<T, Invalid> {
    read(&schema[key])
        .ok_or_else(|| invalid!("the schema has no proper `{key}` in {}", quoted(&schema.to_string())))
}

impl SchemaBuilder {
    fn push(&mut self, new: AvroType) -> TypeId {
        self.types.push(new);
        self.types.len() - 1
    }

    /// Adds the type that `schema` describes, within this `namespace`.
    fn add(&mut self, schema: &Value, namespace: &str) -> Result<TypeId, Invalid> {
        let name = match (schema, &schema["type"]) {
            (Value::Array(branches), _) => return self.add_union(branches, namespace),
            (Value::String(name), _) | (_, Value::String(name)) => name.as_str(),
            _ => {
                return self
                    .add(required(schema, "type", |inner| (!inner.is_null()).then_some(inner))?, namespace);
            }
        };
        let new = match name {
            "null" => AvroType::Null,
            "boolean" => AvroType::Boolean,
            "int" | "long" => AvroType::Integer(time_annotation(schema).unwrap_or(Annotation::None)),
            "float" => AvroType::Float,
            "double" => AvroType::Double,
            "bytes" => AvroType::Bytes(decimal_annotation(schema).unwrap_or(Annotation::None)),
            "string" => AvroType::Bytes(Annotation::Text),
            "array" => AvroType::Array(self.add(&schema["items"], namespace)?),
            "map" => AvroType::Map(self.add(&schema["values"], namespace)?),
            "record" | "error" | "enum" | "fixed" if schema.is_object() => {
                return self.add_named(name, schema, namespace);
            }
            _ => {
                let known = self.named.get(&full_name(name, namespace)).or(self.named.get(name));
                return known
                    .copied()
                    .ok_or_else(|| invalid!("the schema does not define the type {}", quoted(name)));
            }
        };
        Ok(self.push(new))
    }

    fn add_union(&mut self, branches: &[Value], namespace: &str) -> Result<TypeId, Invalid> {
        let branches = branches.iter().map(|branch| self.add(branch, namespace)).collect::<Result<_, _>>()?;
        Ok(self.push(AvroType::Union(branches)))
    }

    fn add_named(&mut self, kind: &str, schema: &Value, namespace: &str) -> Result<TypeId, Invalid> {
        let name = full_name(
            required(schema, "name", Value::as_str)?,
            schema["namespace"].as_str().unwrap_or(namespace),
        );
        // A record gets its id first, since its fields may refer to it.
        let id = self.push(AvroType::Null);
        self.named.insert(name.clone(), id);
        self.types[id] = match kind {
            "enum" => {
                let symbols = required(schema, "symbols", Value::as_array)?.iter();
                AvroType::Enum(symbols.map(|symbol| symbol.as_str().unwrap_or_default().into()).collect())
            }
            "fixed" => {
                let plain = if schema["logicalType"] == "uuid" { Annotation::Uuid } else { Annotation::None };
                AvroType::Fixed(
                    required(schema, "size", Value::as_u64)?,
                    decimal_annotation(schema).unwrap_or(plain),
                )
            }
            _ => {
                let namespace = name.rsplit_once('.').map_or("", |(namespace, _)| namespace);
                let field = |field| {
                    Ok((required(field, "name", Value::as_str)?.into(), self.add(&field["type"], namespace)?))
                };
                let fields = required(schema, "fields", Value::as_array)?.iter().map(field);
                AvroType::Record(fields.collect::<Result<_, Invalid>>()?)
            }
        };
        Ok(id)
    }
}

/// Debezium names its times in `connect.name`, and gives them no logical type.
fn time_annotation(schema: &Value) -> Option<Annotation> {
    const MILLIS: i64 = 1_000_000;
    const MICROS: i64 = 1_000;
    let (unit, form) = match schema["logicalType"].as_str().or(schema["connect.name"].as_str())? {
        "date" | "io.debezium.time.Date" => return Some(Annotation::DATE),
        "time-millis" | "io.debezium.time.Time" => (MILLIS, TimeForm::TimeOfDay),
        "time-micros" | "io.debezium.time.MicroTime" => (MICROS, TimeForm::TimeOfDay),
        "timestamp-millis" => (MILLIS, TimeForm::Utc),
        "timestamp-micros" => (MICROS, TimeForm::Utc),
        "timestamp-nanos" => (1, TimeForm::Utc),
        "local-timestamp-millis" | "io.debezium.time.Timestamp" => (MILLIS, TimeForm::Local),
        "local-timestamp-micros" | "io.debezium.time.MicroTimestamp" => (MICROS, TimeForm::Local),
        "local-timestamp-nanos" | "io.debezium.time.NanoTimestamp" => (1, TimeForm::Local),
        _ => return None,
    };
    Some(Annotation::Time { unit, form })
}

fn decimal_annotation(schema: &Value) -> Option<Annotation> {
    let scale = schema["scale"].as_u64().unwrap_or(0).min(76) as u8;
    (schema["logicalType"] == "decimal").then_some(Annotation::Decimal { scale })
}
