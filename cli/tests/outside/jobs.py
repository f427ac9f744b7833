"""Runs the binary in a folder of its own, with a time limit on every wait."""

import json
import os
import re
import shlex
import signal
import socket
import subprocess
import time
import urllib.error
import urllib.request
from contextlib import contextmanager
from pathlib import Path

PROJECT = Path(__file__).resolve().parents[3]
BINARY = Path(os.environ.get("STREAMLSH_TEST_BINARY", PROJECT / "target" / "debug" / "streamlsh"))

# Only turns a hang into a failure: no test is about speed.
PATIENCE = int(os.environ.get("STREAMLSH_TEST_PATIENCE", "600"))


def until(is_done, explain):
    deadline = time.monotonic() + PATIENCE
    while not (result := is_done()):
        assert time.monotonic() < deadline, explain()
        time.sleep(0.02)
    return result


RESERVED_SOCKETS = []


def free_address():
    """A loopback address that stays reserved until the tests end.

    A socket holds the port without listening, so Linux gives it to no outgoing connection and to no other bind
    to port 0. streamlsh can still listen on it, because both sockets set SO_REUSEADDR.
    """
    holder = socket.socket()
    holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    holder.bind(("127.0.0.1", 0))
    RESERVED_SOCKETS.append(holder)
    return f"127.0.0.1:{holder.getsockname()[1]}"


def ask(url, body=None):
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with opener.open(url, body and json.dumps(body).encode(), timeout=60) as reply:
        return reply.read().decode()


def item(word, **fields):
    return {"id": word, "text": word, **fields}


def ids(answer):
    return [match["id"] for match in answer["matches"]]


class Job:
    """One process."""

    def __init__(self, folder, number, arguments, variables, launcher=()):
        self.files = {name: folder / f"{name}-{number}" for name in ["log", "output", "report"]}
        command = [*launcher, BINARY, *shlex.split(arguments), "--report", self.files["report"]]
        with self.files["log"].open("w") as log, self.files["output"].open("w") as output:
            streams = {"stdin": subprocess.PIPE, "stdout": output, "stderr": log}
            self.process = subprocess.Popen(command, cwd=folder, env=os.environ | variables, **streams)

    @property
    def log(self):
        return self.files["log"].read_text()

    @property
    def report(self):
        return json.loads(self.files["report"].read_text())

    @property
    def answers(self):
        return [json.loads(line) for line in self.files["output"].read_text().split("\n")[:-1]]

    def until(self, is_done):
        """Waits for something that the job must bring about while it runs."""

        def is_done_while_running():
            is_running = self.process.poll() is None
            result = is_done()
            assert result or is_running, self.log
            return result

        return until(is_done_while_running, lambda: self.log)

    def await_log(self, pattern):
        return self.until(lambda: re.search(pattern, self.log))

    def get(self, path, body=None):
        return ask(self.await_log(r"listening on (\S+)\n")[1] + path, body)

    def is_ready(self):
        try:
            return bool(self.get("/readyz"))
        except urllib.error.HTTPError as error:
            assert error.code == 503
            return False

    def metric(self, name):
        """The sum of its series."""
        return sum(
            map(float, re.findall(rf"^streamlsh_{name}\b\S* (\S+)$", self.get("/metrics"), re.MULTILINE))
        )

    def search(self, query):
        """Asks on standard input."""
        asked = len(self.answers)
        self.process.stdin.write(json.dumps(query).encode() + b"\n")
        self.process.stdin.flush()
        return self.until(lambda: self.answers[asked:])[0]

    def await_match(self, word):
        self.until(lambda: ids(self.search({"text": word})) == [word])

    @contextmanager
    def paused(self):
        self.process.send_signal(signal.SIGSTOP)
        os.waitpid(self.process.pid, os.WUNTRACED)
        yield
        self.process.send_signal(signal.SIGCONT)

    def wait(self):
        until(lambda: self.process.poll() is not None, lambda: self.log)
        assert "panicked" not in self.log, self.log
        return self.process.returncode

    def succeeded(self):
        assert self.wait() == 0, self.log
        return self

    def failed(self, cause, code=1):
        assert self.wait() == code and re.search(f"error: .*{cause}", self.log), self.log
        return self

    def stop(self):
        self.process.terminate()
        return self.succeeded()

    def kill(self):
        self.process.kill()
        self.process.wait()


class Jobs:
    def __init__(self, folder):
        self.folder, self.started = folder, []

    def write(self, name, records):
        (self.folder / name).write_text("".join(json.dumps(record) + "\n" for record in records))

    def start(self, arguments, launcher=(), **variables):
        self.started.append(Job(self.folder, len(self.started), arguments, variables, launcher))
        return self.started[-1]

    def start_cluster(self, processes, arguments):
        hosts = ",".join(free_address() for _ in range(processes))
        return [self.start(f"{arguments} --hosts {hosts} --process {number}") for number in range(processes)]

    def run(self, arguments, **variables):
        return self.start(arguments, **variables).succeeded()

    def newest_checkpoint(self, state="state"):
        return max((int(path.name[11:]) for path in self.folder.glob(f"{state}/checkpoint-*")), default=0)

    def kill_all(self):
        for job in self.started:
            job.kill()
