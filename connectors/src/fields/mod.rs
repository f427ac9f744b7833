//! Decodes a record's named values, in whatever format they came, into its id, its time and its action.

mod annotation;
mod change_event;
mod content;
mod content_choice;
mod dates;
mod datum;
mod decode;
pub mod fast_paths;
mod json;
mod json_scan;
mod log;
mod names;
mod numbers;
mod object;
mod packed;
mod path;
pub(crate) mod python;
mod times;
mod typed;
mod value;
mod warnings;

use streamlsh_core::{Invalid, invalid};

pub(crate) use self::annotation::Annotation;
#[cfg(feature = "kafka")]
pub(crate) use self::change_event::id_of_columns;
pub(crate) use self::datum::{Datum, Members};
pub(crate) use self::decode::{Decoder, Learned, filter, misnamed_filter};
pub use self::log::MessageCounts;
pub(crate) use self::log::SourceLog;
pub use self::numbers::DecimalMark;
pub(crate) use self::object::Object;
pub use self::packed::VectorType;
use self::path::FieldPath;
pub use self::times::{TimeFormat, TimeReader, Zone};
pub(crate) use self::typed::{TimeForm, Typed, TypedList, TypedStruct, write_object};
pub(crate) use self::value::{Cell, Quoting, Value};

/// The user's own names for a record's fields, dotted for nested keys and members of arrays, and how their values are spelled.
///
/// A record that lacks a named field falls back on the standard one, so that queries need not be
/// shaped as the items are. The name `none` stands for no field at all.
#[derive(Debug, Clone, Default, PartialEq)]
#[non_exhaustive]
pub struct Fields {
    /// The field to use in place of `id`.
    pub id: Option<String>,
    /// The field to use in place of `time`.
    pub time: Option<String>,
    /// The fields to use in place of `text`. Their texts are joined.
    pub text: Vec<String>,
    /// The field to use in place of `vector` or `sparse`, or the prefix of numbered columns that hold a
    /// vector.
    pub vector: Option<String>,
    /// What a vector's raw bytes or base64 hold. If unset, they must look like 32-bit floats.
    pub vector_type: Option<VectorType>,
    /// The field to use in place of `delete`.
    pub delete: Option<String>,
    /// The field to use in place of `set`.
    pub set: Option<String>,
    /// The field to use in place of `quality`.
    pub quality: Option<String>,
    /// The count, such as of points or followers, at which quality reaches 1.
    pub quality_scale: Option<f64>,
    /// Fields to copy into an item's `meta`.
    pub keep: Vec<String>,
    /// The field whose value is a record's scope. Items and queries then meet only within a scope, an id is unique
    /// within its scope, and a record without this field is refused.
    pub scope: Option<String>,
    /// The field to use in place of an event's `key`.
    pub key: Option<String>,
    /// The field to use in place of an event's `token`.
    pub token: Option<String>,
    /// The names of the columns of a table that has no header.
    pub columns: Vec<String>,
    /// How to read times that could be read in two ways.
    pub time_format: Option<TimeFormat>,
    /// The zone of times that name none; UTC if unset.
    pub time_zone: Option<Zone>,
    /// How to read numbers that could be read in two ways, such as `1,234`.
    pub decimal_mark: Option<DecimalMark>,
}

impl Fields {
    /// Checks for mistakes that show without a look at the data.
    #[doc(hidden)]
    pub fn check(&self) -> Result<(), Invalid> {
        if self.quality_scale.is_some_and(|scale| !(scale > 0.0 && scale.is_finite())) {
            return Err(invalid!("--quality-scale must be above 0"));
        }
        let kinds = [!self.text.is_empty(), self.vector.is_some(), self.set.is_some()];
        if kinds.into_iter().filter(|&is_given| is_given).count() > 1 {
            return Err(invalid!(
                "a run has one kind of content: give only one of --text-field, --vector-field and --set-field"
            ));
        }
        Ok(())
    }

    /// All the names that the user has given.
    fn own(&self) -> impl Iterator<Item = &str> {
        let single = [
            &self.id,
            &self.time,
            &self.vector,
            &self.set,
            &self.quality,
            &self.key,
            &self.token,
            &self.delete,
            &self.scope,
        ];
        single.into_iter().flatten().chain(&self.text).chain(&self.keep).map(String::as_str)
    }

    /// Whether the value under these nested `keys` may be read, or hold a field that is. Numbered columns and
    /// Debezium's flags are not asked about, since a single number or word is always read.
    pub(crate) fn may_read(&self, keys: &[String]) -> bool {
        let Some(first) = keys.first() else { return false };
        self.knows(first)
            || names::is_among(first, names::of_queries().chain(["before", "after"]))
            || self.own().filter_map(FieldPath::new).any(|path| path.runs_along(keys))
    }

    /// Whether a query's key with this `name` can be read, or holds a field that is.
    pub(crate) fn is_read_in_queries(&self, name: &str) -> bool {
        let own = [&self.id, &self.time, &self.vector, &self.set, &self.delete, &self.scope]
            .into_iter()
            .flatten()
            .chain(&self.text);
        let own = own.flat_map(|path| [path.as_str(), path.split(['.', '[']).next().unwrap_or(path)]);
        let is_column = content_choice::stem(name)
            .zip(self.vector.as_ref())
            .is_some_and(|(stem, own)| object::is_same_name(stem, own));
        is_column || names::is_among(name, own.chain(names::of_queries()))
    }

    /// Whether `name` is that of any field that is read: a standard one, an obvious one or the user's.
    pub(crate) fn knows(&self, name: &str) -> bool {
        names::is_among(name, self.own().chain(names::all()))
            || content_choice::stem(name)
                .zip(self.vector.as_ref())
                .is_some_and(|(stem, own)| object::is_same_name(stem, own))
    }
}
