"""Every command that the README, the docs, the help and the examples show, run by a shell."""

import gzip
import json
import os
import re
import shutil
import signal
import subprocess
import time
from contextlib import ExitStack, contextmanager

import pytest
from confluent_kafka import Consumer, Producer, TopicPartition
from confluent_kafka.admin import AdminClient, NewTopic
from jobs import BINARY, PATIENCE, PROJECT, ask, free_address, until

PAGES = [PROJECT / "README.md", *sorted(PROJECT.glob("docs/*.md")), PROJECT / "examples" / "README.md"]
CONFIGS = sorted(PROJECT.glob("examples/**/*.toml"))
CONFIGS.remove(PROJECT / "examples" / "Cargo.toml")

# What this file leaves to others: .ci/run, .ci/release, test_clients.py, test_kafka_security.py and the benchmarks.
ELSEWHERE = ("cargo test", "cargo install", "cargo add", "cargo build", "curl ", "pip install")


def shown():
    """Each block of commands, with what it is shown to print, if anything."""
    for page in PAGES:
        if page.stem == "kafka-guide":
            continue
        for block, printed in re.findall(
            r"```sh\n(.*?)```\n(?:\n?```(?:json|text)\n(.*?)```)?", page.read_text(), re.DOTALL
        ):
            if not block.startswith(ELSEWHERE):
                yield pytest.param(block, printed, id=page.stem)
    for config in CONFIGS:
        yield pytest.param(
            "".join(re.findall(r"^#   (.*\n)", config.read_text(), re.MULTILINE)), "", id=config.stem
        )
    for command in [
        "run",
        "dedup",
        "group",
        "follow",
        "serve",
        "eval",
        "eval --objects x",
        "plan",
        "idf",
        "completions",
        "state",
    ]:
        text = subprocess.check_output([BINARY, *command.split(), "-h"], text=True, env={"COLUMNS": "200"})
        yield pytest.param(
            "".join(re.findall(r"^  (streamlsh .*\n)", text, re.MULTILINE)), "", id=f"help-{command}"
        )


class Workspace:
    """A folder with the files that the commands name, in which their addresses are those of the test."""

    def __init__(self, folder):
        self.folder, self.broker = folder, os.environ["STREAMLSH_TEST_BROKER"]
        self.topics = f"manual-{time.time_ns()}-"
        self.addresses = {f"127.0.0.1:{port}": free_address() for port in [2101, 2102, 8080, 8081]}
        examples = shutil.copytree(
            PROJECT / "examples", folder / "examples", ignore=shutil.ignore_patterns("*.state")
        )
        for config in examples.glob("**/*.toml"):
            config.write_text(self.adapt(config.read_text()))
        for data in examples.glob("*.jsonl"):
            shutil.copy(data, folder)
        (folder / "news.jsonl.gz").write_bytes(gzip.compress((folder / "news.jsonl").read_bytes()))

    def adapt(self, text):
        text = re.sub(r"(streamlsh serve)(?!.*--listen)", r"\1 --listen 127.0.0.1:8080", text)
        text = text.replace("kafka://localhost:9092/", f"kafka://{self.broker}/{self.topics}")
        text = text.replace("cargo run --release --no-default-features --", "streamlsh")
        text = text.replace("cargo run --example ", f"{BINARY.parent}/examples/")
        return re.sub(r"127\.0\.0\.1:\d+", lambda found: self.addresses.get(found[0], found[0]), text)

    def fill_topics(self):
        settings = {"bootstrap.servers": self.broker}
        admin, producer = AdminClient(settings), Producer(settings)
        topics = [NewTopic(self.topics + name, 1, 1) for name in ["news", "queries", "answers", "unique"]]
        for made in admin.create_topics(topics).values():
            made.result()
        for name in ["news", "queries"]:
            for line in (self.folder / f"{name}.jsonl").read_text().splitlines():
                producer.produce(self.topics + name, line)
        assert producer.flush(PATIENCE) == 0

    def first_message(self, topic):
        consumer = Consumer({"bootstrap.servers": self.broker, "group.id": "manual"})
        consumer.assign([TopicPartition(self.topics + topic, 0, 0)])
        return json.loads(consumer.poll(PATIENCE).value())

    @contextmanager
    def running(self, command):
        """Yields a way to read its log. It must then end well."""
        log, variables = self.folder / f"log-{time.time_ns()}", {"HOME": str(self.folder)}
        variables["PATH"] = f"{BINARY.parent}:{os.environ['PATH']}"
        with log.open("w") as errors, (self.folder / "printed").open("a") as printed:
            shell = ["bash", "-eo", "pipefail", "-c", self.adapt(command)]
            streams = {"stdin": subprocess.DEVNULL, "stdout": printed, "stderr": errors}
            process = subprocess.Popen(
                shell, cwd=self.folder, env=variables, start_new_session=True, **streams
            )
        try:
            yield process, log.read_text
            assert process.wait(PATIENCE) == 0, f"{command}\n{log.read_text()}"
        finally:
            if process.poll() is None:
                os.killpg(process.pid, signal.SIGKILL)

    def run(self, command):
        is_served = "streamlsh serve" in command
        has_topics = "kafka" in command
        if has_topics:
            self.fill_topics()
        with self.running(command) as (process, log):
            if has_topics and "--emit unique" in command:
                assert self.first_message("unique")["id"] == "n1"
            elif has_topics:
                assert self.first_message("answers")["matches"][0]["id"] == "n15"
            if is_served:
                until(lambda: "listening on" in log() or process.poll() is not None, log)
                ask(re.search(r"listening on (\S+)", log())[1] + "/search", {"text": "oil"})
            if is_served or has_topics:
                process.terminate()


@pytest.mark.parametrize("block, printed", list(shown()))
def test_what_is_shown_runs_and_prints_that(tmp_path, block, printed):
    workspace = Workspace(tmp_path)
    commands = re.findall(r"^[^#\n].*", block.replace("\\\n", ""), re.MULTILINE)
    assert commands
    with ExitStack() as background:
        for command in commands:
            if command.endswith(" &"):
                background.enter_context(workspace.running(command.removesuffix(" &")))
            else:
                workspace.run(command)
    assert printed in (tmp_path / "printed").read_text()


def test_the_systemd_unit_starts_a_cluster_that_resumes(tmp_path):
    workspace = Workspace(tmp_path)
    command = re.search(
        r"ExecStart=/usr/local/bin/(.*)", (PROJECT / "examples/cluster/streamlsh@.service").read_text()
    )[1]
    command = command.replace("/etc/streamlsh", "examples/cluster").replace("%S", ".")
    first, second = ("http://" + workspace.addresses[f"127.0.0.1:808{number}"] for number in "01")
    for items in [[{"id": "a", "text": "oil"}], []]:
        with (
            workspace.running(command.replace("%i", "0")) as (leader, log),
            workspace.running(command.replace("%i", "1")) as (_, other),
        ):
            until(lambda: "listening on" in log() and "listening on" in other(), log)
            for item in items:
                ask(first + "/items", item)
            assert json.loads(ask(second + "/search", {"text": "oil"}))["matches"][0]["id"] == "a"
            leader.terminate()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings], (
                path
            )
