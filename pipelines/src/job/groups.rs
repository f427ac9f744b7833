//! The handles on a job's groups. Worker 0 changes them, while the writer and a server read them.

use std::fmt;
use std::sync::{Arc, Mutex, Weak};

use streamlsh_connectors::output::groups::GroupRecord;
use streamlsh_connectors::output::json;
use streamlsh_core::base::scope;
use streamlsh_core::group::{GroupOrder, Grouper};

use crate::sync::lock;

/// The grouper of a running job. Clones share it.
#[derive(Clone)]
pub(crate) struct SharedGrouper(pub(crate) Arc<Mutex<Grouper>>);

impl SharedGrouper {
    pub(crate) fn live_groups(&self) -> LiveGroups {
        LiveGroups(Arc::downgrade(&self.0))
    }
}

impl fmt::Debug for SharedGrouper {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("SharedGrouper")
    }
}

/// A server's view of the groups, which does not keep them alive. The default has none.
#[derive(Debug, Clone, Default)]
pub struct LiveGroups(Weak<Mutex<Grouper>>);

impl LiveGroups {
    /// The first `top` groups in this `order`, each as JSON: those of one `scope`, or else of all. The stream waits
    /// while they are picked.
    pub fn list(&self, order: GroupOrder, top: usize, scope: Option<&str>) -> Vec<String> {
        let Some(grouper) = self.0.upgrade() else { return Vec::new() };
        let is_listed = |id: &str| scope.is_none() || scope::split(id).0 == scope;
        let (summaries, mut speller) = {
            let grouper = lock(&grouper);
            (grouper.top_groups(order, top, is_listed), grouper.speller())
        };
        summaries
            .iter()
            .map(|summary| json::to_string(&GroupRecord::new(summary, &mut speller).listed()))
            .collect()
    }

    /// The number of groups, if the job keeps any.
    pub fn count(&self) -> Option<u64> {
        self.0.upgrade().map(|grouper| lock(&grouper).counts().live)
    }
}
