//! Warnings about a source's first record, if it can be read but perhaps not as the user meant.

use streamlsh_core::quoted;

use super::names::{BODIES, TITLES, VECTORS};
use super::object::{Field, is_same_name};
use super::{Fields, Object, content_choice};
use crate::record::entry::Role;

/// Usual names for the array of records in a document that wraps them.
const WRAPPED: [&str; 8] = ["data", "items", "records", "results", "rows", "hits", "messages", "documents"];

/// All warnings about `record`. `key` is the standard name of its id field.
pub(super) fn about_first_record(
    record: &Object<'_>,
    role: Role,
    fields: &Fields,
    key: &str,
    has_id: bool,
) -> Vec<String> {
    let is_id_named = if role == Role::Events { &fields.key } else { &fields.id }.is_some();
    let is_content_named = !fields.text.is_empty() || fields.vector.is_some() || fields.set.is_some();
    let has_content = matches!(role, Role::Items | Role::Queries);
    let warnings = [
        if is_id_named { None } else { unused_id(record, role, key, has_id) },
        if has_content && !is_content_named { unused_content(record) } else { None },
        if has_content && !has_id { wrapped_records(record) } else { None },
        repeated_name(record),
    ];
    warnings.into_iter().flatten().collect()
}

/// Warns of a field that looks like the id, but is not used as one.
fn unused_id(record: &Object<'_>, role: Role, key: &str, has_id: bool) -> Option<String> {
    if has_id {
        if role != Role::Interests || record.get("id").is_none() {
            return None;
        }
        let item = record.get("item_id")?;
        return Some(format!("`id` is taken for the item's, and not {}; see --id-field", quoted(item.key)));
    }
    // pandas writes a frame's labels in a first column that has no name, and reads that back under a name of
    // its own.
    let is_label = |name: &str| matches!(name, "" | "Unnamed: 0" | "__index_level_0__" | "index");
    if role != Role::Events
        && let Some(labels) = record.fields().find(|field| is_label(field.key) && field.value.name().is_ok())
    {
        return Some(format!(
            "records have no `id`, so they are numbered; to use their labels, give --id-field {:?}",
            labels.key
        ));
    }
    let is_id = |name: &str| ["_id", "_ID", " id", "Id", "ID", "docid"].iter().any(|end| name.ends_with(end));
    let unused = record.fields().find(|field| is_id(field.key) && field.value.name().is_ok())?;
    let effect = if role == Role::Events { "all are of one window" } else { "they are numbered" };
    Some(format!("records have no `{key}`, so {effect}; to use {}, give --{key}-field", quoted(unused.key)))
}

/// Warns of an item with a `where`, which only `POST /dedup` reads.
pub(super) fn unused_filter(record: &Object<'_>, role: Role) -> Option<String> {
    let is_filter = role == Role::Items && record.get("where")?.value.raw().starts_with('{');
    is_filter.then(|| "`where` is ignored in an item, and dedup compares it with all others".into())
}

/// Warns of a field that looks like content, where another field is used.
fn unused_content(record: &Object<'_>) -> Option<String> {
    let is_prose = |field: &Field<'_, '_>| field.value.is_text() && field.value.raw().contains(' ');
    let obvious = record.first_of(VECTORS.iter().chain(TITLES).chain(BODIES));
    let (used, unused) = match (record.first_of(&["text", "set"]), obvious) {
        (Some(standard), obvious) => (standard, obvious?),
        (None, None) if record.first_of(&["vector", "sparse"]).is_none() => (
            record.fields().filter(|field| content_choice::stem(field.key).is_some()).nth(2)?,
            record.fields().find(is_prose)?,
        ),
        (None, _) => return None,
    };
    Some(format!(
        "the content is in {}, and {} is not used; see --text-field, which repeats, and --vector-field",
        quoted(used.key),
        quoted(unused.key)
    ))
}

/// Warns of a record that seems to be a wrapper around the real records.
fn wrapped_records(record: &Object<'_>) -> Option<String> {
    let list = record.first_of(&WRAPPED).filter(|field| field.value.is_list_of_objects())?;
    Some(format!("if {} holds the records, save that array alone", quoted(list.key)))
}

/// Warns of an id, a time or a text that is there twice.
fn repeated_name(record: &Object<'_>) -> Option<String> {
    let is_repeated = |name: &&str| record.fields().filter(|field| field.key == *name).nth(1).is_some();
    let name = record
        .fields()
        .map(|field| field.key)
        .filter(|key| ["id", "time", "text"].iter().any(|name| is_same_name(key, name)))
        .take(3)
        .find(is_repeated)?;
    Some(format!("{} is there twice, and the last is used", quoted(name)))
}
