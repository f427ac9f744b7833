//! Reports, as people read them.

use indicatif::HumanCount;
use streamlsh_pipelines::Report;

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
    let recall = report
        .estimated_recall
        .map(|recall| format!("; recall about {recall:.2}, from {} audits", HumanCount(report.audited)));
    let fading = report
        .half_life_items
        .map(|items| format!("; memory is full, at a half-life of {} items", HumanCount(items as u64)));
    let (recall, fading) = (recall.unwrap_or_default(), fading.unwrap_or_default());
    format!(
        "{items} items{others} in {seconds:.2} s; {rejected} refused, {late} late; \
         {live_items} items live in {entries} copies{fading}{recall} (workers: {workers}, kernels: {kernels})"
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

pub(crate) fn of_fitting(report: &Report) -> String {
    format!(
        "fitted term weights on {} items; {} refused",
        HumanCount(report.items),
        HumanCount(report.rejected)
    )
}
