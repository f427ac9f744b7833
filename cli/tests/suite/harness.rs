//! Runs the binary in a temporary folder, with a time limit on every wait.

use std::collections::BTreeMap;
use std::io::{BufRead, BufReader, Write};
use std::path::PathBuf;
use std::process::{Child, ChildStdin, Command, Stdio};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::mpsc::{Receiver, channel};
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, WaitOptions, kill_process, waitpid};
use serde_json::Value;
use tempfile::TempDir;

use crate::ports::Hosts;

/// The limit on every wait. It only turns a hang into a failure: no test is about speed.
pub const TIMEOUT: Duration = Duration::from_secs(600);

/// Writes `records` as JSON Lines.
pub fn lines(records: &[Value]) -> String {
    records.iter().map(|record| format!("{record}\n")).collect()
}

/// Reads JSON Lines.
pub fn parse(text: &str) -> Vec<Value> {
    text.lines()
        .map(|line| serde_json::from_str(line).unwrap_or_else(|error| panic!("{error}: {line}")))
        .collect()
}

pub fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

/// The ids of an answer's matches, in order.
pub fn ids(answer: &Value) -> Vec<&str> {
    let matches = answer["matches"].as_array().unwrap_or_else(|| panic!("no matches in {answer}"));
    matches.iter().map(|found| found["id"].as_str().unwrap()).collect()
}

/// A temporary working directory, in which `streamlsh` is run.
pub struct Folder {
    root: TempDir,
    /// The number of processes started here, which gives each its own log and report file.
    runs: AtomicUsize,
}

impl Folder {
    pub fn new() -> Self {
        Self { root: TempDir::new().unwrap(), runs: AtomicUsize::new(0) }
    }

    /// A folder with the files `items` and `queries`.
    pub fn with(items: &[Value], queries: &[Value]) -> Self {
        let folder = Self::new();
        folder.write("items", lines(items));
        folder.write("queries", lines(queries));
        folder
    }

    /// A copy of the folder `tests/fixtures/NAME`.
    pub fn of_fixtures(name: &str) -> Self {
        let folder = Self::new();
        for entry in
            std::fs::read_dir(format!("{}/tests/fixtures/{name}", env!("CARGO_MANIFEST_DIR"))).unwrap()
        {
            let entry = entry.unwrap();
            std::fs::copy(entry.path(), folder.root.path().join(entry.file_name())).unwrap();
        }
        folder
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.root.path().join(name)
    }

    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) {
        std::fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        std::fs::write(self.path(name), contents).unwrap();
    }

    pub fn read(&self, name: &str) -> String {
        std::fs::read_to_string(self.path(name)).unwrap()
    }

    /// The name and the contents of each file in the folder `name`.
    pub fn files(&self, name: &str) -> BTreeMap<String, Vec<u8>> {
        let file = |entry: std::fs::DirEntry| {
            (entry.file_name().into_string().unwrap(), std::fs::read(entry.path()).unwrap_or_default())
        };
        std::fs::read_dir(self.path(name)).unwrap().flatten().map(file).collect()
    }

    /// The numbers of the checkpoints in the folder `state`, in ascending order.
    pub fn checkpoints(&self, state: &str) -> Vec<u64> {
        let entries = std::fs::read_dir(self.path(state)).into_iter().flatten().flatten();
        let mut numbers: Vec<_> = entries
            .filter_map(|entry| entry.file_name().to_str()?.strip_prefix("checkpoint-")?.parse().ok())
            .collect();
        numbers.sort_unstable();
        numbers
    }

    /// Starts `streamlsh ARGUMENTS`. Its standard output is not read until the test sends a record or asks
    /// for output.
    pub fn spawn(&self, arguments: &str) -> Process {
        self.spawn_with(arguments, &[])
    }

    /// Like [`Folder::spawn`], with extra environment variables.
    pub fn spawn_with(&self, arguments: &str, variables: &[(&str, &str)]) -> Process {
        let run = self.runs.fetch_add(1, Ordering::Relaxed);
        let (log, report) = (self.path(&format!("log-{run}")), self.path(&format!("report-{run}")));
        let mut command = Command::new(env!("CARGO_BIN_EXE_streamlsh"));
        command.args(arguments.split_whitespace()).current_dir(self.root.path());
        if !arguments.starts_with("state ") {
            command.arg("--report").arg(&report);
        }
        command.env_remove("SSL_CERT_FILE").env_remove("SSL_CERT_DIR").envs(variables.iter().copied());
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(std::fs::File::create(&log).unwrap());
        let mut child = command.spawn().unwrap();
        Process { input: child.stdin.take(), child, output: None, log, report, hosts: None }
    }

    /// Starts every process of a cluster, on ports that stay reserved until the last process is dropped.
    pub fn spawn_cluster(&self, processes: usize, arguments: &str) -> Vec<Process> {
        let hosts = Arc::new(Hosts::reserve(processes));
        let start = |number| {
            let mut process = self.spawn(&format!("{arguments} --hosts {hosts} --process {number}"));
            process.hosts = Some(Arc::clone(&hosts));
            process
        };
        (0..processes).map(start).collect()
    }

    /// Runs `streamlsh ARGUMENTS` to its end, with empty standard input.
    pub fn run(&self, arguments: &str) -> Finished {
        self.spawn(arguments).finish()
    }

    /// Runs `streamlsh run` on the files `items` and `queries`, and checks that it succeeds.
    pub fn search(&self, flags: &str) -> Finished {
        self.run(&format!("run --items items --queries queries {flags}")).succeeded()
    }

    /// The JSON result of `streamlsh eval` on the files `items` and `queries`.
    pub fn evaluate(&self, flags: &str) -> Value {
        self.run(&format!("eval --items items --queries queries --json {flags}"))
            .succeeded()
            .answers()
            .remove(0)
    }

    /// Runs a cluster to its end, checks that every process succeeds, and returns the result of process 0.
    pub fn run_cluster(&self, processes: usize, arguments: &str) -> Finished {
        let mut cluster = self.spawn_cluster(processes, arguments);
        let leader = cluster.remove(0).finish().succeeded();
        for follower in cluster {
            assert_eq!(follower.finish().succeeded().stdout, "");
        }
        leader
    }
}

/// A running `streamlsh`. Dropping it kills it.
pub struct Process {
    pub child: Child,
    pub input: Option<ChildStdin>,
    output: Option<Receiver<String>>,
    log: PathBuf,
    report: PathBuf,
    /// Keeps the ports of the process's cluster reserved.
    hosts: Option<Arc<Hosts>>,
}

impl Process {
    /// Writes `record` to standard input.
    pub fn send(&mut self, record: &Value) {
        // Start reading the output. Otherwise its pipe could fill up, and the process would stop reading
        // input.
        self.output();
        self.input.as_mut().unwrap().write_all(format!("{record}\n").as_bytes()).unwrap();
    }

    /// Waits until the process has read everything that was written to its standard input.
    pub fn await_input_read(&self) {
        let unread = || rustix::io::ioctl_fionread(self.input.as_ref().unwrap()).unwrap();
        until(|| unread() == 0, || format!("standard input to be read:\n{}", self.log()));
    }

    /// The lines of standard output. The first call starts the thread that reads them.
    fn output(&mut self) -> &Receiver<String> {
        self.output.get_or_insert_with(|| {
            let (sender, lines) = channel();
            if let Some(stdout) = self.child.stdout.take() {
                let mut read = BufReader::new(stdout).lines().map_while(Result::ok);
                std::thread::spawn(move || read.try_for_each(|line| sender.send(line)));
            }
            lines
        })
    }

    /// Waits for the next line of output, and parses it.
    pub fn answer(&mut self) -> Value {
        let line = self.output().recv_timeout(TIMEOUT);
        parse(&line.unwrap_or_else(|_| panic!("no answer:\n{}", self.log()))).remove(0)
    }

    /// Waits for the next `count` lines of output. Returns fewer if the output ends first.
    pub fn lines(&mut self, count: usize) -> String {
        let output = self.output();
        (0..count).map_while(|_| output.recv_timeout(TIMEOUT).ok()).map(|line| line + "\n").collect()
    }

    pub fn has_ended(&mut self) -> bool {
        self.child.try_wait().unwrap().is_some()
    }

    pub fn log(&self) -> String {
        std::fs::read_to_string(&self.log).unwrap()
    }

    pub fn await_log(&self, text: &str) {
        until(|| self.log().contains(text), || format!("{text:?} in the log:\n{}", self.log()));
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    /// Sends SIGSTOP, and returns once every thread of the process has stopped.
    pub fn pause(&self) {
        self.signal(Signal::STOP);
        waitpid(Some(Pid::from_child(&self.child)), WaitOptions::UNTRACED).unwrap();
    }

    /// Closes standard input and waits for the exit.
    pub fn finish(mut self) -> Finished {
        self.input = None;
        self.wait()
    }

    /// Waits for the exit, with standard input still open.
    pub fn wait(mut self) -> Finished {
        self.output();
        let log = self.log.clone();
        until(|| self.has_ended(), || format!("the exit:\n{:?}", std::fs::read_to_string(&log)));
        Finished {
            code: self.child.wait().unwrap().code(),
            stdout: self.output().iter().map(|line| line + "\n").collect(),
            log: self.log(),
            report: std::fs::read(&self.report)
                .map_or(Value::Null, |bytes| serde_json::from_slice(&bytes).unwrap()),
        }
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

/// Polls until `is_done`. After [`TIMEOUT`] it panics, with `awaited` as the description of what was missing.
pub fn until(mut is_done: impl FnMut() -> bool, awaited: impl Fn() -> String) {
    let deadline = Instant::now() + TIMEOUT;
    while !is_done() {
        assert!(Instant::now() < deadline, "gave up waiting for {}", awaited());
        // The polling interval.
        std::thread::sleep(Duration::from_millis(2));
    }
}

/// The result of a process that has exited.
pub struct Finished {
    /// The exit code, or `None` if a signal ended the process.
    pub code: Option<i32>,
    pub stdout: String,
    pub log: String,
    /// The `--report` file, or null if none was written.
    pub report: Value,
}

impl Finished {
    #[track_caller]
    pub fn succeeded(self) -> Self {
        assert_eq!(self.code, Some(0), "{}", self.log);
        assert!(!self.log.contains("panicked"), "{}", self.log);
        self
    }

    /// Checks the exit code, and that the final error message contains `cause`.
    #[track_caller]
    pub fn failed(self, code: i32, cause: &str) -> Self {
        assert_eq!(self.code, Some(code), "{}", self.log);
        let error = self.log.find("error: ").map_or("", |start| &self.log[start..]);
        assert!(
            error.contains(cause) && !self.log.contains("panicked"),
            "expected {cause:?} in:\n{}",
            self.log
        );
        self
    }

    pub fn answers(&self) -> Vec<Value> {
        parse(&self.stdout)
    }

    /// For each answer, the ids of its matches, joined by spaces.
    pub fn matches(&self) -> Vec<String> {
        self.answers().iter().map(|answer| ids(answer).join(" ")).collect()
    }

    /// The value of a counter in the report.
    #[track_caller]
    pub fn count(&self, counter: &str) -> u64 {
        self.report[counter].as_u64().unwrap()
    }
}
