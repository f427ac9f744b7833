//! A group, as the grouper keeps it and a checkpoint holds it. This is a stored format: names may be added, but
//! never changed.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::base::budget::allocated;
use crate::base::clock::MAX_COUNT;
use crate::base::time::Time;
use crate::item::Item;
use crate::item::centroid::Centroid;
use crate::plan::Plan;

/// A cluster of `dedup`, or a group of `group`.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Group {
    /// The serial of the first item's arrival, which no other group has.
    pub(crate) serial: u64,
    /// The first item. It keeps its vector only while that stands in for a centroid.
    pub(crate) first: Item,
    /// The number of members that the group has had.
    pub(crate) size: u64,
    /// `None` for a cluster. A snapshot shares it until it changes.
    pub(crate) profile: Option<Arc<GroupProfile>>,
}

/// What a group's members have been like.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct GroupProfile {
    /// `None` until the group has a second member.
    pub(crate) centroid: Option<Centroid>,
    /// The latest time of any member.
    pub(crate) last: Time,
    /// The stream's time when a member was last due to be written.
    pub(crate) written: Time,
    /// The number of members, each halved for every half-life from its arrival to the `growth_age` of its scope.
    pub(crate) growth: f32,
    pub(crate) growth_age: f64,
    /// The recent share of the items nearest to the group that had a rare subject of their own.
    pub(crate) own_subjects: f32,
    /// Whether that share shows the group to be a form, and no story.
    pub(crate) is_form: bool,
    /// The start of the text of a member that is near the centroid, and the score that another must beat.
    pub(crate) example: Box<str>,
    pub(crate) example_score: f32,
}

impl Group {
    /// The heap memory of the group. Its first item is left out while that `is_shared` with a shard.
    pub(crate) fn bytes(&self, is_shared: bool) -> usize {
        let Some(profile) = &self.profile else { return self.first.bytes() };
        let vector = match &profile.centroid {
            Some(centroid) => centroid.bytes() + self.first.bytes(),
            None if is_shared => 0,
            None => self.first.bytes(),
        };
        allocated(size_of::<(GroupProfile, [usize; 2])>()) + allocated(profile.example.len()) + vector
    }
}

/// A group in a checkpoint.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct SavedGroup {
    pub(crate) group: Group,
    /// The age of its scope.
    pub(crate) scope_age: f64,
}

impl SavedGroup {
    /// Whether a run with this `plan` could have saved the group.
    pub(crate) fn fits(&self, plan: &Plan) -> bool {
        let Group { first, size, profile, .. } = &self.group;
        let fits = |profile: &Arc<GroupProfile>| match &profile.centroid {
            Some(centroid) => centroid.fits(plan.kind),
            None => first.is_of(plan),
        };
        *size < MAX_COUNT && profile.as_ref().is_none_or(fits)
    }
}
