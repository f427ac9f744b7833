//! Keeps the library's log until Python takes it.

use std::fmt::{self, Write};
use std::sync::Once;

use parking_lot::Mutex;
use pyo3::prelude::*;
use tracing::field::Field;
use tracing::level_filters::LevelFilter;
use tracing::{Event, Level, Subscriber};
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};

use crate::errors::with_python_names;

/// The most messages that wait. Python takes them many times a second while any call runs.
const MAX_WAITING: usize = 1000;

// The levels of Python's `logging`.
const INFO: u8 = 20;
const WARNING: u8 = 30;
const ERROR: u8 = 40;

/// The messages that wait, and the number that there was no room for.
static WAITING: Mutex<(Vec<(u8, String)>, u64)> = Mutex::new((Vec::new(), 0));

struct WaitingLog;

impl<S: Subscriber> Layer<S> for WaitingLog {
    fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
        let level = match *event.metadata().level() {
            Level::ERROR => ERROR,
            Level::WARN => WARNING,
            _ => INFO,
        };
        let mut message = String::new();
        event.record(&mut |_: &Field, value: &dyn fmt::Debug| _ = write!(message, "{value:?}"));
        let (messages, dropped) = &mut *WAITING.lock();
        if messages.len() < MAX_WAITING { messages.push((level, message)) } else { *dropped += 1 }
    }
}

/// Begins to keep the log. It is not done on import, since the command has a log of its own.
pub(crate) fn start() {
    static STARTED: Once = Once::new();
    STARTED.call_once(|| {
        let log = tracing_subscriber::registry().with(LevelFilter::INFO).with(WaitingLog);
        let _ = tracing::subscriber::set_global_default(log);
        streamlsh::embedding::hide_reported_panics();
    });
}

/// Takes the messages so far, each with its level.
#[pyfunction]
pub(crate) fn take_log() -> Vec<(u8, String)> {
    let (mut messages, dropped) = std::mem::take(&mut *WAITING.lock());
    messages.extend((dropped > 0).then(|| (WARNING, format!("{dropped} further messages were dropped"))));
    messages.into_iter().map(|(level, message)| (level, with_python_names(&message))).collect()
}
