//! The messages of `google.protobuf` that stand for plain values, as they do in Protobuf's own JSON.

use crate::fields::{Annotation, Datum, Members, TimeForm, Typed};

/// A registry never lists these among a schema's references, so their fields are declared here.
pub(super) const DECLARATIONS: &str = "
    syntax = 'proto3';
    package google.protobuf;
    message Timestamp { int64 seconds = 1; int32 nanos = 2; }
    message Duration { int64 seconds = 1; int32 nanos = 2; }
    message DoubleValue { double value = 1; }
    message FloatValue { float value = 1; }
    message Int64Value { int64 value = 1; }
    message UInt64Value { uint64 value = 1; }
    message Int32Value { int32 value = 1; }
    message UInt32Value { uint32 value = 1; }
    message BoolValue { bool value = 1; }
    message StringValue { string value = 1; }
    message BytesValue { bytes value = 1; }
    message Struct { map<string, Value> fields = 1; }
    message ListValue { repeated Value values = 1; }
    message Value {
        oneof kind { double number = 2; string text = 3; bool flag = 4; Struct object = 5; ListValue list = 6; }
    }";

#[derive(Clone, Copy, PartialEq)]
pub(super) enum WellKnown {
    Timestamp,
    /// It has one field, which is a number, a string or bytes.
    Wrapper,
    Struct,
    List,
    /// It has at most one of its fields.
    Value,
}

impl WellKnown {
    pub(super) fn of(full_name: &str) -> Option<Self> {
        Some(match full_name.strip_prefix("google.protobuf.")? {
            "Timestamp" => Self::Timestamp,
            "Struct" => Self::Struct,
            "ListValue" => Self::List,
            "Value" => Self::Value,
            name => return name.ends_with("Value").then_some(Self::Wrapper),
        })
    }

    /// The value that such a message with these `members` stands for.
    pub(super) fn value(self, members: Members<'_>) -> Datum<'_> {
        if let (Self::Timestamp, [(_, seconds), (_, nanos)]) = (self, &members[..])
            && let (Typed::Integer(seconds), Typed::Integer(nanos)) = (seconds.typed(), nanos.typed())
        {
            let nanos = i128::from(seconds) * 1_000_000_000 + i128::from(nanos);
            return Datum::Scalar(Annotation::Time { unit: 1, form: TimeForm::Utc }.of_integer(nanos));
        }
        members.into_iter().map(|(_, value)| value).find(|value| !value.is_null()).unwrap_or(match self {
            Self::Struct => Datum::Record(Vec::new()),
            Self::List => Datum::List(Vec::new()),
            _ => Datum::NULL,
        })
    }
}
