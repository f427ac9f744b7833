//! Chooses the worker that routes each parcel.

use streamlsh_core::sketch::model::Model;

/// The order in which workers take parcels.
pub struct Turns {
    /// The threads of a process, each as often as it is to have a turn.
    threads: Vec<usize>,
    thread_count: usize,
    /// The turns that each process has had.
    taken: Vec<usize>,
    /// The number of parcels that any process could have taken.
    unbound: usize,
}

impl Turns {
    /// The turns for the workers of `model`. The owner of a shared store has that to look after, so it takes
    /// fewer, and none if it shares the store with several workers. The first worker then takes fewer too,
    /// since it feeds in the batches or collects the results of all.
    pub fn new(model: &Model) -> Self {
        const ROUNDS: usize = 3;
        let (sharing, layout) = (model.shard_threads(), model.layout());
        let turns_of = |thread: usize| match (sharing, model.store_owner(thread / sharing) == thread) {
            (2..=3, true) => 1,
            (4.., true) => 0,
            (4.., false) if thread == 0 => 2,
            _ => ROUNDS,
        };
        let in_round = |round| (0..layout.threads).filter(move |&thread| round < turns_of(thread));
        let threads = (0..ROUNDS).flat_map(in_round).collect();
        Self { threads, thread_count: layout.threads, taken: vec![0; layout.processes], unbound: 0 }
    }

    /// The next worker of this `process`.
    pub fn next_of(&mut self, process: usize) -> usize {
        self.taken[process] += 1;
        process * self.thread_count + self.threads[(self.taken[process] - 1) % self.threads.len()]
    }

    /// The next worker of any process.
    pub fn next_of_any(&mut self) -> usize {
        self.unbound += 1;
        self.next_of((self.unbound - 1) % self.taken.len())
    }
}
