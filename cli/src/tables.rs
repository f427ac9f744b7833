//! The text tables that `eval` and `plan` print.

use bytesize::ByteSize;
use indicatif::HumanCount;
use streamlsh_pipelines::eval::{Evaluation, FollowEvaluation, Forecast, Measurement, Point, Tuning};

use crate::summary::counted;

/// The cells of one line of a table, starting with its name.
type TextRow = Vec<String>;

/// The x-axis of a recall curve: a limit on matches, such as the least similarity or the greatest age.
pub(crate) struct Axis {
    /// Names the plot's file.
    pub(crate) name: &'static str,
    pub(crate) title: String,
    /// Values are divided by this for display, for example to turn seconds into days.
    pub(crate) unit: f64,
    /// Selects this axis's curve from a measurement.
    pub(crate) points: fn(&Measurement) -> &[Point],
}

impl Axis {
    /// The axes for which `measured` has a curve.
    pub(crate) fn all(measured: &Measurement) -> Vec<Self> {
        let oldest = measured.curves.by_age.last().map_or(0.0, |point| point.at);
        let units = [(86_400.0, "days"), (3600.0, "hours"), (60.0, "minutes")];
        let (seconds, unit_name) =
            units.into_iter().find(|&(seconds, _)| oldest >= 3.0 * seconds).unwrap_or((1.0, "seconds"));
        let axis = |name, title: &str, unit, points| Self { name, title: title.into(), unit, points };
        let axes = [
            axis("top", "among the best m", 1.0, |each| &each.curves.by_top),
            axis("similarity", "similarity at least", 1.0, |each| &each.curves.by_similarity),
            axis("age", &format!("age at most, in {unit_name}"), seconds, |each| &each.curves.by_age),
            axis("quality", "quality at least", 1.0, |each| &each.curves.by_quality),
            axis("popularity", "popularity at least", 1.0, |each| &each.curves.by_popularity),
        ];
        axes.into_iter().filter(|axis| !(axis.points)(measured).is_empty()).collect()
    }
}

/// Splits a string such as `--hashes 8 --tables 4` into `hashes 8` and `tables 4`.
pub(crate) fn flags(index: &str) -> impl Iterator<Item = &str> {
    index.split("--").map(str::trim).filter(|flag| !flag.is_empty())
}

/// A label for each measurement, made of the flags that it does not share with all the others.
pub(crate) fn labels(measurements: &[&Measurement]) -> Vec<String> {
    let label = |measurement: &&Measurement| {
        let is_own =
            |flag: &&str| !measurements.iter().all(|other| flags(&other.index).any(|theirs| theirs == *flag));
        let own: Vec<_> = flags(&measurement.index).filter(is_own).map(|flag| format!("--{flag}")).collect();
        let equal = measurement.equal.map(|equal| format!(" (equal {equal})")).unwrap_or_default();
        if own.is_empty() { format!("measured{equal}") } else { own.join(" ") + &equal }
    };
    measurements.iter().map(label).collect()
}

/// The result of `eval`, with a column for each index.
pub(crate) fn of_evaluation(evaluation: &Evaluation) -> String {
    let all: Vec<_> = [&evaluation.measured].into_iter().chain(&evaluation.compared).collect();
    let each =
        |name: &str, cell: &dyn Fn(&Measurement) -> String| row(name, all.iter().map(|each| cell(each)));
    let mut rows = Vec::new();
    if all.len() > 1 {
        rows.push(row("", (1..=all.len()).map(|number| format!("[{number}]"))));
    }
    rows.extend([
        each("recall (predicted)", &|each| with_prediction(each.recall, each.predicted_recall)),
        each("NCS", &|each| share(each.ncs)),
        each("comparisons per query", &|each| format!("{:.1}", each.comparisons)),
        each("messages per query", &|each| format!("{:.2}", each.messages)),
        each("hops per query", &|each| format!("{:.1}", each.hops)),
        each("microseconds per query", &|each| format!("{:.1}", each.microseconds_per_query)),
        each("live items at the end", &|each| count(each.live_items)),
        each("live copies", &|each| count(each.entries)),
        each("  predicted, for a steady stream", &|each| rounded(each.predicted_entries)),
        each("index size", &|each| size(each.index_bytes)),
        each("peak memory of a run", &|each| size(each.memory)),
    ]);
    for axis in Axis::all(all[0]) {
        rows.extend([TextRow::new(), row(&format!("recall, {}", axis.title), [])]);
        for (number, point) in (axis.points)(all[0]).iter().enumerate() {
            let name = format!(
                "  {} ({})",
                (point.at / axis.unit * 100.0).round() / 100.0,
                counted(point.queries, "queries")
            );
            rows.push(each(&name, &|each| {
                let point = (axis.points)(each)[number];
                with_prediction(Some(point.recall), point.predicted)
            }));
        }
    }
    let mut legend = String::new();
    if all.len() > 1 {
        for (number, label) in (1..).zip(labels(&all)) {
            legend += &format!("[{number}] {label}\n");
        }
    }
    let Evaluation { queries, evaluated, exact_comparisons, .. } = *evaluation;
    format!(
        "{legend}{}\n\n{}, {} with a true match; exact search made {exact_comparisons:.1} comparisons for each",
        table(&rows),
        counted(queries, "queries"),
        count(evaluated)
    )
}

/// The result of `plan` with `--items`: every index tried, and the one chosen.
pub(crate) fn of_tuning(tuning: &Tuning) -> String {
    let Tuning { reachable, target, chosen, held_back_recall, .. } = tuning;
    let tried: Vec<_> = tuning.tried.iter().collect();
    let mut rows = vec![row("", ["recall", "µs a query", "µs an item", "memory"].map(String::from))];
    rows.extend(tried.iter().zip(labels(&tried)).map(|(each, label)| {
        let times =
            [each.microseconds_per_query, each.microseconds_per_item].map(|time| format!("{time:.1}"));
        row(&label, [share(each.recall)].into_iter().chain(times).chain([size(each.memory)]))
    }));
    let verdict = match (reachable, chosen.memory_was_full) {
        (true, _) => format!("The fastest index with a recall of {target}"),
        (false, true) => {
            format!("A recall of {target} is unreachable, as the items do not fit --memory. The best")
        }
        (false, false) => format!("A recall of {target} is unreachable with these flags. The best"),
    };
    let memory = size(chosen.memory);
    format!(
        "{}\n\n{verdict} has {held_back_recall:.4} on held-back queries, in {memory}:\n{}",
        table(&rows),
        chosen.index
    )
}

/// The result of `plan` without `--items`.
pub(crate) fn of_forecast(forecast: &Forecast) -> String {
    let rows = [
        row("success probability", [share(forecast.success_probability)]),
        row("  over all closer, younger pairs", [share(forecast.cumulative_success_probability)]),
        row("expected copies", [rounded(forecast.expected_entries)]),
        row("expected live items", [rounded(forecast.expected_live_items)]),
        row("expected index size", [forecast.expected_bytes.map_or("-".into(), |bytes| size(bytes as u64))]),
        row("whole items that fit --memory", [count(forecast.capacity)]),
    ];
    format!("{}\n{}", forecast.index, table(&rows))
}

/// The result of `eval` with `--objects`.
pub(crate) fn of_follow_evaluation(evaluation: &FollowEvaluation) -> String {
    table(&[
        row("accuracy", [share(evaluation.accuracy)]),
        row("recall", [share(evaluation.recall)]),
        row("NCS", [share(evaluation.ncs)]),
        row("objects scored per event", [format!("{:.1}", evaluation.comparisons)]),
        row("  share pruned", [share(Some(evaluation.pruned))]),
        row("microseconds per event", [format!("{:.1}", evaluation.microseconds_per_event)]),
        row("events", [count(evaluation.events)]),
        row("  with a true match", [count(evaluation.evaluated)]),
        row("objects", [count(evaluation.report.live_items)]),
    ])
}

/// Formats a fraction to four decimals, or as `-` if it is unknown.
fn share(mean: Option<f64>) -> String {
    mean.map_or("-".into(), |mean| format!("{mean:.4}"))
}

fn with_prediction(measured: Option<f64>, predicted: Option<f64>) -> String {
    share(measured) + &predicted.map(|predicted| format!(" ({predicted:.2})")).unwrap_or_default()
}

fn count(count: u64) -> String {
    HumanCount(count).to_string()
}

fn rounded(value: Option<f64>) -> String {
    value.map_or("-".into(), |value| count(value.round() as u64))
}

fn size(bytes: u64) -> String {
    ByteSize(bytes).to_string()
}

fn row(name: &str, cells: impl IntoIterator<Item = String>) -> TextRow {
    [name.to_owned()].into_iter().chain(cells).collect()
}

/// Lays out `rows` in columns. The first column is aligned left, and the others right.
fn table(rows: &[TextRow]) -> String {
    let width = |column: usize| {
        rows.iter().filter_map(|row| Some(row.get(column)?.chars().count())).max().unwrap_or(0)
    };
    let line = |row: &TextRow| {
        let cell = |(column, cell): (usize, &String)| match (column, width(column)) {
            (0, width) => format!("{cell:<width$}"),
            (_, width) => format!("   {cell:>width$}"),
        };
        row.iter().enumerate().map(cell).collect::<String>().trim_end().to_owned()
    };
    rows.iter().map(line).collect::<Vec<_>>().join("\n")
}
