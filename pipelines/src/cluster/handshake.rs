//! Connects the processes of a cluster, and checks that they were started with the same settings.
//!
//! timely's own start-up would print to standard output, wait for ever, and take any stray connection for a
//! peer.

use std::io;
use std::net::{TcpListener, TcpStream, ToSocketAddrs};
use std::sync::Arc;
use std::time::{Duration, Instant};

use streamlsh_core::or_unset;

use super::greeting::{ConnectionPurpose, Greeting, Hello};
use super::wire;
use crate::job::Settings;
use crate::{Control, Endpoint, Error, Job};

/// How long a process waits for the others to start, unless `--peer-timeout` is less.
const START_UP_TIMEOUT: Duration = Duration::from_secs(60);

/// How long an attempt to connect may take, and how long an accepted connection has to say who it is.
const GREETING_TIMEOUT: Duration = Duration::from_secs(5);
/// The most accepted connections that may be in their greeting at once.
const MAX_GREETINGS: usize = 64;
const RETRY_INTERVAL: Duration = Duration::from_millis(10);

/// A connection to each process, by its number. `None` where there is none.
type Sockets = Vec<Option<TcpStream>>;

/// The settings that must agree between the processes. Paths are left out, because only process 0 opens them.
fn settings(job: &Job) -> Settings {
    let topics = |sources: &[Endpoint]| {
        let name = |source: &Endpoint| if source.is_topic() { source.to_string() } else { "a file".into() };
        format!("[{}]", sources.iter().map(name).collect::<Vec<_>>().join(", "))
    };
    let shared = streamlsh_core::settings! {
        "the version of streamlsh": env!("CARGO_PKG_VERSION"),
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
        "--peer-timeout": job.peer_timeout,
        "--when-full": job.when_full,
        "--format": or_unset(job.read.format),
        "--encoding": or_unset(job.read.encoding),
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

/// The connections that this process has made so far.
struct Handshake<'a> {
    job: &'a Job,
    control: &'a Control,
    started: Instant,
    /// The connections for timely.
    mesh: Sockets,
    /// The connections between the leader and its followers.
    links: Sockets,
}

/// Returns timely's connections, and the links between process 0 and the others, both by process.
pub(super) fn connect(job: &Job, control: &Control) -> Result<(Sockets, Sockets), Error> {
    let none = || job.hosts.iter().map(|_| None).collect();
    let mut handshake = Handshake { job, control, started: Instant::now(), mesh: none(), links: none() };
    let own = &job.hosts[job.process];
    let failed = |error| Error::Failed(format!("cannot listen on {own}: {error}"));
    // Each process dials those before it, so the last has no need to listen.
    let listener =
        (job.process + 1 < job.hosts.len()).then(|| TcpListener::bind(own)).transpose().map_err(failed)?;
    for process in 0..job.process {
        handshake.mesh[process] = Some(handshake.dial(process, ConnectionPurpose::Dataflow)?);
        if process == 0 {
            handshake.links[0] = Some(handshake.dial(0, ConnectionPurpose::Link)?);
        }
    }
    if let Some(listener) = listener {
        listener.set_nonblocking(true).map_err(failed)?;
        handshake.accept_all(&listener)?;
    }
    Ok((handshake.mesh, handshake.links))
}

impl Handshake<'_> {
    fn timeout(&self) -> Duration {
        START_UP_TIMEOUT.min(self.job.peer_timeout.into())
    }

    /// Sleeps before another attempt to reach the process `awaited`. Fails if the job is stopping or the time
    /// is up.
    fn pause(&self, awaited: usize) -> Result<(), Error> {
        let whom = name(self.job, awaited);
        if self.control.is_stopping() {
            return Err(Error::Failed(format!("stopped while waiting for {whom}")));
        }
        if self.started.elapsed() > self.timeout() {
            return Err(Error::Failed(format!("{whom} did not join within {:.0?}", self.timeout())));
        }
        std::thread::sleep(RETRY_INTERVAL);
        Ok(())
    }

    /// Connects to an earlier process, retrying until it listens, and greets it.
    fn dial(&self, process: usize, purpose: ConnectionPurpose) -> Result<TcpStream, Error> {
        let host = &self.job.hosts[process];
        let socket = loop {
            let mut addresses = host.to_socket_addrs().into_iter().flatten();
            match addresses.find_map(|address| TcpStream::connect_timeout(&address, GREETING_TIMEOUT).ok()) {
                Some(socket) => break socket,
                None => self.pause(process)?,
            }
        };
        // The greeting gets the long timeout, because the other process may itself still be waiting for an
        // earlier one.
        let greeting = Greeting { socket: &socket, deadline: Instant::now() + self.timeout() };
        let hello = Hello { process: self.job.process, purpose, settings: settings(self.job) };
        greeting
            .as_dialler(&self.job.secret, &hello)
            .and_then(|reply| configure_socket(&socket, self.job).map(|()| reply))
            .map_err(|error| Error::Failed(format!("{host} did not answer as a streamlsh process: {error}")))?
            .map_err(Error::Usage)?;
        Ok(socket)
    }

    /// Accepts connections until every later process has made all of its own.
    fn accept_all(&mut self, listener: &TcpListener) -> Result<(), Error> {
        let me = self.job.process;
        let is_missing = |this: &Self, other: usize| {
            this.mesh[other].is_none() || (me == 0 && this.links[other].is_none())
        };
        // Each greeting has its own thread, so that a stray connection that says nothing holds up no peer.
        let (greeted, hellos) = crossbeam_channel::unbounded();
        let secret = Arc::new(self.job.secret.clone());
        while let Some(awaited) = (me + 1..self.job.hosts.len()).find(|&other| is_missing(self, other)) {
            for _ in 0..MAX_GREETINGS {
                // Each greeting's thread holds a clone of `secret`, so this counts the greetings under way.
                if Arc::strong_count(&secret) > MAX_GREETINGS {
                    break;
                }
                let Ok((socket, from)) = listener.accept() else { break };
                let (greeted, secret) = (greeted.clone(), Arc::clone(&secret));
                std::thread::spawn(move || {
                    let greeting = Greeting { socket: &socket, deadline: Instant::now() + GREETING_TIMEOUT };
                    match socket.set_nonblocking(false).and_then(|()| greeting.as_listener(&secret)) {
                        Ok(Some(hello)) => _ = greeted.send((hello, socket)),
                        Ok(None) => {
                            tracing::warn!("ignored a connection from {from}, which has another secret")
                        }
                        Err(_) => tracing::debug!("ignored a stray connection from {from}"),
                    }
                });
            }
            match hellos.try_recv() {
                Ok((hello, socket)) => self.admit(&hello, socket)?,
                Err(_) => self.pause(awaited)?,
            }
        }
        Ok(())
    }

    /// Replies to a dialler's `hello`, and keeps its connection. Fails if the dialler's settings differ, or
    /// its process number is taken.
    fn admit(&mut self, hello: &Hello, socket: TcpStream) -> Result<(), Error> {
        let (me, other) = (self.job.process, hello.process);
        let own = settings(self.job);
        let difference = own.iter().zip(&hello.settings).find(|(own, theirs)| own != theirs);
        let sockets = match hello.purpose {
            ConnectionPurpose::Link => &mut self.links,
            ConnectionPurpose::Dataflow => &mut self.mesh,
        };
        let verdict = match (difference, sockets.get_mut(other)) {
            (Some(((name, own), (_, theirs))), _) => {
                Err(format!("{name} differs: process {me} has {own}, and process {other} has {theirs}"))
            }
            (None, Some(slot @ None)) if other > me => Ok(slot),
            _ => Err(format!("two processes were started as --process {other}")),
        };
        let replied = wire::send(&socket, &verdict.as_ref().map(|_| ()))
            .and_then(|()| configure_socket(&socket, self.job));
        let slot = verdict.map_err(Error::Usage)?;
        // If the reply could not be sent, the process is still awaited.
        if replied.is_ok() {
            *slot = Some(socket);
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
