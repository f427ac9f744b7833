"""Logins and rights, on Apache Kafka with TLS, SASL and ACLs."""

import base64
import contextlib
import json
import os
import re
import signal
import ssl
import subprocess
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
from brokers import Cluster
from confluent_kafka.admin import AclBinding, AclBindingFilter
from jobs import BINARY, PATIENCE, PROJECT, ids, item, until

# What docs/kafka-guide.md says that a job with a state needs.
RIGHTS = {
    "read the source": ("topic", "items", "read"),
    "write the sink": ("topic", "answers", "write"),
    "read the sink": ("topic", "answers", "read"),
    "commit": ("group", "streamlsh", "read"),
    "fence": ("transactional_id", "streamlsh", "write"),
}


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    cluster = Cluster(tmp_path_factory.mktemp("kafka"), "--secure")
    yield cluster
    cluster.kill()


class Secured:
    """A source with one item, and a sink, on which only `user` has rights."""

    def __init__(self, cluster, listener, user="alice", without=None):
        self.cluster = cluster
        self.items, self.answers = (
            cluster.topic(name=f"{name}-{next(cluster.numbers)}") for name in ["items", "answers"]
        )
        self.items.produce(item("oil"))
        everything = AclBindingFilter("any", None, "any", None, None, "any", "any")
        cluster.admin.delete_acls([everything])[everything].result()
        rights = [
            AclBinding(kind, prefix, "prefixed", f"User:{user}", "*", operation, "allow")
            for name, (kind, prefix, operation) in RIGHTS.items()
            if name != without
        ]
        for reply in cluster.admin.create_acls(rights).values():
            reply.result()
        until(lambda: len(cluster.admin.describe_acls(everything).result()) == len(rights), lambda: "ACLs")
        url = f"kafka://{cluster.listeners[listener]}"
        self.source, self.sink = f"{url}/{self.items.name}", f"{url}/{self.answers.name}"
        self.trust = f"--kafka ssl.ca.location={cluster.folder}/ca.pem"
        self.command = f"dedup --items {self.source} --output {self.sink} --state state {self.trust}"

    def check(self, job):
        assert "lacks the right" not in job.log and "could repeat" not in job.log, job.log
        assert [verdict["id"] for verdict in self.answers.values()] == ["oil"]


def sasl(mechanism, flag="--kafka", user=None):
    flags = f"{flag} security.protocol=sasl_ssl {flag} sasl.mechanism={mechanism}"
    return flags + (f" {flag} sasl.username={user}" if user else "")


def token(user, seconds):
    """Unsigned, as the test broker takes it."""
    claims = {"sub": user, "iat": int(time.time()), "exp": int(time.time()) + seconds}
    parts = [json.dumps(part).encode() for part in [{"alg": "none"}, claims]]
    return "".join(base64.urlsafe_b64encode(part).decode().rstrip("=") + "." for part in parts)


def test_the_guide_runs_as_it_is_written(cluster, tmp_path):
    guide = (PROJECT / "docs" / "kafka-guide.md").read_text()
    tools = {
        "topics": "TopicCommand",
        "acls": "AclCommand",
        "console-producer": "ConsoleProducer",
        "console-consumer": "consumer.ConsoleConsumer",
    }
    lines = [
        f'kafka-{name}.sh() {{ {PROJECT}/.ci/kafka tool org.apache.kafka.tools.{tool} "$@"; }}'
        for name, tool in tools.items()
    ]
    script = "\n".join([*lines, *re.findall(r"```sh\n(.*?)```", guide, re.DOTALL), "kill $! && wait $!"])
    script = script.replace("localhost:9092", cluster.address).replace(
        "broker.example.com:9093", cluster.listeners["SASL"]
    )
    (tmp_path / "examples").symlink_to(PROJECT / "examples")
    (tmp_path / "ca.pem").symlink_to(cluster.folder / "ca.pem")
    variables = os.environ | {"PATH": f"{BINARY.parent}:{os.environ['PATH']}"}
    streams = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    shell = subprocess.Popen(
        ["bash", "-ec", script], cwd=tmp_path, env=variables, start_new_session=True, **streams
    )
    try:
        printed = shell.communicate(timeout=PATIENCE)[0]
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(shell.pid, signal.SIGKILL)
    assert shell.returncode == 0 and re.search(r"```json\n(.*?)```", guide, re.DOTALL)[1] in printed, printed
    assert "lacks the right" not in printed


def test_tls(cluster, jobs):
    secured = Secured(cluster, "TLS")
    command = f"{secured.command} --until-end --kafka security.protocol=ssl"
    jobs.start(command.replace(secured.trust, "")).failed("TLS handshake failed.*certificate")
    secured.check(jobs.run(command))


def test_mutual_tls(cluster, jobs):
    secured = Secured(cluster, "MTLS", "CN=client")
    command = f"{secured.command} --until-end --kafka security.protocol=ssl"
    jobs.start(command).failed("(bad certificate|certificate required)")
    files = f"--kafka ssl.certificate.location={cluster.folder}/client.pem"
    secured.check(jobs.run(f"{command} {files} --kafka ssl.key.location={cluster.folder}/client.key"))


@pytest.mark.parametrize("mechanism", ["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512"])
def test_passwords_come_from_the_environment_and_are_never_logged(cluster, jobs, mechanism):
    secured = Secured(cluster, "SASL")
    command = f"{secured.command} --until-end {sasl(mechanism, user='alice')} --log debug --kafka debug=all"
    refused = jobs.start(command, STREAMLSH_KAFKA_SASL_PASSWORD="wrong-secret").failed("login failed")
    job = jobs.run(command, STREAMLSH_KAFKA_SASL_PASSWORD="alice-secret")
    secured.check(job)
    assert "Sent SaslAuthenticateRequest" in job.log and "-secret" not in job.log + refused.log


def test_sources_and_sinks_have_settings_of_their_own(cluster, kafka, jobs):
    secured, plain = Secured(cluster, "SASL"), kafka.topic()
    reading = f"{secured.trust} {sasl('PLAIN', '--kafka-in', 'alice')} --until-end --emit unique"
    writing = reading.replace("--kafka-in", "--kafka-out")
    password = "alice-secret"
    jobs.run(
        f"dedup --items {secured.source} --output {plain} {reading}",
        STREAMLSH_KAFKA_IN_SASL_PASSWORD=password,
    )
    jobs.run(
        f"dedup --items {plain} --output {secured.sink} {writing}", STREAMLSH_KAFKA_OUT_SASL_PASSWORD=password
    )
    assert secured.answers.values() == [item("oil")]


@pytest.mark.parametrize(
    "right, cause",
    [
        ("read the source", "lacks the right Describe on the topic `items"),
        ("write the sink", "lacks the right Write on the topic `answers"),
        ("read the sink", "lacks the right Read on the topic `answers"),
    ],
)
def test_a_missing_right_is_named_at_the_first_start(cluster, jobs, right, cause):
    secured = Secured(cluster, "SASL", without=right)
    command = f"{secured.command} {sasl('PLAIN', user='alice')} --kafka sasl.password=alice-secret"
    jobs.start(f"{command} --until-end").failed(cause)
    assert secured.answers.consume() == []


@pytest.mark.parametrize(
    "right, warning", [("commit", "Read on the group"), ("fence", "Write on the transactional id")]
)
def test_a_job_that_lacks_an_optional_right_says_so_and_runs(cluster, jobs, right, warning):
    secured = Secured(cluster, "SASL", without=right)
    command = f"{secured.command} {sasl('PLAIN', user='alice')} --kafka sasl.password=alice-secret"
    assert warning in jobs.run(f"{command} --until-end").log
    assert len(secured.answers.consume()) == 1


def outlive_a_token(secured, job, tokens_issued):
    job.await_match("oil")
    time.sleep(7)
    secured.items.produce(item("gas"))
    job.await_match("gas")
    assert tokens_issued() > 1 and ids(job.search({"text": "oil"})) == ["oil"]
    assert token("alice", 0).split(".")[0] not in job.stop().log


def test_a_token_command_is_run_again_before_its_token_expires(cluster, jobs):
    secured = Secured(cluster, "SASL")
    (jobs.folder / "print_token.py").write_text(
        "import base64, json, time\n"
        "claims = {'sub': 'alice', 'iat': int(time.time()), 'exp': int(time.time()) + 6}\n"
        "encode = lambda part: base64.urlsafe_b64encode(json.dumps(part).encode()).decode().rstrip('=')\n"
        "print(encode({'alg': 'none'}) + '.' + encode(claims) + '.')\n"
    )
    command = f"run --items {secured.source} --queries - {secured.trust} --kafka security.protocol=sasl_ssl"
    command += " --log debug --kafka debug=security --kafka-token-command"
    jobs.start(f"{command} 'exit 3'").failed("--kafka-token-command.* 3")
    jobs.start(f"{command} 'echo {token('alice', 60)[:-9]}'").failed("login failed")
    job = jobs.start(f"{command} 'echo >>issued; python3 print_token.py'")
    outlive_a_token(secured, job, lambda: len((jobs.folder / "issued").read_text()))


@pytest.fixture
def token_endpoint(cluster):
    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            form = self.rfile.read(int(self.headers["Content-Length"])).decode()
            is_known = (
                self.headers["Authorization"] == "Basic " + base64.b64encode(b"job:job-secret").decode()
            )
            is_granted = is_known and form == "grant_type=client_credentials&scope=kafka"
            server.issued += is_granted
            body = {"access_token": token("alice", 6)} if is_granted else {"error": "invalid_client"}
            self.send_response(200 if is_granted else 401)
            self.send_header("Content-Type", "application/json")
            self.send_header("Content-Length", str(len(json.dumps(body))))
            self.end_headers()
            self.wfile.write(json.dumps(body).encode())

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        tls.load_cert_chain(cluster.folder / "broker.pem", cluster.folder / "broker.key")
        server.socket, server.issued = tls.wrap_socket(server.socket, server_side=True), 0
        threading.Thread(target=server.serve_forever).start()
        yield server
        server.shutdown()


def test_oidc_client_credentials(cluster, jobs, token_endpoint):
    secured = Secured(cluster, "SASL")
    url = f"https://127.0.0.1:{token_endpoint.server_port}/token"
    settings = ["method=oidc", "client.id=job", "scope=kafka", f"token.endpoint.url={url}"]
    command = f"run --items {secured.source} --queries - {secured.trust} {sasl('OAUTHBEARER')} --log debug"
    command += " --kafka debug=security" + "".join(f" --kafka sasl.oauthbearer.{each}" for each in settings)
    secret, no_proxy = "STREAMLSH_KAFKA_SASL_OAUTHBEARER_CLIENT_SECRET", {"no_proxy": "*"}
    jobs.start(command, **{secret: "job-secret"}, **no_proxy).failed("login failed.*certificate")
    command += f" --kafka https.ca.location={cluster.folder}/ca.pem"
    refused = jobs.start(command, **{secret: "wrong-secret"}, **no_proxy).failed(
        "login failed.*invalid_client"
    )
    job = jobs.start(command, **{secret: "job-secret"}, **no_proxy)
    outlive_a_token(secured, job, lambda: token_endpoint.issued)
    assert "-secret" not in job.log + refused.log
