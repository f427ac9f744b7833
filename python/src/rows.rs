//! A chunk of a call's rows, as values that need no GIL.

use std::time::SystemTime;

use numpy::{PyReadonlyArray1, PyReadonlyArray2, PyUntypedArrayMethods};
use parking_lot::Mutex;
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use pyo3::types::{PyBool, PyFloat, PyList, PyString};
use streamlsh_connectors::fields::TimeReader;
use streamlsh_core::base::time::Time;
use streamlsh_core::record::{Content, Id, Term};
use streamlsh_core::{Invalid, invalid};
use streamlsh_pipelines::Fields;
use streamlsh_pipelines::index::{check_quality, check_term_count, system_time};

use crate::content::{RowFault, content_of, is_missing, missing, with_name};

/// One row of a call.
#[derive(Clone)]
pub(crate) struct InputRow {
    /// `None` in a call that takes only ids.
    pub(crate) content: Option<Content>,
    pub(crate) id: Option<Id>,
    pub(crate) time: Option<Time>,
    pub(crate) quality: Option<f32>,
    pub(crate) meta: Option<String>,
    pub(crate) scope: Option<Id>,
}

impl InputRow {
    fn new(content: Option<Content>) -> Self {
        Self { content, id: None, time: None, quality: None, meta: None, scope: None }
    }

    pub(crate) fn system_time(&self) -> Option<SystemTime> {
        self.time.map(system_time)
    }
}

/// Consecutive rows of a call. It is made from their content, and then given their other columns.
#[pyclass(module = "streamlsh._native")]
pub(crate) struct Rows {
    /// The position of the first in the call.
    pub(crate) start: usize,
    pub(crate) rows: Vec<Result<InputRow, RowFault>>,
}

/// Reads the times of one call, which may show the order of day and month to later ones.
#[pyclass(module = "streamlsh._native", frozen)]
pub(crate) struct TimeColumn(Mutex<TimeReader>);

#[pymethods]
impl TimeColumn {
    #[new]
    fn new(format: Option<&str>, zone: Option<&str>) -> PyResult<Self> {
        let invalid = |name, cause: Invalid| PyValueError::new_err(format!("`{name}`: {cause}"));
        let mut fields = Fields::default();
        fields.time_format =
            format.map(str::parse).transpose().map_err(|cause| invalid("time_format", cause))?;
        fields.time_zone = zone.map(str::parse).transpose().map_err(|cause| invalid("time_zone", cause))?;
        Ok(Self(TimeReader::new(&fields).into()))
    }
}

/// The part of `values` between each two neighbouring `offsets`.
fn parts<'a, T>(offsets: &'a [i64], values: &'a [T]) -> impl Iterator<Item = Result<&'a [T], Invalid>> {
    let part = |ends: &[i64]| values.get(usize::try_from(ends[0]).ok()?..usize::try_from(ends[1]).ok()?);
    offsets
        .windows(2)
        .map(move |ends| part(ends).ok_or_else(|| invalid!(Value: "its offsets are out of range")))
}

#[pymethods]
impl Rows {
    /// Rows without content.
    #[new]
    fn new(start: usize, count: usize) -> Self {
        Self { start, rows: vec![Ok(InputRow::new(None)); count] }
    }

    #[staticmethod]
    fn of_objects(start: usize, objects: &Bound<'_, PyList>, has_sets: bool) -> Self {
        Self::of(start, objects.iter().map(|row| content_of(&row, has_sets)))
    }

    #[staticmethod]
    fn of_vectors(start: usize, vectors: PyReadonlyArray2<'_, f32>) -> PyResult<Self> {
        let (components, &[count, width]) = (vectors.as_slice()?, vectors.shape()) else {
            unreachable!("the array has two dimensions")
        };
        let vector = |row: usize| match &components[row * width..][..width] {
            [] => Err(missing()),
            vector => Content::dense(vector.to_vec()),
        };
        Ok(Self::of(start, (0..count).map(vector)))
    }

    /// From the buffers of an Arrow array of strings.
    #[staticmethod]
    fn of_texts(
        start: usize,
        offsets: PyReadonlyArray1<'_, i64>,
        bytes: PyReadonlyArray1<'_, u8>,
    ) -> PyResult<Self> {
        let text = |bytes: Result<&[u8], _>| {
            Content::text(str::from_utf8(bytes?).map_err(|_| invalid!(Value: "it is not UTF-8"))?.into())
        };
        Ok(Self::of(start, parts(offsets.as_slice()?, bytes.as_slice()?).map(text)))
    }

    /// From the arrays of a matrix in compressed sparse rows. A term is spelled as the number of its column.
    #[staticmethod]
    fn of_sparse(
        start: usize,
        offsets: PyReadonlyArray1<'_, i64>,
        columns: PyReadonlyArray1<'_, i64>,
        weights: PyReadonlyArray1<'_, f32>,
    ) -> PyResult<Self> {
        let vector = |(columns, weights): (Result<&[i64], _>, Result<&[f32], _>)| {
            let (columns, weights) = (columns?, weights?);
            check_term_count(columns.len())?;
            let terms = columns.iter().map(|&column| Term::new(itoa::Buffer::new().format(column)));
            Content::sparse(terms.zip(weights.iter().copied()).collect())
        };
        let offsets = offsets.as_slice()?;
        Ok(Self::of(
            start,
            parts(offsets, columns.as_slice()?).zip(parts(offsets, weights.as_slice()?)).map(vector),
        ))
    }

    fn set_ids(&mut self, ids: &Bound<'_, PyList>) {
        self.set(ids, |row, id| with_name(&id, "an id", |id| row.id = Some(id.into())));
    }

    fn set_scopes(&mut self, scopes: &Bound<'_, PyList>) {
        self.set(scopes, |row, scope| with_name(&scope, "a scope", |scope| row.scope = Some(scope.into())));
    }

    /// Each is JSON, None, or the exception that has kept it from being JSON.
    fn set_meta(&mut self, meta: &Bound<'_, PyList>) {
        self.set(meta, |row, meta| {
            let not_json = |_| RowFault { cause: invalid!(Value: "`meta`: {meta}"), is_of_type: true };
            row.meta = meta.extract().map_err(not_json)?;
            Ok(())
        });
    }

    fn set_qualities(&mut self, qualities: &Bound<'_, PyList>) {
        self.set(qualities, |row, quality| {
            if !is_missing(&quality) {
                let number =
                    quality.extract().map_err(|_| RowFault::wrong_type("a quality", "a number", &quality))?;
                row.quality = Some(check_quality(number)?);
            }
            Ok(())
        });
    }

    /// Each is a string or a number, which is read as the command reads it, or is missing.
    fn set_times(&mut self, times: &Bound<'_, PyList>, column: &TimeColumn) {
        self.set(times, |row, time| {
            let read = |text: &str| column.0.lock().read(text, time.is_instance_of::<PyString>());
            let wrong_type = || RowFault::wrong_type("a time", "a datetime, a string or a number", &time);
            row.time = match time.cast::<PyFloat>() {
                _ if is_missing(&time) => None,
                Ok(number) => Some(read(&number.value().to_string())?),
                Err(_) if time.is_instance_of::<PyBool>() => return Err(wrong_type()),
                Err(_) => Some(with_name(&time, "a time", read).map_err(|_| wrong_type())??),
            };
            Ok(())
        });
    }

    /// From an array of `datetime64`, whose unit is this many nanoseconds. Naive times are in the column's zone.
    fn set_datetimes(
        &mut self,
        ticks: PyReadonlyArray1<'_, i64>,
        unit: i64,
        is_naive: bool,
        column: &TimeColumn,
    ) -> PyResult<()> {
        const NOT_A_TIME: i64 = i64::MIN;
        self.set(ticks.as_slice()?, |row, &ticks| {
            if ticks != NOT_A_TIME {
                let time = Time::checked(i128::from(ticks) * i128::from(unit), "its time")?;
                row.time = Some(if is_naive { column.0.lock().in_zone(time)? } else { time });
            }
            Ok(())
        });
        Ok(())
    }

    /// Raises the fault of the first row that has one.
    pub(crate) fn check(&self) -> PyResult<()> {
        self.faults().next().map_or(Ok(()), |(at, fault)| Err(fault.exception(at)))
    }

    /// The exception for the first row that has a value of the wrong type.
    fn type_error(&self) -> Option<PyErr> {
        self.faults().find(|(_, fault)| fault.is_of_type).map(|(at, fault)| fault.exception(at))
    }

    /// Roughly the memory of the rows.
    #[getter]
    fn bytes(&self) -> usize {
        let of_row = |row: &InputRow| {
            row.content.as_ref().map_or(0, Content::bytes) + row.meta.as_ref().map_or(0, String::len)
        };
        size_of_val(&self.rows[..]) + self.rows.iter().flatten().map(of_row).sum::<usize>()
    }

    fn __len__(&self) -> usize {
        self.rows.len()
    }
}

impl Rows {
    fn of(start: usize, contents: impl Iterator<Item = Result<Content, impl Into<RowFault>>>) -> Self {
        let rows = contents.map(|content| content.map(Some).map(InputRow::new).map_err(Into::into));
        Self { start, rows: rows.collect() }
    }

    fn faults(&self) -> impl Iterator<Item = (usize, &RowFault)> {
        (self.start..).zip(&self.rows).filter_map(|(at, row)| Some((at, row.as_ref().err()?)))
    }

    /// Gives each row that has no fault yet its value of a column.
    fn set<T>(
        &mut self,
        values: impl IntoIterator<Item = T>,
        set: impl Fn(&mut InputRow, T) -> Result<(), RowFault>,
    ) {
        for (row, value) in self.rows.iter_mut().zip(values) {
            if let Ok(sound) = row
                && let Err(fault) = set(sound, value)
            {
                *row = Err(fault);
            }
        }
    }
}
