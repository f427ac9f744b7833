//! Collects the output of `dedup` or `group` on a column, in arrays with an element for each row.

use std::sync::Arc;

use numpy::PyArray1;
use parking_lot::Mutex;
use pyo3::prelude::*;
use streamlsh_connectors::endpoint::RowCells;
use streamlsh_pipelines::{Endpoint, Job};

use crate::errors::with_python_names;

/// The other row and the score of each row, and the position and the reason of each refusal.
pub(crate) type VerdictArrays<'py> =
    (Bound<'py, PyArray1<i64>>, Bound<'py, PyArray1<f64>>, Vec<(u64, String)>);

/// The verdicts so far.
#[derive(Default)]
pub(crate) struct RowVerdicts {
    /// The position of each row's best match, or of its group's first member, or -1.
    others: Vec<i64>,
    scores: Vec<f64>,
    refusals: Vec<(u64, String)>,
}

/// A cell that holds an id, which is the position of a row.
fn position(cell: Option<&[u8]>) -> Option<i64> {
    str::from_utf8(cell?).ok()?.parse().ok()
}

fn eight_bytes(cell: Option<&[u8]>) -> Option<[u8; 8]> {
    cell?.try_into().ok()
}

impl RowVerdicts {
    /// Makes `job` write its verdicts and its refusals to what is returned.
    pub(crate) fn of(job: &mut Job) -> Arc<Mutex<Self>> {
        let verdicts = Arc::<Mutex<Self>>::default();
        let sink = |add: fn(&mut Self, &mut RowCells<'_>) -> Option<()>| {
            let verdicts = Arc::clone(&verdicts);
            Some(Endpoint::row_sink(move |cells| _ = add(&mut verdicts.lock(), cells)))
        };
        (job.output, job.rejects) = (sink(Self::add_verdict), sink(Self::add_refusal));
        verdicts
    }

    /// The `cells` are those of `Columns::BRIEF_VERDICTS` or `Columns::BRIEF_MEMBERS`.
    fn add_verdict(&mut self, cells: &mut RowCells<'_>) -> Option<()> {
        let row = position(cells.next()?)? as usize;
        self.extend_to(row + 1);
        self.scores[row] = eight_bytes(cells.next()?).map_or(f64::NAN, f64::from_le_bytes);
        self.others[row] = position(cells.next()?).unwrap_or(-1);
        Some(())
    }

    /// The `cells` are those of `Columns::REFUSALS`.
    fn add_refusal(&mut self, cells: &mut RowCells<'_>) -> Option<()> {
        let row = u64::from_le_bytes(eight_bytes(cells.nth(1)?)?);
        self.refusals.push((row, with_python_names(&String::from_utf8_lossy(cells.nth(2)??))));
        Some(())
    }

    fn extend_to(&mut self, rows: usize) {
        let rows = rows.max(self.others.len());
        self.others.resize(rows, -1);
        self.scores.resize(rows, f64::NAN);
    }

    /// The arrays for a column of this many `rows`.
    pub(crate) fn into_arrays(mut self, py: Python<'_>, rows: usize) -> VerdictArrays<'_> {
        self.extend_to(rows);
        self.refusals.sort();
        (PyArray1::from_vec(py, self.others), PyArray1::from_vec(py, self.scores), self.refusals)
    }
}
