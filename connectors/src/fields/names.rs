//! Finds a record's fields: by the user's name, then by the standard one, then by an obvious one.

use std::cell::RefCell;

use streamlsh_core::quoted;

use super::object::{Field, is_same_name};
use super::{Object, SourceLog};
use crate::record::entry::Role;

/// The names under which a field with one purpose is looked for.
pub(super) struct Purpose {
    pub(super) standard: &'static str,
    /// The names that are tried after the standard one, the likeliest first.
    obvious: &'static [&'static str],
}

/// A repeated id replaces its item, so the obvious names leave out those that may identify something else,
/// such as `user_id` or a passage's `doc_id`.
pub(super) const ID: Purpose = Purpose { standard: "id", obvious: &["uuid", "guid"] };
pub(super) const QUERY_ID: Purpose = Purpose { standard: "id", obvious: &["query_id", "uuid", "guid"] };
pub(super) const INTEREST_ID: Purpose =
    Purpose { standard: "id", obvious: &["item_id", "doc_id", "document_id"] };
pub(super) const KEY: Purpose =
    Purpose { standard: "key", obvious: &["session_id", "session", "user_id", "user"] };
pub(super) const TOKEN: Purpose =
    Purpose { standard: "token", obvious: &["item_id", "item", "product_id", "page"] };
pub(super) const QUALITY: Purpose = Purpose { standard: "quality", obvious: &[] };
pub(super) const SET: Purpose = Purpose { standard: "set", obvious: &["tokens", "items", "tags"] };
#[rustfmt::skip]
pub(super) const TIME: Purpose = Purpose {
    standard: "time",
    obvious: &["timestamp", "created_at", "created_utc", "published_at", "pub_date", "datetime", "date", "ts"],
};

/// Without a `text` field, a record's text is the first of these titles joined to the first of the
/// [`BODIES`].
pub(super) const TITLES: &[&str] = &["query", "title", "headline", "subject", "question"];
#[rustfmt::skip]
pub(super) const BODIES: &[&str] = &[
    "body", "content", "full_text", "selftext", "message", "msg", "tweet", "comment", "review", "passage", "document",
    "sentence", "abstract", "summary", "description",
];
/// The obvious names of a vector.
pub(super) const VECTORS: &[&str] = &["embedding", "embeddings", "emb"];

/// The user's name for no field at all.
pub(super) const NONE: &str = "none";

/// The most lines that one source writes to the log about its fields, however many shapes its records have.
const MAX_NOTES: usize = 24;

/// Whether `name` is a spelling of one of `names`.
pub(super) fn is_among<'n>(name: &str, names: impl IntoIterator<Item = &'n str>) -> bool {
    names.into_iter().any(|known| is_same_name(name, known))
}

/// Every standard or obvious name of a field.
pub(super) fn all<'a>() -> impl Iterator<Item = &'a str> {
    let purposes = [&ID, &QUERY_ID, &INTEREST_ID, &KEY, &TOKEN, &QUALITY, &SET, &TIME];
    let named = purposes.into_iter().flat_map(|purpose| purpose.obvious.iter().chain([&purpose.standard]));
    named
        .chain(&["text", "vector", "sparse", "meta", "like"])
        .chain(TITLES)
        .chain(BODIES)
        .chain(VECTORS)
        .copied()
}

/// The standard names of an item's content.
pub(super) const CONTENTS: [&str; 4] = ["text", "vector", "sparse", "set"];

/// The standard names of an item's fields besides its id, its time and its content.
pub(super) const BESIDE_CONTENT: [&str; 3] = ["meta", "delete", QUALITY.standard];

/// Every standard or obvious name of a field that an item can have, with those that mark a change event.
pub(super) fn of_items<'a>() -> impl Iterator<Item = &'a str> {
    const OF_CHANGES: &[&str] = &["op", "deleted", "payload"];
    let named = [&ID, &TIME, &QUALITY]
        .into_iter()
        .flat_map(|purpose| purpose.obvious.iter().chain([&purpose.standard]));
    let own = CONTENTS.iter().chain(&BESIDE_CONTENT).chain(OF_CHANGES);
    own.chain(named).chain(TITLES).chain(BODIES).chain(VECTORS).copied()
}

/// Every standard or obvious name of a field that a query can have.
pub(super) fn of_queries<'a>() -> impl Iterator<Item = &'a str> {
    #[rustfmt::skip]
    const OWN: &[&str] = &[
        "like", "top", "min_similarity", "max_age", "min_quality", "min_popularity",
        "deadline", "where", "standing", "delete", "max_similarity", "recency", "distinct", "changes",
    ];
    let named =
        [&QUERY_ID, &TIME].into_iter().flat_map(|purpose| purpose.obvious.iter().chain([&purpose.standard]));
    CONTENTS.iter().chain(OWN).chain(named).chain(TITLES).chain(BODIES).chain(VECTORS).copied()
}

/// Looks fields up for one source, and logs each choice once.
#[derive(Clone)]
pub(super) struct FieldFinder {
    log: SourceLog,
    /// Whether records should have the fields that the user has named. Those names are meant for the items,
    /// and queries and interests may have another shape.
    expects_own: bool,
    /// The topic and the key of each message that has been logged.
    noted: RefCell<Vec<(&'static str, String)>>,
}

impl FieldFinder {
    pub(super) fn new(log: SourceLog, role: Role) -> Self {
        Self { log, expects_own: !matches!(role, Role::Queries | Role::Interests), noted: RefCell::default() }
    }

    /// Finds the field for a `purpose`. `own` is the user's name for it, if any.
    #[inline]
    pub(super) fn find<'k, 'a>(
        &self,
        record: &'k Object<'a>,
        purpose: &Purpose,
        own: Option<&'k str>,
    ) -> Option<Field<'k, 'a>> {
        if own == Some(NONE) {
            return None;
        }
        let named = own.and_then(|own| self.find_own(record, own));
        let fallback = || {
            let obvious = if self.may_guess(own.is_some()) { purpose.obvious } else { &[] };
            let found = record.first_of([&purpose.standard].into_iter().chain(obvious))?;
            self.note_choice(found.key, purpose.standard);
            Some(found)
        };
        named.filter(|field| !field.value.is_absent()).or_else(fallback).or(named)
    }

    /// Finds a field that the user has named, and warns if it is missing, in case the name has a typo.
    pub(super) fn find_own<'k, 'a>(&self, record: &Object<'a>, own: &'k str) -> Option<Field<'k, 'a>> {
        let found = record.find(own);
        if found.is_none() && self.expects_own {
            self.warn("missing", own, || {
                format!("a record has no field `{own}`; its fields are {}", record.describe())
            });
        }
        found
    }

    /// Whether obvious names are tried. They are not if the user has named the field and it should be there.
    pub(super) fn may_guess(&self, has_own: bool) -> bool {
        !(has_own && self.expects_own)
    }

    /// Logs, once, that the field `key` is read in place of the `standard` one.
    #[inline]
    pub(super) fn note_choice(&self, key: &str, standard: &'static str) {
        if key != standard && self.should_log(standard, key) {
            self.log.info(format_args!("reading {} as `{standard}`", quoted(key)));
        }
    }

    /// Logs a message, once for each `topic`.
    pub(super) fn note(&self, topic: &'static str, message: impl FnOnce() -> String) {
        if self.should_log(topic, "") {
            self.log.info(message());
        }
    }

    /// Logs a warning, once for each `topic` and `key`.
    pub(super) fn warn(&self, topic: &'static str, key: &str, message: impl FnOnce() -> String) {
        if self.should_log(topic, key) {
            self.log.warn(message());
        }
    }

    /// The number of messages that have been logged.
    pub(super) fn notes(&self) -> usize {
        self.noted.borrow().len()
    }

    /// Whether a message should be logged. If so, it is noted, and is not logged again.
    fn should_log(&self, topic: &'static str, key: &str) -> bool {
        let mut noted = self.noted.borrow_mut();
        let should_log =
            noted.len() < MAX_NOTES && !noted.iter().any(|noted| noted.0 == topic && noted.1 == key);
        if should_log {
            noted.push((topic, key.to_owned()));
        }
        should_log
    }
}
