"""Topics that confluent-kafka's own serialisers have written to Apache Kafka, through a stand-in registry."""

import base64
import datetime
import decimal
import importlib
import io
import json
import random
import struct
import subprocess
import sys
from pathlib import Path

import fastavro
import grpc_tools
import pytest
from confluent_kafka.schema_registry import (
    Schema,
    SchemaReference,
    SchemaRegistryClient,
    header_schema_id_serializer,
)
from confluent_kafka.schema_registry.avro import AvroSerializer
from confluent_kafka.schema_registry.json_schema import JSONSerializer
from confluent_kafka.schema_registry.protobuf import ProtobufSerializer
from confluent_kafka.serialization import SerializationContext
from google.protobuf import json_format
from jobs import ids
from registry import Registry

PROTO_FILES = {
    "people/author.proto": """syntax = "proto3"; package people;
        message Author { string name = 1; enum Role { READER = 0; EDITOR = 1; } Role role = 2; }""",
    "posts.proto": """syntax = "proto3"; package news;
        import "people/author.proto";
        import "google/protobuf/struct.proto";
        import "google/protobuf/timestamp.proto";
        import "google/protobuf/wrappers.proto";
        option java_package = "news";
        message Key { int64 id = 1; }
        message Feed {
            map<string, string> labels = 1;
            message Post {
                sint64 id = 1; google.protobuf.Timestamp time = 2; optional string body = 3;
                repeated float embedding = 4 [packed = true]; people.Author author = 5;
                map<string, int32> votes = 6; repeated string tags = 7;
                google.protobuf.DoubleValue price = 8; google.protobuf.Struct extra = 9;
            }
        }""",
}


def record(name, /, **fields):
    return {"type": "record", "name": name, "fields": [{"name": n, "type": t} for n, t in fields.items()]}


AUTHOR = record(
    "people.Author", name="string", role={"type": "enum", "name": "Role", "symbols": ["READER", "EDITOR"]}
)
POST = {
    "id": "long",
    "time": {"type": "long", "logicalType": "timestamp-micros"},
    "body": ["null", "string"],
    "embedding": {"type": "array", "items": "float"},
    "author": ["null", "people.Author"],
    "votes": {"type": "map", "values": "int"},
    "tags": {"type": "array", "items": "string"},
    "price": {"type": "bytes", "logicalType": "decimal", "precision": 5, "scale": 1},
    "extra": record("Extra", note=["null", "string"]),
}
KEPT = " ".join(f"--keep {name}" for name in ["author", "votes", "tags", "price", "extra.note"])


def posts():
    rng, start = random.Random(1), datetime.datetime(2024, 3, 1, tzinfo=datetime.UTC)
    for number in range(300):
        yield {
            "id": number - 5,
            "time": start + datetime.timedelta(seconds=number, microseconds=250),
            "body": " ".join(rng.sample(["öl", "gas", "tin", "zinc", "coal", "gold", "🚢", "ice"], 4)),
            "embedding": [rng.randrange(-99, 99) / 64 for _ in range(6)],
            "author": {"name": f"a{number}", "role": rng.choice(["READER", "EDITOR"])},
            "votes": {"up": number % 3},
            "tags": [f"t{number}", ""],
            "price": decimal.Decimal(number - 100) / 2,
            "extra": {"note": f"n{number}"},
        }


def as_json(post):
    return post | {"time": post["time"].isoformat(), "price": float(post["price"])}


@pytest.fixture(scope="module")
def protos(tmp_path_factory):
    folder = tmp_path_factory.mktemp("protos")
    for name, text in PROTO_FILES.items():
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_text(text)
    includes = [f"-I{folder}", f"-I{Path(grpc_tools.__file__).parent / '_proto'}"]
    protoc = [sys.executable, "-m", "grpc_tools.protoc", *includes, f"--python_out={folder}"]
    subprocess.run([*protoc, *PROTO_FILES], check=True)
    sys.path.append(str(folder))
    return importlib.import_module("posts_pb2")


@pytest.fixture
def registry():
    registry = Registry()
    yield registry
    registry.close()


def client_of(registry, **settings):
    return SchemaRegistryClient({"url": registry.url, **settings})


def avro(client, schema, references=(), **settings):
    return AvroSerializer(
        client, Schema(json.dumps(schema), "AVRO", list(references)), conf=topic_names(settings)
    )


def topic_names(settings):
    return {"subject.name.strategy.type": "TOPIC", **settings}


def send(topic, value, write_value, key=None, write_key=None):
    headers = []
    key = key if write_key is None else write_key(key, SerializationContext(topic.name, "key", headers))
    value = write_value(value, SerializationContext(topic.name, "value", headers))
    topic.send(value, key=key, headers=headers)


def writers(kind, client, protos, settings):
    """Serialisers of a post in an older and a newer schema, and one of its key."""
    if kind == "avro":
        client.register_schema("an author/1", Schema(json.dumps(AUTHOR), "AVRO"))
        references = [SchemaReference("people.Author", "an author/1", 1)]
        newer = {"added": "double"} | dict(reversed(POST.items()))
        old, new = (
            avro(client, record("news.Post", **each), references, **settings) for each in [POST, newer]
        )
        key = avro(client, record("Key", id="long"), **settings)
        return old, lambda post, context: new(post | {"added": 0.5}, context), key
    if kind == "json":
        old, new, key = (
            JSONSerializer(json.dumps({"title": title, "type": "object"}), client, conf=topic_names(settings))
            for title in ["old", "new", "key"]
        )
        return (
            lambda post, context: old(as_json(post), context),
            lambda post, context: new(as_json(post), context),
            key,
        )

    def writer(message, convert):
        write = ProtobufSerializer(message, client, topic_names(settings))
        return lambda value, context: write(json_format.ParseDict(convert(value), message()), context)

    return *[writer(protos.Feed.Post, as_json)] * 2, writer(protos.Key, dict)


@pytest.mark.parametrize("in_header", [False, True])
@pytest.mark.parametrize("kind", ["avro", "protobuf", "protobuf as text", "json"])
def test_each_serialisers_records_give_the_answers_of_json(kafka, jobs, registry, protos, kind, in_header):
    settings = {"schema.id.serializer": header_schema_id_serializer} if in_header else {}
    old, new, key = writers(kind, client_of(registry), protos, settings)
    topic, expected = kafka.topic(3), []
    for number, post in enumerate(posts()):
        send(topic, post, old if number < 150 else new, {"id": post["id"]}, key)
        expected.append(as_json(post))
    topic.produce()
    if kind == "protobuf as text":
        for file in [protos.DESCRIPTOR, protos.DESCRIPTOR.dependencies[0]]:
            registry.texts[base64.b64encode(file.serialized_pb).decode()] = PROTO_FILES[file.name]
    jobs.write("plain.jsonl", expected)
    for content in ["--text-field body", "--vector-field embedding"]:
        job = f"dedup {content} {KEPT} --top 3 --min-similarity 0.5 --exact"
        plain = jobs.run(f"{job} --items plain.jsonl").answers
        assert sum(verdict["duplicate"] for verdict in plain) > 200
        registry.requests.clear()
        job += f" --items {topic} --until-end --schema-registry {registry.url}"
        assert jobs.run(job).answers == plain
        assert len(registry.requests) <= 6
    # Without an id of its own, a record has that of its key.
    assert jobs.run(f"{job} --id-field absent").answers == plain
    leader, follower = jobs.start_cluster(2, f"{job} --workers 1")
    assert leader.succeeded().answers == plain and follower.succeeded()


@pytest.mark.parametrize("kind", ["avro", "protobuf"])
def test_a_schema_file_decodes_values_without_framing(kafka, jobs, protos, kind):
    topic, schema = kafka.topic(), record("news.Post", **POST | {"author": ["null", AUTHOR]})
    (jobs.folder / "post.avsc").write_text(json.dumps(schema))
    for post in posts():
        fastavro.schemaless_writer(value := io.BytesIO(), schema, post)
        message = json_format.ParseDict(as_json(post), protos.Feed.Post())
        topic.send(value.getvalue() if kind == "avro" else message.SerializeToString())
    topic.produce()
    jobs.write("plain.jsonl", map(as_json, posts()))
    job, proto = f"dedup --text-field body {KEPT}", Path(protos.__file__).with_name("posts.proto")
    flags = "--schema post.avsc" if kind == "avro" else f"--schema {proto} --message Feed.Post"
    expected = jobs.run(f"{job} --items plain.jsonl").answers
    assert jobs.run(f"{job} --items {topic} --until-end {flags}").answers == expected
    jobs.start(f"{job} --items {topic} --schema {proto}").failed("--message .* news.Key, news.Feed", 2)


TEXT = record("Text", id="string", text="string")


def test_a_record_that_cannot_be_decoded_is_refused_alone_with_its_schemas_id(kafka, jobs, registry):
    topic = kafka.topic()
    good = avro(client_of(registry), TEXT)({"id": "a", "text": "oil"}, SerializationContext("t", "value"))
    topic.produce(good, good[:-1], good + b"x", b"\0" + struct.pack(">I", 77) + good[5:], good)
    # A plain key may look as if it named a schema.
    topic.produce({"text": "oil"}, key=struct.pack(">q", 1_700_000_000_000))
    job = f"dedup --items {topic} --until-end --rejects rejects"
    run = jobs.run(f"{job} --schema-registry {registry.url}")
    assert [verdict["id"] for verdict in run.answers] == ["a", "a", "0000018bcfe56800"]
    refusals = [json.loads(line) for line in (jobs.folder / "rejects").read_text().splitlines()]
    assert [(each["offset"], each["reason"].split(":")[0][-9:]) for each in refusals] == [
        (1, " schema 1"),
        (2, " schema 1"),
        (3, "schema 77"),
    ]
    assert base64.b64decode(refusals[0]["text"]) == good[5:-1]
    assert "with the schema 1; give --schema-registry" in jobs.run(job).log


@pytest.mark.parametrize("outage", [503, 404, "hang up"])
def test_an_outage_holds_the_stream_back_and_refuses_nothing(kafka, jobs, registry, outage):
    topic, client, context = kafka.topic(), client_of(registry), SerializationContext("t", "value")
    first = avro(client, TEXT)({"id": "oil", "text": "oil"}, context)
    second = avro(client, record("Other", text="string", id="string"))({"id": "gas", "text": "gas"}, context)
    topic.produce(first)
    job = jobs.start(f"run --items {topic} --queries - --schema-registry {registry.url}")
    job.await_match("oil")
    registry.outage = outage
    topic.produce(second)
    job.await_log("is not available: .* waits for its schema 2")
    answered, asked = len(job.answers), len(registry.requests)
    job.process.stdin.write(b'{"text": "gas"}\n')
    job.process.stdin.flush()
    job.until(lambda: len(registry.requests) > asked + 3)
    assert len(job.answers) == answered
    stopped = jobs.start(f"run --items {topic} --schema-registry {registry.url}")
    stopped.await_log("is not available")
    assert stopped.stop().report["rejected"] == 0
    registry.outage = None
    assert ids(job.until(lambda: job.answers[answered:])[0]) == ["gas"]
    assert job.stop().report["rejected"] == 0 and "is available again" in job.log


def test_logins_and_tls(kafka, jobs):
    key = "-newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -keyout key.pem -out ca.pem"
    name = "-subj /CN=registry -addext subjectAltName=IP:127.0.0.1"
    subprocess.run(
        f"openssl req -x509 {key} {name} && cat key.pem ca.pem > both.pem",
        shell=True,
        cwd=jobs.folder,
        check=True,
    )
    registry, topic = Registry(jobs.folder / "both.pem"), kafka.topic()
    client = client_of(registry, **{"ssl.ca.location": str(jobs.folder / "ca.pem")})
    send(topic, {"id": "a", "text": "oil"}, avro(client, TEXT))
    topic.produce()
    job = f"dedup --items {topic} --until-end --log debug --schema-registry"
    jobs.start(f"{job} {registry.url}").failed("--schema-registry-ca")
    job, basic = job.replace("--log", "--schema-registry-ca ca.pem --log"), base64.b64encode(b"ann:p@ssw0rd")
    for authorization, url, variables in [
        (f"Basic {basic.decode()}", registry.url, {"STREAMLSH_SCHEMA_REGISTRY_AUTH": "ann:p@ssw0rd"}),
        (f"Basic {basic.decode()}", registry.url.replace("//", "//ann:p%40ssw0rd@"), {}),
        ("Bearer ssw0rd", registry.url, {"STREAMLSH_SCHEMA_REGISTRY_TOKEN": "ssw0rd"}),
    ]:
        registry.authorization = authorization
        accepted = jobs.run(f"{job} {url}", **variables)
        registry.authorization = "another"
        denied = jobs.start(f"{job} {url}", **variables).failed("denies access")
        assert accepted.report["items"] == 1 and "ssw0rd" not in accepted.log + denied.log
    registry.close()


@pytest.mark.parametrize("kind", ["avro", "flattened avro", "json"])
def test_debeziums_events_keep_the_index_as_the_table_is(kafka, jobs, registry, kind):
    """The table's key is `post`, so only the messages' keys give ids."""
    created = {"type": "long", "connect.name": "io.debezium.time.MicroTimestamp"}
    columns = {"post": "int", "body": ["null", "string"], "created_at": created}
    source = record("Source", table="string", ts_ms="long")
    sides = {"before": ["null", record("Value", **columns)], "after": ["null", "Value"]}
    envelope, client = record("Envelope", **sides, source=source, op="string"), client_of(registry)
    write = avro(client, envelope if kind == "avro" else record("Value", **columns, __deleted="string"))
    write_key = avro(client, record("Key", post="int"))
    if kind == "json":
        write = write_key = lambda value, _: value and json.dumps({"schema": {}, "payload": value})
    topic = kafka.topic(2)
    changes = [
        ("r", 1, "oil rig"),
        ("c", 2, "oil can"),
        ("c", 3, "oil"),
        ("u", 3, "gas"),
        ("d", 1, None),
        ("c", 4, "oil"),
    ]
    for op, post, body in changes:
        row = {"post": post, "body": body, "created_at": 0 if op == "d" else 1_700_000_000_000_000}
        event = {"before": None, "after": None, "source": {"table": "posts", "ts_ms": 1}, "op": op}
        event["before" if op == "d" else "after"] = row
        flattened = row | {"__deleted": json.dumps(op == "d")}
        send(topic, flattened if kind == "flattened avro" else event, write, {"post": post}, write_key)
    send(topic, None, write, {"post": 4}, write_key)
    topic.produce()
    jobs.write("queries", [{"text": "oil gas"}])
    run = jobs.run(f"run --items {topic} --until-end --queries queries --schema-registry {registry.url}")
    assert sorted(ids(run.answers[0])) == ["2", "3"] and run.report["rejected"] == 0
    assert run.answers[0]["matches"][0]["time"] == "2023-11-14T22:13:20Z"
