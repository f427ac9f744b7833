//! Recognises Debezium's change events, as envelopes or as flattened rows, and the wrapper that Kafka Connect's
//! JSON converter puts around a value.

use streamlsh_core::base::time::Time;
use streamlsh_core::record::Id;
use streamlsh_core::{Invalid, invalid};

use super::{Object, Value};

/// What Debezium writes for a large value that PostgreSQL has left out of an update, because it did not change.
pub(super) const UNAVAILABLE: &str = "__debezium_unavailable_value";

/// What a record says of a change to a row.
#[derive(Clone, Copy)]
pub(super) struct Change<'a> {
    pub(super) is_delete: bool,
    /// In an envelope, the row after the change, or before a delete. MongoDB's is JSON in a string.
    pub(super) row: Option<Value<'a>>,
    /// When Debezium saw the change.
    pub(super) time: Option<Time>,
}

/// The `payload` of a record that has only that and its `schema`.
#[inline]
pub(super) fn payload_of<'a>(record: &Object<'a>) -> Option<Object<'a>> {
    if record.len() != 2 {
        return None;
    }
    record.exactly("schema").and_then(|_| Object::of(record.exactly("payload")?))
}

impl<'a> Change<'a> {
    /// `None` if `record` is no change event. An event that changes no single row is refused.
    #[inline]
    pub(super) fn of(record: &Object<'a>) -> Result<Option<Self>, Invalid> {
        if let Some(op) = record.exactly("op")
            && record.exactly("source").or(record.exactly("ts_ms")).is_some()
        {
            return Self::of_envelope(record, &op.string().unwrap_or_default());
        }
        let (deleted, op) = (record.exactly("__deleted"), record.exactly("__op"));
        if deleted.or(op).is_none() {
            return Ok(None);
        }
        let is_delete = deleted.is_some_and(|deleted| deleted.flag() == Ok(true))
            || op.is_some_and(|op| op.string().is_ok_and(|op| op == "d"));
        let time = record.exactly("__ts_ms").or(record.exactly("__source_ts_ms")).and_then(of_millis);
        Ok(Some(Self { is_delete, row: None, time }))
    }

    fn of_envelope(record: &Object<'a>, op: &str) -> Result<Option<Self>, Invalid> {
        let has_rows = record.exactly("after").or(record.exactly("before")).is_some();
        let row = match op {
            "c" | "r" | "u" if has_rows => record.exactly("after"),
            "d" if has_rows => record.exactly("before"),
            "t" if record.exactly("source").and_then(Object::of).is_some() => {
                return Err(
                    invalid!(Value: "its table was truncated. That is not applied, so the table's items stay"),
                );
            }
            _ => return Ok(None),
        };
        let of_source = || Object::of(record.exactly("source")?)?.exactly("ts_ms");
        let time = record.exactly("ts_ms").and_then(of_millis).or_else(|| of_millis(of_source()?));
        Ok(Some(Self { is_delete: op == "d", row: row.filter(|row| !row.is_null()), time }))
    }
}

fn of_millis(value: Value<'_>) -> Option<Time> {
    let millis = value.raw().parse::<i64>().ok().filter(|&millis| millis > 0)?;
    Some(Time::from_nanos(millis.checked_mul(1_000_000)?))
}

/// The id that a Kafka key with these `columns` stands for: the value of its only column, or else their JSON.
pub(crate) fn id_of_columns(columns: &Object<'_>) -> Id {
    let mut fields = columns.fields();
    if let (Some(only), None) = (fields.next(), fields.next())
        && let Ok(name) = only.value.name()
    {
        return name.into();
    }
    let mut json = String::new();
    // Only a cell can fail to be written.
    let _ = columns.fields().try_for_each(|field| field.write_member(&mut json));
    (json + "}").into()
}

/// The same for a change event's `key` that is JSON. Any other key is its own id.
pub(super) fn id_of_key(key: &Id) -> Id {
    match Object::parse(key) {
        Ok(columns) => id_of_columns(&payload_of(&columns).unwrap_or(columns)),
        Err(_) => key.clone(),
    }
}
