//! The synchronous index. The package's `Index` lets one call at a time reach it.

use std::ffi::OsString;
use std::path::PathBuf;

use parking_lot::Mutex;
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use pyo3::types::{PyIterator, PyList, PyString};
use streamlsh::embedding::JobCommand;
use streamlsh_core::Invalid;
use streamlsh_pipelines::index::{
    Answer, Content, Delete, Index, Interest, Item, Match, Query, Refusal, nanos,
};
use streamlsh_pipelines::{Error as Failure, Limits};

use crate::content::missing;
use crate::errors::{at_row, exception, exception_at};
use crate::log;
use crate::rows::{InputRow, Rows};

/// For each query, the ids, the scores, the times and the `meta` of its matches. The last two lists are `None` if no
/// match has any.
type HitLists<'py> =
    (Bound<'py, PyList>, Bound<'py, PyList>, Option<Bound<'py, PyList>>, Option<Bound<'py, PyList>>);

/// The limits that one search may set, each as its keyword and its value.
type LimitTexts = Vec<(String, String)>;

#[pyclass(module = "streamlsh._native", frozen)]
pub(crate) struct NativeIndex {
    index: Mutex<Index>,
    limits: Limits,
}

fn content_of(row: &mut InputRow) -> Content {
    row.content.take().ok_or_else(missing).into()
}

/// The `row` as an item, with the id `position` if it has none.
fn item_of(position: u128, mut row: InputRow) -> Item {
    let id = row.id.take().map_or_else(|| itoa::Buffer::new().format(position).into(), String::from);
    let mut item = Item::new(id, content_of(&mut row)).quality(row.quality.unwrap_or(1.0));
    if let Some(time) = row.system_time() {
        item = item.at(time);
    }
    row.meta.into_iter().fold(item, Item::meta)
}

/// Takes the rows out of `rows`, or raises the first fault.
fn take(rows: &mut Rows) -> PyResult<impl Iterator<Item = InputRow> + Send + use<>> {
    rows.check()?;
    Ok(std::mem::take(&mut rows.rows).into_iter().flatten())
}

#[pymethods]
impl NativeIndex {
    /// Makes the index that `streamlsh run` would have with these `arguments`, or loads the one in `folder`.
    #[new]
    fn new(
        py: Python<'_>,
        arguments: Vec<OsString>,
        folder: Option<PathBuf>,
        has_fixed_settings: bool,
        has_memory: bool,
    ) -> PyResult<Self> {
        log::start();
        let job = JobCommand::parse_alone(arguments).map_err(exception)?.job();
        let limits = job.read.limits;
        let builder = Index::builder_like(job, has_fixed_settings, has_memory);
        let index = py.detach(|| match folder {
            Some(folder) => builder.load(folder),
            None => builder.build(),
        });
        Ok(Self { index: index.map_err(exception)?.into(), limits })
    }

    /// Raises what a call would raise for `rows`. If they are items, `first` is the call's first chunk, whose
    /// first item fixes the kind of content for the rest.
    fn check(&self, py: Python<'_>, first: Option<&Rows>, rows: &Rows) -> PyResult<()> {
        rows.check()?;
        let earlier = first.filter(|_| rows.start > 0).map_or(&[][..], |first| &first.rows[..1]);
        let all = earlier.iter().chain(&rows.rows).flatten().map(|row| item_of(0, row.clone()));
        let checked = py.detach(|| self.index.lock().check_items(all));
        checked.map_err(|failure| exception_at(rows.start - earlier.len(), failure))
    }

    /// Fits an index that has had no item yet to as many of `chunks` as it needs.
    fn fit(&self, py: Python<'_>, chunks: Py<PyIterator>) -> PyResult<()> {
        let mut interruption = None;
        let next_chunk = || {
            let contents = Python::attach(|py| {
                let chunk = chunks.bind(py).clone().next()?;
                Some(chunk.and_then(|chunk| Ok(chunk.cast::<Rows>()?.borrow().rows.clone())))
            });
            contents?.map_err(|error| interruption = Some(error)).ok()
        };
        let sample = std::iter::from_fn(next_chunk).flatten().flatten().map(|mut row| content_of(&mut row));
        let fitted = py.detach(|| self.index.lock().learn_from(sample));
        if let Some(error) = interruption {
            return Err(error);
        }
        py.detach(|| fitted.map_or(Ok(()), |fitted| self.index.lock().start_from(fitted))).map_err(exception)
    }

    fn add(&self, py: Python<'_>, rows: &mut Rows, has_integer_ids: bool) -> PyResult<()> {
        self.call_with_items(py, rows, has_integer_ids, |index, items| index.add(items).map(drop))
    }

    fn dedup<'py>(&self, py: Python<'py>, rows: &mut Rows, has_integer_ids: bool) -> PyResult<HitLists<'py>> {
        let answers = self.call_with_items(py, rows, has_integer_ids, |index, items| index.dedup(items))?;
        self.hit_lists(py, rows, answers)
    }

    fn search<'py>(
        &self,
        py: Python<'py>,
        rows: &mut Rows,
        limits: LimitTexts,
        filter: Option<String>,
    ) -> PyResult<HitLists<'py>> {
        let (limits, all) = (self.limits_with(&limits)?, take(rows)?);
        let query_of = |mut row: InputRow| {
            let query = Query::new("", content_of(&mut row)).limits(limits);
            filter.iter().fold(row.system_time().into_iter().fold(query, Query::at), Query::filter)
        };
        let answers = self.call(py, rows, |index| index.search(all.map(query_of)))?;
        self.hit_lists(py, rows, answers)
    }

    fn delete(&self, py: Python<'_>, rows: &mut Rows) -> PyResult<()> {
        let delete_of = |row: InputRow| {
            row.system_time().into_iter().fold(Delete::new(row.id.unwrap_or_default()), Delete::at)
        };
        let all = take(rows)?;
        self.call(py, rows, |index| index.delete(all.map(delete_of)).map(drop))
    }

    /// Returns the number of interests whose item is unknown.
    fn interest(&self, py: Python<'_>, rows: &mut Rows) -> PyResult<u64> {
        let interest_of = |row: InputRow| {
            let (time, interest) = (row.system_time(), Interest::new(row.id.unwrap_or_default()));
            row.quality.into_iter().fold(time.into_iter().fold(interest, Interest::at), Interest::quality)
        };
        let all = take(rows)?;
        self.call(py, rows, |index| Ok(index.interest(all.map(interest_of))?.unknown_interests))
    }

    fn save(&self, py: Python<'_>, folder: PathBuf) -> PyResult<()> {
        py.detach(|| self.index.lock().save(folder)).map_err(exception)
    }

    /// The number of live items, the number that were evicted, and the kind of content if there has been any.
    fn status(&self) -> (usize, u64, Option<String>) {
        let index = self.index.lock();
        (index.len(), index.evicted(), index.kind().map(|kind| kind.to_string()))
    }

    fn has_sets(&self) -> bool {
        self.index.lock().has_sets()
    }
}

impl NativeIndex {
    /// Runs a `call` on `rows` without the GIL.
    fn call<T: Send>(
        &self,
        py: Python<'_>,
        rows: &Rows,
        call: impl FnOnce(&mut Index) -> Result<T, Failure> + Send,
    ) -> PyResult<T> {
        py.detach(|| call(&mut self.index.lock())).map_err(|failure| exception_at(rows.start, failure))
    }

    /// Runs a `call` on `rows` as items. Those without ids count on from the index's.
    fn call_with_items<T: Send>(
        &self,
        py: Python<'_>,
        rows: &mut Rows,
        has_integer_ids: bool,
        call: impl FnOnce(&mut Index, &mut dyn Iterator<Item = Item>) -> Result<T, Failure> + Send,
    ) -> PyResult<T> {
        let all = take(rows)?;
        self.call(py, rows, |index| {
            index.note_integer_ids(has_integer_ids);
            let mut items = (index.next_position()..).zip(all).map(|(position, row)| item_of(position, row));
            call(index, &mut items)
        })
    }

    fn limits_with(&self, own: &LimitTexts) -> PyResult<Limits> {
        let mut limits = self.limits;
        for (name, text) in own {
            let wrong = |cause: &dyn std::fmt::Display| PyValueError::new_err(format!("`{name}`: {cause}"));
            let number = || text.parse::<f64>().map(Some).map_err(|_| wrong(&"it must be a number"));
            let span = || text.parse().map(Some).map_err(|cause: Invalid| wrong(&cause));
            match name.as_str() {
                "top" => limits.top = text.parse().map_err(|cause: Invalid| wrong(&cause))?,
                "min_similarity" => limits.min_similarity = number()?,
                "max_similarity" => limits.max_similarity = number()?,
                "distinct" => limits.distinct = number()?,
                "min_quality" => limits.min_quality = number()?.map(|quality| quality as f32),
                "min_popularity" => limits.min_popularity = number()?,
                "max_age" => limits.max_age = span()?,
                "recency" => limits.recency = span()?,
                _ => return Err(wrong(&"it is no limit")),
            }
        }
        limits.check().map_err(|cause| exception(cause.into()))?;
        Ok(limits)
    }

    fn hit_lists<'py>(
        &self,
        py: Python<'py>,
        rows: &Rows,
        answers: Vec<Result<Answer, Refusal>>,
    ) -> PyResult<HitLists<'py>> {
        let refused = |at, refusal: Refusal| PyValueError::new_err(at_row(at, &refusal.reason));
        let answers =
            (rows.start..).zip(answers).map(|(at, answer)| answer.map_err(|cause| refused(at, cause)));
        let answers = answers.collect::<PyResult<Vec<_>>>()?;
        let has_integer_ids = self.index.lock().has_integer_ids();
        let id = |found: &Match| match integer(&found.id).filter(|_| has_integer_ids) {
            Some(number) => number.into_pyobject(py).map(Bound::into_any),
            None => Ok(PyString::new(py, &found.id).into_any()),
        };
        let any = |has: fn(&Match) -> bool| answers.iter().flat_map(|answer| &answer.matches).any(has);
        let times =
            any(|found| found.time.is_some()).then(|| lists(py, &answers, |found| found.time.map(nanos)));
        let meta =
            any(|found| found.meta.is_some()).then(|| lists(py, &answers, |found| found.meta.as_deref()));
        Ok((
            lists(py, &answers, |found| id(found).unwrap_or_else(|never| match never {}))?,
            lists(py, &answers, |found| found.score)?,
            times.transpose()?,
            meta.transpose()?,
        ))
    }
}

/// For each answer, a list with the `field` of each match.
fn lists<'a, 'py, T: IntoPyObject<'py>>(
    py: Python<'py>,
    answers: &'a [Answer],
    field: impl Fn(&'a Match) -> T,
) -> PyResult<Bound<'py, PyList>> {
    let lists = answers.iter().map(|answer| PyList::new(py, answer.matches.iter().map(&field)));
    PyList::new(py, lists.collect::<PyResult<Vec<_>>>()?)
}

/// The integer that is spelled exactly as `id`, if there is one.
fn integer(id: &str) -> Option<i128> {
    id.parse().ok().filter(|&number: &i128| itoa::Buffer::new().format(number) == id)
}
