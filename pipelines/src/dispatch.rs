//! Cuts the stream into batches: full ones in a replay, and whatever there is when it stalls.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, Sender, select_biased};
use streamlsh_connectors::entry::{Role, wall_clock};
use streamlsh_core::batch::{Batch, Moment, Operation, Original, Sought, Watch};
use streamlsh_core::item::Item;
use streamlsh_core::quoted;
use streamlsh_core::record::{Action, Content, Id, Kind, Question};
use streamlsh_core::shard::Census;
use streamlsh_core::time::{Span, Time};

use crate::engine::Engine;
use crate::intake::{Gate, Intake, Record, Stall, Verdict};
use crate::launch::Launch;
use crate::writer::{Line, Manifest};
use crate::{Control, Emit, Error, Job, Report, Top};

/// The load at which a batch is full: some hundreds of short records, which stay in a core's
/// cache from sketching to insertion.
const BATCH_LOAD: usize = 1 << 18;

/// The load of one match that a query may get, and the most matches that a query is charged for.
const MATCH_LOAD: usize = 64;
const MAX_CHARGED_MATCHES: usize = 1024;

const MAX_STANDING_QUERIES: usize = 1_000_000;

/// A stream whose records are this near the wall clock is taken to run by it.
const NEAR_THE_PRESENT: Span = Span::seconds(10);

/// How often the clock of such a stream is moved while it is silent, so that expiries are announced.
const HEARTBEAT: Duration = Duration::from_millis(100);

pub(crate) struct Dispatcher<'a> {
    job: &'a Job,
    control: &'a Control,
    /// Set if each item is owed a verdict.
    emit: Option<Emit>,
    launch: Option<Launch<'a>>,
    engine: Option<Engine>,
    manifests: Sender<Manifest>,
    /// Disconnects when the writer ends.
    writer: Receiver<()>,
    has_writer: bool,
    batch: Batch,
    lines: Vec<(Moment, Line)>,
    /// That of the last record in the batch.
    moment: Moment,
    load: usize,
    /// Queries at the clock's time, held back until the items that they are `like` have been found.
    /// The shards know their items by id, so this needs no second copy of them.
    deferred: Vec<(Record, Option<Receiver<Option<Item>>>)>,
    standing: HashMap<Id, Watch>,
    watches: Watch,
    /// Standing queries from before the first item, for the index to start with.
    early: BTreeMap<Watch, (Id, Operation)>,
}

impl<'a> Dispatcher<'a> {
    pub(crate) fn new(
        launch: Launch<'a>,
        emit: Option<Emit>,
        manifests: Sender<Manifest>,
        writer: Receiver<()>,
    ) -> Self {
        Self {
            job: launch.job,
            control: launch.control,
            emit,
            launch: Some(launch),
            engine: None,
            manifests,
            writer,
            has_writer: true,
            batch: Batch::default(),
            lines: Vec::new(),
            moment: Moment(0),
            load: 0,
            deferred: Vec::new(),
            standing: HashMap::new(),
            watches: 0,
            early: BTreeMap::new(),
        }
    }

    pub(crate) fn run(&mut self, intake: &mut Intake<'_>, gate: &mut Gate) -> Result<(), Error> {
        let mut stream_lag = None;
        while !gate.is_shut() && self.has_writer {
            match intake.next(None)? {
                Ok(queued) => {
                    self.load += queued.entry.size();
                    match gate.judge(queued) {
                        Verdict::Accepted(record) => self.add(record, &mut gate.report)?,
                        Verdict::Refused(refusal, query) => {
                            self.resolve_deferred();
                            self.owe(Line::Refusal(refusal.into(), query));
                        }
                    }
                    stream_lag = None;
                    if self.load >= BATCH_LOAD {
                        self.flush(&gate.report);
                    }
                }
                Err(Stall::Ended) => break,
                Err(mut stall) => {
                    if stall == Stall::Idle && !self.standing.is_empty() {
                        let now = wall_clock();
                        // The clock keeps the lag that the stream had, so its next records are not late.
                        let lag = *stream_lag.get_or_insert(now.since(self.batch.clock().now()));
                        if lag <= NEAR_THE_PRESENT {
                            self.resolve_deferred();
                            let time = now.minus(lag).minus(self.job.idle).minus(self.job.lateness);
                            self.push(Id::default(), time, Operation::Pass);
                            stall = Stall::Until(Instant::now() + HEARTBEAT);
                        }
                    }
                    // A reader that is only a moment behind is no reason to send a small batch,
                    // unless an answer may be waiting in it.
                    if stall != Stall::Backlog || !self.lines.is_empty() || !self.standing.is_empty() {
                        self.flush(&gate.report);
                    }
                    intake.wait(stall);
                }
            }
        }
        Ok(())
    }

    pub(crate) fn finish(mut self) -> Result<Vec<Census>, Error> {
        self.resolve_deferred();
        self.send();
        self.engine.map_or(Ok(Vec::new()), Engine::finish)
    }

    fn add(&mut self, record: Record, report: &mut Report) -> Result<(), Error> {
        if record.role != Role::Queries {
            // It may revise every standing query, and a batch's revisions are all held at once.
            self.load += self.standing.len() / 2;
        }
        if record.role != Role::Queries || record.time > self.batch.clock().now() {
            self.resolve_deferred();
        }
        if let Action::Query { question, .. } = &record.action {
            self.charge(question.limits.top);
            if let Some(like) = question.like.clone() {
                let (reply, found) = crossbeam_channel::bounded(1);
                self.push(like, record.time, Operation::Lookup);
                self.owe(Line::Lookup(reply));
                self.deferred.push((record, Some(found)));
                return Ok(());
            }
        } else if let Some(content) = record.action.content().filter(|_| self.engine.is_none()) {
            self.start(content, report)?;
        } else if record.role == Role::Interests && self.engine.is_none() {
            report.unknown_interests += 1;
        }
        if self.deferred.is_empty() {
            self.apply(record, None);
        } else {
            self.deferred.push((record, None));
        }
        Ok(())
    }

    fn apply(&mut self, Record { role, id, time, action, text }: Record, liked: Option<Item>) {
        match action {
            Action::Insert { content, quality, meta } => {
                let verdict = self.emit.map(|emit| Line::Verdict {
                    id: id.clone(),
                    time,
                    text: if emit == Emit::All { String::new() } else { text },
                });
                self.push(id, time, Operation::Insert { content, quality, meta, popularity: None });
                if let Some(verdict) = verdict {
                    self.charge(self.job.read.limits.top);
                    self.owe(verdict);
                }
            }
            Action::Interest { content, quality, meta } => {
                let original = content.map(|content| Original { content, meta, time }.into());
                self.push(id, time, Operation::Interest { original, quality });
            }
            Action::Delete if role == Role::Queries => self.unwatch(&id, time),
            Action::Delete => self.push(id, time, Operation::Delete),
            Action::Query { content, question, standing } => {
                let is_new_watch = standing && !self.standing.contains_key(&id);
                let cause = match content.map(Sought::Content).or(liked.map(Sought::Item)) {
                    None => format!(
                        "`like`: the index holds no item {}",
                        quoted(question.like.as_deref().unwrap_or(""))
                    ),
                    Some(_) if is_new_watch && self.standing.len() >= MAX_STANDING_QUERIES => {
                        format!("there are already {MAX_STANDING_QUERIES} standing queries")
                    }
                    Some(sought) => return self.ask(id, time, sought, question.into(), standing),
                };
                self.owe(Line::Error { query: id, cause });
            }
        }
    }

    fn ask(&mut self, id: Id, time: Time, sought: Sought, question: Arc<Question>, standing: bool) {
        // A standing query follows the clock, so that is also the time of its first answer.
        let time = if standing { time.max(self.batch.clock().now()) } else { time };
        let watch = standing.then(|| {
            self.unwatch(&id, time);
            self.watches += 1;
            self.standing.insert(id.clone(), self.watches);
            self.watches
        });
        if let Some(number) = watch.filter(|_| self.engine.is_none()) {
            let later = Operation::Search {
                sought: sought.clone(),
                question: Arc::clone(&question),
                answer: false,
                watch,
            };
            self.early.insert(number, (id.clone(), later));
        }
        self.push(id.clone(), time, Operation::Search { sought, question, answer: true, watch });
        self.owe(Line::Answer { query: id, time, watch });
    }

    fn unwatch(&mut self, id: &Id, time: Time) {
        let watch = self.standing.remove(id);
        self.push(id.clone(), time, watch.map_or(Operation::Pass, Operation::Unwatch));
        if let Some(watch) = watch {
            self.early.remove(&watch);
            self.owe(Line::Unwatch(watch));
        }
    }

    fn start(&mut self, first_item: &Content, report: &mut Report) -> Result<(), Error> {
        let Some(launch) = self.launch.take() else { return Ok(()) };
        // Queries so far have empty answers, and no number in the first batch.
        self.send();
        let (engine, flags) = launch.start(first_item)?;
        (self.engine, report.index) = (Some(engine), flags);
        for (id, search) in std::mem::take(&mut self.early).into_values() {
            if let Operation::Search { sought: Sought::Content(content), .. } = &search
                && let Err(cause) = Kind::admits(Some(first_item.kind()), content)
            {
                self.unwatch(&id, Time::START);
                self.owe(Line::Error { query: id, cause: cause.0 });
            } else {
                self.push(id, Time::START, search);
            }
        }
        Ok(())
    }

    fn resolve_deferred(&mut self) {
        if self.deferred.is_empty() {
            return;
        }
        self.send();
        for (record, lookup) in std::mem::take(&mut self.deferred) {
            // With no writer there is no reply, and nobody to tell.
            let liked = lookup.and_then(|found| {
                select_biased! {
                    recv(found) -> item => item.ok()?,
                    recv(self.writer) -> _ => None,
                }
            });
            self.apply(record, liked);
        }
    }

    fn push(&mut self, id: Id, time: Time, operation: Operation) {
        self.moment = self.batch.push(id, time, operation);
    }

    fn owe(&mut self, line: Line) {
        self.lines.push((self.moment, line));
    }

    fn charge(&mut self, top: Top) {
        self.load += MATCH_LOAD * top.get().min(MAX_CHARGED_MATCHES);
    }

    fn flush(&mut self, report: &Report) {
        self.control.publish(report);
        self.resolve_deferred();
        self.send();
    }

    /// Sends what has gathered, once there is room for it.
    fn send(&mut self) {
        (self.load, self.moment) = (0, Moment(0));
        let (batch, lines) = (self.engine.as_ref().zip(self.batch.take()), std::mem::take(&mut self.lines));
        if batch.is_some() || !lines.is_empty() {
            self.has_writer = self.manifests.send(Manifest { lines, submitted: batch.is_some() }).is_ok();
        }
        if let Some((engine, batch)) = batch {
            engine.submit(batch);
        }
    }
}
