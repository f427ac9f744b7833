//! The window of each key: its latest tokens.

use std::sync::Arc;

use hashbrown::HashMap;

use super::FollowOptions;
use crate::base::budget::{self, Budget, BudgetShare, PARTS, allocated};
use crate::base::clock::{Clock, MAX_COUNT, Tick};
use crate::base::hash;
use crate::base::stats::Stats;
use crate::message::checkpoint::{KeyWindow, Snapshot, StateEntry};
use crate::record::{Id, Term};

/// Idle keys are swept out when the number of keys has grown by a quarter since the last sweep, and by at
/// least this many.
const LEAST_SWEPT: usize = 1024;

impl KeyWindow {
    /// Whether the window is valid under these `options`. It checks what was read from a checkpoint.
    pub fn fits(&self, options: &FollowOptions) -> bool {
        self.events < MAX_COUNT && self.tokens.len() as u64 == self.events.min(options.window.into())
    }

    pub(super) fn tokens(&self) -> &[Term] {
        &self.tokens
    }

    pub(super) fn events(&self) -> u64 {
        self.events
    }

    /// Records the `fingerprint` of the key's latest answer. Returns whether that answer is its first, or
    /// differs from the previous one.
    pub(super) fn note_answer(&mut self, fingerprint: u64) -> bool {
        std::mem::replace(&mut self.last_answer, fingerprint) != fingerprint || self.events == 1
    }
}

/// One worker's windows, by key.
pub(super) struct Windows {
    /// The map, split into [`PARTS`] so that it never doubles all at once.
    parts: Vec<HashMap<Id, Box<KeyWindow>>>,
    /// The most tokens in a window.
    length: usize,
    idle: Tick,
    clock: Clock,
    /// The number of keys at which idle ones are next swept out.
    next_sweep: usize,
    /// The memory of the keys and windows, without that of the maps.
    bytes: usize,
    budget_share: BudgetShare,
    evicted: u64,
}

fn part_of(key: &str) -> usize {
    // Use the high bits, because the low bits choose the worker.
    budget::part_of((hash::of_text(key) >> 32) as u16)
}

/// The memory of a key and of its boxed window, without the tokens. Boxing keeps the maps small, so evicting
/// a key frees memory without resizing a map.
fn key_bytes(key: &Id) -> usize {
    allocated(size_of::<KeyWindow>()) + if key.is_heap_allocated() { allocated(key.len()) } else { 0 }
}

impl Windows {
    pub(super) fn new(options: &FollowOptions, budget: &Arc<Budget>) -> Self {
        Self {
            parts: vec![HashMap::new(); PARTS],
            length: options.window.into(),
            idle: options.key_idle,
            clock: Clock::default(),
            next_sweep: LEAST_SWEPT,
            bytes: 0,
            budget_share: BudgetShare::new(budget),
            evicted: 0,
        }
    }

    /// Adds `token` to the window of `key`. An idle window is reset first, so answers do not depend on when
    /// idle keys are swept out.
    pub(super) fn push(&mut self, key: &Id, token: Term, clock: Clock) -> &mut KeyWindow {
        let window = self.parts[part_of(key)].entry_ref(key.as_str()).or_insert_with(|| {
            self.bytes += key_bytes(key);
            Box::default()
        });
        self.bytes -= window.bytes();
        if !clock.is_within(self.idle, window.touched) {
            **window = KeyWindow::default();
        }
        let tokens = &mut window.tokens;
        if tokens.len() >= self.length {
            tokens[(window.events % self.length as u64) as usize] = token;
        } else {
            if tokens.len() == tokens.capacity() {
                tokens.reserve_exact(tokens.len().max(2).min(self.length - tokens.len()));
            }
            tokens.push(token);
        }
        window.events += 1;
        window.touched = clock;
        self.bytes += window.bytes();
        window
    }

    pub(super) fn forget(&mut self, key: &Id) {
        if let Some(window) = self.parts[part_of(key)].remove(key) {
            self.bytes -= key_bytes(key) + window.bytes();
        }
    }

    /// Sweeps out the idle keys if that is due. While memory is over the budget, it also evicts the keys that
    /// have gone longest without an event.
    pub(super) fn finish_batch(&mut self, clock: Clock) {
        self.clock = clock;
        let idle = self.idle;
        if self.held() >= self.next_sweep {
            self.sweep(|window| clock.is_within(idle, window.touched));
        }
        let bytes = |all: &Self| all.bytes + all.parts.iter().map(HashMap::allocation_size).sum::<usize>();
        while let Some(share) = self.budget_share.update(bytes(self))
            && self.held() > 0
        {
            let mut last_events: Vec<_> = self.windows().map(|(_, window)| window.touched.items()).collect();
            let before = last_events.len();
            let count = (share * (before - 1) as f64) as usize;
            let latest = *last_events.select_nth_unstable(count).1;
            self.sweep(|window| window.touched.items() > latest);
            self.evicted += (before - self.held()) as u64;
        }
    }

    fn sweep(&mut self, keep: impl Fn(&KeyWindow) -> bool) {
        for part in &mut self.parts {
            part.retain(|_, window| keep(window));
            // Shrink only a nearly empty map. The allocator keeps freed memory for a while, so maps that
            // often halved and doubled would fill memory.
            if part.len() < part.capacity() / 8 {
                part.shrink_to(2 * part.len());
            }
        }
        self.bytes = self.windows().map(|(key, window)| key_bytes(key) + window.bytes()).sum();
        self.next_sweep = self.held() + (self.held() / 4).max(LEAST_SWEPT);
    }

    fn windows(&self) -> impl Iterator<Item = (&Id, &KeyWindow)> {
        self.parts.iter().flatten().map(|(key, window)| (key, &**window))
    }

    /// The windows that are not idle.
    fn live(&self) -> impl Iterator<Item = (&Id, &KeyWindow)> {
        self.windows().filter(|(_, window)| self.clock.is_within(self.idle, window.touched))
    }

    /// The number of keys, including idle ones that have not been swept out.
    pub(super) fn held(&self) -> usize {
        self.parts.iter().map(HashMap::len).sum()
    }

    pub(super) fn evicted(&self) -> u64 {
        self.evicted
    }

    pub(super) fn stats(&self) -> Stats {
        Stats {
            live_keys: self.live().count() as u64,
            bytes: self.budget_share.bytes(),
            peak_bytes: self.budget_share.peak(),
            evicted: self.evicted,
            is_over_budget: self.budget_share.is_exceeded(),
            ..Stats::default()
        }
    }

    pub(super) fn snapshot(&self) -> Snapshot {
        let mut windows = Vec::with_capacity(self.held());
        windows.extend(self.live().map(|(key, window)| (key.clone(), window.clone())));
        Box::new(windows.into_iter().map(|(key, window)| StateEntry::Window(key, window.into())))
    }

    pub(super) fn restore(&mut self, key: Id, window: KeyWindow) {
        self.forget(&key);
        self.bytes += key_bytes(&key) + window.bytes();
        self.parts[part_of(&key)].insert(key, window.into());
    }
}
