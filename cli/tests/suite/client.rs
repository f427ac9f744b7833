//! An HTTP client for a `streamlsh` that listens on loopback.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;

use rustix::process::Signal;
use serde_json::{Value, json};
use ureq::Agent;
use ureq::http::{HeaderMap, Request};

use crate::harness::{Finished, Folder, PATIENCE, Process, hosts, ids, parse, until};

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

    #[track_caller]
    pub fn fails(&self, status: u16, cause: &str) {
        assert!(self.json(status)["error"].as_str().unwrap().contains(cause), "{cause:?} in {}", self.text);
        assert_eq!(self.headers.contains_key("retry-after"), [429, 503].contains(&status));
    }
}

impl Client {
    pub fn of(process: &Process) -> Self {
        const SIGN: &str = "listening on http://";
        let mut address = None;
        let mut find = || {
            let log = process.log();
            assert!(!log.contains("error: "), "{log}");
            address = log
                .split_once(SIGN)
                .and_then(|(_, rest)| rest.split_once(['\n', '"']))
                .map(|found| found.0.to_owned());
            address.is_some()
        };
        until(&mut find, || process.log());
        let config =
            Agent::config_builder().http_status_as_error(false).proxy(None).timeout_global(Some(PATIENCE));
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

    /// `route` is as in `POST /items`.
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

    /// The data of each event for a standing `query`.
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

    /// The sum of the series whose names and labels begin so, if there are any.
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

    /// A connection on which `start` has been sent.
    pub fn connect(&self, start: &str) -> TcpStream {
        let mut socket = TcpStream::connect(&self.address).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        socket.write_all(start.as_bytes()).unwrap();
        socket
    }
}

/// All that comes until the server closes it.
pub fn read_all(mut socket: TcpStream) -> String {
    let mut bytes = Vec::new();
    socket.read_to_end(&mut bytes).unwrap();
    String::from_utf8_lossy(&bytes).into_owned()
}

/// `streamlsh serve`, which does not time out on a busy machine unless `flags` say so.
pub fn serve(folder: &Folder, flags: &str) -> (Process, Client) {
    let process = folder.spawn(&format!("serve --listen 127.0.0.1:0 --request-timeout 10m {flags}"));
    let client = Client::of(&process);
    (process, client)
}

pub fn serve_cluster(folder: &Folder, processes: usize, flags: &str) -> (Vec<Process>, Vec<Client>) {
    let hosts = hosts(processes);
    let spawn = |process| serve(folder, &format!("--workers 1 --hosts {hosts} --process {process} {flags}"));
    (0..processes).map(spawn).unzip()
}

pub fn stop(process: Process) -> Finished {
    process.signal(Signal::TERM);
    process.wait().succeeded()
}

pub fn item(word: &str) -> Value {
    json!({"id": word, "text": word})
}
