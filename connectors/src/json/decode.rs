//! From the text of one record to what it asks for.

use std::cell::RefCell;

use streamlsh_core::filter::Filter;
use streamlsh_core::record::{Action, Content, Id, Limits, Question, Term};
use streamlsh_core::time::Time;
use streamlsh_core::{Invalid, invalid, quoted};

use super::content;
use super::object::{Object, Value};
use crate::entry::Role;

/// The user's own names for a record's fields, dotted for nested keys.
///
/// A record that lacks a named field falls back on the standard one, so that queries need not be
/// shaped as the items are.
#[derive(Debug, Clone, Default, PartialEq)]
#[non_exhaustive]
pub struct Fields {
    /// In place of `id`.
    pub id: Option<String>,
    /// In place of `time`.
    pub time: Option<String>,
    /// In place of `text`. Several are joined.
    pub text: Vec<String>,
    /// In place of `vector`.
    pub vector: Option<String>,
    /// In place of `quality`.
    pub quality: Option<String>,
    /// The count, such as of points or followers, at which quality reaches 1.
    pub quality_scale: Option<f64>,
    /// Fields to copy into an item's `meta`.
    pub keep: Vec<String>,
    /// In place of an event's `key`.
    pub key: Option<String>,
    /// In place of an event's `token`.
    pub token: Option<String>,
}

impl Fields {
    /// Finds the mistakes that need no look at the data.
    pub fn check(&self) -> Result<(), Invalid> {
        if self.quality_scale.is_some_and(|scale| !(scale > 0.0 && scale.is_finite())) {
            return Err(invalid!("--quality-scale must be above 0"));
        }
        if self.vector.is_some() && !self.text.is_empty() {
            return Err(invalid!(
                "a run has one kind of content: give --text-field or --vector-field, not both"
            ));
        }
        Ok(())
    }
}

/// Reads the value at `key`, if any, and names the key in an error.
#[inline]
fn field<'a, T>(
    record: &Object<'a>,
    key: &str,
    read: impl FnOnce(Value<'a>) -> Result<T, Invalid>,
) -> Result<Option<T>, Invalid> {
    record.find(key).map(read).transpose().map_err(|cause| invalid!("`{key}`: {cause}"))
}

fn required<'a, T>(
    record: &Object<'a>,
    key: &str,
    read: impl FnOnce(Value<'a>) -> Result<T, Invalid>,
) -> Result<T, Invalid> {
    field(record, key, read)?
        .ok_or_else(|| invalid!("it has no `{key}`; its fields are {}", list_keys(record)))
}

fn flag(record: &Object<'_>, key: &str) -> Result<bool, Invalid> {
    Ok(field(record, key, |flag| flag.parse("true or false"))?.unwrap_or(false))
}

pub(crate) struct Decoder {
    role: Role,
    fields: Fields,
    limits: Limits,
    /// The named fields that a record has lacked. Each draws one warning, in case it is a typo.
    missed: RefCell<Vec<String>>,
}

impl Decoder {
    pub(crate) fn new(role: Role, fields: Fields, limits: Limits) -> Self {
        Self { role, fields, limits, missed: RefCell::default() }
    }

    pub(crate) fn limits(&self) -> Limits {
        self.limits
    }

    /// A record's time and action. Its own id replaces `id` as soon as it is known, even if it is then refused.
    pub(crate) fn decode(&self, text: &str, id: &mut Option<Id>) -> Result<(Option<Time>, Action), Invalid> {
        let (record, fields) = (Object::parse(text)?, &self.fields);
        let (own_name, name) =
            if self.role == Role::Events { (&fields.key, "key") } else { (&fields.id, "id") };
        *id = field(&record, self.key(&record, own_name, name), Value::name)?.map(Id::from).or(id.take());
        let time = match self.role {
            Role::Objects => None,
            _ => field(&record, self.key(&record, &fields.time, "time"), |time| time.spelling()?.parse())?,
        };
        let action = match self.role {
            Role::Interests => self.interest(&record, id.is_some()),
            _ if flag(&record, "delete")? => id
                .as_ref()
                .map(|_| Action::Delete)
                .ok_or_else(|| invalid!("a delete needs {} `{name}`", if name == "id" { "an" } else { "a" })),
            Role::Items => self.item(&record),
            Role::Queries => self.query(&record),
            Role::Objects => Action::tokens(required(&record, "set", content::terms)?),
            Role::Events => {
                let token = required(&record, self.key(&record, &fields.token, "token"), Value::name)?;
                Action::tokens(vec![Term::new(&token)])
            }
        };
        Ok((time, action?))
    }

    /// The user's key if the record has it, or else the standard one.
    fn key<'k>(&self, record: &Object<'_>, own: &'k Option<String>, standard: &'k str) -> &'k str {
        own.as_deref().filter(|own| self.has(record, own)).unwrap_or(standard)
    }

    fn has(&self, record: &Object<'_>, key: &str) -> bool {
        let found = record.find(key).is_some();
        // Queries and interests need not be shaped as items are.
        let is_expected = !matches!(self.role, Role::Queries | Role::Interests);
        if !found && is_expected && !self.missed.borrow().iter().any(|missed| missed == key) {
            self.missed.borrow_mut().push(key.to_owned());
            tracing::warn!("a record has no field `{key}`; its fields are {}", list_keys(record));
        }
        found
    }

    fn item(&self, record: &Object<'_>) -> Result<Action, Invalid> {
        let quality = self.quality(record)?.unwrap_or(1.0);
        Ok(Action::Insert {
            content: self.content(record)?.ok_or_else(|| no_content(record))?,
            quality,
            meta: self.meta(record)?,
        })
    }

    fn interest(&self, record: &Object<'_>, has_id: bool) -> Result<Action, Invalid> {
        if !has_id {
            return Err(invalid!(
                "an interest needs the `id` of its item; its fields are {}",
                list_keys(record)
            ));
        }
        Ok(Action::Interest {
            content: self.content(record)?,
            quality: self.quality(record)?,
            meta: self.meta(record)?,
        })
    }

    fn quality(&self, record: &Object<'_>) -> Result<Option<f32>, Invalid> {
        field(record, self.key(record, &self.fields.quality, "quality"), |value| self.scaled(value))
    }

    fn scaled(&self, value: Value<'_>) -> Result<f32, Invalid> {
        let number: f64 = value.parse("a number")?;
        match self.fields.quality_scale {
            _ if number < 0.0 => Err(invalid!("{number} is negative")),
            Some(scale) => Ok(libm::log2(1.0 + (number / scale).min(1.0)) as f32),
            None if number > 1.0 => {
                Err(invalid!("{number} is above 1; for counts such as points, give --quality-scale"))
            }
            None => Ok(number as f32),
        }
    }

    fn meta(&self, record: &Object<'_>) -> Result<Option<Box<str>>, Invalid> {
        let own = field(record, "meta", Value::object)?;
        let kept = self.fields.keep.iter().filter(|key| self.has(record, key));
        let kept: Vec<_> = kept.filter_map(|key| Some((key.as_str(), record.find(key)?))).collect();
        let own =
            own.iter().flat_map(Object::members).filter(|(key, _)| kept.iter().all(|(kept, _)| kept != key));
        let mut json = String::new();
        for (key, value) in own.chain(kept.iter().copied()) {
            json.push(if json.is_empty() { '{' } else { ',' });
            json.push_str(&serde_json::Value::from(key).to_string());
            json.push(':');
            // In well-formed JSON a line break is only white space, and an answer must be one line.
            json.extend(value.raw().split(['\n', '\r']));
        }
        Ok((!json.is_empty()).then(|| (json + "}").into()))
    }

    fn query(&self, record: &Object<'_>) -> Result<Action, Invalid> {
        let mut limits = self.limits;
        limits.top = field(record, "top", |top| top.spelling()?.parse())?.unwrap_or(limits.top);
        limits.max_age = field(record, "max_age", |age| age.spelling()?.parse())?.or(limits.max_age);
        limits.min_similarity =
            field(record, "min_similarity", |radius| radius.parse("a number"))?.or(limits.min_similarity);
        limits.min_quality =
            field(record, "min_quality", |radius| radius.parse("a number"))?.or(limits.min_quality);
        limits.min_popularity =
            field(record, "min_popularity", |radius| radius.parse("a number"))?.or(limits.min_popularity);
        let (like, standing) = (field(record, "like", Value::name)?.map(Id::from), flag(record, "standing")?);
        limits.deadline = match field(record, "deadline", |span| span.spelling()?.parse())? {
            Some(_) if standing => return Err(invalid!("a standing query cannot have a `deadline`")),
            own => own.or(limits.deadline).filter(|_| !standing),
        };
        limits.check()?;
        let filter = field(record, "where", |tests| Filter::parse(tests.raw()))?.unwrap_or_default();
        let content = match (self.content(record)?, &like) {
            (Some(_), Some(_)) => return Err(invalid!("it has both content and `like`")),
            (None, None) => return Err(no_content(record)),
            (content, _) => content,
        };
        Ok(Action::Query {
            content,
            question: Question { limits, filter, like, is_current: standing }.into(),
            standing,
        })
    }

    fn content(&self, record: &Object<'_>) -> Result<Option<Content>, Invalid> {
        let mut texts = Vec::new();
        for key in self.fields.text.iter().filter(|key| self.has(record, key)) {
            texts.extend(field(record, key, Value::string)?);
        }
        if !texts.is_empty() {
            return Content::text(texts.join("\n")).map(Some);
        }
        if let Some(key) = self.fields.vector.as_deref().filter(|key| self.has(record, key))
            && let Some(vector) = field(record, key, content::dense)?
        {
            return Ok(Some(vector));
        }
        type Read = fn(Value<'_>) -> Result<Content, Invalid>;
        let forms: [(&str, Read); 4] = [
            ("text", |value| Content::text(value.string()?.into_owned())),
            ("vector", content::dense),
            ("sparse", content::sparse),
            ("set", content::set),
        ];
        let mut present = forms.into_iter().filter_map(|(key, read)| Some((key, read, record.get(key)?)));
        match (present.next(), present.next()) {
            (Some((key, read, value)), None) => {
                read(value).map(Some).map_err(|cause| invalid!("`{key}`: {cause}"))
            }
            (Some((first, ..)), Some((second, ..))) => Err(invalid!(
                "it has both `{first}` and `{second}`; choose with --text-field or --vector-field"
            )),
            (None, _) => Ok(None),
        }
    }
}

fn no_content(record: &Object<'_>) -> Invalid {
    let keys = list_keys(record);
    invalid!(
        "it has no `text`, `vector`, `sparse` or `set`; its fields are {keys} (see --text-field and --vector-field)"
    )
}

fn list_keys(record: &Object<'_>) -> String {
    const SHOWN: usize = 20;
    let keys: Vec<_> = record.members().take(SHOWN).map(|(key, _)| quoted(key)).collect();
    format!("[{}]", keys.join(", "))
}
