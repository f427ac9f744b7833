//! Connects the processes of a cluster, and checks that they mean the same run.
//!
//! timely's own start-up would print to standard output, wait for ever, and take any stray
//! connection for a peer.

use std::io;
use std::net::{TcpListener, TcpStream, ToSocketAddrs};
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use super::wire;
use crate::threads::Mesh;
use crate::{Control, Endpoint, Error, Job};

/// How long a process waits for the others to start.
const START_UP: Duration = Duration::from_secs(60);

/// How long a connection has to say who it is.
const GREETING: Duration = Duration::from_secs(2);
const RETRY: Duration = Duration::from_millis(20);
const MAX_HELLO_BYTES: u64 = 1 << 20;

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
enum Purpose {
    Dataflow,
    Link,
}

#[derive(Serialize, Deserialize)]
struct Hello {
    process: usize,
    purpose: Purpose,
    settings: Vec<(String, String)>,
}

/// What must agree. Paths are left out: only process 0 opens them.
fn settings(job: &Job) -> Vec<(String, String)> {
    let topics = |sources: &[Endpoint]| {
        let name = |source: &Endpoint| {
            if source.is_topic() { source.to_string() } else { "a file".into() }
        };
        sources.iter().map(name).collect::<Vec<_>>()
    };
    macro_rules! named {
        ($($name:literal: $value:expr,)*) => { vec![$(($name.to_owned(), format!("{:?}", $value))),*] };
    }
    let index = &job.index;
    named! {
        "the version of streamlsh": env!("CARGO_PKG_VERSION"),
        "the number of --hosts": job.hosts.len(),
        "--workers": job.workers,
        "--items": topics(&job.items),
        "--interests": topics(&job.interests),
        "--queries": topics(&job.queries),
        "--objects": topics(&job.objects),
        "--events": topics(&job.events),
        "the flags of follow": job.follow,
        "--format": job.read.format,
        "--until-end": job.read.until_end,
        "the field flags": job.read.fields,
        "--top or a radius": job.read.limits,
        "--seed": index.seed,
        "--metric": index.metric,
        "--family": index.family,
        "--hashes": index.hashes,
        "--tables": index.tables,
        "--retention": index.retention,
        "--partition": index.partition,
        "the index flags": index,
        "--language": job.language.map(String::from),
        "--shingles": job.shingles,
    }
}

struct Meeting<'a> {
    job: &'a Job,
    control: &'a Control,
    deadline: Instant,
    mesh: Mesh,
    links: Mesh,
}

/// Returns timely's connections, and the links between process 0 and the others, both by process.
pub(super) fn connect(job: &Job, control: &Control) -> Result<(Mesh, Mesh), Error> {
    let none = || job.hosts.iter().map(|_| None).collect();
    let mut meeting =
        Meeting { job, control, deadline: Instant::now() + START_UP, mesh: none(), links: none() };
    let own = &job.hosts[job.process];
    let failed = |error| Error::Failed(format!("cannot listen on {own}: {error}"));
    // Each process dials those before it, so the last has no need to listen.
    let listener =
        (job.process + 1 < job.hosts.len()).then(|| TcpListener::bind(own)).transpose().map_err(failed)?;
    for process in 0..job.process {
        meeting.mesh[process] = Some(meeting.dial(process, Purpose::Dataflow)?);
        if process == 0 {
            meeting.links[0] = Some(meeting.dial(0, Purpose::Link)?);
        }
    }
    if let Some(listener) = listener {
        listener.set_nonblocking(true).map_err(failed)?;
        meeting.accept_all(&listener)?;
    }
    Ok((meeting.mesh, meeting.links))
}

impl Meeting<'_> {
    fn pause(&self, awaited: usize) -> Result<(), Error> {
        let whom = format!("process {awaited} ({})", self.job.hosts[awaited]);
        if self.control.is_stopping() {
            return Err(Error::Failed(format!("stopped while waiting for {whom}")));
        }
        if Instant::now() > self.deadline {
            return Err(Error::Failed(format!("{whom} did not join within {} s", START_UP.as_secs())));
        }
        std::thread::sleep(RETRY);
        Ok(())
    }

    fn dial(&self, process: usize, purpose: Purpose) -> Result<TcpStream, Error> {
        let host = &self.job.hosts[process];
        let socket = loop {
            let mut addresses = host.to_socket_addrs().into_iter().flatten();
            match addresses.find_map(|address| TcpStream::connect_timeout(&address, GREETING).ok()) {
                Some(socket) => break socket,
                None => self.pause(process)?,
            }
        };
        let greet = || -> io::Result<Result<(), String>> {
            // The other may itself still be waiting for an earlier process.
            socket.set_read_timeout(Some(START_UP))?;
            wire::send(&socket, &Hello { process: self.job.process, purpose, settings: settings(self.job) })?;
            let reply = wire::receive(&socket, MAX_HELLO_BYTES)?;
            make_ready(&socket).map(|()| reply)
        };
        greet()
            .map_err(|error| Error::Failed(format!("{host} did not answer as a streamlsh process: {error}")))?
            .map_err(Error::Usage)?;
        Ok(socket)
    }

    fn accept_all(&mut self, listener: &TcpListener) -> Result<(), Error> {
        let me = self.job.process;
        let is_missing = |this: &Self, other: usize| {
            this.mesh[other].is_none() || (me == 0 && this.links[other].is_none())
        };
        while let Some(awaited) = (me + 1..self.job.hosts.len()).find(|&other| is_missing(self, other)) {
            let greeted = listener.accept().and_then(|(socket, _)| {
                socket.set_nonblocking(false)?;
                socket.set_read_timeout(Some(GREETING))?;
                Ok((wire::receive(&socket, MAX_HELLO_BYTES)?, socket))
            });
            match greeted {
                Ok((hello, socket)) => self.admit(&hello, socket)?,
                // Nobody yet, or a stray such as a health check.
                Err(_) => self.pause(awaited)?,
            }
        }
        Ok(())
    }

    fn admit(&mut self, hello: &Hello, socket: TcpStream) -> Result<(), Error> {
        let (me, other) = (self.job.process, hello.process);
        let own = settings(self.job);
        let difference = own.iter().zip(&hello.settings).find(|(own, theirs)| own != theirs);
        let place =
            if hello.purpose == Purpose::Link { &mut self.links } else { &mut self.mesh }.get_mut(other);
        let verdict = match (difference, place) {
            (Some(((name, own), (_, theirs))), _) => {
                Err(format!("{name} differs: process {me} has {own}, and process {other} has {theirs}"))
            }
            (None, Some(place @ None)) if other > me => Ok(place),
            _ => Err(format!("two processes were started as --process {other}")),
        };
        let replied = wire::send(&socket, &verdict.as_ref().map(|_| ())).and_then(|()| make_ready(&socket));
        *verdict.map_err(Error::Usage)? = replied.is_ok().then_some(socket);
        Ok(())
    }
}

fn make_ready(socket: &TcpStream) -> io::Result<()> {
    socket.set_read_timeout(None)?;
    socket.set_nodelay(true)
}
