//! Places calls on the job, and hands each reply to the request that waits for it.
//!
//! A call keeps its lease until the job's last reply, whether or not anyone still waits. So the pools
//! bound what is queued inside the job too.

use std::collections::{HashMap, VecDeque};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use streamlsh_connectors::call::{Call, Caller, Reply, Request};
use streamlsh_core::Invalid;
use streamlsh_core::record::Action;
use streamlsh_pipelines::hosting::RequestChannel;
use tokio::sync::Notify;

use crate::pool::{Lease, Pool};
use crate::problem::Problem;
use crate::upload::SMALL_BYTES;

/// The most answers that wait for the client of a standing query.
const MAX_BACKLOG: usize = 1024;

/// A reply, with what accounts for its memory.
type Delivery = Result<(Reply, Option<Lease>), Problem>;

pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

pub(crate) fn is_standing(action: &Result<Action, Invalid>) -> bool {
    matches!(action, Ok(Action::Query { standing: true, .. }))
}

#[derive(Default)]
struct Mailbox {
    deliveries: Mutex<VecDeque<Delivery>>,
    bell: Notify,
}

impl Mailbox {
    fn put(&self, delivery: Delivery) {
        lock(&self.deliveries).push_back(delivery);
        self.bell.notify_one();
    }
}

struct OpenCall {
    mailbox: Arc<Mailbox>,
    is_standing: bool,
    lease: Lease,
}

#[derive(Default)]
struct OpenCalls {
    open: HashMap<u64, OpenCall>,
    count: u64,
    /// When the first call after the last reply was placed.
    unheard_since: Option<Instant>,
    is_closed: bool,
}

struct ReplyRouter {
    calls: Mutex<OpenCalls>,
    answers: Pool,
    /// The answers to standing queries that their clients have not read yet.
    backlogs: Pool,
}

impl ReplyRouter {
    fn deliver(&self, number: u64, reply: Reply) {
        let mut calls = lock(&self.calls);
        calls.unheard_since = None;
        if let (Some(OpenCall { is_standing: true, mailbox, .. }), Reply::Answer(answer)) =
            (calls.open.get(&number), &reply)
        {
            let mut backlog = lock(&mailbox.deliveries);
            if backlog.len() >= MAX_BACKLOG || self.backlogs.check_room().is_err() {
                // Each answer is whole, so a client that is behind needs only the newest.
                backlog.clear();
            }
            drop(backlog);
            return mailbox.put(match self.backlogs.lease(answer.capacity()) {
                Err(problem) if answer.len() > SMALL_BYTES => Err(problem),
                lease => Ok((reply, lease.ok())),
            });
        }
        let Some(OpenCall { mailbox, lease, .. }) = calls.open.remove(&number) else { return };
        mailbox.put(match &reply {
            Reply::Receipt(_) => Ok((reply, Some(lease))),
            Reply::Answer(answer) if answer.len() > SMALL_BYTES => {
                self.answers.lease(answer.capacity()).map(|lease| (reply, Some(lease)))
            }
            _ => Ok((reply, None)),
        });
    }
}

#[derive(Clone)]
pub(crate) struct RequestTracker {
    request_channel: RequestChannel,
    sorter: Arc<ReplyRouter>,
    process: usize,
}

impl RequestTracker {
    /// Answers that are on their way out may take about `bytes`.
    pub(crate) fn new(process: usize, takes_interests: bool, bytes: usize) -> Self {
        let (answers, backlogs) =
            (Pool::new("large answers", bytes / 2), Pool::new("answers to standing queries", bytes / 2));
        let sorter = Arc::new(ReplyRouter { calls: Mutex::default(), answers, backlogs });
        let shared = Arc::clone(&sorter);
        let request_channel =
            RequestChannel::new(takes_interests, move |number, reply| shared.deliver(number, reply));
        Self { request_channel, sorter, process }
    }

    pub(crate) fn request_channel(&self) -> RequestChannel {
        self.request_channel.clone()
    }

    /// The job drops it if it has not had its turn within `timeout`.
    pub(crate) fn place(&self, request: Request, lease: Lease, timeout: Duration) -> PendingCall {
        let is_standing = matches!(&request, Request::Search(query) if is_standing(&query.action));
        let (mailbox, mut calls) = (Arc::<Mailbox>::default(), lock(&self.sorter.calls));
        calls.count += 1;
        calls.unheard_since.get_or_insert_with(Instant::now);
        let caller = Caller { process: self.process, number: calls.count };
        if calls.is_closed {
            mailbox.put(Err(stopped()));
        } else {
            calls.open.insert(caller.number, OpenCall { mailbox: Arc::clone(&mailbox), is_standing, lease });
            self.request_channel.place(Call { caller, request, timeout });
        }
        PendingCall { mailbox, hangup: is_standing.then(|| (self.clone(), caller)) }
    }

    /// Whether calls have waited this long with no reply to any.
    pub(crate) fn has_been_silent_for(&self, span: Duration) -> bool {
        lock(&self.sorter.calls).unheard_since.is_some_and(|since| since.elapsed() >= span)
    }

    /// The job has ended, and will reply no more.
    pub(crate) fn close(&self) {
        let mut calls = lock(&self.sorter.calls);
        calls.is_closed = true;
        calls.open.drain().for_each(|(_, call)| call.mailbox.put(Err(stopped())));
    }
}

fn stopped() -> Problem {
    Problem::unavailable("the server has stopped, while this request was under way")
}

/// The caller's end of a call. Dropping it ends a standing query.
pub(crate) struct PendingCall {
    mailbox: Arc<Mailbox>,
    hangup: Option<(RequestTracker, Caller)>,
}

impl PendingCall {
    pub(crate) async fn next(&self) -> Delivery {
        loop {
            if let Some(delivery) = lock(&self.mailbox.deliveries).pop_front() {
                return delivery;
            }
            self.mailbox.bell.notified().await;
        }
    }
}

impl Drop for PendingCall {
    fn drop(&mut self) {
        if let Some((exchange, caller)) = self.hangup.take()
            && lock(&exchange.sorter.calls).open.contains_key(&caller.number)
        {
            exchange.request_channel.place(Call {
                caller,
                request: Request::Hangup,
                timeout: Duration::ZERO,
            });
        }
    }
}
