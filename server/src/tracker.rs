//! Sends each request to the job as a call, and routes each reply to the HTTP handler that waits for it.
//!
//! A call keeps its memory lease until the job's last reply, even if its client has gone. The pools therefore
//! also bound the calls that are queued inside the job.

use std::collections::{HashMap, VecDeque};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use streamlsh_connectors::handoff::call::{Call, Caller, Reply, Request};
use streamlsh_core::Invalid;
use streamlsh_core::record::Action;
use streamlsh_pipelines::hosting::RequestChannel;
use tokio::sync::Notify;

use crate::pool::{Lease, Pool};
use crate::problem::Problem;
use crate::upload::SMALL_BYTES;

/// The most unread answers that are queued for the client of one standing query.
const MAX_BACKLOG: usize = 1024;

/// A reply with the lease that accounts for its memory, or the error to send in its place.
type ReplyResult = Result<(Reply, Option<Lease>), Problem>;

/// Locks `mutex`, ignoring poisoning.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

pub(crate) fn is_standing(action: &Result<Action, Invalid>) -> bool {
    matches!(action, Ok(Action::Query { standing: true, .. }))
}

fn asks_for_changes(action: &Result<Action, Invalid>) -> bool {
    matches!(action, Ok(Action::Query { question, .. }) if question.limits.changes)
}

/// The queue of replies to one call. The job's threads fill it, and the call's handler empties it.
#[derive(Default)]
struct Mailbox {
    replies: Mutex<VecDeque<ReplyResult>>,
    arrived: Notify,
}

impl Mailbox {
    fn put(&self, result: ReplyResult) {
        lock(&self.replies).push_back(result);
        self.arrived.notify_one();
    }
}

/// A call that has not had its last reply.
struct OpenCall {
    mailbox: Arc<Mailbox>,
    is_standing: bool,
    /// Whether each of its answers builds on the one before.
    wants_changes: bool,
    /// Accounts for the memory of the request.
    lease: Lease,
}

/// The open calls of this process.
#[derive(Default)]
struct OpenCalls {
    /// Keyed by call number.
    open: HashMap<u64, OpenCall>,
    /// The number of calls placed so far, which is also the number of the latest call.
    count: u64,
    /// When the first call since the job's latest reply was placed. `None` if no call has been placed since.
    silent_since: Option<Instant>,
    /// Whether the job has ended.
    is_closed: bool,
    /// Whether the cluster is waiting for a lost process.
    is_suspended: bool,
}

impl OpenCalls {
    fn fail_all(&mut self, problem: fn() -> Problem) {
        self.open.drain().for_each(|(_, call)| call.mailbox.put(Err(problem())));
    }

    fn set_suspended(&mut self, is_suspended: bool) {
        (self.is_suspended, self.silent_since) = (is_suspended, None);
        self.fail_all(|| {
            Problem::unavailable(
                "the cluster has lost a process while this request was under way; a write may have taken effect",
            )
        });
    }
}

/// Puts each of the job's replies into the mailbox of its call.
struct ReplyRouter {
    calls: Mutex<OpenCalls>,
    /// Accounts for answers over [`SMALL_BYTES`] until their clients have read them.
    answers: Pool,
    /// Accounts for answers to standing queries until their clients have read them.
    backlogs: Pool,
}

impl ReplyRouter {
    /// Handles a reply to call `number`. Every reply closes its call, except an answer to a standing query.
    fn deliver(&self, number: u64, reply: Reply) {
        let mut calls = lock(&self.calls);
        calls.silent_since = None;
        if let (Some(OpenCall { is_standing: true, wants_changes, mailbox, .. }), Reply::Answer(answer)) =
            (calls.open.get(&number), &reply)
        {
            let mut backlog = lock(&mailbox.replies);
            if backlog.len() >= MAX_BACKLOG || self.backlogs.check_room().is_err() {
                // A whole answer lists all current matches, so a client that is behind needs only the newest.
                let has_lost_any = backlog.drain(..).len() > 0;
                if *wants_changes && has_lost_any {
                    drop(backlog);
                    return mailbox.put(Err(Problem::unavailable(
                        "this client has fallen behind, and missed changes; ask again",
                    )));
                }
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

/// Sends calls to the job, and tracks each until its last reply.
#[derive(Clone)]
pub(crate) struct RequestTracker {
    request_channel: RequestChannel,
    router: Arc<ReplyRouter>,
    process: usize,
}

impl RequestTracker {
    /// `bytes` is the approximate memory budget for answers that clients have not read yet.
    pub(crate) fn new(process: usize, takes_interests: bool, bytes: usize) -> Self {
        let answers = Pool::new("large answers", bytes / 2).freeing_bodies();
        let backlogs = Pool::new("answers to standing queries", bytes / 2);
        let router = Arc::new(ReplyRouter { calls: Mutex::default(), answers, backlogs });
        let [for_replies, for_suspension] = [Arc::clone(&router), Arc::clone(&router)];
        let request_channel =
            RequestChannel::new(takes_interests, move |number, reply| for_replies.deliver(number, reply))
                .on_suspension(move |is_suspended| lock(&for_suspension.calls).set_suspended(is_suspended));
        Self { request_channel, router, process }
    }

    pub(crate) fn request_channel(&self) -> RequestChannel {
        self.request_channel.clone()
    }

    /// Sends `request` to the job, which drops it if it is still queued after `timeout`.
    pub(crate) fn submit(&self, request: Request, lease: Lease, timeout: Duration) -> PendingCall {
        let is_standing = matches!(&request, Request::Search(query) if is_standing(&query.action));
        let mailbox = Arc::<Mailbox>::default();
        let mut calls = lock(&self.router.calls);
        calls.count += 1;
        let caller = Caller { process: self.process, number: calls.count };
        if calls.is_closed {
            mailbox.put(Err(stopped()));
        } else if calls.is_suspended {
            let cause = "the cluster is waiting for a lost process to rejoin; this request has had no effect";
            mailbox.put(Err(Problem::unavailable(cause)));
        } else {
            let wants_changes = matches!(&request, Request::Search(query) if asks_for_changes(&query.action));
            calls.silent_since.get_or_insert_with(Instant::now);
            calls.open.insert(
                caller.number,
                OpenCall { mailbox: Arc::clone(&mailbox), is_standing, wants_changes, lease },
            );
            self.request_channel.submit(Call { caller, request, timeout });
        }
        PendingCall { mailbox, cancel_on_drop: is_standing.then(|| (self.clone(), caller)) }
    }

    /// Whether a call was placed at least `span` ago, and the job has not replied to any call since.
    pub(crate) fn has_been_silent_for(&self, span: Duration) -> bool {
        lock(&self.router.calls).silent_since.is_some_and(|since| since.elapsed() >= span)
    }

    /// Fails all open and future calls. Called once the job has ended.
    pub(crate) fn close(&self) {
        let mut calls = lock(&self.router.calls);
        calls.is_closed = true;
        calls.fail_all(stopped);
    }
}

fn stopped() -> Problem {
    Problem::unavailable("the server has stopped, while this request was under way")
}

/// The handler's end of a call. Dropping it cancels a standing query.
pub(crate) struct PendingCall {
    mailbox: Arc<Mailbox>,
    /// Set for a standing query: what is needed to cancel it.
    cancel_on_drop: Option<(RequestTracker, Caller)>,
}

impl PendingCall {
    /// Waits for the call's next reply.
    pub(crate) async fn next(&self) -> ReplyResult {
        loop {
            if let Some(result) = lock(&self.mailbox.replies).pop_front() {
                return result;
            }
            self.mailbox.arrived.notified().await;
        }
    }
}

impl Drop for PendingCall {
    fn drop(&mut self) {
        // An answer that is too large closes the call, and leaves its query in force.
        if let Some((tracker, caller)) = self.cancel_on_drop.take()
            && let calls = lock(&tracker.router.calls)
            && !(calls.is_closed || calls.is_suspended)
        {
            tracker.request_channel.submit(Call {
                caller,
                request: Request::Hangup,
                timeout: Duration::ZERO,
            });
        }
    }
}
