"""A cluster on three hosts: network namespaces that reach only each other and a client's, through a hub."""

import json
import os
import random
import subprocess
import sys
from pathlib import Path

import pytest
from jobs import PATIENCE, ids, item, until

pytestmark = pytest.mark.skipif(os.geteuid() != 0, reason="making network namespaces needs root")

SECRET, TOKEN = "a secret of the test's hosts", "a-token-of-the-tests-client"
CLIENT = 3


def address(host):
    return f"192.0.2.{host + 1}"


class Network:
    def __init__(self):
        self.names = [f"streamlsh-{os.getpid()}-{part}" for part in [0, 1, 2, "client", "hub"]]
        self.hub = None

    def open(self):
        def ip(arguments):
            subprocess.run(["ip", *arguments.split()], check=True)

        for name in self.names:
            ip(f"netns add {name}")
        for host, name in enumerate(self.names[:-1]):
            ip(f"-n {name} link add eth0 type veth peer name port{host} netns {self.names[-1]}")
            ip(f"-n {name} address add {address(host)}/24 dev eth0")
            for space, link in [(name, "lo"), (name, "eth0"), (self.names[-1], f"port{host}")]:
                ip(f"-n {space} link set {link} up")
        ports = [f"port{host}" for host in range(CLIENT + 1)]
        command = [*self.on(-1), sys.executable, Path(__file__).with_name("hub.py"), *ports]
        self.hub = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
        self.shape()

    def close(self):
        if self.hub:
            self.hub.communicate(timeout=PATIENCE)
        for name in self.names:
            subprocess.run(["ip", "netns", "delete", name], check=False)

    def on(self, host):
        return ["ip", "netns", "exec", self.names[host]]

    def shape(self, delay=0, cuts=()):
        print(
            json.dumps([delay, [[f"port{a}", f"port{b}"] for a, b in cuts]]), file=self.hub.stdin, flush=True
        )
        assert self.hub.stdout.readline()

    def start(self, jobs, host, arguments, secret=SECRET, token=TOKEN):
        hosts = ",".join(f"{address(other)}:2101" for other in range(3))
        # Each host has a disk of its own.
        arguments += f" --hosts {hosts} --process {host} --workers 1 --state state-{host} --peer-timeout 3s"
        return jobs.start(arguments, self.on(host), STREAMLSH_SECRET=secret, STREAMLSH_TOKEN=token)

    def serve(self, jobs, host, **keys):
        flags = f"--listen {address(host)}:7700 --rejoin 10m --request-timeout 10m --language none"
        return self.start(jobs, host, f"serve {flags}", **keys)

    def ask(self, host, path, body=None, token=TOKEN):
        """The status and the body of the reply. The status is 0 if there is none."""
        command = ["curl", "-s", "--noproxy", "*", "-m", str(PATIENCE), "-w", "%{http_code}"]
        command += ["-H", f"Authorization: Bearer {token}"] if token else []
        command += ["-d", json.dumps(body)] if body else []
        command = [*self.on(CLIENT), *command, f"http://{address(host)}:7700{path}"]
        reply = subprocess.run(command, capture_output=True, text=True, check=False).stdout
        return int(reply[-3:]), reply[:-3]

    def await_readiness(self, cluster, status):
        for host, job in enumerate(cluster):
            job.until(lambda host=host: self.ask(host, "/readyz")[0] == status)


@pytest.fixture
def network():
    network = Network()
    try:
        network.open()
        yield network
    finally:
        network.close()


def test_off_loopback_only_the_secret_joins_and_only_the_token_is_served(network, jobs):
    network.serve(jobs, 0, secret="").failed("needs a shared secret", 2)
    network.serve(jobs, 0, token="").failed("token", 2)
    cluster = [network.serve(jobs, host) for host in [0, 1]]
    network.serve(jobs, 2, secret="the secret of some other cluster").failed("the shared secret differs", 2)
    cluster[0].await_log(rf"ignored a connection from {address(2)}:\d+, which has another secret")
    cluster.append(network.serve(jobs, 2))
    network.await_readiness(cluster, 200)
    for host in range(3):
        statuses = [
            network.ask(host, "/items", item(f"w{host}"), token)[0] for token in ["", TOKEN[::-1], TOKEN]
        ]
        assert statuses == [401, 401, 200]
    cluster[1].stop()
    assert cluster[0].succeeded().report["items"] == 3
    assert not any(SECRET in job.log or TOKEN in job.log for job in jobs.started)


def test_no_acknowledged_write_is_lost_to_a_cut_link_or_a_delay(network, jobs):
    cluster, acknowledged = [network.serve(jobs, host) for host in range(3)], set()

    def write(host, name):
        items = [{"id": f"{name}-{number}", "text": f"all {name} w{number}"} for number in range(200)]
        status, _ = network.ask(host, "/items", items)
        acknowledged.update(written["id"] for written in items if status == 200)
        return status

    # One host is cut off, then process 0, and then only the link between two followers, which no heartbeat uses.
    for number, cuts in enumerate([[(0, 2), (1, 2)], [(0, 1), (0, 2)], [(1, 2)]]):
        network.shape(delay=0.04)
        network.await_readiness(cluster, 200)
        assert [write(host, f"before{number}{host}") for host in range(3)] == [200] * 3
        network.shape(delay=0.04, cuts=cuts)
        assert write(2, f"during{number}") in [200, 503]
        assert network.ask(1, "/search", {"text": "all"})[0] == 503
        for job in cluster:
            job.until(lambda job=job, losses=number: job.log.count("for all processes to rejoin") > losses)
    network.shape()
    network.await_readiness(cluster, 200)
    for host in range(3):
        found = set(ids(json.loads(network.ask(host, "/search", {"text": "all", "top": "all"})[1])))
        assert acknowledged <= found and all(id.startswith("during") for id in found - acknowledged)
    cluster[0].stop()
    assert all(job.succeeded() for job in cluster)


def test_a_replay_gives_the_same_bytes_through_a_delay_and_a_cut(network, jobs):
    rng = random.Random(0)
    words = ([f"w{int(3000 ** rng.random())}" for _ in range(6)] for _ in range(60_000))
    jobs.write("items", ({"time": time, "set": members} for time, members in enumerate(words)))
    job = "dedup --items items --retention window:2h --min-similarity 0.5"
    jobs.run(f"{job} --output expected")

    network.shape(delay=0.04)
    job += " --output answers --checkpoint-every 1ms --memory 200MiB"
    # Without --rejoin, a cut fails every process.
    cluster = [network.start(jobs, host, job) for host in range(3)]
    cluster[0].until(lambda: jobs.newest_checkpoint("state-0"))
    network.shape(cuts=[(0, 1), (1, 2)])
    for process in cluster:
        process.failed(r"process \d \(192.0.2.\d:2101\)")

    network.shape(delay=0.04)
    before = jobs.newest_checkpoint("state-0")
    cluster = [network.start(jobs, host, f"{job} --rejoin 10m") for host in range(3)]
    cluster[0].until(lambda: jobs.newest_checkpoint("state-0") > before)
    network.shape(cuts=[(0, 2), (1, 2)])
    until(lambda: all("to rejoin" in process.log for process in cluster), lambda: cluster[0].log)
    network.shape(delay=0.01)
    assert all(process.succeeded() for process in cluster) and cluster[0].report["rejoins"] >= 1
    assert (jobs.folder / "answers").read_bytes() == (jobs.folder / "expected").read_bytes()
