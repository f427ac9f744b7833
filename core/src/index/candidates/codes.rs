//! Search by sign codes: scan every item's 512 bits, and score only those near the query's.
//!
//! For a pair at angle θ, the number of differing bits is Binomial(512, θ/π), or somewhat narrower with
//! [`crate::kernels::Rotations`]. Each angle has an *allowance*: the number of differing bits that such a
//! pair stays within, with the probability of the target recall. A pair *counts* if it is within the
//! allowance for its own true angle. That depends on the pair alone, so sharding cannot change an answer.
//!
//! Allowances shrink as pairs get closer. An item whose code is beyond the allowance at the
//! ranking's floor is therefore either too far to rank or does not count, and needs no scoring.
//!
//! Reading the codes from memory takes longer than comparing them, so one scan serves several queries.

use std::collections::VecDeque;

use super::Finder;
use super::by_scope::{MeasuredList, ScopeLists};
use crate::base::scope::ScopeHash;
use crate::index::rank::Ranking;
use crate::index::store::{Slot, Store};
use crate::kernels::{Code, Kernels};
use crate::plan::Plan;
use crate::sketch::codes::{Allowances, CodeList, NearnessRow};
use crate::sketch::{Bucket, code_of};

/// The most queries that one scan serves. Each of them needs a byte of memory for each stored code.
const QUERIES_AT_ONCE: usize = 12;

/// Items are scored in bands of this many differing bits, nearest first, so that the floor rises early.
const BAND: u8 = 8;

/// The items of one scope.
#[derive(Default)]
struct CodedItems {
    /// The codes of the `listed` slots, in that order.
    codes: CodeList,
    listed: Vec<Slot>,
}

impl MeasuredList for CodedItems {
    fn bytes(&self) -> usize {
        self.codes.bytes() + size_of_val(&self.listed[..])
    }
}

/// The finder that scans sign codes.
pub(crate) struct Codes {
    scopes: ScopeLists<CodedItems>,
    allowances: Allowances,
    kernels: Kernels,
    /// The codes of the searches that have been announced and not yet run.
    announced: VecDeque<Code>,
    /// The rows already computed for the first few of `announced`.
    rows: VecDeque<NearnessRow>,
    /// Used rows, kept for their allocations.
    spare: Vec<NearnessRow>,
    /// The slots of the band being scored.
    slots: Vec<Slot>,
    /// The nearness of each of `slots`.
    near: Vec<u8>,
}

impl Codes {
    pub(crate) fn new(plan: &Plan, kernels: Kernels) -> Self {
        Self {
            scopes: ScopeLists::default(),
            allowances: Allowances::new(plan.recall, plan.kind),
            kernels,
            announced: VecDeque::new(),
            rows: VecDeque::new(),
            spare: Vec::new(),
            slots: Vec::new(),
            near: Vec::new(),
        }
    }

    fn blank_row(&mut self) -> NearnessRow {
        let mut row = self.spare.pop().unwrap_or_default();
        row.reset();
        row
    }

    /// The row of the query with this `code`. The scan for an announced query also serves the next few, whose
    /// rows then lack only the codes inserted in between. Queries with a `scope` seldom share it with the next.
    fn row_for(&mut self, code: Code, scope: ScopeHash) -> Option<NearnessRow> {
        let is_announced = scope == ScopeHash::default() && self.announced.front() == Some(&code);
        if self.scopes.get(scope).is_none() {
            self.announced.drain(..usize::from(is_announced));
            return None;
        }
        if is_announced && self.rows.is_empty() {
            let queries: Vec<_> = self.announced.iter().copied().take(QUERIES_AT_ONCE).collect();
            let mut rows: Vec<_> = queries.iter().map(|_| self.blank_row()).collect();
            self.scopes.get(scope)?.codes.compare(self.kernels, &queries, &mut rows);
            self.rows = rows.into();
        }
        let ready = if is_announced {
            self.announced.pop_front();
            self.rows.pop_front()
        } else {
            None
        };
        let mut row = ready.unwrap_or_else(|| self.blank_row());
        self.scopes.get(scope)?.codes.compare(self.kernels, &[code], std::slice::from_mut(&mut row));
        Some(row)
    }
}

impl Finder for Codes {
    fn insert(&mut self, slot: Slot, sketch: &[Bucket], store: &mut Store) {
        self.scopes.change(store.scope_hash(slot), |CodedItems { codes, listed }| {
            codes.push(code_of(sketch));
            listed.push(slot);
        });
    }

    fn announce_searches(&mut self, sketches: &mut dyn Iterator<Item = &[Bucket]>) {
        self.spare.extend(self.rows.drain(..));
        self.announced.clear();
        self.announced.extend(sketches.map(code_of));
    }

    fn search(&mut self, sketch: &[Bucket], ranking: &mut Ranking<'_>) -> usize {
        let scope = ranking.query().scope_hash();
        let row = self.row_for(code_of(sketch), scope);
        let Self { scopes, allowances, kernels, slots, near, .. } = self;
        let Some((mut row, CodedItems { listed, .. })) = row.zip(scopes.get(scope)) else { return 0 };
        let mut least = row.first_band(ranking.top().saturating_mul(2));
        let mut scored = 0;
        loop {
            least = least.max(allowances.at(ranking.floor()));
            slots.clear();
            near.clear();
            row.take(least, *kernels, |position, nearness| {
                slots.push(position as Slot);
                near.push(nearness);
            });
            // Positions become slots in a separate loop, so that these cache misses overlap.
            slots.iter_mut().for_each(|position| *position = listed[*position as usize]);
            ranking.store().visit(slots, |index, item| {
                scored += 1;
                if let Some(cosine) = ranking.closeness(item)
                    && near[index] >= allowances.at(cosine)
                {
                    ranking.offer(slots[index], item, cosine);
                }
            });
            if least <= allowances.at(ranking.floor()) {
                break;
            }
            least = least.saturating_sub(BAND);
        }
        self.spare.push(row);
        scored
    }

    fn sweep(&mut self, store: &Store) {
        (self.rows, self.spare) = Default::default();
        self.scopes.sweep(|CodedItems { codes, listed }| {
            codes.retain(|position| store.is_live(listed[position]));
            listed.retain(|&slot| store.is_live(slot));
            !listed.is_empty()
        });
    }

    fn bytes(&self) -> usize {
        let rows: usize = self.rows.iter().chain(&self.spare).map(NearnessRow::bytes).sum();
        self.scopes.bytes() + rows
    }
}
