//! Which shards hold each bucket, term or item.

use smallvec::SmallVec;

use super::Bucket;
use crate::base::hash;
use crate::base::score::Metric;
use crate::plan::{Family, Partition, Plan, Search};
use crate::record::Term;
use crate::text::TermWeights;

/// The shape of a run's cluster. Workers are numbered process by process.
#[derive(Debug, Clone, Copy)]
pub struct ClusterLayout {
    /// The number of processes.
    pub processes: usize,
    /// The number of workers in each process.
    pub threads: usize,
}

impl ClusterLayout {
    /// The number of workers, over all processes.
    pub fn workers(self) -> usize {
        self.processes * self.threads
    }
}

/// What decides the shards that hold an item.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum ShardKey {
    Id,
    /// The item's bucket in each hash table.
    Buckets,
    /// The item's rarest terms.
    Terms,
}

impl ShardKey {
    fn of(plan: &Plan, weights: &TermWeights, shards: usize) -> Self {
        match plan.partition {
            Partition::Sketch if plan.has_buckets() => Self::Buckets,
            // Each shard that an item goes to stores it as well as searching for it, so that pays only if it
            // goes to half of the shards at most.
            Partition::Sketch
                if usual_prefix(plan, weights).is_some_and(|terms| 2.0 * terms <= shards as f64) =>
            {
                Self::Terms
            }
            _ => Self::Id,
        }
    }
}

/// The number of an item's terms under which it can meet its matches, if its terms weigh the same. `None`
/// unless the plan is a term search in which all queries have a known radius.
fn usual_prefix(plan: &Plan, weights: &TermWeights) -> Option<f64> {
    let closeness =
        Some(plan.least_closeness()).filter(|&closeness| closeness > 0.0 && plan.searches_terms())?;
    let least_shared = match plan.metric {
        Metric::Jaccard => closeness,
        Metric::Cosine | Metric::Angular => closeness * closeness,
        // A query may lie wholly among an item's commonest terms.
        Metric::Containment => return None,
    };
    Some(1.0 + f64::from(weights.mean_length()?) * (1.0 - least_shared))
}

/// Maps buckets, terms and ids to shards.
///
/// The keys of each table, the terms, or the ids, are divided into one *zone* for each shard. Shard z owns
/// zone z, and other shards may hold replicas of it.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Placement {
    /// Its `threads` are the shards of each process.
    layout: ClusterLayout,
    pub(crate) key: ShardKey,
    /// Whether each table assigns its key ranges to zones starting from a different zone.
    rotate: bool,
    replicas: u8,
    /// For `--cache-near`: a bucket is also kept by the owners of the buckets that differ from it in one of
    /// this many leading bits.
    cached_bits: u8,
}

/// A short list of distinct workers.
pub(crate) type WorkerSet = SmallVec<[usize; 8]>;

impl Placement {
    /// The placement on a `layout` of shards.
    pub(crate) fn new(plan: &Plan, weights: &TermWeights, layout: ClusterLayout) -> Self {
        // Under `--refresh`, the whole index is on one shard. A refresh depends on an item's best match over
        // all shards, and the very next item can depend on the refresh. One shard does that far faster than a
        // round of messages per item.
        let layout = if plan.refresh { ClusterLayout { processes: 1, threads: 1 } } else { layout };
        Self {
            key: ShardKey::of(plan, weights, layout.workers() / usize::from(plan.replicas)),
            layout,
            // Hyperplane keys are uneven and may be few, so rotation evens the load. MinHash keys are
            // not rotated: a pair that collides on one term in many tables is then scored only once.
            rotate: matches!(plan.search, Search::Buckets { family: Family::Hyperplane, .. }),
            replicas: plan.replicas,
            cached_bits: if plan.cache_near { plan.hashes() } else { 0 },
        }
    }

    /// Whether several shards may hold one item.
    pub(crate) fn repeats_items(&self) -> bool {
        self.zones() > 1 && (self.key != ShardKey::Id || self.replicas > 1)
    }

    pub(crate) fn zones(&self) -> usize {
        self.layout.workers()
    }

    /// The zone of `bucket`. A zone is one range of each table's keys, so keys that share a prefix share a
    /// worker.
    #[inline]
    pub(crate) fn zone_of(&self, bucket: Bucket) -> usize {
        let zone = ((u64::from(bucket.key) * self.zones() as u64) >> 32) as usize;
        if self.rotate { (zone + usize::from(bucket.table)) % self.zones() } else { zone }
    }

    /// The zones of a `term` whose list is split in this many `parts`.
    pub(crate) fn zones_of_term(&self, term: Term, parts: usize) -> impl Iterator<Item = usize> + use<> {
        let zones = self.zones();
        let first = (hash::mix(term.0) % zones as u64) as usize;
        (first..first + parts).map(move |zone| zone % zones)
    }

    pub(crate) fn zone_of_id(&self, id: &str) -> usize {
        hash::share_of(id, self.zones())
    }

    /// The worker that holds this `replica` of `zone`. Successive replicas go to successive processes, and
    /// move to the next thread once every process has one.
    #[inline]
    pub(crate) fn replica_of_zone(&self, zone: usize, replica: u8) -> usize {
        let (ClusterLayout { processes, threads }, replica) = (self.layout, usize::from(replica));
        if replica == 0 {
            return zone;
        }
        (zone / threads + replica) % processes * threads + (zone + replica / processes) % threads
    }

    /// The worker that holds this `replica` of `bucket`.
    pub(crate) fn replica(&self, bucket: Bucket, replica: u8) -> usize {
        self.replica_of_zone(self.zone_of(bucket), replica)
    }

    pub(crate) fn holders_of_zone(&self, zone: usize) -> WorkerSet {
        (0..self.replicas).map(|replica| self.replica_of_zone(zone, replica)).collect()
    }

    /// The distinct workers that hold `bucket`, as a replica or in their cache. Its owner is first.
    #[inline]
    pub(crate) fn holders(&self, bucket: Bucket) -> WorkerSet {
        let mut holders = self.holders_of_zone(self.zone_of(bucket));
        for bit in 0..self.cached_bits {
            for worker in self.holders_of_zone(self.zone_of(bucket.flipped(bit))) {
                if !holders.contains(&worker) {
                    holders.push(worker);
                }
            }
        }
        holders
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn replicas_are_on_distinct_workers_and_as_many_processes_as_there_are() {
        for (processes, threads) in
            (1..6).flat_map(|processes| (1..5).map(move |threads| (processes, threads)))
        {
            let layout = ClusterLayout { processes, threads };
            for replicas in 1..=layout.workers() {
                let placement = Placement {
                    layout,
                    key: ShardKey::Id,
                    rotate: false,
                    replicas: replicas as u8,
                    cached_bits: 0,
                };
                let mut load = vec![0; layout.workers()];
                for holders in (0..layout.workers()).map(|zone| placement.holders_of_zone(zone)) {
                    let distinct = |size: usize| {
                        holders.iter().map(|worker| worker / size).collect::<BTreeSet<_>>().len()
                    };
                    assert_eq!((distinct(1), distinct(threads)), (replicas, replicas.min(processes)));
                    holders.iter().for_each(|&worker| load[worker] += 1);
                }
                assert!(load.iter().all(|&zones| zones == replicas));
            }
        }
    }
}
