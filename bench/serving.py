"""Load `serve` over loopback, and print its tables of docs/benchmarks.md.

Usage: cargo build --release && python3 bench/serving.py DATA_FOLDER [SECTION ...]
"""

import json
import os
import re
import select
import shutil
import socket
import statistics
import subprocess
import threading
import time
from collections import Counter, deque
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import cycle, islice
from pathlib import Path

from harness import BINARY, HEADLINES, header, main, read, row

LIVE = 200_000
FLAT_OUT = float("inf")
LENGTH = re.compile(rb"content-length: (\d+)")


def request(path: str, body: str) -> bytes:
    return f"POST {path} HTTP/1.1\r\nhost: localhost\r\ncontent-length: {len(body)}\r\n\r\n{body}".encode()


def writes(size: int, count: int = 3 * LIVE) -> list[bytes]:
    lines = (json.dumps({"text": headline["text"]}) for headline in read("all"))
    return [request("/items", "\n".join(islice(lines, size))) for _ in range(count // size)]


def searches(top: int = 10) -> list[bytes]:
    later = islice(read("all"), 3 * LIVE, 3 * LIVE + 100_000, 10)
    return [request("/search", json.dumps({"text": headline["text"], "top": top})) for headline in later]


@dataclass
class Load:
    """Requests at a steady rate. Each is timed from when it was due, even if it had to wait for a connection."""

    requests: Iterator[bytes]
    rate: float
    connections: int
    most: float = FLAT_OUT
    sent: int = 0
    idle: deque[socket.socket] = field(default_factory=deque)
    statuses: Counter[int] = field(default_factory=Counter)
    waits: list[float] = field(default_factory=list)


@dataclass
class Server:
    process: int
    port: int

    def resident(self, kind: str = "VmRSS") -> float:
        found = re.search(rf"{kind}:\s+(\d+)", Path(f"/proc/{self.process}/status").read_text())
        assert found
        return int(found[1]) * 1024 / 1e6

    def drive(self, seconds: float, *loads: Load) -> None:
        """Sends for that long, or until each load has sent its `most`, and waits for their replies."""
        busy: dict[int, tuple[socket.socket, Load, float, bytearray]] = {}
        poll = select.epoll()
        for load in loads:
            load.idle.extend(
                socket.create_connection(("127.0.0.1", self.port)) for _ in range(load.connections)
            )
            for connection in load.idle:
                connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                poll.register(connection, select.EPOLLIN)
        started = time.perf_counter()
        while True:
            now, alarm = time.perf_counter(), started + seconds
            is_sending = now < alarm and any(load.sent < load.most for load in loads)
            if not is_sending and not busy:
                break
            for load in loads if is_sending else []:
                while load.idle and load.sent < load.most and (due := started + load.sent / load.rate) <= now:
                    connection, load.sent = load.idle.popleft(), load.sent + 1
                    connection.sendall(next(load.requests))
                    busy[connection.fileno()] = (
                        connection,
                        load,
                        now if load.rate == FLAT_OUT else due,
                        bytearray(),
                    )
                alarm = (
                    min(alarm, started + load.sent / load.rate)
                    if load.idle and load.sent < load.most
                    else alarm
                )
            # epoll's own timeout is in whole milliseconds.
            select.select([poll], [], [], max(0, alarm - time.perf_counter()) if is_sending else 1)
            for number, _ in poll.poll(0):
                connection, load, due, reply = busy[number]
                reply += (chunk := connection.recv(1 << 18))
                assert chunk, "the server has closed a connection"
                length, end = LENGTH.search(reply), reply.find(b"\r\n\r\n")
                if length and end > 0 and len(reply) == end + 4 + int(length[1]):
                    load.statuses[int(reply[9:12])] += 1
                    load.waits.append(1000 * (time.perf_counter() - due))
                    load.idle.append(busy.pop(number)[0])
        for load in loads:
            while load.idle:
                load.idle.pop().close()


@contextmanager
def filled(flags: str) -> Iterator[Server]:
    """A server that holds the last 200,000 headlines. Its term weights are fitted on the first write."""
    shutil.rmtree("state", ignore_errors=True)
    command = f"serve --listen 127.0.0.1:0 --retention threshold:{LIVE} {flags}"
    with subprocess.Popen([BINARY, *command.split()], stderr=subprocess.PIPE, text=True) as process:
        try:
            assert process.stderr
            server = Server(process.pid, int(process.stderr.readline().rsplit(":", 1)[1]))
            fill = Load(iter(writes(20_000, LIVE)), FLAT_OUT, 1, LIVE // 20_000)
            server.drive(600, fill)
            assert set(fill.statuses) == {200}
            server.drive(1, Load(cycle(searches()), 100, 1))
            yield server
        finally:
            process.terminate()


def stolen_seconds() -> float:
    """The time for which the host has kept this virtual machine's cores waiting."""
    return int(Path("/proc/stat").read_text().split()[8]) / os.sysconf("SC_CLK_TCK")


def latency() -> None:
    seconds, items, queries = 20, writes(100)[LIVE // 100 :], searches()
    header(
        "Flags",
        "Median ms",
        "99th percentile",
        "Of writes",
        "Stolen",
        "Searches a second, flat out",
        "Peak MB",
    )
    for flags in ["", "--workers 1", "--workers 1 --state state", "--workers 1 --no-interests"]:
        with filled(flags) as server:
            steady, arriving = (
                Load(cycle(queries), 2000, 64, 2000 * seconds),
                Load(cycle(items), 100, 16, 100 * seconds),
            )
            before = stolen_seconds()
            server.drive(600, steady, arriving)
            stolen = f"{(stolen_seconds() - before) / seconds / (os.cpu_count() or 1):.0%}"
            flat_out, beside = Load(cycle(queries), FLAT_OUT, 64), Load(arriving.requests, 100, 16)
            server.drive(seconds / 2, flat_out, beside)
            assert all(set(load.statuses) == {200} for load in [steady, arriving, flat_out, beside])
            own, of_writes = (statistics.quantiles(load.waits, n=100) for load in [steady, arriving])
            times = (f"{ms:.1f}" for ms in [own[49], own[98], of_writes[98]])
            rate = f"{round(2 * flat_out.sent / seconds, -2):,.0f}"
            row(f"`{flags}`" if flags else "none", *times, stolen, rate, round(server.resident("VmHWM")))


def overload() -> None:
    seconds = 15
    header(
        "Requests",
        "Served a second, flat out",
        "Sent",
        "Then served",
        "Refused",
        "MB before",
        "After each fifth",
    )
    for name, requests in [("1,000 items", writes(1000)), ("A search for the top 3,000", searches(3000))]:
        with filled("--memory 512MiB --no-interests") as server:
            able = Load(cycle(requests), FLAT_OUT, 4)
            server.drive(seconds, able)
            rate, before, sizes = able.statuses[200] / seconds, server.resident(), list[float]()
            for fifth in range(1, 6):
                threading.Timer(
                    fifth * seconds - 0.5, lambda to: to.append(server.resident()), [sizes]
                ).start()
            started = time.perf_counter()
            server.drive(5 * seconds, flood := Load(able.requests, 10 * rate, 700))
            assert set(flood.statuses) <= {200, 429}, flood.statuses
            rates = rate, flood.sent / 5 / seconds, flood.statuses[200] / (time.perf_counter() - started)
            refused = f"{flood.statuses[429] / flood.sent:.0%}"
            row(
                name,
                *(f"{each:,.0f}" for each in rates),
                refused,
                round(before),
                ", ".join(f"{size:.0f}" for size in sizes),
            )


if __name__ == "__main__":
    main(__doc__, {"all": HEADLINES}, latency, overload)
