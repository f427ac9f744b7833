//! Decodes the fields of one record: its id, its time, and the action that it asks for.

mod query;
mod usual_item;

use std::cell::{Cell, RefCell};

use streamlsh_core::base::bounds::{self, MAX_ID_BYTES, MAX_META_BYTES};
use streamlsh_core::base::scope;
use streamlsh_core::base::time::Time;
use streamlsh_core::record::{Action, Id, Limits, Term};
use streamlsh_core::{Invalid, invalid, quoted};

pub(crate) use self::query::{filter, misnamed_filter};
use self::usual_item::UsualItem;
use super::change_event::{self, Change};
use super::content_choice::ContentChooser;
use super::names::{self, FieldFinder};
use super::object::Field;
use super::times::{DateOrder, TimeField, TimeParser};
use super::{FieldPath, Fields, Object, SourceLog, Typed, Value, content, numbers, path, warnings};
use crate::record::entry::Role;

/// Reads the value at a standard `key`, if there is one.
#[inline]
fn optional<'a, T>(
    record: &Object<'a>,
    key: &str,
    read: impl FnOnce(Value<'a>) -> Result<T, Invalid>,
) -> Result<Option<T>, Invalid> {
    match record.get(key) {
        Some(field) => field.read(read),
        None => Ok(None),
    }
}

/// The refusal of a record without the required field `key`.
fn lacks(record: &Object<'_>, key: &str) -> Invalid {
    invalid!(Content: "it has no `{key}`; its fields are {} (see --{key}-field)", record.describe())
}

/// The record's scope, which is the value of the field `key`.
fn scope_of(record: &Object<'_>, key: &str) -> Result<String, Invalid> {
    let read = |value: Value<'_>| scope::checked(&value.name()?).map(String::from);
    let found = record.find(key).map(|field| field.read(read)).transpose()?.flatten();
    found.ok_or_else(
        || invalid!(Value: "it has no `{key}`, which --scope needs; its fields are {}", record.describe()),
    )
}

/// Makes the ids of a record those of its `own` scope. It has no `action` if it is refused.
fn put_in_scope(own: &str, id: &mut Option<Id>, action: Option<&mut Action>) {
    *id = id
        .as_ref()
        .map(|id| scope::qualified(own, id))
        .or_else(|| action.is_some().then(|| scope::unnamed(own)));
    if let Some(Action::Query { question, .. }) = action {
        question.like = question.like.as_ref().map(|like| scope::qualified(own, like));
    }
}

/// All that a [`Decoder`] has learned from records. Of two copies of one decoder, equal values mean that they
/// decode and log alike.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Learned {
    notes: usize,
    first_had_id: Option<bool>,
    date_order: Option<DateOrder>,
    needs_date_order: bool,
}

/// Decodes the records of one source.
#[derive(Clone)]
pub(crate) struct Decoder {
    role: Role,
    fields: Fields,
    /// The user's names that may be paths.
    paths: Vec<FieldPath>,
    /// The limits of a query that sets none itself.
    limits: Limits,
    finder: FieldFinder,
    pub(crate) time_parser: TimeParser,
    /// Whether the first record had an id. `None` until that record has been read.
    first_had_id: Cell<Option<bool>>,
    usual_item: RefCell<Option<UsualItem>>,
    /// The number of records that have not had that shape.
    unusual: Cell<u64>,
    /// False for the records of HTTP requests. In a source, a record without an id gets its position as one,
    /// which may equal another record's own id.
    pub(crate) is_of_a_source: bool,
}

impl Decoder {
    pub(crate) fn new(log: SourceLog, role: Role, fields: &Fields, limits: Limits) -> Self {
        Self {
            role,
            fields: fields.clone(),
            paths: fields.own().filter_map(FieldPath::new).collect(),
            limits,
            finder: FieldFinder::new(log, role),
            time_parser: TimeParser::new(fields),
            first_had_id: Cell::default(),
            usual_item: RefCell::default(),
            unusual: Cell::default(),
            is_of_a_source: true,
        }
    }

    pub(crate) fn learned(&self) -> Learned {
        Learned {
            notes: self.finder.notes(),
            first_had_id: self.first_had_id.get(),
            date_order: self.time_parser.date_order.get(),
            needs_date_order: self.time_parser.needs_date_order.get(),
        }
    }

    /// Forgets what earlier records have shown of the order of day and month.
    pub(crate) fn forget_dates(&mut self) {
        self.time_parser = TimeParser::new(&self.fields);
    }

    /// Returns the record's time and action. Its own id replaces `id` as soon as it has been read, so that
    /// even a refused record has it.
    #[inline]
    pub(crate) fn read(
        &self,
        record: Object<'_>,
        id: &mut Option<Id>,
    ) -> Result<(Option<Time>, Action), Invalid> {
        self.read_usual_item(&record, id).map_or_else(|| self.read_any(record, id), Ok)
    }

    /// The same, without the fast path.
    #[inline(never)]
    pub(super) fn read_any(
        &self,
        record: Object<'_>,
        id: &mut Option<Id>,
    ) -> Result<(Option<Time>, Action), Invalid> {
        // The record gains fields that borrow from these.
        let (row_json, ends): (_, Vec<_>);
        let mut record: Object<'_> = record;
        let is_wrapped = change_event::payload_of(&record).map(|payload| record.extend(payload)).is_some();
        let change = Change::of(&record)?;
        if let Some(change) = change {
            self.finder.note("change", || "reading Debezium's change events".into());
            *id = id.as_ref().map(change_event::id_of_key);
            if let Some(row) = change.row {
                row_json = path::json_within(row);
                // Paths through `after` find the row of a delete too.
                record.extend(Object::new(vec![("after".into(), row)]));
                Object::of(row_json.as_deref().map_or(row, Value::Json))
                    .into_iter()
                    .for_each(|row| record.extend(row));
            }
        }
        let follow = |path: &FieldPath| path.follow(&record, if is_wrapped { "payload." } else { "" });
        ends = self.paths.iter().map(follow).collect();
        for (path, end) in self.paths.iter().zip(&ends) {
            end.iter().for_each(|end| record.add_nested(&path.name, end.value()));
        }
        let mut decoded = self.read_fields(&record, change, id);
        if id.take_if(|id| id.starts_with(scope::MARK)).is_some() {
            return Err(invalid!(Value: "an id cannot begin with U+FFFF"));
        }
        if matches!(decoded, Ok((_, Action::Insert { .. }))) {
            self.learn_shape(&record);
        }
        if let Some(key) = &self.fields.scope {
            match scope_of(&record, key) {
                Ok(own) => put_in_scope(&own, id, decoded.as_mut().ok().map(|(_, action)| action)),
                Err(cause) => return decoded.and(Err(cause)),
            }
        }
        decoded
    }

    /// Warns once that records are read as Python's.
    pub(crate) fn warn_of_python(&self) {
        self.finder.warn("python", "", || {
            "a record is not JSON, and is read as Python writes it, with any NaN as a missing value".into()
        });
    }

    fn read_fields(
        &self,
        record: &Object<'_>,
        change: Option<Change<'_>>,
        id: &mut Option<Id>,
    ) -> Result<(Option<Time>, Action), Invalid> {
        let Self { fields, finder, .. } = self;
        let (purpose, own) = match self.role {
            Role::Items | Role::Objects => (&names::ID, &fields.id),
            Role::Interests => (&names::INTEREST_ID, &fields.id),
            Role::Queries => (&names::QUERY_ID, &fields.id),
            Role::Events => (&names::KEY, &fields.key),
        };
        if record.len() > 1 && record.fields().all(|field| field.value.is_pandas_column()) {
            return Err(invalid!(
                r#"this is a whole table by columns; in pandas, save it with orient="records""#
            ));
        }
        let id_field = finder.find(record, purpose, own.as_deref());
        if let Some(field) = id_field
            && let Some(own_id) = field.read(|value| self.id(value))?
        {
            *id = Some(own_id);
        }
        self.warn_of_doubts(record, purpose.standard, id.is_some());
        let time = if self.role == Role::Objects { None } else { self.time(record, change)? };
        let is_change_a_delete = change.is_some_and(|change| change.is_delete);
        let action = match self.role {
            Role::Interests if is_change_a_delete => {
                return Err(invalid!("an interest cannot be taken back"));
            }
            Role::Interests if id.is_none() => return Err(lacks(record, "id")),
            Role::Interests => self.interest(record)?,
            _ if is_change_a_delete || self.is_delete(record)? => match (id, purpose.standard) {
                (Some(_), _) => Action::Delete,
                (None, key) if is_change_a_delete => {
                    return Err(invalid!(
                        "this delete is not applied, since its row has no `{key}`; see --{key}-field"
                    ));
                }
                (None, "id") => return Err(invalid!("a delete needs an `id`")),
                (None, key) => return Err(invalid!("a delete needs a `{key}`")),
            },
            Role::Items => self.item(record, change.is_some())?,
            Role::Queries => self.query(record)?,
            Role::Objects => self.tokens(record, &names::SET, &fields.set, content::terms)?,
            Role::Events => self.tokens(record, &names::TOKEN, &fields.token, |value| match value {
                Value::Tokens(_) => content::terms(value),
                _ => Ok(vec![Term::new(&value.name()?)]),
            })?,
        };
        Ok((time, action))
    }

    fn is_delete(&self, record: &Object<'_>) -> Result<bool, Invalid> {
        let field = match self.fields.delete.as_deref() {
            Some(names::NONE) => None,
            own => own.and_then(|own| record.find(own)).or_else(|| record.get("delete")),
        };
        Ok(field.map(|field| field.read(Value::flag)).transpose()?.flatten() == Some(true))
    }

    /// Logs the warnings about the first record, and about later ones that differ from it in having an id.
    fn warn_of_doubts(&self, record: &Object<'_>, id_key: &str, has_id: bool) {
        let Some(first_had_id) = self.first_had_id.get() else {
            self.first_had_id.set(Some(has_id));
            let unused_filter = warnings::unused_filter(record, self.role).filter(|_| self.is_of_a_source);
            for warning in warnings::about_first_record(record, self.role, &self.fields, id_key, has_id)
                .into_iter()
                .chain(unused_filter)
            {
                self.finder.warn("first", &warning, || warning.clone());
            }
            return;
        };
        if first_had_id != has_id && self.role == Role::Items && self.is_of_a_source {
            self.finder.warn("ids", "", || {
                "only some records have an id. The rest take their positions, which replace any such ids"
                    .into()
            });
        }
    }

    fn chooser<'r, 'a>(&'r self, record: &'r Object<'a>) -> ContentChooser<'r, 'a> {
        ContentChooser { record, fields: &self.fields, finder: &self.finder }
    }

    /// Reads an id, and catches the damage that spreadsheets do to numeric ones.
    fn id(&self, value: Value<'_>) -> Result<Id, Invalid> {
        let id = value.name()?;
        if id.len() > MAX_ID_BYTES {
            return Err(bounds::too_large(MAX_ID_BYTES, "an id"));
        }
        if matches!(value, Value::Cell(_))
            && id.contains(['.', ','])
            && numbers::component::<f64>(&id).is_some()
        {
            if id.contains("E+") {
                return Err(invalid!(Value:
                    "a spreadsheet has rounded it to {}; export the column as text",
                    quoted(&id)
                ));
            }
            if id.ends_with(".0") {
                self.finder.warn("id", "", || {
                    format!("the id {} is kept as written, with its fraction", quoted(&id))
                });
            }
        }
        Ok(id.into())
    }

    fn time(&self, record: &Object<'_>, change: Option<Change<'_>>) -> Result<Option<Time>, Invalid> {
        let own = self.fields.time.as_deref();
        let Some(field) = self.finder.find(record, &names::TIME, own) else {
            return Ok(change.filter(|_| own.is_none()).and_then(|change| change.time));
        };
        // A deleted row's own time is old or blank. Debezium's times, such as `source.ts_ms`, are the delete's.
        if let Some(change) = change.filter(|_| !field.key.contains("ts_")) {
            self.finder.note("row time", || {
                format!(
                    "changes take the time of their rows, from {}. So an update of an old row is late, and --sort or \
                     --lateness would reorder a row's changes; for the time of each change, give --time-field ts_ms",
                    quoted(field.key)
                )
            });
            if change.is_delete {
                return Ok(None);
            }
        }
        self.time_in(field, record)
    }

    /// Reads the time in one `field` of `record`.
    fn time_in(&self, field: Field<'_, '_>, record: &Object<'_>) -> Result<Option<Time>, Invalid> {
        let own = self.fields.time.as_deref();
        let time = field.read(|value| {
            if let Value::Typed(Typed::Time(timestamp, form)) = value
                && let Some(time) = self.time_parser.read_typed(timestamp, form)
            {
                return Ok(time);
            }
            let text = value.spelling()?;
            let is_cell = matches!(value, Value::Cell(_));
            let field_kind = match field.key {
                "time" if !value.is_text() => TimeField::Standard,
                key if key.ends_with("ate") || key.ends_with("DATE") => TimeField::Date { is_cell },
                _ if is_cell => TimeField::Cell,
                _ => TimeField::Other,
            };
            // A time of day needs its date, which is in another column.
            let is_clock = text.bytes().take(3).any(|byte| byte == b':');
            let is_short = is_cell && text.len() <= 6;
            let date = if is_clock || is_short { record.get("date") } else { None };
            match date.filter(|date| date.key != field.key) {
                Some(date) if is_clock => {
                    self.time_parser.read(&format!("{} {text}", date.value.spelling()?), field_kind)
                }
                Some(date) if own.is_none() => {
                    Err(invalid!(Time: "{} is no time of day; see --time-field {}", quoted(&text), date.key))
                }
                _ => self.time_parser.read(&text, field_kind),
            }
        });
        // Whatever is wrong with the value of a time field counts as a fault of the time.
        time.map_err(|cause| {
            if own.is_none() && field.key != "time" {
                invalid!(Time: "{cause} (to ignore the field, give --time-field none)")
            } else {
                invalid!(Time: "{cause}")
            }
        })
    }

    /// Reads the tokens of an object or an event of `follow`.
    fn tokens(
        &self,
        record: &Object<'_>,
        purpose: &names::Purpose,
        own: &Option<String>,
        read: impl FnOnce(Value<'_>) -> Result<Vec<Term>, Invalid>,
    ) -> Result<Action, Invalid> {
        if let Some(field) = self.finder.find(record, purpose, own.as_deref())
            && let Some(tokens) = field.read(read)?
        {
            return Action::tokens(tokens);
        }
        Err(lacks(record, purpose.standard))
    }

    fn item(&self, record: &Object<'_>, is_change: bool) -> Result<Action, Invalid> {
        let quality = self.quality(record)?.unwrap_or(1.0);
        let chooser = self.chooser(record);
        let content = chooser.content(true)?.ok_or_else(|| chooser.missing())?;
        if is_change && content.as_text().is_some_and(|text| text.contains(change_event::UNAVAILABLE)) {
            return Err(invalid!(Content:
                "the update lacks its text, so the item stays as it was; give the table REPLICA IDENTITY FULL"
            ));
        }
        Ok(Action::Insert { content, quality, meta: self.meta(record)? })
    }

    /// An interest's content is never looked for under obvious names: its `comment` or `message` would be its
    /// own text, and not its item's.
    fn interest(&self, record: &Object<'_>) -> Result<Action, Invalid> {
        let content = self.chooser(record).content(false)?;
        Ok(Action::Interest { content, quality: self.quality(record)?, meta: self.meta(record)? })
    }

    fn number(&self, value: Value<'_>) -> Result<f64, Invalid> {
        numbers::number(value, self.fields.decimal_mark)
    }

    fn quality(&self, record: &Object<'_>) -> Result<Option<f32>, Invalid> {
        let field = self.finder.find(record, &names::QUALITY, self.fields.quality.as_deref());
        let Some(field) = field else { return Ok(None) };
        field.read(|value| self.scaled(self.number(value)?))
    }

    /// Turns the number in a quality field into a quality from 0 to 1.
    fn scaled(&self, number: f64) -> Result<f32, Invalid> {
        match self.fields.quality_scale {
            _ if number < 0.0 => Err(invalid!(Value: "{number} is negative")),
            Some(scale) => Ok(libm::log2(1.0 + (number / scale).min(1.0)) as f32),
            None if number > 1.0 => {
                Err(invalid!(Value: "{number} is above 1; for counts such as points, give --quality-scale"))
            }
            None => Ok(number as f32),
        }
    }

    /// Builds an item's `meta`, as JSON, from its own `meta` and the fields of `--keep`, which win on equal
    /// keys.
    fn meta(&self, record: &Object<'_>) -> Result<Option<Box<str>>, Invalid> {
        let mut kept: Vec<_> =
            self.fields.keep.iter().filter_map(|key| self.finder.find_own(record, key)).collect();
        kept.retain(|field| !field.value.is_null());
        let own = record.get("meta").filter(|field| !field.value.is_absent());
        if own.is_none() && kept.is_empty() {
            return Ok(None);
        }
        let too_large = || bounds::too_large(MAX_META_BYTES, "`meta`");
        if own.iter().chain(&kept).any(|field| field.value.raw().len() > MAX_META_BYTES) {
            return Err(too_large());
        }
        let own_struct = own.and_then(|own| Object::of_struct(own.value));
        let text = if own_struct.is_some() { None } else { optional(record, "meta", Value::spelling)? };
        // pandas writes a column of dicts as Python prints them.
        let text = own
            .filter(|own| own.value.is_text())
            .and_then(|own| path::json_within(own.value))
            .map(Into::into)
            .or(text);
        let text = text.unwrap_or_default();
        let object = match own {
            _ if own_struct.is_some() => own_struct,
            // A table's column may be called `meta` by chance. Its cell is then kept under that key.
            Some(own)
                if matches!(own.value, Value::Cell(_) | Value::Typed(Typed::List(_)))
                    && !text.starts_with('{') =>
            {
                Some(Object::new(vec![(own.key.into(), own.value)]))
            }
            _ => optional(record, "meta", |_| Object::parse(&text))?,
        };
        let own =
            object.iter().flat_map(Object::fields).filter(|own| kept.iter().all(|kept| kept.key != own.key));
        let mut json = String::new();
        for field in own.chain(kept.iter().copied()) {
            field.write_member(&mut json)?;
            if json.len() >= MAX_META_BYTES {
                return Err(too_large());
            }
        }
        Ok((!json.is_empty()).then(|| (json + "}").into()))
    }
}
