"""A server for the tests that use it through other people's programs."""

import json
import os
import re
import subprocess
import time
import urllib.request
from pathlib import Path

import pytest

PROJECT = Path(__file__).resolve().parents[3]
BINARY = PROJECT / "target" / "debug" / "streamlsh"


def ask(url, body=None):
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with opener.open(url, body and json.dumps(body).encode(), timeout=60) as reply:
        return reply.read().decode()


class Server:
    def __init__(self, folder, arguments, **variables):
        self.log = folder / "log"
        with self.log.open("w") as log:
            command = [BINARY, *arguments.split(), "--listen", "127.0.0.1:0"]
            self.process = subprocess.Popen(command, cwd=folder, stderr=log, env=os.environ | variables)
        for _ in range(6000):
            if found := re.search(r"listening on (http://\S+)\n", self.log.read_text()):
                self.url = found[1]
                return
            time.sleep(0.01)
        self.process.kill()
        pytest.fail(self.log.read_text())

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
        assert server.process.wait(60) == 0, server.log.read_text()
        assert "panicked" not in server.log.read_text()
