//! Reports, as people read them.

use indicatif::HumanCount;
use streamlsh_pipelines::{Evaluation, FollowEvaluation, Report};

pub(crate) fn of_run(report: &Report) -> String {
    let others = [
        (report.deletes, "deletes"),
        (report.interests, "interests"),
        (report.unknown_interests, "of them in unknown items"),
        (report.queries, "queries"),
        (report.partial, "of them answered in part"),
        (report.revisions, "further answers"),
        (report.duplicates, "duplicates"),
    ];
    let others = others.iter().filter(|(count, _)| *count > 0);
    let others: String = others.map(|&(count, name)| format!(", {} {name}", HumanCount(count))).collect();
    let [items, rejected, late, live_items, entries] =
        [report.items, report.rejected, report.late, report.live_items, report.entries].map(HumanCount);
    let Report { seconds, workers, kernels, .. } = report;
    format!(
        "{items} items{others} in {seconds:.2} s; {rejected} refused, {late} late; \
         {live_items} items live in {entries} copies (workers: {workers}, kernels: {kernels})"
    )
}

pub(crate) fn of_following(report: &Report) -> String {
    let [objects, events, rejected, late, keys] =
        [report.live_items, report.events, report.rejected, report.late, report.live_keys].map(HumanCount);
    let Report { seconds, workers, kernels, .. } = report;
    format!(
        "{objects} objects, {events} events in {seconds:.2} s; {rejected} refused, {late} late; \
         {keys} keys live (workers: {workers}, kernels: {kernels})"
    )
}

pub(crate) fn of_follow_evaluation(evaluation: &FollowEvaluation) -> String {
    table(&[
        ("accuracy", share(evaluation.accuracy)),
        ("recall", share(evaluation.recall)),
        ("NCS", share(evaluation.ncs)),
        ("objects scored per event", format!("{:.1}", evaluation.comparisons)),
        ("  share pruned", share(Some(evaluation.pruned))),
        ("microseconds per event", format!("{:.1}", evaluation.microseconds_per_event)),
        ("events", count(evaluation.events)),
        ("  with a true match", count(evaluation.evaluated)),
        ("objects", count(evaluation.report.live_items)),
    ])
}

pub(crate) fn of_evaluation(evaluation: &Evaluation) -> String {
    table(&[
        ("recall", share(evaluation.recall)),
        ("NCS", share(evaluation.ncs)),
        ("comparisons per query", format!("{:.1}", evaluation.comparisons)),
        ("  for exact search", format!("{:.1}", evaluation.exact_comparisons)),
        ("messages per query", format!("{:.2}", evaluation.messages)),
        ("hops per query", format!("{:.1}", evaluation.hops)),
        ("queries", count(evaluation.queries)),
        ("  with a true match", count(evaluation.evaluated)),
        ("items", count(evaluation.report.items)),
        ("  live at the end", count(evaluation.report.live_items)),
        ("  live copies", count(evaluation.report.entries)),
    ])
}

fn share(mean: Option<f64>) -> String {
    mean.map_or("-".into(), |mean| format!("{mean:.4}"))
}

fn count(count: u64) -> String {
    HumanCount(count).to_string()
}

fn table(rows: &[(&str, String)]) -> String {
    rows.iter().map(|(name, value)| format!("{name:<24}{value:>14}")).collect::<Vec<_>>().join("\n")
}
