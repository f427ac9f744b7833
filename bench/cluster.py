"""Measure a cluster: its sequencer, the balance between its processes, and its recovery. It starts a broker itself.

Usage: pip install confluent-kafka; cargo build --release && python3 bench/cluster.py DATA_FOLDER [SECTION ...]
"""

import itertools
import json
import os
import random
import re
import shutil
import statistics
import subprocess
import time
import urllib.request
from collections.abc import Callable
from functools import partial
from pathlib import Path

from confluent_kafka import Consumer, TopicPartition

import kafka
from harness import BINARY, HEADLINES, free_hosts, header, main, read, row, run, write
from kafka import PATIENCE, dealt, produce, topic, url


def until(is_done: Callable[[], object]) -> None:
    deadline = time.monotonic() + PATIENCE
    while not is_done():
        assert time.monotonic() < deadline
        time.sleep(0.005)


def start(arguments: str, hosts: str, process: int) -> subprocess.Popen[bytes]:
    flags = f"--workers 1 --log error --hosts {hosts} --process {process}"
    return subprocess.Popen([BINARY, *f"{arguments} {flags}".split()])


def sequencer() -> None:
    """The dispatcher's whole CPU time, less that of a run with one item, which only starts up."""
    header("Partitions", "Million records a CPU second", "With `--state`", "With `--lateness 1m`", "`dedup`")
    run("idf --items all --output idf")
    write("one", itertools.islice(read("all"), 1))
    start_up = run("run --items one --idf idf --workers 1").report["cpu_seconds"]["dispatcher"]

    def rate(arguments: str) -> float:
        shutil.rmtree("state", ignore_errors=True)
        report = run(f"{arguments} --until-end --idf idf --workers 1").report
        return float(report["items"] / (report["cpu_seconds"]["dispatcher"] - start_up) / 1e6)

    for partitions in [1, 16, 1000]:
        with topic(partitions) as name:
            produce(name, dealt("all", partitions), **{"linger.ms": 100})
            jobs = ["run", "run --state state", "run --lateness 1m", "dedup --retention window:7d"]
            rounds = [[rate(f"{job} --items {url(name)}") for job in jobs] for _ in range(5)]
        row(f"{partitions:,}", *(f"{statistics.median(rates):.1f}" for rates in zip(*rounds, strict=True)))


def cpu_seconds(pid: int) -> float:
    user, system = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[11:13]
    return (int(user) + int(system)) / os.sysconf("SC_CLK_TCK")


def network_bytes(pid: int) -> int:
    """All that the process's open TCP connections have sent and received, as the kernel has counted it."""
    sockets = subprocess.check_output(
        ["ss", "--tcp", "--info", "--numeric", "--processes", "--oneline"], text=True
    )
    own = "".join(line for line in sockets.splitlines() if f"pid={pid}," in line)
    return sum(map(int, re.findall(r"bytes_(?:acked|received):(\d+)", own)))


def share_of_work(job: str, items: str, processes: int) -> tuple[list[float], list[int]]:
    """The CPU seconds and the network bytes of each process, once it has written a verdict on every headline."""
    with topic(16) as output, open("all") as lines:
        count, hosts = sum(1 for _ in lines), free_hosts(processes)
        consumer = Consumer({"bootstrap.servers": kafka.broker, "group.id": "bench"})
        arguments = f"{job} --items {url(items)} --output {url(output)}"
        cluster = [start(arguments, hosts, process) for process in range(processes)]

        def written() -> int:
            time.sleep(0.2)
            marks = (consumer.get_watermark_offsets(TopicPartition(output, n), PATIENCE) for n in range(16))
            return sum(high for _, high in marks)

        until(lambda: written() >= count)
        used = [cpu_seconds(each.pid) for each in cluster], [network_bytes(each.pid) for each in cluster]
        cluster[0].terminate()
        assert [each.wait(PATIENCE) for each in cluster] == [0] * processes
        consumer.close()
    return used


def balance() -> None:
    header(
        "Flags",
        "Processes",
        "CPU seconds of 0",
        "Of each other",
        "Ratio",
        "MB of 0",
        "Of each other",
        "Ratio",
    )
    run("idf --items all --output idf")
    with topic(16) as items:
        produce(items, dealt("all", 16), **{"linger.ms": 100})
        for flags, processes in [("", 4), ("--idf idf", 4), ("--idf idf --state state", 4), ("--idf idf", 8)]:
            rounds = []
            for _ in range(3):
                shutil.rmtree("state", ignore_errors=True)
                rounds.append(share_of_work(f"dedup {flags}", items, processes))
            cells = []
            for side, unit, digits in [(0, 1, 2), (1, 1e6, 0)]:
                pairs = [(each[side][0] / unit, statistics.mean(each[side][1:]) / unit) for each in rounds]
                own, others = sorted(pairs, key=lambda pair: pair[0] / pair[1])[1]
                cells += [f"{own:.{digits}f}", f"{others:.{digits}f}", f"{own / others:.2f}"]
            row(f"`{flags}`" if flags else "none", processes, *cells)


def finds_oil(address: str) -> bool:
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        with opener.open(f"http://{address}/search", b'{"text": "oil"}', PATIENCE) as reply:
            return bool(json.load(reply)["matches"])
    except OSError:
        return False


def recovery() -> None:
    """From the kill of a random process, which is started again at once, to the next answer of a survivor."""
    header("Live items", "Kills", "Of process 0", "Median seconds", "Longest")
    for items, kills in [(10_000, 100), (100_000, 100), (980_470, 20)]:
        shutil.rmtree("state", ignore_errors=True)
        write("items", itertools.islice(read("all"), items))
        run("run --items items --state state")
        rng, addresses = random.Random(0), free_hosts(6).split(",")
        hosts, servers = ",".join(addresses[:3]), addresses[3:]
        commands = [f"serve --state state --rejoin 10m --listen {server}" for server in servers]
        cluster = [start(command, hosts, process) for process, command in enumerate(commands)]
        victims, waits = [rng.randrange(3) for _ in range(kills)], []
        try:
            until(partial(finds_oil, servers[0]))
            for victim in victims:
                killed = time.perf_counter()
                cluster[victim].kill()
                cluster[victim].wait()
                cluster[victim] = start(commands[victim], hosts, victim)
                until(partial(finds_oil, servers[victim - 1]))
                waits.append(time.perf_counter() - killed)
                assert all(each.poll() is None for each in cluster)
        finally:
            for each in cluster:
                each.kill()
                each.wait()
        row(f"{items:,}", kills, victims.count(0), f"{statistics.median(waits):.2f}", f"{max(waits):.2f}")


if __name__ == "__main__":
    with kafka.own_broker():
        main(__doc__, {"all": HEADLINES}, sequencer, balance, recovery)
