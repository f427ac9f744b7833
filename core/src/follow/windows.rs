//! Each key's last tokens.

use hashbrown::HashMap;

use super::FollowOptions;
use crate::clock::{Clock, Tick};
use crate::record::{Id, Term};

/// Idle keys are swept out whenever their number may have grown by a quarter of all, or by this many.
const LEAST_SWEPT: usize = 1024;

#[derive(Default)]
pub(super) struct Window {
    /// A ring: no method cares about their order.
    tokens: Vec<Term>,
    events: u64,
    touched: Clock,
    last_answer: u64,
}

impl Window {
    pub(super) fn tokens(&self) -> &[Term] {
        &self.tokens
    }

    pub(super) fn events(&self) -> u64 {
        self.events
    }

    /// Returns whether the answer with this `fingerprint` is news.
    pub(super) fn note_answer(&mut self, fingerprint: u64) -> bool {
        std::mem::replace(&mut self.last_answer, fingerprint) != fingerprint || self.events == 1
    }
}

pub(super) struct Windows {
    by_key: HashMap<Id, Window>,
    length: usize,
    idle: Tick,
    clock: Clock,
    next_sweep: usize,
}

impl Windows {
    pub(super) fn new(options: &FollowOptions) -> Self {
        let (length, idle) = (options.window.into(), options.key_idle);
        Self { by_key: HashMap::new(), length, idle, clock: Clock::default(), next_sweep: LEAST_SWEPT }
    }

    /// Idleness is checked here too, so when keys are swept out never shows in an answer.
    pub(super) fn push(&mut self, key: &Id, token: Term, clock: Clock) -> &mut Window {
        let window = self.by_key.entry_ref(key.as_str()).or_default();
        if !clock.is_within(self.idle, window.touched) {
            *window = Window::default();
        }
        let tokens = &mut window.tokens;
        if tokens.len() == self.length {
            tokens[(window.events % self.length as u64) as usize] = token;
        } else {
            if tokens.len() == tokens.capacity() {
                tokens.reserve_exact(tokens.len().max(2).min(self.length - tokens.len()));
            }
            tokens.push(token);
        }
        (window.events, window.touched) = (window.events + 1, clock);
        window
    }

    pub(super) fn forget(&mut self, key: &str) {
        self.by_key.remove(key);
    }

    pub(super) fn forget_idle(&mut self, clock: Clock) {
        self.clock = clock;
        if self.by_key.len() >= self.next_sweep {
            self.by_key.retain(|_, window| clock.is_within(self.idle, window.touched));
            self.next_sweep = self.by_key.len() + (self.by_key.len() / 4).max(LEAST_SWEPT);
        }
    }

    pub(super) fn live(&self) -> usize {
        self.by_key.values().filter(|window| self.clock.is_within(self.idle, window.touched)).count()
    }

    #[cfg(test)]
    pub(super) fn held(&self) -> usize {
        self.by_key.len()
    }
}
