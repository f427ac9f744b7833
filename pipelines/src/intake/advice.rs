//! Warns, once each, of records that are valid but will probably not do what the user expects.

use streamlsh_connectors::record::head::{ItemTraits, RecordClass};
use streamlsh_connectors::source::Origin;
use streamlsh_core::base::time::{Span, Time};
use streamlsh_core::plan::ExpiryCause;
use streamlsh_core::record::Action;
use streamlsh_core::text::{Analysis, HtmlWatch};

use crate::state::CheckpointHeader;
use crate::{Job, Retention};

/// A step of the clock gets a warning if it is longer than this or than a window of at least [`SHORT_STEP`],
/// and than the whole stream before it.
const LONG_STEP: Span = Span::seconds(86_400);

const SHORT_STEP: Span = Span::seconds(3600);

/// The first few steps of any sparse stream are longer than all before them, so they get none.
const LEAST_RECORDS: u64 = 10;

/// Each flag is set until its warning has been given, or if it cannot apply.
pub(super) struct Advice {
    warns_of_html: bool,
    html_watch: HtmlWatch,
    warns_of_quality: bool,
    /// Set while no item can have had `meta`.
    warns_of_filter: bool,
    warns_of_long_step: bool,
    long_step: Span,
    /// The stream's first time, once it has had one.
    origin: Option<Time>,
    /// The number of items in all runs.
    items: u64,
}

impl Advice {
    pub(super) fn new(job: &Job, past: &CheckpointHeader) -> Self {
        Self {
            warns_of_html: job.text.markup.is_none(),
            warns_of_quality: !job.index.ignore_quality && !job.names_quality() && !job.is_dedup,
            warns_of_filter: past.items == 0,
            warns_of_long_step: matches!(job.index.retention.cause(), ExpiryCause::Age | ExpiryCause::Chance),
            long_step: match job.index.retention {
                Retention::Window(length) => length.clamp(SHORT_STEP, LONG_STEP),
                _ => LONG_STEP,
            },
            origin: past.clock.origin(),
            items: past.items,
            html_watch: HtmlWatch::default(),
        }
    }

    /// Looks at what a record of this `class` asks for. `place` says where the record was found.
    #[inline(always)]
    pub(super) fn check_class(&mut self, class: RecordClass, place: impl Fn() -> Origin) {
        if let RecordClass::Item(traits) | RecordClass::Interest(Some(traits)) = class {
            self.warns_of_filter &= traits.meta_bytes == 0;
        }
        let RecordClass::Item(ItemTraits { quality, is_html, .. }) = class else { return };
        self.items += 1;
        if is_html && std::mem::take(&mut self.warns_of_html) {
            tracing::warn!(
                "{}: the text looks like HTML, and its tags count as words; to drop them, give --markup html",
                place()
            );
        }
        if quality < 1.0 && std::mem::take(&mut self.warns_of_quality) {
            tracing::info!(
                "{}: an item with a `quality` under 1 gets fewer copies, or none, and so can be missed; \
                 to index all items in full, give --ignore-quality",
                place()
            );
        }
    }

    /// The same for a record that has come whole.
    pub(super) fn check_action(&mut self, action: &Action, analysis: &Analysis, place: impl Fn() -> Origin) {
        match (action, ItemTraits::of("", action)) {
            (Action::Insert { content, .. }, Some(traits)) => {
                let is_html = self.html_watch.notices(analysis, content);
                self.check_class(RecordClass::Item(ItemTraits { is_html, ..traits }), place);
            }
            (Action::Interest { .. }, traits) => self.check_class(RecordClass::Interest(traits), place),
            (Action::Query { question, .. }, _)
                if self.warns_of_filter && self.items > 0 && !question.filter.is_empty() =>
            {
                self.warns_of_filter = false;
                tracing::warn!(
                    "{}: `where` tests an item's `meta`, and no item so far has any; to put a field there, give --keep",
                    place()
                );
            }
            _ => {}
        }
    }

    /// Looks at a record that moves the clock on from `latest` to `time`. Nothing after a source's last
    /// record, or after a stamp, can show that its time is wrong.
    #[inline]
    pub(super) fn check_step(
        &mut self,
        latest: Time,
        time: Time,
        is_stamp: bool,
        place: impl Fn() -> Origin,
    ) {
        let origin = *self.origin.get_or_insert(time);
        if self.warns_of_long_step
            && latest != Time::START
            && time.since(latest) > if is_stamp { LONG_STEP } else { self.long_step }
            && (is_stamp || (self.items >= LEAST_RECORDS && time.since(latest) > latest.since(origin)))
        {
            self.warns_of_long_step = false;
            let cause = if is_stamp { "it has no `time`, so it" } else { "it" };
            tracing::warn!(
                "{}: {cause} moves the clock from {latest} to {time}, which ages all items for good",
                place()
            );
        }
    }
}
