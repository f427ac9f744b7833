//! Checks the keys of a request's record that decoding has passed over, so that no filter is ignored.

use streamlsh_core::record::filter::Filter;
use streamlsh_core::{Invalid, invalid};

use crate::fields::{self, Fields, Object};
use crate::record::entry::Entry;

/// The most ignored keys that an answer lists, and the most characters of each.
const MAX_LISTED: usize = 64;

/// Refuses a record with a filter under a name that other search engines use.
fn check_filter_name(record: &Object<'_>) -> Result<(), Invalid> {
    match fields::misnamed_filter(record) {
        Some(key) => {
            Err(invalid!(Value: "`{key}` is not read: give the filter as `where`, with tests on `meta`"))
        }
        None => Ok(()),
    }
}

/// The keys of `query` that mean nothing in a query. It fails if one of them is a filter.
pub fn ignored_keys(query: &Entry, fields: &Fields) -> Result<Vec<String>, Invalid> {
    let Ok(record) = Object::parse(&query.text) else { return Ok(Vec::new()) };
    check_filter_name(&record)?;
    let ignored = record.fields().filter(|field| !fields.is_read_in_queries(field.key));
    Ok(ignored.take(MAX_LISTED).map(|field| field.key.chars().take(MAX_LISTED).collect()).collect())
}

/// The `where` of a written record, which is empty if it has none.
pub fn filter_of(entry: &Entry) -> Result<Filter, Invalid> {
    let Ok(record) = Object::parse(&entry.text) else { return Ok(Filter::default()) };
    check_filter_name(&record)?;
    fields::filter(&record)
}
