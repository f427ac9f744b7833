//! The writer's side of groups.

use streamlsh_connectors::Error;
use streamlsh_core::group::{GroupSummary, TermSpeller};

use crate::output::Output;
use crate::sync::lock;
use crate::{Control, Report};

/// Writes groups to `--groups`, if the job has that sink.
#[derive(Default)]
pub(super) struct GroupWriter {
    /// `None` until the first group.
    speller: Option<TermSpeller>,
}

impl GroupWriter {
    /// Writes the groups that have `ended`.
    pub(super) fn write(
        &mut self,
        ended: &[GroupSummary],
        output: &mut Output,
        control: &Control,
    ) -> Result<(), Error> {
        let Some(grouper) = control.grouper().filter(|_| !ended.is_empty() && output.takes_groups()) else {
            return Ok(());
        };
        let speller = self.speller.get_or_insert_with(|| lock(&grouper.0).speller());
        ended.iter().try_for_each(|summary| output.write_group(summary, speller))
    }
}

/// Writes the groups that are live at the end of the run. They come after the last checkpoint, so a file that is
/// resumed loses them again, and ends as that of an unbroken run would.
pub(super) fn write_live(output: &mut Output, control: &Control) -> Result<(), Error> {
    let Some(grouper) = control.grouper().filter(|_| output.takes_groups()) else { return Ok(()) };
    let grouper = lock(&grouper.0);
    let mut speller = grouper.speller();
    grouper.live_groups().try_for_each(|summary| output.write_group(&summary, &mut speller))
}

/// Adds the counts of the groups to `report`, if the job has any.
pub(super) fn complete_report(report: &mut Report, control: &Control) {
    let Some(grouper) = control.grouper() else { return };
    let counts = lock(&grouper.0).counts();
    (report.groups, report.live_groups) = (counts.begun, counts.live);
    if counts.evicted > 0 {
        tracing::warn!(
            "the groups filled the --memory of process 0, so {} live items were dropped from theirs, and drew no others in",
            counts.evicted
        );
    }
}
