"""curl, schemathesis and Prometheus's parser."""

import os
import re
import signal
import subprocess
import sys

import pytest
from jobs import PROJECT
from prometheus_client.parser import text_string_to_metric_families

MANUAL = (PROJECT / "docs" / "http.md").read_text()


def test_the_documented_examples_give_the_documented_replies(start):
    server = start(re.search(r"```sh\nstreamlsh (.*)\n```", MANUAL)[1])
    examples = re.findall(r"```sh\n(curl [^`]*)\n```\n```\w+\n(.*)\n```", MANUAL)
    assert len(examples) == MANUAL.count("```sh\ncurl ") > 5
    for command, expected in examples:
        command = command.replace("localhost:8080", server.url.replace("http://127.0.0.1", "localhost"))
        with subprocess.Popen(
            command, shell=True, stdout=subprocess.PIPE, text=True, start_new_session=True
        ) as curl:
            reply = curl.stdout.readline()
            if " -N " in command:
                os.killpg(curl.pid, signal.SIGTERM)
        assert reply == expected + "\n"


@pytest.mark.parametrize("first", [{"text": "oil"}, {"vector": [1, 2]}])
def test_schemathesis_finds_no_fault(start, tmp_path, first):
    server = start("serve --state state --request-timeout 1m")
    server.ask("/items", first)
    checks = "not_a_server_error,status_code_conformance,content_type_conformance,response_schema_conformance"
    examples = os.environ.get("STREAMLSH_TEST_EXAMPLES", "40")
    command = f"-m schemathesis.cli run {server.url}/openapi.json --checks {checks} --max-examples {examples} --seed 1"
    result = subprocess.run(
        [sys.executable, *command.split()], check=False, cwd=tmp_path, capture_output=True, text=True
    )
    assert result.returncode == 0, result.stdout + result.stderr
    assert re.search(r"Tested: +10\b", result.stdout) and "Unresolvable" not in result.stdout, result.stdout


def test_prometheus_reads_the_metrics_and_all_are_documented(start):
    server = start("serve --workers 2")
    server.ask("/items", [{"text": "oil"}, {"text": "gas"}, {}])
    server.ask("/search", {"text": "oil"})
    families = list(text_string_to_metric_families(server.ask("/metrics")))
    assert {family.type for family in families} == {"counter", "gauge", "histogram"}
    for family in families:
        name = family.name.removeprefix("streamlsh_") + "_total" * (family.type == "counter")
        assert f"`{name}`" in MANUAL

    def total(name, **labels):
        samples = (each for family in families for each in family.samples if each.name == f"streamlsh_{name}")
        return sum(each.value for each in samples if labels.items() <= each.labels.items())

    assert [total("items_total"), total("live_items"), total("refused_total", cause="content")] == [2, 2, 1]
    assert total("http_request_seconds_bucket", route="/search", le="+Inf") == 1
