//! The one-line summaries of a report that are logged when a job ends.

use indicatif::HumanCount;
use streamlsh_pipelines::Report;

/// Formats a count with its noun, as in "1 query" and "1,200 queries".
pub(crate) fn counted(count: u64, plural: &str) -> String {
    match (count, plural.strip_suffix("ies")) {
        (1, Some(stem)) => format!("1 {stem}y"),
        (1, None) => format!("1 {}", plural.strip_suffix('s').unwrap_or(plural)),
        _ => format!("{} {plural}", HumanCount(count)),
    }
}

/// The summary of `run`, `serve`, `dedup` and `eval`.
pub(crate) fn of_run(report: &Report) -> String {
    let others = [
        (report.replaced, "replaced"),
        (report.unindexed, "not indexed for low quality"),
        (report.deletes, "deletes"),
        (report.unknown_deletes, "of them with no known id"),
        (report.interests, "interests"),
        (report.unknown_interests, "of them with no known item"),
        (report.queries, "queries"),
        (report.partial, "of them answered in part"),
        (report.too_large, "oversized answers"),
        (report.revisions, "further answers"),
        (report.duplicates, "duplicates"),
        (report.in_floods, "of them in a flood"),
        (report.groups, "groups"),
        (report.cut_short, "answers cut short"),
        (report.unwritten, "in neither output"),
        (report.stale_answers, "stale answers"),
        (report.unknown_tombstones, "unknown tombstones"),
    ];
    let others = others.iter().filter(|(count, _)| *count > 0);
    let others: String = others.map(|&(count, name)| format!(", {}", counted(count, name))).collect();
    // An audit sees only the live items, so after an eviction its figure would hide what was missed.
    let recall = report.estimated_recall.zip(report.recall_interval).filter(|_| report.evicted == 0);
    let recall = recall.map(|(recall, [low, high])| match low {
        1.0.. if report.in_floods > 0 => "; exact among live items, outside floods".into(),
        1.0.. => "; exact among live items".into(),
        _ => format!(
            "; recall about {recall:.2} ({low:.2} to {high:.2}), from {}",
            counted(report.audited, "audits")
        ),
    });
    let memory_full = report.half_life_items.map(|items| {
        format!(
            "; memory is full, at a half-life of {}, so matches with forgotten items were missed",
            counted(items as u64, "items")
        )
    });
    let live =
        format!("{} live in {}", counted(report.live_items, "items"), counted(report.entries, "copies"));
    let (recall, memory_full) = (recall.unwrap_or_default(), memory_full.unwrap_or_default());
    summary_line(report, &(counted(report.items, "items") + &others), &(live + &memory_full + &recall))
}

/// The summary of `follow`.
pub(crate) fn of_follow(report: &Report) -> String {
    let taken = format!("{}, {}", counted(report.live_items, "objects"), counted(report.events, "events"));
    summary_line(report, &taken, &(counted(report.live_keys, "keys") + " live"))
}

/// The shared layout of a summary. `taken` describes the records read, and `left` what is still live.
fn summary_line(report: &Report, taken: &str, left: &str) -> String {
    let Report { seconds, workers, kernels, .. } = report;
    let [rejected, late] = [report.rejected, report.late].map(HumanCount);
    let early =
        if report.early > 0 { format!(", {} early", HumanCount(report.early)) } else { String::new() };
    format!(
        "{taken} in {seconds:.2} s; {rejected} refused, {late} late{early}; {left} (workers: {workers}, kernels: {kernels})"
    )
}

/// The summary of `idf`.
pub(crate) fn of_fitting(report: &Report) -> String {
    format!(
        "fitted term weights on {}; {} refused",
        counted(report.items, "items"),
        HumanCount(report.rejected)
    )
}
