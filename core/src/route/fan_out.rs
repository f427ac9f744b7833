//! Turns the buckets that a query visits into requests to workers, and counts the cost in messages and hops.

use super::probe::{ProbeContext, ProbePlan, Visit, probe_plan_for};
use crate::item::rng::KeyedRng;
use crate::plan::{KEY_BITS, Plan};
use crate::sketch::Bucket;
use crate::sketch::placement::{ShardKey, WorkerSet};

/// A part of the index that a query must search.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum RequestTarget {
    Bucket(Bucket),
    /// Everything in one zone, for a search that does not go by hash tables or is partitioned by id.
    Zone(usize),
}

/// A request to one worker to search one target.
#[derive(Debug, Clone, Copy)]
pub(crate) struct ShardRequest {
    pub(crate) target: RequestTarget,
    pub(crate) worker: usize,
    /// Whether `--drop-rate` has lost the reply.
    pub(crate) is_lost: bool,
}

/// Which workers to ask for a target that several hold, unless the probe plan names a replica.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Redundancy {
    /// Ask one, preferably one that the query asks anyway.
    OneHolder,
    /// Ask all, since some may not reply in time.
    AllHolders,
}

/// The requests of the query that is being routed. Its buffers are reused for the next query.
pub(crate) struct FanOut {
    probe_plan: Box<dyn ProbePlan>,
    pub(crate) visits: Vec<Visit>,
    pub(crate) requests: Vec<ShardRequest>,
    /// The distinct workers that are asked. Each costs one message.
    pub(crate) workers: Vec<usize>,
    pub(crate) hops: u64,
}

impl FanOut {
    pub(crate) fn new(plan: &Plan) -> Self {
        Self {
            probe_plan: probe_plan_for(plan),
            visits: Vec::new(),
            requests: Vec::new(),
            workers: Vec::new(),
            hops: 0,
        }
    }

    /// Replaces the visits, requests, workers and hops with those of the query in `context`. If it does not
    /// go by buckets, it needs these `zones`, or else all.
    pub(crate) fn compute(
        &mut self,
        context: &ProbeContext<'_>,
        zones: Option<&[usize]>,
        redundancy: Redundancy,
    ) {
        let (plan, placement) = (&context.model.plan, &context.model.placement);
        // Without buckets or losses, all queries of a single shard have the same request.
        let is_as_before =
            context.sketch.buckets.is_empty() && plan.drop_rate == 0.0 && context.model.shards() == 1;
        if is_as_before && self.requests.len() == 1 && self.visits.is_empty() {
            return;
        }
        let rng = KeyedRng::of_query(plan.seed, context.query);
        self.visits.clear();
        self.requests.clear();
        self.workers.clear();
        self.probe_plan.visit(context, &mut self.visits);
        let is_hashed = plan.is_hashed(context.question.limits, context.clock);
        self.hops = if is_hashed { hops(plan, &self.visits, &context.sketch.buckets, rng) } else { 0 };

        let first = rng.replicas(plan.replicas).next().unwrap_or(0);
        // Under `--drop-rate`, the draw depends on the bucket and on how many requests for it came before, so
        // two schemes that make the same request lose the same reply. A request that names no replica is lost
        // only if the draws for all replicas say so.
        let is_lost = |shard: u64, nth: Option<u8>| {
            let drops = |nth| rng.drop(shard, nth) < plan.drop_rate;
            plan.drop_rate > 0.0 && nth.map_or_else(|| (0..plan.replicas).all(drops), drops)
        };
        if placement.key == ShardKey::Id || !is_hashed {
            let all = 0..if zones.is_some() { 0 } else { placement.zones() };
            for zone in all.chain(zones.into_iter().flatten().copied()) {
                let worker = placement.replica_of_zone(zone, first);
                let request = ShardRequest {
                    target: RequestTarget::Zone(zone),
                    worker,
                    is_lost: is_lost(zone as u64, None),
                };
                self.add(request, placement.holders_of_zone(zone), redundancy);
            }
            return;
        }
        for index in 0..self.visits.len() {
            let Visit { bucket, replica, nth } = self.visits[index];
            let own = context.sketch.buckets[usize::from(bucket.table)];
            let via = if plan.cache_near && bucket.distance(own) == 1 { own } else { bucket };
            let worker = placement.replica(via, replica.unwrap_or(first));
            let is_lost =
                is_lost(u64::from(bucket.table) << KEY_BITS | u64::from(bucket.key), replica.map(|_| nth));
            let holders =
                if replica.is_some() { WorkerSet::from_slice(&[worker]) } else { placement.holders(bucket) };
            self.add(
                ShardRequest { target: RequestTarget::Bucket(bucket), worker, is_lost },
                holders,
                redundancy,
            );
        }
    }

    /// Adds a request for the target of `request`, to one or all of its `holders` as `redundancy` says.
    #[inline]
    fn add(&mut self, request: ShardRequest, holders: WorkerSet, redundancy: Redundancy) {
        let asked_anyway = holders.iter().find(|holder| self.workers.contains(holder));
        let chosen = [*asked_anyway.unwrap_or(&request.worker)];
        for &worker in if redundancy == Redundancy::AllHolders { &holders[..] } else { &chosen } {
            self.requests.push(ShardRequest { worker, ..request });
            if !self.workers.contains(&worker) {
                self.workers.push(worker);
            }
        }
    }
}

/// The hops that the visits would take from a random peer of a content-addressable network (CAN) that has one
/// peer for each key, as in NearBucket-LSH.
///
/// A route takes one hop for each bit of the key that it changes. The peer of the query's own bucket forwards
/// the query to that table's other buckets, and needs no hop for those that it caches.
fn hops(plan: &Plan, visits: &[Visit], own: &[Bucket], rng: KeyedRng) -> u64 {
    let origin = rng.origin();
    let unused_bits = KEY_BITS.saturating_sub(plan.hashes());
    let route = |visit: &Visit| {
        let (bucket, own) = (visit.bucket, own[usize::from(visit.bucket.table)]);
        match bucket.distance(own) {
            1 if plan.cache_near => 0,
            // Only a visit that names no replica is forwarded. Under shard selection, a broker goes to each
            // shard directly.
            distance @ 1.. if visit.replica.is_none() => distance,
            _ => ((bucket.key ^ origin) >> unused_bits).count_ones(),
        }
    };
    visits.iter().map(route).map(u64::from).sum()
}
