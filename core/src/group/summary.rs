//! A group as users are told of it.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::base::time::Time;
use crate::item::Item;
use crate::item::centroid::Centroid;
use crate::message::group_state::Group;
use crate::record::{Kind, Term};
use crate::sketch::model::Model;
use crate::text::Analyzer;

/// The most terms that a summary has.
const SHOWN_TERMS: usize = 8;

/// A group of `group` at some moment. It is cheap to make, and a [`TermSpeller`] finds its words when they are wanted.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct GroupSummary {
    pub(super) group: Group,
    /// The number of its recent members, each weighed by how recent it is. It is zero for a group that has ended.
    pub growth: f64,
}

impl GroupSummary {
    /// The group's first item, which gives it its id, its first time and its `meta`.
    pub fn first(&self) -> &Item {
        &self.group.first
    }

    /// The number of members that it has had.
    pub fn size(&self) -> u64 {
        self.group.size
    }

    /// The latest time of any of them.
    pub fn last(&self) -> Time {
        self.group.profile.as_ref().map_or(Time::START, |profile| profile.last)
    }

    /// The start of a text that is typical of the group. It is empty for other content.
    pub fn example(&self) -> &str {
        self.group.profile.as_ref().map_or("", |profile| &profile.example)
    }
}

/// Finds the words of a group's heaviest terms, which are stored only as hashes.
pub struct TermSpeller {
    model: Arc<Model>,
    analyzer: Analyzer,
}

impl TermSpeller {
    pub(super) fn new(model: Arc<Model>) -> Self {
        Self { analyzer: Analyzer::new(Arc::clone(model.weights()), 0), model }
    }

    /// The heaviest terms, heaviest first. For text they are those that the example has. The members of a set are
    /// spelled if the first item's `meta` has them, and are otherwise given by their hashes.
    pub fn terms(&mut self, summary: &GroupSummary) -> Vec<String> {
        let (first, plan) = (summary.first(), &self.model.plan);
        let own = summary.group.profile.as_ref().and_then(|profile| profile.centroid.clone());
        let centroid = own.unwrap_or_else(|| Centroid::of(first.vector(), plan.metric));
        let mut spellings = Vec::new();
        if plan.kind == Kind::Text {
            spellings = self.analyzer.spellings(summary.example());
        } else if let Some(meta) = first.meta().and_then(|json| serde_json::from_str(json).ok()) {
            add_names(&meta, &mut spellings);
        }
        let spell = |term: Term| {
            let term = term.salted(first.scope_hash());
            let position = spellings.iter().position(|&(own, _)| own == term);
            let literal = || (plan.kind != Kind::Text).then(|| (usize::MAX, term.literal()));
            position.map(|position| (position, spellings[position].1.clone())).or_else(literal)
        };
        let mut terms: Vec<_> = centroid.heaviest_terms().filter_map(spell).take(SHOWN_TERMS).collect();
        if plan.metric.is_of_sets() {
            // The terms of a template all weigh the same, and read best in their own order.
            terms.sort_by_key(|&(position, _)| position);
        }
        terms.into_iter().map(|(_, spelling)| spelling).collect()
    }
}

/// Adds each key, string and number in `value` to `names`, with the term that it would be.
fn add_names(value: &Value, names: &mut Vec<(Term, String)>) {
    let named = |name: String| (Term::new(&name), name);
    match value {
        Value::String(name) => names.push(named(name.clone())),
        Value::Number(number) => names.push(named(number.to_string())),
        Value::Array(members) => members.iter().for_each(|member| add_names(member, names)),
        Value::Object(fields) => {
            names.extend(fields.keys().cloned().map(named));
            fields.values().for_each(|member| add_names(member, names));
        }
        Value::Null | Value::Bool(_) => {}
    }
}
