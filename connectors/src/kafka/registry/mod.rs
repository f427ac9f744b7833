//! The schemas of one topic, which a thread fetches from a registry as messages name them.
//!
//! The reader never waits for that thread. It leaves such a message in its partition's queue, so the partition counts
//! as behind, and holds the stream back as any backlog does.

mod client;

use std::collections::HashMap;
use std::sync::Arc;
use std::task::Poll;
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, RecvTimeoutError, Sender};
use streamlsh_core::Invalid;

use self::client::{FetchFailure, RegistryClient};
use super::context::WARNING_INTERVAL;
use crate::Error;
use crate::schema::Schema;
use crate::schema::framing::SchemaId;
use crate::schema::settings::SchemaOptions;

/// The cache is emptied once it has this many ids. Messages that only seem to be framed may each name another.
const MOST_CACHED: usize = 1024;

/// How long an id that has no usable schema is not asked about again.
const REFUSAL_LIFETIME: Duration = Duration::from_secs(60);

/// The first and the longest wait before a request is repeated.
const RETRY_WAITS: [Duration; 2] = [Duration::from_millis(100), Duration::from_secs(2)];

/// A schema, or why the records that name it are refused.
pub(super) type FoundSchema = Result<Arc<Schema>, Invalid>;

/// The reader's side of the registry.
pub(super) struct SchemaCache {
    known: HashMap<SchemaId, (FoundSchema, Instant), foldhash::fast::RandomState>,
    /// The one id that is being fetched.
    asked: Option<SchemaId>,
    requests: Sender<SchemaId>,
    replies: Receiver<Result<FoundSchema, Error>>,
    /// The thread's side, until it is started.
    fetcher: Option<SchemaFetcher>,
}

impl SchemaCache {
    /// `None` if there is no registry.
    pub(super) fn new(options: &SchemaOptions) -> Result<Option<Self>, Error> {
        let Some(url) = &options.registry else { return Ok(None) };
        let ((requests, asked), (answered, replies)) =
            (crossbeam_channel::unbounded(), crossbeam_channel::unbounded());
        let fetcher =
            SchemaFetcher { client: RegistryClient::new(url, options)?, requests: asked, replies: answered };
        Ok(Some(Self { known: HashMap::default(), asked: None, requests, replies, fetcher: Some(fetcher) }))
    }

    /// Starts the thread, which calls `wake` after each reply. It ends when this is dropped.
    pub(super) fn start(&mut self, wake: impl Fn() + Send + 'static) {
        if let Some(fetcher) = self.fetcher.take() {
            std::thread::spawn(move || fetcher.run(wake));
        }
    }

    /// The schema with this `id`, unless it has yet to be fetched.
    #[inline]
    pub(super) fn get(&mut self, id: SchemaId) -> Poll<FoundSchema> {
        match self.known.get(&id) {
            Some((found, fetched)) if found.is_ok() || fetched.elapsed() < REFUSAL_LIFETIME => {
                Poll::Ready(found.clone())
            }
            _ => {
                if self.asked.is_none() {
                    self.asked = Some(id);
                    // A thread that has ended is noticed in `take_reply`.
                    let _ = self.requests.send(id);
                }
                Poll::Pending
            }
        }
    }

    /// Takes in the thread's reply, and returns whether it had one.
    pub(super) fn take_reply(&mut self) -> Result<bool, Error> {
        let Some(id) = self.asked else { return Ok(false) };
        let found = match self.replies.try_recv() {
            Ok(found) => found?,
            Err(error) if error.is_empty() => return Ok(false),
            Err(_) => return Err(Error::at("the schema registry", "its client panicked")),
        };
        if self.known.len() == MOST_CACHED {
            self.known.clear();
        }
        self.known.insert(id, (found, Instant::now()));
        self.asked = None;
        Ok(true)
    }
}

struct SchemaFetcher {
    client: RegistryClient,
    requests: Receiver<SchemaId>,
    replies: Sender<Result<FoundSchema, Error>>,
}

impl SchemaFetcher {
    fn run(mut self, wake: impl Fn()) {
        while let Ok(id) = self.requests.recv()
            && let Some(reply) = self.fetch(id)
            && self.replies.send(reply).is_ok()
        {
            wake();
        }
    }

    /// Tries until the registry answers. `None` if the reader has gone meanwhile.
    fn fetch(&mut self, id: SchemaId) -> Option<Result<FoundSchema, Error>> {
        let place = format!("the schema registry {}", self.client.url);
        let ([mut wait, longest_wait], mut warned) = (RETRY_WAITS, None::<Instant>);
        let found = loop {
            match self.client.fetch(id) {
                Ok(schema) => break Ok(schema.into()),
                Err(FetchFailure::Unusable(cause)) => break Err(cause),
                Err(FetchFailure::Fatal(cause)) => return Some(Err(Error::at(place, cause))),
                Err(FetchFailure::Outage(cause)) => {
                    if warned.is_none_or(|warned| warned.elapsed() >= WARNING_INTERVAL) {
                        tracing::warn!(
                            "{place} is not available: {cause}. The run waits for its schema {id}"
                        );
                        warned = Some(Instant::now());
                    }
                }
            }
            (self.requests.recv_timeout(wait) == Err(RecvTimeoutError::Timeout)).then_some(())?;
            wait = longest_wait.min(2 * wait);
        };
        if warned.is_some() {
            tracing::info!("{place} is available again");
        }
        Some(Ok(found))
    }
}
