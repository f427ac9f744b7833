"""Apache Kafka as the tests use it: clusters from .ci/kafka, and clients for them."""

import itertools
import json
import subprocess
import threading
import time
from contextlib import contextmanager

from confluent_kafka import Consumer, KafkaError, KafkaException, Producer, TopicPartition
from confluent_kafka.admin import AdminClient, NewTopic, OffsetSpec
from jobs import PATIENCE, PROJECT, until


def script(*arguments):
    subprocess.run([PROJECT / ".ci" / "kafka", *map(str, arguments)], check=True, stdout=subprocess.DEVNULL)


def encode(value):
    return json.dumps(value) if isinstance(value, dict) else value


class Topic:
    """It formats as its URL."""

    def __init__(self, kafka, name, partitions):
        self.kafka, self.name, self.partitions = kafka, name, partitions

    def __str__(self):
        return f"kafka://{self.kafka.address}/{self.name}"

    def send(self, value, producer=None, **fields):
        producer = self.kafka.producer if producer is None else producer
        producer.produce(self.name, encode(value), **fields)
        producer.poll(0)

    def produce(self, *values, producer=None, **fields):
        for value in values:
            self.send(value, producer, **fields)
        assert (self.kafka.producer if producer is None else producer).flush(PATIENCE) == 0

    def offsets(self, spec):
        asked = {TopicPartition(self.name, number): spec for number in range(self.partitions)}
        found = {
            key.partition: reply.result().offset
            for key, reply in self.kafka.admin.list_offsets(asked).items()
        }
        return [found[number] for number in range(self.partitions)]

    def ends(self):
        return self.offsets(OffsetSpec.latest())

    def consume(self):
        """Every committed message so far."""
        settings = {"group.id": "test", "enable.partition.eof": True, "fetch.wait.max.ms": 10}
        consumer, messages = Consumer(self.kafka.settings | settings), []
        unread = set(range(self.partitions))
        consumer.assign([TopicPartition(self.name, number, -2) for number in unread])
        while unread:
            message = consumer.poll(PATIENCE)
            if message.error() is None:
                messages.append(message)
            elif message.error().code() == KafkaError._PARTITION_EOF:
                unread.discard(message.partition())
        consumer.close()
        return messages

    def values(self):
        return [json.loads(message.value()) for message in self.consume()]

    def committed(self, group):
        consumer = Consumer(self.kafka.settings | {"group.id": group})
        offset = consumer.committed([TopicPartition(self.name, 0)], PATIENCE)[0].offset
        consumer.close()
        return offset

    def cut(self, offset=-1, partition=0):
        """Deletes the records of a partition before `offset`, as retention does."""
        for reply in self.kafka.admin.delete_records([TopicPartition(self.name, partition, offset)]).values():
            reply.result()

    def compact(self, is_done):
        """Closes segments, with records whose key is "filler", until `is_done` holds of the messages."""

        def close_a_segment():
            time.sleep(0.2)
            self.produce({"text": "filler"}, key="filler")
            return is_done(self.consume())

        until(close_a_segment, lambda: "compaction")

    def delete(self):
        self.kafka.admin.delete_topics([self.name])[self.name].result()

    def make_again(self):
        self.delete()
        self.kafka.producer = self.kafka.new_producer()
        self.kafka.topic(self.partitions, name=self.name)

    @contextmanager
    def steady_producer(self, make, interval=0.002):
        """Sends make(0), make(1) and so on: a batch of one to every partition, after each interval."""
        producer, is_done = self.kafka.new_producer(**{"linger.ms": 0}), threading.Event()

        def produce():
            for number in range(int(PATIENCE / interval)):
                for partition in range(self.partitions):
                    self.send(make(number * self.partitions + partition), producer, partition=partition)
                if is_done.wait(interval):
                    break
            producer.flush(PATIENCE)

        thread = threading.Thread(target=produce)
        thread.start()
        try:
            yield
        finally:
            is_done.set()
            thread.join()


class Kafka:
    numbers = itertools.count(time.time_ns())

    def __init__(self, address):
        self.address, self.settings = address, {"bootstrap.servers": address, "log_level": 0}
        self.admin, self.producer, self.topics = AdminClient(self.settings), self.new_producer(), set()

    def new_producer(self, **settings):
        return Producer(self.settings | {"enable.idempotence": True, "message.max.bytes": 8 << 20} | settings)

    def transactional_producer(self):
        producer = self.new_producer(**{"transactional.id": f"test-{next(self.numbers)}"})
        producer.init_transactions(PATIENCE)
        return producer

    def topic(self, partitions=1, name=None, replicas=None, **config):
        topic = Topic(self, name or f"test-{next(self.numbers)}", partitions)
        placement = {"replica_assignment": replicas} if replicas else {"replication_factor": -1}
        config = {key.replace("_", "."): str(value) for key, value in config.items()}
        wanted = NewTopic(topic.name, partitions, config=config, **placement)
        self.admin.create_topics([wanted])[topic.name].result()
        self.topics.add(topic.name)

        def has_leaders():
            # Or the client would remember that a broker did not know the topic yet.
            self.admin.list_topics(topic.name, PATIENCE)
            try:
                return topic.ends()
            except KafkaException:
                return False

        until(has_leaders, lambda: f"the leaders of {topic}")
        return topic

    def compacted_topic(self):
        """Its cleaner takes up each segment as soon as a later record has closed it."""
        return self.topic(cleanup_policy="compact", segment_ms=100, min_cleanable_dirty_ratio=0)

    def delete_topics(self):
        for reply in self.admin.delete_topics(list(self.topics)).values() if self.topics else []:
            reply.exception()

    def set_quota(self, client, setting):
        where = ["--bootstrap-server", self.address, "--entity-type", "clients", "--entity-name", client]
        script("tool", "org.apache.kafka.tools.ConfigCommand", *where, "--alter", "--add-config", setting)


class Cluster(Kafka):
    """One that a test has to itself, in order to stop its brokers or to use its other listeners."""

    def __init__(self, folder, *options):
        self.folder = folder
        script("start", folder, *options)
        self.listeners = dict(line.split("=") for line in (folder / "listeners").read_text().split())
        super().__init__(self.listeners["PLAINTEXT"])

    def start(self):
        script("start", self.folder)

    def stop(self, broker):
        script("stop", self.folder, broker)

    def kill(self, *broker):
        script("kill", self.folder, *broker)

    def await_replicas(self):
        def are_in_sync():
            topics = self.admin.list_topics(timeout=PATIENCE).topics.values()
            partitions = [each for topic in topics for each in topic.partitions.values()]
            return all(each.leader >= 0 and len(each.isrs) == len(each.replicas) for each in partitions)

        until(are_in_sync, lambda: "replicas in sync")
