//! Counts terms on a thread of its own, while the first items are still being read and put aside.

use std::panic::resume_unwind;
use std::thread::{self, JoinHandle};

use crossbeam_channel::Sender;
use streamlsh_connectors::handoff::cpu_time::CpuTimes;
use streamlsh_core::record::Content;
use streamlsh_core::text::{Frequencies, FrequencyCounter};

use crate::Error;
use crate::fit::{TermCounter, frequencies_of};

/// Contents go to the thread in chunks of about this size.
const CHUNK_BYTES: usize = 1 << 16;

/// A counter's thread, and the contents that it has not been sent yet.
pub(super) struct CountingThread {
    chunks: Sender<Vec<Content>>,
    thread: JoinHandle<Frequencies>,
    next: Vec<Content>,
    next_bytes: usize,
}

impl CountingThread {
    pub(super) fn start(mut counter: FrequencyCounter, cpu_times: CpuTimes) -> Result<Self, Error> {
        let (chunks, received) = crossbeam_channel::bounded::<Vec<Content>>(1);
        let count = move || {
            let _meter = cpu_times.meter("trainer");
            received.into_iter().flatten().for_each(|content| counter.add(&content));
            frequencies_of(counter)
        };
        let thread = thread::Builder::new().spawn(count);
        let thread = thread.map_err(|error| Error::Failed(format!("cannot start a thread: {error}")))?;
        Ok(Self { chunks, thread, next: Vec::new(), next_bytes: 0 })
    }

    fn send(&mut self) {
        // If the thread has panicked, `finish` says so.
        let _ = self.chunks.send(std::mem::take(&mut self.next));
        self.next_bytes = 0;
    }
}

impl TermCounter for CountingThread {
    fn add(&mut self, content: &Content) {
        self.next.push(content.clone());
        self.next_bytes += size_of::<Content>() + content.bytes();
        if self.next_bytes >= CHUNK_BYTES {
            self.send();
        }
    }

    fn finish(mut self) -> Frequencies {
        self.send();
        drop(self.chunks);
        self.thread.join().unwrap_or_else(|panic| resume_unwind(panic))
    }
}
