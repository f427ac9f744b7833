"""Fixtures for the tests that use streamlsh through other people's programs."""

import json
import os
import re
import subprocess
import time

import pytest
from brokers import Kafka
from jobs import BINARY, Jobs, ask


class Server:
    def __init__(self, folder, arguments, **variables):
        self.log = folder / f"log-{time.monotonic_ns()}"
        with self.log.open("w") as log:
            command = [BINARY, *arguments.split(), "--listen", "127.0.0.1:0"]
            self.process = subprocess.Popen(
                command, cwd=folder, stdin=subprocess.PIPE, stderr=log, env=os.environ | variables
            )
        for _ in range(6000):
            if found := re.search(r"listening on (http://\S+)\n", self.log.read_text()):
                self.url = found[1]
                return
            time.sleep(0.01)
        self.process.kill()
        pytest.fail(self.log.read_text())

    def send(self, *records):
        self.process.stdin.write("".join(json.dumps(record) + "\n" for record in records).encode())
        self.process.stdin.flush()

    def ask(self, path, body=None):
        return ask(self.url + path, body)


@pytest.fixture
def start(tmp_path):
    servers = []

    def start(arguments="serve", **variables):
        servers.append(Server(tmp_path, arguments, **variables))
        return servers[-1]

    yield start
    for server in servers:
        server.process.terminate()
        server.process.stdin.close()
        assert server.process.wait(60) == 0, server.log.read_text()
        assert "panicked" not in server.log.read_text()


@pytest.fixture
def jobs(tmp_path):
    jobs = Jobs(tmp_path)
    yield jobs
    jobs.kill_all()


@pytest.fixture
def kafka():
    """The broker that all tests share. Topics that a test makes are deleted after it."""
    kafka = Kafka(os.environ["STREAMLSH_TEST_BROKER"])
    yield kafka
    kafka.delete_topics()
