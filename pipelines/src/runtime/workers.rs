//! This process's timely workers, as threads that fail together.
//!
//! Left to timely, a worker that panics freezes the others' frontiers, and they wait for ever.

use std::any::Any;
use std::io::{self, Read, Write};
use std::net::{Shutdown, TcpStream};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, Mutex, OnceLock};
use std::thread::{self, Thread};
use std::time::Instant;

use timely::WorkerConfig;
use timely::communication::allocator::zero_copy::initialize::initialize_networking_from_sockets;
use timely::communication::allocator::zero_copy::stream::Stream;
use timely::communication::allocator::{AllocatorBuilder, ProcessBuilder};
use timely::communication::{Config, Hooks, WorkerGuards, initialize_from};
use timely::worker::Worker;

use crate::sync::lock;
use crate::{Control, Error};

/// A connection to each process of the cluster, with `None` for this one. Empty for one process.
pub(crate) type Mesh = Vec<Option<TcpStream>>;

pub(crate) const LOST_CONNECTION: &str = "lost the connection to another process of the cluster";

/// What the workers of a process share.
pub(crate) struct WorkerGroup {
    failure: OnceLock<String>,
    members: Mutex<Vec<Thread>>,
    sockets: Vec<TcpStream>,
    control: Control,
}

impl WorkerGroup {
    /// Steps `worker`, which parks if it has nothing to do. Returns false once any worker has failed.
    pub(crate) fn step(&self, worker: &mut Worker) -> bool {
        self.failure.get().is_none() && {
            worker.step_or_park(None);
            true
        }
    }

    /// Steps `worker` until its dataflows are done, or any worker has failed. `tend` is called whenever it wakes.
    pub(crate) fn complete(&self, worker: &mut Worker, mut tend: impl FnMut()) {
        tend();
        while worker.has_dataflows() && self.step(worker) {
            tend();
        }
    }

    pub(crate) fn control(&self) -> &Control {
        &self.control
    }

    fn fail(&self, cause: String) {
        self.failure.get_or_init(|| cause);
        lock(&self.members).iter().for_each(Thread::unpark);
        // The other processes learn of it from their broken connections.
        self.sockets.iter().for_each(|socket| _ = socket.shutdown(Shutdown::Both));
        self.control.stop();
    }

    fn guard<T>(&self, work: impl FnOnce() -> T) -> Option<T> {
        catch_unwind(AssertUnwindSafe(work)).map_err(|panic| self.fail(explain(&*panic))).ok()
    }
}

fn explain(panic: &(dyn Any + Send)) -> String {
    let message =
        panic.downcast_ref::<String>().map(String::as_str).or_else(|| panic.downcast_ref::<&str>().copied());
    match message.unwrap_or("no message") {
        message if is_lost_connection(message) => LOST_CONNECTION.into(),
        message => format!("a worker panicked: {message}"),
    }
}

/// Whether a panic with this message is only timely's way to report a broken connection.
///
/// A job returns such a panic as an [`Error`], so a panic hook may keep quiet about it.
pub(crate) fn is_lost_connection(message: &str) -> bool {
    ["timely communication error", "MergeQueue", "Send thread panic", "Recv thread panic"]
        .iter()
        .any(|sign| message.contains(sign))
}

/// Running workers, each of which ends with a `T`.
pub(crate) struct WorkerThreads<T: Send + 'static> {
    group: Arc<WorkerGroup>,
    threads: WorkerGuards<Option<T>>,
    /// Dropping it waits for timely's network threads.
    network: Box<dyn Any + Send>,
}

impl<T: Send + 'static> WorkerThreads<T> {
    /// Runs `work` on `count` threads. It must return once [`WorkerGroup::step`] says so.
    pub(crate) fn start(
        count: usize,
        mesh: Mesh,
        control: &Control,
        work: impl Fn(&mut Worker, &WorkerGroup) -> T + Send + Sync + 'static,
    ) -> Result<Self, Error> {
        let failed = |error| Error::Failed(format!("cannot start the workers: {error}"));
        let sockets =
            mesh.iter().flatten().map(TcpStream::try_clone).collect::<Result<_, _>>().map_err(failed)?;
        let group = Arc::new(WorkerGroup {
            failure: OnceLock::new(),
            members: Mutex::default(),
            sockets,
            control: control.clone(),
        });
        let (builders, network) = allocators(count, mesh).map_err(failed)?;
        let shared = Arc::clone(&group);
        let body = move |allocator| {
            lock(&shared.members).push(thread::current());
            // A worker that is dropped by a panic poisons its queue to the network: see `PeerStream`.
            let mut worker = Worker::new(WorkerConfig::default(), allocator, Some(Instant::now()));
            let result = shared.guard(|| work(&mut worker, &shared));
            // The dataflows go first, since they share that queue and the worker's own drop may panic.
            shared.guard(move || {
                worker.installed_dataflows().into_iter().for_each(|id| worker.drop_dataflow(id))
            });
            result
        };
        let threads =
            initialize_from(builders, Box::new(()), body).map_err(|cause| failed(io::Error::other(cause)))?;
        Ok(Self { group, threads, network })
    }

    /// The first worker, to wake it by.
    pub(crate) fn first(&self) -> &Thread {
        self.threads.guards()[0].thread()
    }

    /// Waits for all workers, and returns their results in order.
    pub(crate) fn join(self) -> Result<Vec<T>, Error> {
        let results = self
            .threads
            .join()
            .into_iter()
            .filter_map(|result| result.map_err(|cause| self.group.fail(cause)).ok()?)
            .collect();
        self.group.guard(|| drop(self.network));
        self.group.failure.get().map_or(Ok(results), |cause| Err(Error::Failed(cause.clone())))
    }
}

/// A connection whose failure shows only in reading.
///
/// If timely's sending thread panics, so does each worker that sends. Its destructors send too, and that
/// second panic would abort the process.
struct PeerStream(TcpStream);

impl Read for PeerStream {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer)
    }
}

impl Write for PeerStream {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.0.write_all(bytes).is_err() {
            self.shutdown(Shutdown::Both)?;
        }
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Stream for PeerStream {
    fn try_clone(&self) -> io::Result<Self> {
        self.0.try_clone().map(Self)
    }

    fn set_nonblocking(&self, nonblocking: bool) -> io::Result<()> {
        self.0.set_nonblocking(nonblocking)
    }

    fn shutdown(&self, how: Shutdown) -> io::Result<()> {
        self.0.shutdown(how).or(Ok(()))
    }
}

fn allocators(count: usize, mesh: Mesh) -> io::Result<(Vec<AllocatorBuilder>, Box<dyn Any + Send>)> {
    let Some(process) = mesh.iter().position(Option::is_none) else {
        let config = if count == 1 { Config::Thread } else { Config::Process(count) };
        return config.try_build().map_err(io::Error::other);
    };
    // Typed channels within the process, so that threads share an item and do not copy it.
    let mut hooks = Hooks::default();
    // Or every buffer of a burst would be kept for good.
    hooks.refill.limit = Some(1);
    let mesh = mesh.into_iter().map(|socket| socket.map(PeerStream)).collect();
    let local = ProcessBuilder::new_typed_vector(count, hooks.refill.clone(), None);
    let (builders, network) = initialize_networking_from_sockets(local, mesh, process, count, hooks)?;
    Ok((builders.into_iter().map(AllocatorBuilder::Tcp).collect(), Box::new(network)))
}

#[cfg(test)]
mod tests {
    use std::net::TcpListener;

    use timely::dataflow::InputHandleVec;
    use timely::dataflow::operators::Probe;

    use super::*;

    /// Every worker but number 1 waits for a frontier that number 1 holds back.
    fn start_doomed(count: usize, mesh: Mesh, control: &Control) -> WorkerThreads<()> {
        let work = |worker: &mut Worker, group: &WorkerGroup| {
            let mut input = InputHandleVec::<u64, ()>::new();
            let probe = worker.dataflow(|scope| input.to_stream(scope).probe().0);
            assert!(worker.index() != 1, "out of cheese");
            drop(input);
            while !probe.done() && group.step(worker) {}
        };
        WorkerThreads::start(count, mesh, control, work).unwrap()
    }

    #[test]
    fn one_panic_ends_every_worker_with_an_error() {
        let control = Control::default();
        let error = start_doomed(4, Mesh::new(), &control).join().unwrap_err();
        assert_eq!(error.to_string(), "a worker panicked: out of cheese");
        assert!(control.is_stopping());
    }

    #[test]
    fn a_panic_in_one_process_ends_the_other() {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let dialled = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
        let survivor = start_doomed(1, vec![None, Some(listener.accept().unwrap().0)], &Control::default());
        let victim = start_doomed(1, vec![Some(dialled), None], &Control::default());
        assert!(victim.join().unwrap_err().to_string().contains("out of cheese"));
        assert!(survivor.join().unwrap_err().to_string().contains("lost the connection"));
    }
}
