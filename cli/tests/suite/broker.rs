//! librdkafka's mock cluster, or the broker at `STREAMLSH_TEST_BROKER`, with clients for it.

use std::time::{SystemTime, UNIX_EPOCH};

use futures_executor::block_on;
use rdkafka::admin::{AdminClient, AdminOptions, NewTopic, TopicReplication};
use rdkafka::client::DefaultClientContext;
use rdkafka::consumer::{BaseConsumer, Consumer};
use rdkafka::error::KafkaError;
use rdkafka::mocking::MockCluster;
use rdkafka::producer::{BaseProducer, BaseRecord, DefaultProducerContext, Producer};
use rdkafka::{ClientConfig, Message, Offset, TopicPartitionList};
use serde_json::Value;

use crate::harness::TIMEOUT;

pub struct Broker {
    pub config: ClientConfig,
    pub producer: BaseProducer,
    mock: Option<MockCluster<'static, DefaultProducerContext>>,
}

pub struct Topic {
    pub name: String,
    pub url: String,
}

impl Broker {
    pub fn at(address: &str, mock: Option<MockCluster<'static, DefaultProducerContext>>) -> Self {
        let mut config = ClientConfig::new();
        config.set("bootstrap.servers", address);
        Self { producer: config.clone().set("compression.type", "zstd").create().unwrap(), config, mock }
    }

    pub fn mock() -> Self {
        let mock = MockCluster::new(1).unwrap();
        Self::at(&mock.bootstrap_servers(), Some(mock))
    }

    pub fn outside() -> Self {
        Self::at(&std::env::var("STREAMLSH_TEST_BROKER").expect("STREAMLSH_TEST_BROKER is HOST:PORT"), None)
    }

    pub fn admin(&self) -> AdminClient<DefaultClientContext> {
        self.config.create().unwrap()
    }

    pub fn url(&self, name: &str) -> String {
        format!("kafka://{}/{name}", self.config.get("bootstrap.servers").unwrap())
    }

    pub fn topic(&self, partitions: i32) -> Topic {
        let name =
            format!("streamlsh-test-{}", SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_nanos());
        match &self.mock {
            Some(mock) => mock.create_topic(&name, partitions, 1).unwrap(),
            None => {
                let topic = NewTopic::new(&name, partitions, TopicReplication::Fixed(1));
                block_on(self.admin().create_topics([&topic], &AdminOptions::new()))
                    .unwrap()
                    .remove(0)
                    .unwrap();
            }
        }
        Topic { url: self.url(&name), name }
    }

    /// Sends `records` to `partitions`, round robin.
    pub fn produce(&self, topic: &Topic, partitions: &[i32], records: &[Value]) {
        for (record, &partition) in records.iter().zip(partitions.iter().cycle()) {
            self.producer
                .send(BaseRecord::<(), _>::to(&topic.name).partition(partition).payload(&record.to_string()))
                .unwrap();
        }
        self.producer.flush(TIMEOUT).unwrap();
    }

    /// The keys and values in a partition. The iterator yields `None` each time it reaches the current end.
    fn messages(
        &self,
        topic: &Topic,
        partition: i32,
    ) -> impl Iterator<Item = Option<(Option<String>, String)>> {
        let mut config = self.config.clone();
        config.set("group.id", "test").set("enable.partition.eof", "true").set("fetch.wait.max.ms", "10");
        let (consumer, mut assignment): (BaseConsumer, _) =
            (config.create().unwrap(), TopicPartitionList::new());
        assignment.add_partition_offset(&topic.name, partition, Offset::Beginning).unwrap();
        consumer.assign(&assignment).unwrap();
        let text = |bytes: &[u8]| String::from_utf8(bytes.to_vec()).unwrap();
        std::iter::repeat_with(move || match consumer.poll(TIMEOUT).unwrap() {
            Err(KafkaError::PartitionEOF(_)) => None,
            message => message
                .map(|message| Some((message.key().map(text), text(message.payload().unwrap()))))
                .unwrap(),
        })
    }

    /// Waits for the first `count` messages of partition 0.
    pub fn consume(&self, topic: &Topic, count: usize) -> Vec<(Option<String>, String)> {
        self.messages(topic, 0).flatten().take(count).collect()
    }

    /// The first offset of partition 0, and the one after its last.
    pub fn offsets(&self, topic: &Topic) -> (i64, i64) {
        self.config.create::<BaseConsumer>().unwrap().fetch_watermarks(&topic.name, 0, TIMEOUT).unwrap()
    }

    pub fn consume_all(&self, topic: &Topic) -> Vec<(Option<String>, String)> {
        self.consume_partition(topic, 0)
    }

    pub fn consume_partition(&self, topic: &Topic, partition: i32) -> Vec<(Option<String>, String)> {
        self.messages(topic, partition).map_while(|message| message).collect()
    }

    /// The offset that `group` has committed in partition 0.
    pub fn committed(&self, group: &str, topic: &Topic) -> Option<i64> {
        let consumer: BaseConsumer = self.config.clone().set("group.id", group).create().unwrap();
        let mut asked = TopicPartitionList::new();
        asked.add_partition(&topic.name, 0);
        let offset = consumer.committed_offsets(asked, TIMEOUT).unwrap().elements()[0].offset();
        offset.to_raw().filter(|&offset| offset >= 0)
    }

    pub fn mocked(&self) -> &MockCluster<'static, DefaultProducerContext> {
        self.mock.as_ref().unwrap()
    }
}
