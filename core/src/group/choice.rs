//! Which group an item joins under `group`, and what that does to the group.
//!
//! An item joins the nearest centroid among its matches' groups. Stories have two more rules, for the two ways in which
//! that alone fails on news:
//!
//! - A mean of many titles is less like any one title than some other title is, so a large story would lose its items
//!   to its own offshoots. A group's score is therefore weighed by its growth.
//! - "Acme reports third quarter results" is as like another firm's notice as two titles of a story are. But nearly
//!   every item that comes to such a *form* has a rare subject of its own. A form then takes only the items whose
//!   subjects it has, and a group that one of the others begins is a form too.

use std::sync::Arc;

use smallvec::SmallVec;

use super::members::GroupNumber;
use super::table::{GroupTable, LiveGroup};
use crate::base::score::{Metric, Score};
use crate::base::time::{Span, Time};
use crate::item::centroid::Centroid;
use crate::message::group_state::{Group, GroupProfile};
use crate::message::group_step::Newcomer;
use crate::record::{Membership, Term};
use crate::sketch::model::Model;
use crate::text::TermWeights;

/// Each doubling of a story's growth adds this share to its score, when stories are compared.
const GROWTH_BONUS: f64 = 0.25;

/// A subject is rare if at most one text in this many has it.
const RARE_SUBJECT: f32 = 5000.0;

/// A group becomes a form when this share of the items that come to it have rare subjects of their own, and stops being
/// one below the second share.
const FORM_FROM: f32 = 0.7;
const FORM_UNTIL: f32 = 0.35;

/// The share of a new group, and the weight of each item in it.
const FIRST_OWN_SUBJECTS: f32 = 0.4;
const SUBJECT_WEIGHT: f32 = 1.0 / 8.0;

/// An item that is this close to a form is a near copy, and joins it whatever its subject.
const NEAR_COPY: f64 = 0.8;

/// The score of a group's example falls by this factor with each new member, so that examples follow the centroid.
const EXAMPLE_DECAY: f32 = 0.98;

/// The rules of one run.
pub(super) struct CentroidRules {
    metric: Metric,
    least_score: Score,
    is_of_stories: bool,
    /// False if only signatures are stored. A group's score is then that of its best member.
    has_centroids: bool,
    /// `None` unless terms are single words, whose rarity tells a name.
    subject_weights: Option<Arc<TermWeights>>,
    repeat_after: Option<Span>,
}

/// A group that an item is near enough to join.
#[derive(Clone, Copy)]
struct CandidateGroup {
    number: GroupNumber,
    score: Score,
    /// The score by which candidates are compared.
    merit: f64,
}

/// What an item is to do.
pub(super) enum GroupChoice {
    Join(GroupNumber, Score),
    /// Begin a group. If a form has turned the item away, this has its share of own subjects.
    Begin(Option<f32>),
}

impl GroupProfile {
    /// The growth when the group's scope has this `age`.
    pub(super) fn growth_at(&self, age: f64) -> f64 {
        f64::from(self.growth) * libm::exp2(self.growth_age - age)
    }
}

impl Group {
    fn has_term(&self, term: Term) -> bool {
        match self.profile.as_ref().and_then(|profile| profile.centroid.as_ref()) {
            Some(centroid) => centroid.has(term),
            None => {
                self.first.vector().features().binary_search_by_key(&term, |feature| feature.term()).is_ok()
            }
        }
    }
}

impl CentroidRules {
    pub(super) fn new(model: &Model, is_of_templates: bool, repeat_after: Option<Span>) -> Self {
        let (weights, is_of_stories) = (model.weights(), !is_of_templates);
        Self {
            metric: model.plan.metric,
            least_score: model.plan.dedup.unwrap_or_default().least_score(),
            is_of_stories,
            has_centroids: model.plan.keeps_content(),
            subject_weights: (is_of_stories
                && model.plan.keeps_content()
                && weights.analysis().shingles.get() == 1)
                .then(|| Arc::clone(weights)),
            repeat_after,
        }
    }

    /// Chooses among the groups of a newcomer's `matches`, which are best first, each with its score.
    pub(super) fn choose(
        &self,
        newcomer: &Newcomer,
        matches: impl Iterator<Item = (GroupNumber, Score)>,
        (table, age): (&mut GroupTable, f64),
    ) -> GroupChoice {
        let (item, mut candidates) = (&newcomer.item, SmallVec::<[CandidateGroup; 16]>::new());
        let mut seen = SmallVec::<[GroupNumber; 16]>::new();
        for (number, match_score) in matches {
            let Some(profile) = table.get(number).group.profile.as_ref().filter(|_| !seen.contains(&number))
            else {
                continue;
            };
            seen.push(number);
            let score = profile.centroid.as_ref().map_or(match_score, |centroid| {
                self.metric.score(centroid.closeness(item.vector(), item.squared_length(), self.metric))
            });
            if score >= self.least_score {
                let bonus = if self.is_of_stories {
                    GROWTH_BONUS * libm::log2(1.0 + profile.growth_at(age))
                } else {
                    0.0
                };
                candidates.push(CandidateGroup {
                    number,
                    score,
                    merit: self.metric.closeness_at(score.value()) * (1.0 + bonus),
                });
            }
        }
        candidates.sort_by(|a, b| b.merit.total_cmp(&a.merit));
        let Some(&best) = candidates.first() else { return GroupChoice::Begin(None) };
        let Some((subject, weights)) = newcomer.subject.zip(self.subject_weights.as_ref()) else {
            return GroupChoice::Join(best.number, best.score);
        };
        let suits = |table: &GroupTable, candidate: &CandidateGroup| {
            self.metric.closeness_at(candidate.score.value()) >= NEAR_COPY
                || table.get(candidate.number).group.has_term(subject)
        };
        let is_rare = weights.rarity(subject) >= RARE_SUBJECT;
        let form = (!suits(table, &best))
            .then(|| table.change(best.number, |entry| note_subject(&mut entry.group, is_rare)))
            .flatten();
        match candidates.iter().find(|candidate| form.is_none() || suits(table, candidate)) {
            Some(chosen) => GroupChoice::Join(chosen.number, chosen.score),
            None => GroupChoice::Begin(form),
        }
    }

    /// The profile of a group that `newcomer` begins at the time `now`, when its scope has this `age`.
    pub(super) fn begin(
        &self,
        newcomer: &mut Newcomer,
        form: Option<f32>,
        (now, age): (Time, f64),
    ) -> GroupProfile {
        GroupProfile {
            centroid: None,
            last: newcomer.item.time(),
            written: now,
            growth: 1.0,
            growth_age: age,
            own_subjects: form.unwrap_or(FIRST_OWN_SUBJECTS),
            is_form: form.is_some(),
            example: std::mem::take(&mut newcomer.example),
            example_score: 0.0,
        }
    }

    /// Adds `newcomer`, which has this `score`, to the profile of a group, and says in its `membership` if it is due.
    ///
    /// The newcomer counts as one among the live members. So as members die, the centroid forgets them.
    pub(super) fn join(
        &self,
        LiveGroup { group, live }: &mut LiveGroup,
        (newcomer, score): (&mut Newcomer, Score),
        (now, age): (Time, f64),
        membership: &mut Membership,
    ) {
        let Some(profile) = group.profile.as_mut().map(Arc::make_mut) else { return };
        if self.has_centroids {
            let centroid = profile.centroid.get_or_insert_with(|| {
                let centroid = Centroid::of(group.first.vector(), self.metric);
                group.first = group.first.without_content(group.first.attributes());
                centroid
            });
            centroid.add(newcomer.item.vector(), 1.0 / (*live as f32 + 1.0), self.metric);
        }
        profile.last = profile.last.max(newcomer.item.time());
        (profile.growth, profile.growth_age) = (1.0 + profile.growth_at(age) as f32, age);
        profile.example_score *= EXAMPLE_DECAY;
        if score.value() as f32 > profile.example_score {
            (profile.example, profile.example_score) =
                (std::mem::take(&mut newcomer.example), score.value() as f32);
        }
        if profile.written.real().is_none() {
            profile.written = now;
        }
        membership.is_due =
            now.real().is_some() && self.repeat_after.is_some_and(|span| now.since(profile.written) >= span);
        if membership.is_due {
            profile.written = now;
        }
    }
}

/// Notes that the item nearest to `group` has a subject that the group lacks, and whether that `is_rare`. Returns the
/// group's share of own subjects, if it is a form.
fn note_subject(group: &mut Group, is_rare: bool) -> Option<f32> {
    let profile = Arc::make_mut(group.profile.as_mut()?);
    profile.own_subjects += SUBJECT_WEIGHT * (f32::from(u8::from(is_rare)) - profile.own_subjects);
    profile.is_form = profile.own_subjects >= if profile.is_form { FORM_UNTIL } else { FORM_FROM };
    profile.is_form.then_some(profile.own_subjects)
}
