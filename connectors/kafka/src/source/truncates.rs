//! A truncate in a topic of several partitions. It stands in each, and takes effect once all have been read up to it.

use std::{collections::BTreeMap, time::Instant};

use anyhow::{Result, ensure};
use rdkafka::{
    Message, TopicPartitionList,
    consumer::Consumer as _,
    message::{BorrowedMessage, Headers},
};

use crate::{
    client::{Consumer, STALL},
    encoding::debezium::TRUNCATE_HEADER,
};

pub const INCOMPLETE: &str = "a truncate is not in every partition, so it is not known which changes came before it; \
    have the table copied into a new topic";

/// The partitions of one topic that wait at a truncate.
#[derive(Default)]
pub struct Barrier {
    /// For each: the offset and the time of its message.
    pub waiting: BTreeMap<i32, (i64, Option<i64>)>,
    id: Vec<u8>,
    /// When a message of the topic last came.
    pub moved: Option<Instant>,
}

impl Barrier {
    /// Once it is the last of the `partitions` to arrive, gives all of their messages, and lets them go on.
    pub fn arrive(
        &mut self,
        consumer: &Consumer,
        message: &BorrowedMessage,
        partitions: usize,
    ) -> Result<BTreeMap<i32, (i64, Option<i64>)>> {
        let header = message.headers().and_then(|all| all.iter().find(|it| it.key == TRUNCATE_HEADER)?.value);
        ensure!(header.is_some_and(|id| self.waiting.is_empty() || self.id == id), INCOMPLETE);
        self.id = header.unwrap_or_default().into();
        self.waiting.insert(message.partition(), (message.offset(), message.timestamp().to_millis()));
        let mut list = TopicPartitionList::new();
        if self.waiting.len() < partitions {
            list.add_partition(message.topic(), message.partition());
            consumer.pause(&list)?;
            return Ok(BTreeMap::new());
        }
        let paused = self.waiting.keys().filter(|partition| **partition != message.partition());
        paused.for_each(|partition| _ = list.add_partition(message.topic(), *partition));
        consumer.resume(&list)?;
        Ok(std::mem::take(&mut self.waiting))
    }

    pub fn is_stuck(&self) -> bool {
        !self.waiting.is_empty() && self.moved.is_some_and(|moved| moved.elapsed() >= STALL)
    }
}
