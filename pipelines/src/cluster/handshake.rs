//! Connects the processes of a cluster, and checks that they were started with the same settings.
//!
//! Every follower first links to the leader. Once all have, the leader numbers the attempt, the processes connect
//! to each other under that number, and each follower says that it is ready. If any link closes meanwhile, all
//! begin again. So no process ever goes on with a connection from an earlier attempt.
//!
//! timely's own start-up would print to standard output, wait for ever, and take any stray connection for a
//! peer.

use std::hash::{BuildHasher, RandomState};
use std::io;
use std::net::{TcpListener, TcpStream, ToSocketAddrs};
use std::sync::Arc;
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, Sender};
use serde::de::DeserializeOwned;
use streamlsh_core::or_unset;

use super::greeting::{ConnectionPurpose, Greeting, Hello};
use super::wire;
use crate::job::Settings;
use crate::job::secret::Secret;
use crate::{Control, Endpoint, Error, Job};

/// How long a process waits for the others to start, unless `--peer-timeout` is less or `--rejoin` more.
const START_UP_TIMEOUT: Duration = Duration::from_secs(60);

/// How long an attempt to connect may take, and how long an accepted connection has to say who it is.
const GREETING_TIMEOUT: Duration = Duration::from_secs(5);
/// The most accepted connections that may be in their greeting at once.
const MAX_GREETINGS: usize = 64;
const RETRY_INTERVAL: Duration = Duration::from_millis(10);

/// Raised whenever the messages between processes change.
const PROTOCOL: u32 = 3;

/// A connection to each process, by its number. `None` where there is none.
type Sockets = Vec<Option<TcpStream>>;

/// The settings that must agree between the processes. Paths are left out, because only process 0 opens them.
fn settings(job: &Job) -> Settings {
    let topics = |sources: &[Endpoint]| {
        let name = |source: &Endpoint| if source.is_topic() { source.to_string() } else { "files".into() };
        let mut names: Vec<_> = sources.iter().map(name).collect();
        names.dedup_by(|a, b| a == "files" && b == "files");
        format!("[{}]", names.join(", "))
    };
    let sink = job.read.sink_settings();
    let shared = streamlsh_core::settings! {
        "the version of streamlsh": format!("{} with protocol {PROTOCOL}", env!("CARGO_PKG_VERSION")),
        "the number of --hosts": job.hosts.len(),
        "--workers": job.workers,
        "the command": match &job.request_channel {
            Some(channel) if channel.takes_interests => "serve",
            Some(_) => "serve --no-interests",
            None => "not serve",
        },
        "--items": topics(&job.items),
        "--interests": topics(&job.interests),
        "--queries": topics(&job.queries),
        "--objects": topics(&job.objects),
        "--events": topics(&job.events),
        "--state": if job.state.is_some() { "a folder" } else { "none" },
        "--read-only": job.read_only,
        "--peer-timeout": job.peer_timeout,
        "--rejoin": or_unset(job.rejoin),
        "--when-full": job.when_full,
        "--format": or_unset(job.read.format),
        "--encoding": or_unset(job.read.encoding),
        "the sink's transactional.id": or_unset(sink.get("transactional.id")),
        "the sink's partitioner": or_unset(sink.get("partitioner")),
        "whether there is a --schema-registry": job.read.schema.registry.is_some(),
        "whether there is a --schema": job.read.schema.file.is_some(),
        "--message": or_unset(job.read.schema.message.as_ref()),
        "--until-end": job.read.until_end,
        "the field flags": format!("{:?}", job.read.fields),
        "--top or a radius": format!("{:?}", (job.read.limits, job.follow.top)),
        "--language": or_unset(job.language),
        "--shingles": or_unset(job.shingles),
        "--analysis": or_unset(job.text.analysis),
        "--markup": or_unset(job.text.markup),
        "--mask or --mask-pattern": format!("{:?}", (&job.text.masks, &job.text.mask_patterns)),
    };
    [shared, job.index.settings(), job.follow.settings()].concat()
}

/// How messages name a process.
pub(super) fn name(job: &Job, process: usize) -> String {
    format!("process {process} ({})", job.hosts[process])
}

/// Why an attempt to join has failed.
enum JoinFailure {
    /// A process has gone away, as this says. Under `--rejoin` it may come back.
    Interrupted(String),
    Fatal(Error),
}

/// A connection, with what its peer has said of itself.
type Greeted = (Hello, TcpStream);

/// One attempt to join, with the connections that this process has made so far.
struct Handshake<'a> {
    job: &'a Job,
    control: &'a Control,
    /// When the first attempt began, and how long all may take.
    started: Instant,
    timeout: Duration,
    /// Whether the cluster has run, and has lost a process.
    is_rejoining: bool,
    /// `None` on the last process, since each dials only those before it.
    listener: Option<TcpListener>,
    /// Brings the connections that have been greeted. Each greeting has its own thread, so that a stray
    /// connection that says nothing holds up no peer.
    hellos: (Sender<Greeted>, Receiver<Greeted>),
    /// Each greeting's thread holds a clone, so this also counts the greetings under way.
    secret: Arc<Secret>,
    /// The leader's number for the attempt, once all followers have linked to it.
    attempt: Option<u64>,
    /// The connections for timely.
    mesh: Sockets,
    /// The connections between the leader and its followers.
    links: Sockets,
}

/// Returns timely's connections, and the links between process 0 and the others, both by process.
pub(super) fn connect(job: &Job, control: &Control, is_rejoining: bool) -> Result<(Sockets, Sockets), Error> {
    let (started, start_up) = (Instant::now(), START_UP_TIMEOUT.min(job.peer_timeout.into()));
    let timeout = match job.rejoin.map(Duration::from) {
        Some(patience) if is_rejoining => patience,
        patience => start_up.max(patience.unwrap_or_default()),
    };
    let own = &job.hosts[job.process];
    let listen =
        || TcpListener::bind(own).and_then(|listener| listener.set_nonblocking(true).map(|()| listener));
    let none = || job.hosts.iter().map(|_| None).collect();
    loop {
        let listener = (job.process + 1 < job.hosts.len()).then(listen).transpose();
        let mut handshake = Handshake {
            job,
            control,
            started,
            timeout,
            is_rejoining,
            listener: listener.map_err(|error| Error::Failed(format!("cannot listen on {own}: {error}")))?,
            hellos: crossbeam_channel::unbounded(),
            secret: job.secret.clone().into(),
            attempt: None,
            mesh: none(),
            links: none(),
        };
        match if job.process == 0 { handshake.lead() } else { handshake.follow() } {
            Ok(()) => return Ok((handshake.mesh, handshake.links)),
            Err(JoinFailure::Interrupted(cause))
                if job.rejoin.is_some() && started.elapsed() < timeout && !control.is_stopping() =>
            {
                tracing::debug!("joining again: {cause}");
            }
            Err(JoinFailure::Interrupted(cause)) => return Err(Error::Failed(cause)),
            Err(JoinFailure::Fatal(error)) => return Err(error),
        }
        drop(handshake);
        std::thread::sleep(RETRY_INTERVAL);
    }
}

/// Whether `socket` has something to read. `None` if it has been closed.
fn has_message(socket: &TcpStream) -> Option<bool> {
    socket.set_nonblocking(true).ok()?;
    let peeked = socket.peek(&mut [0]);
    socket.set_nonblocking(false).ok()?;
    match peeked {
        Ok(read) => (read > 0).then_some(true),
        Err(error) => (error.kind() == io::ErrorKind::WouldBlock).then_some(false),
    }
}

impl Handshake<'_> {
    fn lead(&mut self) -> Result<(), JoinFailure> {
        let followers = 1..self.job.hosts.len();
        let linked = self.accept_until(|this| followers.clone().find(|&other| this.links[other].is_none()));
        let attempt = match &linked {
            Err(JoinFailure::Interrupted(_)) => return linked,
            Err(JoinFailure::Fatal(error)) => Err(error.to_string()),
            Ok(()) => Ok(*self.attempt.insert(RandomState::new().hash_one(()))),
        };
        // A link that has broken is noticed in the next wait.
        self.links.iter().flatten().for_each(|link| _ = wire::send(link, &attempt));
        linked?;
        self.accept_mesh()?;
        followers.into_iter().try_for_each(|follower| self.await_message::<bool>(follower).map(drop))
    }

    fn follow(&mut self) -> Result<(), JoinFailure> {
        self.links[0] = Some(self.dial(0, ConnectionPurpose::Link)?);
        // Only the leader knows who is missing, so this waits until the leader's own time is up.
        self.started = Instant::now() + GREETING_TIMEOUT;
        let attempt: Result<u64, String> = self.await_message(0)?;
        let attempt = *self.attempt.insert(attempt.map_err(|cause| self.refused(Error::Failed(cause)))?);
        for process in 0..self.job.process {
            self.mesh[process] = Some(self.dial(process, ConnectionPurpose::Dataflow(attempt))?);
        }
        self.accept_mesh()?;
        self.links.iter().flatten().try_for_each(|link| wire::send(link, &true)).map_err(|_| self.lost(0))
    }

    /// The failure for another process's refusal. In a cluster that has run, the newcomer is at fault, and the
    /// others wait for a better one.
    fn refused(&self, error: Error) -> JoinFailure {
        if !self.is_rejoining {
            return JoinFailure::Fatal(error);
        }
        tracing::warn!("could not rejoin: {error}");
        JoinFailure::Interrupted(error.to_string())
    }

    fn lost(&self, process: usize) -> JoinFailure {
        JoinFailure::Interrupted(format!("lost the connection to {}", name(self.job, process)))
    }

    /// Sleeps before another look for the process `awaited`. Fails if the job is stopping, the time is up, or
    /// a link has closed.
    fn pause(&self, awaited: usize) -> Result<(), JoinFailure> {
        let (whom, fatal) = (name(self.job, awaited), |cause| Err(JoinFailure::Fatal(Error::Failed(cause))));
        if self.control.is_stopping() {
            return fatal(format!("stopped while waiting for {whom}"));
        }
        if self.started.elapsed() > self.timeout {
            let verb = if self.is_rejoining { "rejoin" } else { "join" };
            return fatal(format!("{whom} did not {verb} within {:.0?}", self.timeout));
        }
        let is_closed =
            |link: &Option<TcpStream>| link.as_ref().is_some_and(|link| has_message(link).is_none());
        if let Some(process) = self.links.iter().position(is_closed) {
            return Err(self.lost(process));
        }
        std::thread::sleep(RETRY_INTERVAL);
        Ok(())
    }

    /// Waits for the next message on the link with `process`.
    fn await_message<T: DeserializeOwned>(&self, process: usize) -> Result<T, JoinFailure> {
        let socket = self.links[process].as_ref().ok_or_else(|| self.lost(process))?;
        while has_message(socket) != Some(true) {
            self.pause(process)?;
        }
        Greeting { socket, deadline: Instant::now() + GREETING_TIMEOUT }
            .receive()
            .map_err(|_| self.lost(process))
    }

    /// Connects to an earlier process, retrying until it listens, and greets it.
    fn dial(&self, process: usize, purpose: ConnectionPurpose) -> Result<TcpStream, JoinFailure> {
        let host = &self.job.hosts[process];
        let socket = loop {
            let mut addresses = host.to_socket_addrs().into_iter().flatten();
            match addresses.find_map(|address| TcpStream::connect_timeout(&address, GREETING_TIMEOUT).ok()) {
                Some(socket) => break socket,
                None => self.pause(process)?,
            }
        };
        // The greeting gets a long timeout, because the other process may itself still be waiting for an
        // earlier one.
        let greeting =
            Greeting { socket: &socket, deadline: Instant::now() + self.timeout.min(START_UP_TIMEOUT) };
        let hello = Hello { process: self.job.process, purpose, settings: settings(self.job) };
        greeting
            .as_dialler(&self.job.secret, &hello)
            .and_then(|reply| configure_socket(&socket, self.job).map(|()| reply))
            .map_err(|error| {
                JoinFailure::Interrupted(format!("{host} did not answer as a streamlsh process: {error}"))
            })?
            .map_err(|cause| self.refused(Error::Usage(cause)))?;
        Ok(socket)
    }

    /// Accepts timely's connection from every later process.
    fn accept_mesh(&mut self) -> Result<(), JoinFailure> {
        let later = self.job.process + 1..self.job.hosts.len();
        self.accept_until(|this| later.clone().find(|&other| this.mesh[other].is_none()))
    }

    /// Accepts connections until no process is `missing`.
    fn accept_until(&mut self, missing: impl Fn(&Self) -> Option<usize>) -> Result<(), JoinFailure> {
        while let Some(awaited) = missing(self) {
            self.greet_new_connections();
            match self.hellos.1.try_recv() {
                Ok((hello, socket)) => self.admit(&hello, socket)?,
                Err(_) => self.pause(awaited)?,
            }
        }
        Ok(())
    }

    fn greet_new_connections(&self) {
        let Some(listener) = &self.listener else { return };
        for _ in 0..MAX_GREETINGS {
            if Arc::strong_count(&self.secret) > MAX_GREETINGS {
                break;
            }
            let Ok((socket, from)) = listener.accept() else { break };
            let (greeted, secret) = (self.hellos.0.clone(), Arc::clone(&self.secret));
            std::thread::spawn(move || {
                let greeting = Greeting { socket: &socket, deadline: Instant::now() + GREETING_TIMEOUT };
                match socket.set_nonblocking(false).and_then(|()| greeting.as_listener(&secret)) {
                    Ok(Some(hello)) => _ = greeted.send((hello, socket)),
                    Ok(None) => tracing::warn!("ignored a connection from {from}, which has another secret"),
                    Err(_) => tracing::debug!("ignored a stray connection from {from}"),
                }
            });
        }
    }

    /// Replies to a dialler's `hello`, and keeps its connection. Fails if the dialler's settings differ, or
    /// its process number is taken. A cluster that has run only warns of that, and goes on waiting.
    fn admit(&mut self, hello: &Hello, socket: TcpStream) -> Result<(), JoinFailure> {
        let (me, other) = (self.job.process, hello.process);
        let own = settings(self.job);
        let difference = own.iter().zip(&hello.settings).find(|(own, theirs)| own != theirs);
        let sockets = match hello.purpose {
            ConnectionPurpose::Dataflow(attempt) if Some(attempt) != self.attempt => return Ok(()),
            ConnectionPurpose::Dataflow(_) => &mut self.mesh,
            ConnectionPurpose::Link | ConnectionPurpose::FirstRelease => &mut self.links,
        };
        let verdict = match (difference, sockets.get_mut(other)) {
            (Some(((name, own), (_, theirs))), _) => {
                Err(format!("{name} differs: process {me} has {own}, and process {other} has {theirs}"))
            }
            (None, Some(slot @ None)) if other > me => Ok(slot),
            // It has been started again, and its first connection may never close.
            (None, Some(Some(_)))
                if self.job.rejoin.is_some() && (self.is_rejoining || self.attempt.is_some()) =>
            {
                return Err(self.lost(other));
            }
            (None, Some(Some(first))) if has_message(first).is_none() => return Err(self.lost(other)),
            _ => Err(format!("two processes were started as --process {other}")),
        };
        let replied = wire::send(&socket, &verdict.as_ref().map(|_| ()))
            .and_then(|()| configure_socket(&socket, self.job));
        match verdict {
            // If the reply could not be sent, the process is still awaited.
            Ok(slot) => *slot = replied.is_ok().then_some(socket),
            Err(cause) if self.is_rejoining => tracing::warn!("refused a process: {cause}"),
            Err(cause) => return Err(JoinFailure::Fatal(Error::Usage(cause))),
        }
        Ok(())
    }
}

/// Sets the options that a connection needs once its greeting is over.
#[cfg_attr(not(target_os = "linux"), expect(unused_variables))]
fn configure_socket(socket: &TcpStream, job: &Job) -> io::Result<()> {
    // Heartbeats go only to and from process 0, so only TCP's own timeout notices a break between two
    // followers. It is twice `--peer-timeout`, so that the heartbeats report any break that they can see
    // first.
    #[cfg(target_os = "linux")]
    {
        let millis = 2 * Duration::from(job.peer_timeout).as_millis();
        rustix::net::sockopt::set_tcp_user_timeout(socket, millis.min(i32::MAX as u128) as u32)?;
    }
    socket.set_read_timeout(None)?;
    socket.set_nodelay(true)
}
