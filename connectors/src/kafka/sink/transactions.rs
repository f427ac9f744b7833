//! Writes records in short transactions, on a thread of its own, so that a later run can fence this one.
//!
//! Only a transactional producer can be fenced. Each transaction takes the records that were queued during
//! the previous one, so an answer waits for a few round trips and never for a checkpoint.

use std::panic::resume_unwind;
use std::sync::{Arc, Condvar, Mutex, MutexGuard};
use std::time::{Duration, Instant};

use rdkafka::error::{KafkaError, KafkaResult, RDKafkaErrorCode as Code};
use rdkafka::producer::{BaseProducer, Producer as _};

use super::producer::{Producer, check_stop, is_idempotent};
use crate::endpoint::Topic;
use crate::kafka::context::{Context, WARNING_INTERVAL};
use crate::kafka::lookup::STARTUP_TIMEOUT;
use crate::record::envelope::Envelope;
use crate::sink::{SinkOptions, TopicPosition};
use crate::{Error, ignore_poison};

/// How long one call to the transaction coordinator blocks. Repeating the call resumes the same operation.
const CALL_TIMEOUT: Duration = Duration::from_millis(500);

/// How often an idle producer is polled, so that it renews its token.
const POLL_INTERVAL: Duration = Duration::from_millis(500);

/// How many times a transaction is tried, if its errors only require an abort.
const ATTEMPTS: u32 = 5;

/// The pause between transactions. A broker refuses a new transaction until it has finished the previous one,
/// and that refusal makes librdkafka wait 20 ms.
const PAUSE_AFTER_COMMIT: Duration = Duration::from_millis(1);

const OPT_OUT: &str = "--kafka-out transactional.id=none";

/// Fences this `process` of every earlier run of this state, and returns the transactional producer. Returns `None` if the sink
/// is to be written without transactions.
///
/// If the cluster does not allow transactions, this only warns, unless the user has set `transactional.id` or
/// an earlier run has used them.
pub(super) fn fence(
    topic: &Topic,
    options: &SinkOptions<'_>,
    position: &TopicPosition,
    process: usize,
) -> Result<Option<Producer>, Error> {
    let unfenced = |cause: &str| {
        tracing::warn!(
            "{topic}: a run that is paused, or that died a moment ago, could repeat answers, since {cause}. \
             To accept that, give {OPT_OUT}"
        );
        Ok(None)
    };
    let prefix = match options.kafka.get("transactional.id") {
        Some("none" | "") => return Ok(None),
        Some(_) if !options.is_saved => {
            return Err(Error::Usage("--kafka transactional.id needs --state".into()));
        }
        None if !options.is_saved => return Ok(None),
        None if !is_idempotent(options) => return unfenced("transactions need acks=all and idempotence"),
        prefix => prefix,
    };
    let suffix = if process > 0 { format!("-{process}") } else { String::new() };
    let id = format!("{}-{:016x}{suffix}", prefix.unwrap_or("streamlsh"), position.writer);
    let mut producer = Producer::new(topic, options, Some(&id))?;
    let is_required = prefix.is_some() || position.is_fenced;
    let deadline = (!is_required).then(|| Instant::now() + STARTUP_TIMEOUT);
    let Err(error) =
        call_coordinator(&mut producer, deadline, |client| client.init_transactions(CALL_TIMEOUT))?
    else {
        return Ok(Some(producer));
    };
    let cause = match error.rdkafka_error_code() {
        Some(Code::TransactionalIdAuthorizationFailed) => {
            format!("this user lacks the right Write on the transactional id `{id}`")
        }
        _ => format!("the cluster has not allowed a transaction ({error})"),
    };
    if is_required {
        return Err(Error::at(topic, format_args!("{cause}; to write without transactions, give {OPT_OUT}")));
    }
    unfenced(&cause)
}

/// Fences the processes besides 0 that earlier runs have had, of which this run may have fewer.
pub(super) fn fence_others(
    topic: &Topic,
    options: &SinkOptions<'_>,
    position: &TopicPosition,
) -> Result<(), Error> {
    /// Each has a client of its own while it is fenced.
    const AT_ONCE: usize = 8;
    let processes: Vec<_> = position.sent_by_others.keys().copied().collect();
    processes.chunks(AT_ONCE).try_for_each(|processes| {
        std::thread::scope(|scope| {
            let start = |&process| scope.spawn(move || fence(topic, options, position, process).map(drop));
            let threads: Vec<_> = processes.iter().map(start).collect();
            threads
                .into_iter()
                .try_for_each(|thread| thread.join().unwrap_or_else(|panic| resume_unwind(panic)))
        })
    })
}

/// Repeats a `request` to the transaction coordinator until it succeeds, fails for good, or passes the
/// `deadline`. The inner result is the request's. The outer error means that the run was stopped.
fn call_coordinator(
    producer: &mut Producer,
    deadline: Option<Instant>,
    request: impl Fn(&BaseProducer<Context>) -> KafkaResult<()>,
) -> Result<KafkaResult<()>, Error> {
    let mut give_up_at = None;
    let mut warned = Instant::now();
    loop {
        producer.poll();
        let outcome = request(&producer.client);
        let is_retriable = match &outcome {
            Err(KafkaError::Transaction(error)) => error.is_retriable(),
            Err(KafkaError::Flush(_)) => true,
            _ => false,
        };
        if !is_retriable || deadline.is_some_and(|deadline| Instant::now() > deadline) {
            return Ok(outcome);
        }
        check_stop(&producer.topic, &producer.stopping, &mut give_up_at)?;
        if warned.elapsed() >= WARNING_INTERVAL {
            tracing::warn!(
                "{}: still waiting to deliver; the transaction coordinator does not answer",
                producer.topic
            );
            warned = Instant::now();
        }
        std::thread::sleep(CALL_TIMEOUT / 50);
    }
}

/// Delivers all of `messages` or none.
fn transact(producer: &mut Producer, messages: &[Envelope]) -> Result<(), Error> {
    let context = producer.context();
    for attempt in 1.. {
        producer.client.begin_transaction().map_err(|error| producer.explain(&error))?;
        for message in messages {
            producer.send(message)?;
        }
        producer.await_reports()?;
        let delivery_error = context.state().delivery_error.clone();
        let error = match delivery_error {
            // These two codes only follow from another error. For them, try the commit, which fails with the
            // real cause.
            Some(error) if !matches!(error.rdkafka_error_code(), Some(Code::PurgeQueue | Code::State)) => {
                error
            }
            _ => match (
                call_coordinator(producer, None, |client| client.commit_transaction(CALL_TIMEOUT))?,
                delivery_error,
            ) {
                (Ok(()), None) => break,
                (Ok(()), Some(error)) => return Err(producer.explain(&error)),
                (Err(error), _) => error,
            },
        };
        let is_aborted =
            call_coordinator(producer, None, |client| client.abort_transaction(CALL_TIMEOUT))?.is_ok();
        if !is_aborted || attempt == ATTEMPTS || is_permanent(&error) {
            return Err(producer.explain(&error));
        }
        tracing::warn!("{}: a transaction was aborted, and is being written again: {error}", producer.topic);
        context.state().delivery_error = None;
    }
    Ok(())
}

/// Whether a retry is pointless: the same records would be refused again, or the user's `message.timeout.ms`
/// has run out.
fn is_permanent(error: &KafkaError) -> bool {
    use Code::*;
    matches!(
        error.rdkafka_error_code(),
        Some(
            MessageSizeTooLarge
                | InvalidRecord
                | InvalidTimestamp
                | TopicAuthorizationFailed
                | MessageTimedOut
                | UnknownTopic
        )
    )
}

/// The records that are not yet committed, and the signals between the sink and the transaction thread.
#[derive(Default)]
struct PendingRecords {
    /// The records for the next transaction.
    waiting: Vec<Envelope>,
    /// The size of the records in `waiting` and in the open transaction.
    bytes: usize,
    /// Whether the transaction thread should write `waiting` without further delay.
    is_flush_requested: bool,
    /// Whether the sink has been dropped.
    is_closed: bool,
    /// The error that ended the transaction thread.
    failure: Option<Error>,
}

/// The queue between the sink and the transaction thread. Each wakes the other through `changed`.
#[derive(Default)]
struct SharedQueue {
    queue: Mutex<PendingRecords>,
    changed: Condvar,
}

impl SharedQueue {
    fn lock(&self) -> MutexGuard<'_, PendingRecords> {
        ignore_poison(self.queue.lock())
    }

    /// The transaction thread's loop. It runs until the sink is dropped or a transaction fails.
    fn write_all(&self, mut producer: Producer) -> Result<(), Error> {
        loop {
            let is_idle = |queue: &mut PendingRecords| !queue.is_flush_requested && !queue.is_closed;
            let waited = self.changed.wait_timeout_while(self.lock(), POLL_INTERVAL, is_idle);
            let mut queue = ignore_poison(waited).0;
            if queue.is_closed {
                return Ok(());
            }
            queue.is_flush_requested = false;
            let (messages, bytes) = (std::mem::take(&mut queue.waiting), queue.bytes);
            drop(queue);
            if messages.is_empty() {
                producer.poll();
                continue;
            }
            transact(&mut producer, &messages)?;
            drop(messages);
            self.lock().bytes -= bytes;
            self.changed.notify_all();
            std::thread::sleep(PAUSE_AFTER_COMMIT);
        }
    }
}

/// The sink's handle on the transaction thread. Dropping it discards the records that still wait.
pub(super) struct Transactions {
    shared: Arc<SharedQueue>,
    max_bytes: usize,
}

impl Transactions {
    /// Starts the transaction thread. Half of the buffer is for the queued records, which are kept until
    /// their commit in case of an abort. The other half is for librdkafka's copies.
    pub(super) fn start(producer: Producer, buffer_bytes: usize) -> Self {
        let shared = Arc::new(SharedQueue::default());
        let handle = Self { shared: Arc::clone(&shared), max_bytes: buffer_bytes / 2 };
        std::thread::spawn(move || {
            let failure = shared.write_all(producer).err();
            shared.lock().failure = failure;
            shared.changed.notify_all();
        });
        handle
    }

    /// Queues a record, and blocks while the queue is over its limit.
    pub(super) fn push(&self, message: Envelope) -> Result<(), Error> {
        let mut queue = self.shared.lock();
        queue.bytes += message.size();
        queue.waiting.push(message);
        if queue.bytes > self.max_bytes { self.flush_until(queue, self.max_bytes) } else { Ok(()) }
    }

    /// Asks for the waiting records to be written, without waiting for their commit.
    pub(super) fn flush(&self) -> Result<(), Error> {
        self.flush_until(self.shared.lock(), usize::MAX)
    }

    /// Returns once every record has been committed.
    pub(super) fn finish(&self) -> Result<(), Error> {
        self.flush_until(self.shared.lock(), 0)
    }

    /// Asks for the waiting records to be written, and blocks until at most `bytes` are uncommitted.
    fn flush_until(&self, mut queue: MutexGuard<'_, PendingRecords>, bytes: usize) -> Result<(), Error> {
        if !queue.waiting.is_empty() && !queue.is_flush_requested {
            queue.is_flush_requested = true;
            self.shared.changed.notify_all();
        }
        let waited =
            self.shared.changed.wait_while(queue, |queue| queue.bytes > bytes && queue.failure.is_none());
        match &ignore_poison(waited).failure {
            Some(failure) => Err(failure.clone()),
            None => Ok(()),
        }
    }
}

impl Drop for Transactions {
    fn drop(&mut self) {
        self.shared.lock().is_closed = true;
        self.shared.changed.notify_all();
    }
}
