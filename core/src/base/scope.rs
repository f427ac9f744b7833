//! Scopes, which keep the records of several tenants apart in one index.
//!
//! A record's scope is carried as a prefix of its id. So whatever goes by id, such as a delete, `like` or a
//! checkpoint, keeps to one scope without knowing of scopes. The prefix is the scope between two *marks*.

use std::borrow::Cow;

use compact_str::{CompactString, format_compact};

use super::bounds::{self, MAX_ID_BYTES};
use super::hash;
use crate::{Invalid, invalid};

/// A Unicode noncharacter, which no scope may contain and no id may begin with.
pub const MARK: &str = "\u{ffff}";

/// Passes on the `name` of a scope, unless no scope can have it.
pub fn checked(name: &str) -> Result<&str, Invalid> {
    match name {
        _ if name.len() > MAX_ID_BYTES => Err(bounds::too_large(MAX_ID_BYTES, "a scope")),
        _ if name.contains(MARK) => Err(invalid!(Value: "a scope cannot hold U+FFFF")),
        _ => Ok(name),
    }
}

/// The id by which the index knows the record with this `id` in this `scope`.
pub fn qualified(scope: &str, id: &str) -> CompactString {
    format_compact!("{MARK}{scope}{MARK}{id}")
}

/// Stands in for the id of a record that has none yet, and remembers its `scope` for [`name`].
pub fn unnamed(scope: &str) -> CompactString {
    qualified(scope, MARK)
}

/// Whether `id` is from [`unnamed`].
#[inline]
pub fn is_unnamed(id: &str) -> bool {
    matches!(split(id), (Some(_), MARK))
}

/// Returns a record's `id`, or if it has none of its own, the one that `make` gives.
#[inline]
pub fn name(id: Option<CompactString>, make: impl FnOnce() -> CompactString) -> CompactString {
    match id {
        Some(id) if is_unnamed(&id) => qualified(split(&id).0.unwrap_or_default(), &make()),
        id => id.unwrap_or_else(make),
    }
}

/// The scope, if there is one, and the id as the user knows it.
#[inline]
pub fn split(id: &str) -> (Option<&str>, &str) {
    match id.strip_prefix(MARK).and_then(|rest| rest.split_once(MARK)) {
        Some((scope, local)) => (Some(scope), local),
        None => (None, id),
    }
}

/// The id as the user knows it.
#[inline]
pub fn local(id: &str) -> &str {
    split(id).1
}

/// The id as one readable string that is unique over all scopes, for a log or a Kafka key.
#[inline]
pub fn joined(id: &str) -> Cow<'_, str> {
    match split(id) {
        (Some(scope), local) => format!("{}/{local}", scope.replace('%', "%25").replace('/', "%2F")).into(),
        (None, _) => id.into(),
    }
}

/// The start of `id` that gives its scope. It is empty if there is none.
#[inline]
pub(crate) fn prefix(id: &[u8]) -> &[u8] {
    // `&[]` points at nothing, where the masked load of `memcmp` is very slow.
    let Some(rest) = id.strip_prefix(MARK.as_bytes()) else { return &id[..0] };
    let length = rest.windows(MARK.len()).position(|window| window == MARK.as_bytes());
    &id[..length.map_or(0, |length| length + 2 * MARK.len())]
}

/// A hash of a scope. The default is that of records without one. Two scopes may share a hash, which costs
/// only time, since a ranking compares the scopes themselves.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
pub(crate) struct ScopeHash(pub(crate) u32);

impl ScopeHash {
    /// That of the record with this `id`.
    #[inline]
    pub(crate) fn of(id: &[u8]) -> Self {
        match prefix(id) {
            [] => Self::default(),
            prefix => Self(hash::of_text(prefix) as u32),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_id_gives_back_its_scope_whatever_the_two_hold() {
        for (scope, id) in [("a", "b"), ("", ""), ("a/b", "c"), ("a", "b/c"), ("é", "x\u{ffff}y")] {
            let whole = qualified(scope, id);
            assert_eq!(split(&whole), (Some(scope), id));
            assert_eq!(prefix(whole.as_bytes()), qualified(scope, "").as_bytes());
            assert_eq!(name(Some(unnamed(scope)), || id.into()), whole);
            assert_eq!(name(Some(whole.clone()), || "other".into()), whole);
        }
        assert_ne!(joined(&qualified("a/b", "c")), joined(&qualified("a", "b/c")));
        assert_eq!((split("plain"), prefix(b"plain")), ((None, "plain"), &[][..]));
    }
}
