//! An HTTP client for a `streamlsh` that listens on loopback.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;

use rustix::process::Signal;
use serde_json::{Value, json};
use ureq::Agent;
use ureq::http::{HeaderMap, Request};

use crate::harness::{Finished, Folder, Process, TIMEOUT, ids, parse, until};

/// Listens on a port that the system chooses. The long timeout keeps requests from failing on a busy machine.
const SERVE: &str = "serve --listen 127.0.0.1:0 --request-timeout 10m";

#[derive(Clone)]
pub struct Client {
    pub address: String,
    agent: Agent,
}

#[derive(Debug)]
pub struct Reply {
    pub status: u16,
    pub headers: HeaderMap,
    pub text: String,
}

impl Reply {
    /// Checks the status and the content type, and parses the body.
    #[track_caller]
    pub fn json(&self, status: u16) -> Value {
        assert_eq!(
            (self.status, self.headers["content-type"].to_str().unwrap()),
            (status, "application/json"),
            "{}",
            self.text
        );
        parse(&self.text).remove(0)
    }

    /// Checks that this is an error with `status`, whose message contains `cause`.
    #[track_caller]
    pub fn fails(&self, status: u16, cause: &str) {
        assert!(self.json(status)["error"].as_str().unwrap().contains(cause), "{cause:?} in {}", self.text);
        assert_eq!(self.headers.contains_key("retry-after"), [429, 503].contains(&status));
    }
}

impl Client {
    /// Waits until `process` logs the address that it listens on, and returns a client with no open
    /// connection.
    pub fn of(process: &Process) -> Self {
        const PREFIX: &str = "listening on http://";
        let mut address = None;
        let mut find = || {
            let log = process.log();
            assert!(!log.contains("error: "), "{log}");
            address = log
                .split_once(PREFIX)
                .and_then(|(_, rest)| rest.split_once(['\n', '"']))
                .map(|found| found.0.to_owned());
            address.is_some()
        };
        until(&mut find, || process.log());
        let config =
            Agent::config_builder().http_status_as_error(false).proxy(None).timeout_global(Some(TIMEOUT));
        Self { address: address.unwrap(), agent: config.build().into() }
    }

    fn request(
        &self,
        route: &str,
        headers: &[(&str, &str)],
        body: &[u8],
    ) -> Result<ureq::http::Response<ureq::Body>, ureq::Error> {
        let (method, path) = route.split_once(' ').unwrap();
        let request = Request::builder().method(method).uri(format!("http://{}{path}", self.address));
        self.agent.run(
            headers.iter().fold(request, |request, &(name, value)| request.header(name, value)).body(body)?,
        )
    }

    /// Sends a request. `route` is a method and a path, such as `POST /items`.
    pub fn try_send(
        &self,
        route: &str,
        headers: &[(&str, &str)],
        body: impl AsRef<[u8]>,
    ) -> Result<Reply, ureq::Error> {
        let (head, mut body) = self.request(route, headers, body.as_ref())?.into_parts();
        Ok(Reply { status: head.status.as_u16(), headers: head.headers, text: body.read_to_string()? })
    }

    #[track_caller]
    pub fn send(&self, route: &str, body: impl ToString) -> Reply {
        self.try_send(route, &[], body.to_string()).unwrap()
    }

    /// The reply to a POST that must succeed.
    #[track_caller]
    pub fn post(&self, path: &str, body: impl ToString) -> Value {
        self.send(&format!("POST {path}"), body).json(200)
    }

    /// The ids that match `text`, joined by spaces.
    #[track_caller]
    pub fn find(&self, text: &str) -> String {
        ids(&self.post("/search", json!({"text": text}))).join(" ")
    }

    /// Registers `query` as a standing query, and returns its answers as they come.
    pub fn watch(&self, mut query: Value) -> impl Iterator<Item = Value> + use<> {
        query["standing"] = true.into();
        let response = self.request("POST /search", &[], query.to_string().as_bytes()).unwrap();
        assert_eq!(response.headers()["content-type"], "text/event-stream");
        let lines = BufReader::new(response.into_body().into_reader()).lines().map_while(Result::ok);
        lines.filter_map(|line| Some(parse(line.strip_prefix("data: ")?).remove(0)))
    }

    pub fn await_ready(&self) {
        until(|| self.send("GET /readyz", "").status == 200, || "readiness".into());
    }

    /// The sum of the series that start with `streamlsh_` and then `start`, or `None` if there are none.
    pub fn metric(&self, start: &str) -> Option<f64> {
        let (text, start) = (self.send("GET /metrics", "").text, format!("streamlsh_{start}"));
        let values = text.lines().filter(|line| line.starts_with(&start));
        values.map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap()).reduce(|a, b| a + b)
    }

    pub fn await_metric(&self, start: &str, value: f64) {
        until(
            || self.metric(start) == Some(value),
            || format!("{start} {value}, not {:?}", self.metric(start)),
        );
    }

    /// Opens a raw connection, and sends `start` on it.
    pub fn connect(&self, start: &str) -> TcpStream {
        let mut socket = TcpStream::connect(&self.address).unwrap();
        socket.set_read_timeout(Some(TIMEOUT)).unwrap();
        socket.write_all(start.as_bytes()).unwrap();
        socket
    }
}

/// Reads from `socket` until the server closes it.
pub fn read_all(mut socket: TcpStream) -> String {
    let mut bytes = Vec::new();
    socket.read_to_end(&mut bytes).unwrap();
    String::from_utf8_lossy(&bytes).into_owned()
}

/// Starts `streamlsh serve`, and waits until it listens.
pub fn serve(folder: &Folder, flags: &str) -> (Process, Client) {
    let process = folder.spawn(&format!("{SERVE} {flags}"));
    let client = Client::of(&process);
    (process, client)
}

/// Starts a cluster of servers with one worker each, and returns a client for each process.
pub fn serve_cluster(folder: &Folder, processes: usize, flags: &str) -> (Vec<Process>, Vec<Client>) {
    let cluster = folder.spawn_cluster(processes, &format!("{SERVE} --workers 1 {flags}"));
    let clients = cluster.iter().map(Client::of).collect();
    (cluster, clients)
}

/// Sends SIGTERM, and checks that the process exits cleanly.
pub fn stop(process: Process) -> Finished {
    process.signal(Signal::TERM);
    process.wait().succeeded()
}

pub fn item(word: &str) -> Value {
    json!({"id": word, "text": word})
}
