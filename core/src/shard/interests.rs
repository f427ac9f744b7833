//! Decides what each interest does. It reads no content: that is the catalogue's job, and the
//! ledger tells the catalogue what to hold and what to fetch.
//!
//! An interest counts if its item has a live copy anywhere, or is within the horizon. No one shard
//! knows the former, so the ledger runs the same retention policy over bare ids.

use std::sync::Arc;

use hashbrown::HashMap;
use serde::{Deserialize, Serialize};

use crate::base::budget::Claim;
use crate::base::clock::Clock;
use crate::base::hash;
use crate::base::popularity::Popularity;
use crate::base::stats::Census;
use crate::index::Holdings;
use crate::index::retention::Cause;
use crate::item::encode::Encoder;
use crate::item::vector::Vector;
use crate::item::{Attributes, Item};
use crate::message::batch::{Batch, Operation, Original, Renewal, Subject};
use crate::message::checkpoint::{Kept, Memento, Snapshot};
use crate::plan::Plan;
use crate::record::Id;
use crate::sketch::Bucket;
use crate::sketch::admission::Arrival;
use crate::sketch::model::Model;

/// Accounts are checked for closing whenever their number has grown by a quarter, or by this many.
const LEAST_GROWTH: usize = 256;

/// What an entry of the catalogue takes besides its content.
const CATALOGUE_BYTES: usize = 350;

/// An id, and which of the items that have had it is meant.
pub type Version = (Id, u64);

#[derive(Debug, Clone, Serialize, Deserialize)]
enum Event {
    Insert(Arc<Original>, f32),
    Delete,
    Interest(Option<Arc<Original>>, Option<f32>),
    Save,
    Restore(Box<Memento>),
}

/// A record of a batch, as the ledger of its id needs it.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Mention {
    index: u32,
    clock: Clock,
    id: Id,
    event: Event,
}

/// What the ledger asks of the catalogue.
#[derive(Debug, Clone)]
pub enum Order {
    /// Hold this content, or with `None` let it go.
    Keep(Version, Option<Arc<Original>>),
    /// Join this version's content to the renewal of the record at that index of the batch.
    Fetch(Version, u32, Renewal),
}

/// Splits `batch` by ledger, in order within each.
pub fn mentions(batch: &Batch, plan: &Plan, ledgers: usize) -> Vec<Vec<Mention>> {
    // Where items push each other out, one ledger must see them all.
    let ledgers =
        if matches!(plan.retention.cause(), Cause::FullTable | Cause::FullBucket(_)) { 1 } else { ledgers };
    let mut mentions = vec![Vec::new(); ledgers];
    for (index, clock, record) in batch.steps() {
        let mut id = record.id.clone();
        let event = match &record.operation {
            Operation::Insert { content, quality, meta, .. } => Event::Insert(
                Original {
                    content: Subject::Content(content.clone()),
                    meta: meta.clone(),
                    time: record.time,
                }
                .into(),
                *quality,
            ),
            Operation::Delete => Event::Delete,
            Operation::Interest { original, quality } => Event::Interest(original.clone(), *quality),
            Operation::Restore(memento) => {
                id = match &**memento {
                    Memento::Account(id, _) => id.clone(),
                    Memento::Item(kept) => kept.item.name().into(),
                    _ => continue,
                };
                Event::Restore(memento.clone())
            }
            Operation::Save => {
                let save = Mention { index, clock, id, event: Event::Save };
                mentions.iter_mut().for_each(|mentions| mentions.push(save.clone()));
                continue;
            }
            _ => continue,
        };
        mentions[hash::share_of(&id, ledgers)].push(Mention { index, clock, id, event });
    }
    mentions
}

/// What is known of an item that an interest can renew.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Dossier {
    /// The catalogue's own, kept here only to be saved.
    pub(crate) original: Arc<Original>,
    quality: f32,
    popularity: Option<Popularity>,
    /// The clock at its arrival or last interest.
    touched: Clock,
}

impl Dossier {
    fn new(original: Arc<Original>, quality: f32, clock: Clock) -> Self {
        Self { touched: clock.rewound_to(original.time), original, quality, popularity: None }
    }
}

struct Account {
    version: u64,
    dossier: Dossier,
    /// Only the Bucket policy needs it.
    sketch: Box<[Bucket]>,
    /// Its memory, and that of its entry in the catalogue.
    bytes: usize,
}

/// The accounts of one worker's share of the ids.
pub struct Ledger {
    model: Arc<Model>,
    accounts: HashMap<Id, Account>,
    copies: Holdings,
    encoder: Encoder,
    versions: u64,
    /// Versions that this batch may still fetch, and the next one lets go.
    retired: Vec<Version>,
    next_check: usize,
    unknown_interests: u64,
    /// That of the open accounts.
    bytes: usize,
    claim: Claim,
    snapshot: Option<Snapshot>,
}

impl Ledger {
    /// An empty ledger.
    pub fn new(model: Arc<Model>) -> Self {
        Self {
            accounts: HashMap::new(),
            copies: Holdings::of_ids(&model.plan),
            encoder: model.encoder(),
            claim: Claim::new(&model.budget),
            bytes: 0,
            snapshot: None,
            model,
            versions: 0,
            retired: Vec::new(),
            next_check: LEAST_GROWTH,
            unknown_interests: 0,
        }
    }

    /// Applies this ledger's part of the next batch.
    pub fn apply(&mut self, mentions: impl IntoIterator<Item = Mention>) -> Vec<Order> {
        let mut orders: Vec<_> = self.retired.drain(..).map(|version| Order::Keep(version, None)).collect();
        let mut last = Clock::default();
        for Mention { index, clock, id, event } in mentions {
            last = clock;
            self.copies.forget(clock);
            // An account that is being restored has no copies yet, and must not be closed for that.
            let is_record = !matches!(event, Event::Save | Event::Restore(_));
            let known = is_record.then(|| self.accounts.remove(&id)).flatten();
            let known = known.and_then(|account| self.keep_open(&id, account, clock));
            let (account, renewal) = match (event, known) {
                (Event::Save, _) => {
                    self.save();
                    continue;
                }
                (Event::Restore(memento), _) => {
                    self.restore(id, *memento, clock, &mut orders);
                    continue;
                }
                (Event::Insert(original, quality), known) => {
                    let arrival = Arrival::first(&self.model.plan, &id, original.time, quality, clock);
                    let mut account = self.open(&id, Dossier::new(original, quality, clock), &mut orders);
                    // An edited item is as popular as it was.
                    account.dossier.popularity =
                        known.and_then(|replaced| self.retire(&id, &replaced).dossier.popularity);
                    self.hold(&id, &arrival, &account);
                    let renewal = account.dossier.popularity.map(|popularity| Renewal {
                        quality,
                        popularity,
                        arrival: None,
                    });
                    (account, renewal)
                }
                (Event::Interest(_, quality), Some(account)) => self.interest(&id, account, quality, clock),
                (Event::Interest(Some(original), quality), None) => {
                    let account =
                        self.open(&id, Dossier::new(original, quality.unwrap_or(1.0), clock), &mut orders);
                    self.interest(&id, account, None, clock)
                }
                (Event::Interest(None, _), None) => {
                    self.unknown_interests += 1;
                    continue;
                }
                (Event::Delete, known) => {
                    known.inspect(|deleted| _ = self.retire(&id, deleted));
                    self.copies.withdraw(id.as_bytes(), &Default::default());
                    continue;
                }
            };
            orders.extend(renewal.map(|renewal| Order::Fetch((id.clone(), account.version), index, renewal)));
            self.accounts.insert(id, account);
            if self.accounts.len() >= self.next_check {
                self.close_forgotten(clock);
            }
        }
        self.keep_within_budget(last);
        orders
    }

    /// For lack of memory, items with no copy go at once, whatever the horizon.
    fn keep_within_budget(&mut self, clock: Clock) {
        let bytes = |ledger: &Self| ledger.bytes + ledger.accounts.allocation_size() + ledger.copies.bytes();
        while let Some(share) = self.claim.update(bytes(self)).filter(|_| !self.accounts.is_empty()) {
            // The longest unseen go first, so a short lack of memory costs only the end of the horizon.
            let is_dormant = |id: &Id| self.copies.store().find(id.as_bytes()).is_none();
            let mut dormant: Vec<_> = self
                .accounts
                .iter()
                .filter(|(id, _)| is_dormant(id))
                .map(|(_, account)| account.dossier.touched.items())
                .collect();
            dormant.sort_unstable();
            let wanted = (share * self.accounts.len() as f64) as usize;
            let last_closed = dormant.get(wanted).copied().unwrap_or_else(|| {
                self.copies.relieve(share, clock);
                self.copies.sweep();
                u64::MAX
            });
            self.close(|copies, id, account| {
                account.dossier.touched.items() <= last_closed && copies.store().find(id.as_bytes()).is_none()
            });
            self.accounts.shrink_to_fit();
        }
    }

    /// The counts that only a ledger knows.
    pub fn census(&self) -> Census {
        Census {
            unknown_interests: self.unknown_interests,
            catalogue: self.accounts.len() as u64,
            bytes: self.claim.bytes(),
            peak_bytes: self.claim.peak(),
            ..Census::default()
        }
    }

    fn save(&mut self) {
        let accounts: Vec<_> =
            self.accounts.iter().map(|(id, account)| (id.clone(), account.dossier.clone())).collect();
        self.snapshot =
            Some(Box::new(accounts.into_iter().map(|(id, dossier)| Memento::Account(id, dossier.into()))));
    }

    /// Its accounts at the last [`Operation::Save`]. Their copies are saved by the shards.
    pub fn take_snapshot(&mut self) -> Option<Snapshot> {
        self.snapshot.take()
    }

    fn restore(&mut self, id: Id, memento: Memento, clock: Clock, orders: &mut Vec<Order>) {
        let (dossier, kept) = match memento {
            Memento::Account(_, dossier) => (Some(*dossier), None),
            Memento::Item(kept) if self.accounts.contains_key(&id) => (None, Some(kept)),
            // It was indexed by a run without interests.
            Memento::Item(kept) => {
                let Attributes { time, quality, popularity, meta } = kept.item.attributes();
                let original =
                    Original { content: Subject::Item(kept.item.clone()), meta: meta.map(Box::from), time };
                (Some(Dossier { popularity, ..Dossier::new(original.into(), quality, clock) }), Some(kept))
            }
            _ => return,
        };
        if let Some(dossier) = dossier {
            let account = self.open(&id, dossier, orders);
            self.accounts.insert(id.clone(), account).inspect(|replaced| _ = self.retire(&id, replaced));
        }
        if let Some(kept) = kept {
            self.copies.restore(Kept { item: bare(&id), ..kept }, &self.accounts[&id].sketch);
        }
    }

    fn open(&mut self, id: &Id, dossier: Dossier, orders: &mut Vec<Order>) -> Account {
        let (plan, original) = (&self.model.plan, &dossier.original);
        let vector = plan
            .retention
            .bucket_capacity()
            .and_then(|_| self.encoder.vector_of(&original.content, plan.kind));
        let sketch = vector.map(|vector| self.model.buckets_of_item(vector)).unwrap_or_default();
        // Differential frees a retracted entry only at a later merge. In a cluster it mostly has a copy of its own.
        let halves = if self.model.layout.processes > 1 { 5 } else { 3 };
        let bytes = CATALOGUE_BYTES + halves * original.bytes() / 2 + 4 * id.len() + size_of_val(&sketch[..]);
        self.bytes += bytes;
        self.versions += 1;
        orders.push(Order::Keep((id.clone(), self.versions), Some(Arc::clone(original))));
        Account { version: self.versions, dossier, sketch: sketch.into(), bytes }
    }

    fn interest(
        &mut self,
        id: &Id,
        mut account: Account,
        quality: Option<f32>,
        clock: Clock,
    ) -> (Account, Option<Renewal>) {
        let plan = &self.model.plan;
        let tick = clock.tick(plan.tick);
        let is_first_of_tick = account.dossier.popularity.is_none_or(|last| last.tick != tick);
        let popularity = Popularity::after_interest(account.dossier.popularity, tick, plan.interest_decay);
        let quality = quality.unwrap_or(account.dossier.quality);
        let is_changed = is_first_of_tick || quality != account.dossier.quality;
        (account.dossier.quality, account.dossier.popularity, account.dossier.touched) =
            (quality, Some(popularity), clock);
        // A window goes by exact times, so there every interest starts the age again.
        let draws_coins = is_first_of_tick || plan.retention.cause() == Cause::Age;
        let arrival = draws_coins.then(|| self.copies.renewal(plan, id, quality, clock)).flatten();
        arrival.iter().for_each(|arrival| self.hold(id, arrival, &account));
        (account, (is_changed || arrival.is_some()).then_some(Renewal { quality, popularity, arrival }))
    }

    fn hold(&mut self, id: &Id, arrival: &Arrival, account: &Account) {
        self.copies.insert(bare(id), arrival, &account.sketch);
    }

    fn retire<'a>(&mut self, id: &Id, account: &'a Account) -> &'a Account {
        self.retired.push((id.clone(), account.version));
        self.bytes -= account.bytes;
        account
    }

    /// Every use of an account checks this, so when accounts are closed never shows in an answer.
    fn keep_open(&mut self, id: &Id, account: Account, clock: Clock) -> Option<Account> {
        if is_open(&self.model.plan, &self.copies, id, &account, clock) {
            return Some(account);
        }
        self.retire(id, &account);
        None
    }

    fn close_forgotten(&mut self, clock: Clock) {
        let model = Arc::clone(&self.model);
        self.close(|copies, id, account| !is_open(&model.plan, copies, id, account, clock));
    }

    fn close(&mut self, is_closed: impl Fn(&Holdings, &Id, &Account) -> bool) {
        for (id, account) in self.accounts.extract_if(|id, account| is_closed(&self.copies, id, account)) {
            self.bytes -= account.bytes;
            self.retired.push((id, account.version));
        }
        self.next_check = self.accounts.len() + (self.accounts.len() / 4).max(LEAST_GROWTH);
    }
}

fn bare(id: &str) -> Item {
    Item::new(id, Attributes::default(), Vector::Sparse(&[]))
}

fn is_open(plan: &Plan, copies: &Holdings, id: &Id, account: &Account, clock: Clock) -> bool {
    clock.is_within(plan.interest_horizon, account.dossier.touched)
        || copies.store().find(id.as_bytes()).is_some()
}
