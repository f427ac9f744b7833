//! This process's timely workers, as threads that fail together.
//!
//! Left to timely, a worker that panics freezes the others' frontiers, and they wait for ever.

use std::any::Any;
use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, Mutex, OnceLock};
use std::thread::{self, JoinHandle, Thread};
use std::time::Instant;

use timely::WorkerConfig;
use timely::communication::{WorkerGuards, initialize_from};
use timely::worker::Worker;

use super::network::{Connections, Mesh, TIMELY_THREAD};
use crate::sync::lock;
use crate::{Control, Error};

/// Why the workers have stopped early.
enum Failure {
    /// The connection to another process has broken.
    LostPeer,
    /// A worker has panicked with this message.
    Panic(String),
}

/// The state that the workers of this process share, so that the failure of one ends them all.
pub(crate) struct WorkerGroup {
    failure: OnceLock<Failure>,
    /// The workers' threads, which are unparked when one of them fails.
    threads: Mutex<Vec<Thread>>,
    connections: Connections,
    control: Control,
}

impl WorkerGroup {
    /// Steps `worker`, which parks if it has nothing to do. Returns false once any worker has failed.
    pub(crate) fn step(&self, worker: &mut Worker) -> bool {
        if self.failure.get().is_some() {
            return false;
        }
        worker.step_or_park(None);
        true
    }

    /// Steps `worker` until its dataflows are done, or any worker has failed. Calls `on_wake` at the start
    /// and after each step.
    pub(crate) fn run_to_end(&self, worker: &mut Worker, mut on_wake: impl FnMut()) {
        on_wake();
        while worker.has_dataflows() && self.step(worker) {
            on_wake();
        }
    }

    pub(crate) fn control(&self) -> &Control {
        &self.control
    }

    /// Ends all workers, of all processes, after one has panicked with this `message`.
    fn fail(&self, message: &str) {
        tracing::debug!("a worker panicked: {message}");
        let failure =
            if self.connections.has_ended() { Failure::LostPeer } else { Failure::Panic(message.into()) };
        if let Failure::Panic(_) = self.failure.get_or_init(|| failure) {
            self.control.note_panic();
        }
        lock(&self.threads).iter().for_each(Thread::unpark);
        self.connections.shut_down();
        self.control.stop();
    }

    /// Runs `work`. If it panics, fails the group and returns `None`.
    fn catch_panic<T>(&self, work: impl FnOnce() -> T) -> Option<T> {
        let panic = match catch_unwind(AssertUnwindSafe(work)) {
            Ok(result) => return Some(result),
            Err(panic) => panic,
        };
        let formatted = panic.downcast_ref::<String>().map(String::as_str);
        self.fail(formatted.or(panic.downcast_ref::<&str>().copied()).unwrap_or("no message"));
        None
    }
}

/// timely's guard on its network threads. Dropping this waits for them, and fails the group if they have failed.
struct NetworkThreads {
    guard: Option<Box<dyn Any + Send>>,
    group: Arc<WorkerGroup>,
}

impl Drop for NetworkThreads {
    fn drop(&mut self) {
        // The guard's drop panics if those threads have. That happens on a thread with a name like theirs, by
        // which a panic hook knows to keep quiet.
        let (group, guard) = (Arc::clone(&self.group), self.guard.take());
        let joining = thread::Builder::new().name(format!("{TIMELY_THREAD}join"));
        let _ = joining.spawn(move || group.catch_panic(|| drop(guard))).map(JoinHandle::join);
    }
}

/// The running worker threads of this process, each of which returns a `T`.
pub(crate) struct WorkerThreads<T: Send + 'static> {
    group: Arc<WorkerGroup>,
    threads: WorkerGuards<Option<T>>,
    network: NetworkThreads,
}

impl<T: Send + 'static> WorkerThreads<T> {
    /// Runs `work` on `count` threads. `work` must return once [`WorkerGroup::step`] has returned false.
    pub(crate) fn start(
        count: usize,
        mesh: Mesh,
        control: &Control,
        work: impl Fn(&mut Worker, &WorkerGroup) -> T + Send + Sync + 'static,
    ) -> Result<Self, Error> {
        let failed = |error| Error::Failed(format!("cannot start the workers: {error}"));
        let (connections, (builders, network)) = mesh.start(count).map_err(failed)?;
        let group = Arc::new(WorkerGroup {
            failure: OnceLock::new(),
            threads: Mutex::default(),
            connections,
            control: control.clone(),
        });

        let network = NetworkThreads { guard: Some(network), group: Arc::clone(&group) };
        let shared = Arc::clone(&group);
        let body = move |allocator| {
            lock(&shared.threads).push(thread::current());
            // The worker is made outside `catch_panic`. If a panic dropped it, that would poison its queue to
            // the network: see `PeerStream`.
            let mut worker = Worker::new(WorkerConfig::default(), allocator, Some(Instant::now()));
            let _meter = shared.control.cpu_times().meter(format!("worker {}", worker.index()));
            let result = shared.catch_panic(|| work(&mut worker, &shared));
            // The dataflows are dropped before the worker, because they share that queue and the worker's own
            // drop may panic.
            shared.catch_panic(move || {
                worker.installed_dataflows().into_iter().for_each(|id| worker.drop_dataflow(id))
            });
            result
        };
        let threads =
            initialize_from(builders, Box::new(()), body).map_err(|cause| failed(io::Error::other(cause)))?;
        Ok(Self { group, threads, network })
    }

    /// The thread of this process's first worker.
    pub(crate) fn first(&self) -> &Thread {
        self.threads.guards()[0].thread()
    }

    /// Waits for all workers, and returns their results in order.
    pub(crate) fn join(self) -> Result<Vec<T>, Error> {
        let mut results = Vec::new();
        for outcome in self.threads.join() {
            match outcome {
                Ok(Some(result)) => results.push(result),
                // The worker's panic was caught, and has already failed the group.
                Ok(None) => {}
                Err(cause) => self.group.fail(&cause),
            }
        }
        drop(self.network);
        match self.group.failure.get() {
            None => Ok(results),
            Some(Failure::LostPeer) => Err(Error::Failed(self.group.connections.describe_loss())),
            Some(Failure::Panic(message)) => Err(Error::Failed(format!("a worker panicked: {message}"))),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::net::{TcpListener, TcpStream};

    use timely::dataflow::InputHandleVec;
    use timely::dataflow::operators::Probe;

    use super::*;

    /// Every worker but number 1 waits for a frontier that number 1 holds back.
    fn start_with_a_panic(count: usize, mesh: Mesh, control: &Control) -> WorkerThreads<()> {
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
        let error = start_with_a_panic(4, Mesh::default(), &control).join().unwrap_err();
        assert_eq!(error.to_string(), "a worker panicked: out of cheese");
        assert!(control.is_stopping());
    }

    #[test]
    fn a_panic_in_one_process_ends_the_other() {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let dialled = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
        let mesh = |sockets| Mesh { sockets, ..Mesh::default() };
        let survivor =
            start_with_a_panic(1, mesh(vec![None, Some(listener.accept().unwrap().0)]), &Control::default());
        let victim = start_with_a_panic(1, mesh(vec![Some(dialled), None]), &Control::default());
        assert!(victim.join().unwrap_err().to_string().contains("out of cheese"));
        assert!(survivor.join().unwrap_err().to_string().contains("lost the connection"));
    }

    #[test]
    fn workers_that_are_dropped_after_the_loss_of_a_peer_stop_the_job_without_a_panic() {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        drop(TcpStream::connect(listener.local_addr().unwrap()).unwrap());
        let mesh = Mesh { sockets: vec![None, Some(listener.accept().unwrap().0)], ..Mesh::default() };
        let control = Control::default();
        drop(start_with_a_panic(1, mesh, &control));
        assert!(control.is_stopping() && !control.has_panicked());
    }
}
