//! Puts each item in a group, by the matches that the shards have found for it.
//!
//! The shards search in parallel, as they do for `dedup`. One *grouper* then takes the items in order, and looks only at
//! the groups of each one's matches, so groups need no index. Nothing flows back to the shards.

mod choice;
mod members;
mod summary;
mod table;

use std::cmp::Reverse;
use std::sync::Arc;

use hashbrown::HashMap;
use itertools::Itertools;

use self::choice::{CentroidRules, GroupChoice};
use self::members::{GroupNumber, LiveMembers};
pub use self::summary::{GroupSummary, TermSpeller};
use self::table::{GroupTable, LiveGroup};
use crate::base::clock::Clock;
use crate::index::rank::{Match, RankedList};
use crate::item::Attributes;
use crate::message::checkpoint::{Snapshot, StateEntry};
use crate::message::group_state::{Group, SavedGroup};
use crate::message::group_step::{GroupOp, GroupStep, GroupSteps, Newcomer};
use crate::plan::Grouping;
use crate::record::{Membership, Top};
use crate::sketch::model::Model;

crate::named_enum! {
    /// The order in which live groups are listed.
    #[derive(Default)]
    GroupOrder {
        /// The most members first.
        #[default]
        Size = "size",
        /// The most recent members first.
        Growth = "growth",
    }
}

/// What the grouper has done in this run.
#[derive(Debug, Clone, Copy, Default)]
pub struct GroupCounts {
    /// The groups that have begun.
    pub begun: u64,
    /// The groups that are live.
    pub live: u64,
    /// The items that the shards may still hold, but whose groups there was no room to remember.
    pub evicted: u64,
}

/// The groups of one stream.
pub struct Grouper {
    model: Arc<Model>,
    /// `None` for clusters, which follow the best match.
    rules: Option<CentroidRules>,
    members: LiveMembers,
    table: GroupTable,
    /// The number of each restored group by its serial, until the stream goes on.
    restored: HashMap<u64, GroupNumber>,
    /// The groups that have ended in this batch, in order.
    ended: Vec<GroupSummary>,
    counts: GroupCounts,
    clock: Clock,
    snapshot: Option<Snapshot>,
}

impl Grouper {
    /// A grouper with no groups, if the plan of `model` has a grouping.
    pub fn new(model: &Arc<Model>) -> Option<Self> {
        let rules = match model.plan.grouping? {
            Grouping::Chain => None,
            Grouping::Centroid { is_of_templates, repeat_after } => {
                Some(CentroidRules::new(model, is_of_templates, repeat_after))
            }
        };
        Some(Self {
            model: Arc::clone(model),
            rules,
            members: LiveMembers::new(Arc::clone(model)),
            table: GroupTable::new(model.layout.processes == 1),
            restored: HashMap::new(),
            ended: Vec::new(),
            counts: GroupCounts::default(),
            clock: Clock::default(),
            snapshot: None,
        })
    }

    /// Applies the steps of all the `parcels` of a batch, whose merged `lists` these are. Each item then has a list,
    /// with its membership. Returns the groups of `group` that have ended.
    pub fn apply(&mut self, parcels: Vec<GroupSteps>, lists: &mut Vec<RankedList>) -> Vec<GroupSummary> {
        let positions: HashMap<_, _> =
            lists.iter().enumerate().map(|(position, list)| (list.query, position)).collect();
        let steps = parcels.into_iter().map(|parcel| parcel.0).kmerge_by(|a, b| a.index < b.index);
        for GroupStep { clock, operation, .. } in steps {
            self.clock = clock;
            self.members.forget(clock);
            self.end_empty_groups();
            match operation {
                GroupOp::Join(newcomer) => {
                    let position = positions.get(&newcomer.query).copied().unwrap_or_else(|| {
                        lists.push(RankedList::new(newcomer.query, Top::ALL, Vec::new()));
                        lists.len() - 1
                    });
                    lists[position].membership = Some(self.join(newcomer, &lists[position].matches).into());
                }
                GroupOp::Delete(id) => self.members.remove(&id),
                GroupOp::Save => self.save(),
                GroupOp::Restore(entry) => self.restore(*entry),
            }
            self.end_empty_groups();
        }
        self.keep_within_budget(lists);
        std::mem::take(&mut self.ended)
    }

    /// Puts `newcomer` in the group that its `matches` lead to, or in a new one.
    fn join(&mut self, mut newcomer: Newcomer, matches: &[Match]) -> Membership {
        self.restored = HashMap::new();
        let moment = (self.clock.now(), self.table.count_item(newcomer.item.scope_hash()));
        let group_of = |found: &Match| Some((self.members.group_of(found.id.as_bytes())?, found.score));
        let mut groups = matches.iter().filter_map(group_of);
        let choice = match &self.rules {
            Some(rules) => rules.choose(&newcomer, groups, (&mut self.table, moment.1)),
            None => groups
                .next()
                .map_or(GroupChoice::Begin(None), |(number, score)| GroupChoice::Join(number, score)),
        };
        let (number, score) = match choice {
            GroupChoice::Join(number, score) => (number, Some(score)),
            GroupChoice::Begin(form) => {
                let profile =
                    self.rules.as_ref().map(|rules| rules.begin(&mut newcomer, form, moment).into());
                let item = &newcomer.item;
                let first = if profile.is_some() {
                    item.clone()
                } else {
                    item.without_content(Attributes::default())
                };
                self.counts.begun += 1;
                (self.table.add(Group { serial: newcomer.arrival.serial, first, size: 0, profile }), None)
            }
        };
        let membership = self.table.change(number, |entry| {
            entry.group.size += 1;
            let Group { first, size, .. } = &entry.group;
            let mut membership =
                Membership { group: first.name().into(), size: *size, score, is_due: score.is_none() };
            if let Some((rules, score)) = self.rules.as_ref().zip(score) {
                rules.join(entry, (&mut newcomer, score), moment, &mut membership);
            }
            membership
        });
        let refreshed = matches.first().filter(|_| self.model.plan.refresh);
        let refreshed = refreshed.and_then(|best| self.members.refresh(&best.id, self.clock));
        refreshed.into_iter().chain([number]).for_each(|number| self.table.enter(number));
        self.members.insert(&newcomer.item, &newcomer.arrival, number);
        membership
    }

    /// Counts the members that have died out of their groups. Groups that end together do so oldest first.
    fn end_empty_groups(&mut self) {
        let ended = self.members.take_departures().into_iter().filter_map(|number| self.table.depart(number));
        let ended = ended.filter(|group| group.profile.is_some()).sorted_by_key(|group| group.serial);
        self.ended.extend(ended.map(|group| GroupSummary { group, growth: 0.0 }));
    }

    /// Drops the members that the shards have evicted, by their `lists`, and more if the groups alone fill the budget.
    fn keep_within_budget(&mut self, lists: &mut [RankedList]) {
        let mut has_evicted = false;
        for id in lists.iter_mut().flat_map(|list| std::mem::take(&mut list.evicted)) {
            self.members.remove(&id);
            has_evicted = true;
        }
        loop {
            self.end_empty_groups();
            if has_evicted {
                self.members.sweep();
            }
            let excess = self.model.budget.update_dependent(self.bytes());
            let before = self.members.len();
            let Some(share) = excess.filter(|_| before > 0) else { return };
            self.members.evict_share(share, self.clock);
            self.counts.evicted += (before - self.members.len()) as u64;
            has_evicted = true;
        }
    }

    fn save(&mut self) {
        let saved = |LiveGroup { group, .. }: &LiveGroup| SavedGroup {
            group: group.clone(),
            scope_age: self.table.age(group.first.scope_hash()),
        };
        let mut groups: Vec<_> = self.table.iter().map(saved).collect();
        let members: Vec<_> = self
            .members
            .snapshot()
            .map(|(item, number)| (item, self.table.get(number).group.serial))
            .collect();
        groups.sort_unstable_by_key(|saved| saved.group.serial);
        let groups = groups.into_iter().map(|saved| StateEntry::Group(saved.into()));
        self.snapshot =
            Some(Box::new(groups.chain(members.into_iter().map(|member| StateEntry::Member(member.into())))));
    }

    /// Takes the groups and their members as they were at the last save.
    pub fn take_snapshot(&mut self) -> Option<Snapshot> {
        self.snapshot.take()
    }

    fn restore(&mut self, entry: StateEntry) {
        match entry {
            StateEntry::Group(saved) => {
                self.table.restore_age(saved.group.first.scope_hash(), saved.scope_age);
                self.restored.insert(saved.group.serial, self.table.add(saved.group));
            }
            StateEntry::Member(member) => {
                // In a smaller budget, the group may have ended while its members were being restored.
                let (item, serial) = *member;
                if let Some(&number) =
                    self.restored.get(&serial).filter(|&&number| self.table.has(number, serial))
                {
                    self.table.enter(number);
                    self.members.restore(item, number);
                }
            }
            _ => {}
        }
    }

    fn summary(&self, group: &Group) -> Option<GroupSummary> {
        let growth = group.profile.as_ref()?.growth_at(self.table.age(group.first.scope_hash()));
        Some(GroupSummary { group: group.clone(), growth })
    }

    /// All the live groups of `group`, oldest first.
    pub fn live_groups(&self) -> impl Iterator<Item = GroupSummary> {
        let groups = self.table.iter().map(|entry| &entry.group).sorted_by_key(|group| group.serial);
        groups.filter_map(|group| self.summary(group))
    }

    /// The first `top` of them in this `order`, of those whose first items' ids pass a test. Newer ones win ties.
    pub fn top_groups(
        &self,
        order: GroupOrder,
        top: usize,
        is_listed: impl Fn(&str) -> bool,
    ) -> Vec<GroupSummary> {
        let key = |group: &Group| match (order, &group.profile) {
            // The bits of positive floats are in their order.
            (GroupOrder::Growth, Some(profile)) => {
                profile.growth_at(self.table.age(group.first.scope_hash())).to_bits()
            }
            _ => group.size,
        };
        let listed =
            self.table.iter().map(|entry| &entry.group).filter(|group| is_listed(group.first.name()));
        let best = listed
            .map(|group| (key(group), group))
            .k_smallest_by_key(top, |&(key, group)| Reverse((key, group.serial)));
        best.filter_map(|(_, group)| self.summary(group)).collect()
    }

    /// What finds the words of this grouper's summaries.
    pub fn speller(&self) -> TermSpeller {
        TermSpeller::new(Arc::clone(&self.model))
    }

    /// The counts so far.
    pub fn counts(&self) -> GroupCounts {
        GroupCounts { live: self.table.len() as u64, ..self.counts }
    }

    /// The memory of the groups and their members.
    pub fn bytes(&self) -> usize {
        self.members.bytes() + self.table.bytes() + self.restored.allocation_size()
    }
}
