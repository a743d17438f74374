//! Finds out a topic's columns and key: from the registry, and from its newest message.

use std::sync::Arc;

use anyhow::Result;
use prost_reflect::MessageDescriptor;
use rdkafka::{Message, message::OwnedMessage};

use super::{
    changes,
    decoding::{Decoder, Failure},
};
use crate::{
    client::{Cluster, Consumer},
    registry::{Registry, Schema},
    schemas::{Member, Members, protobuf},
};

/// From the end of each partition. Tombstones and the markers of transactions may be last.
const OFFSETS_TRIED: [i64; 3] = [8, 512, i64::MAX];

#[derive(Clone, Default)]
pub struct Survey {
    /// Those of a row. None if no schema says.
    pub members: Option<Members>,
    /// Those of each schema that was looked at.
    pub versions: Vec<Members>,
    /// For changes.
    pub key: Vec<String>,
    /// Of each partition. A schema that is new after these has not been seen.
    pub ends: Vec<i64>,
    /// The registry has a subject for its values.
    pub is_registered: bool,
    /// Likewise, for its keys.
    pub has_key_schema: bool,
    pub has_message: bool,
}

/// It blocks.
pub fn survey(
    cluster: &Arc<Cluster>,
    registry: &Option<Arc<Registry>>,
    topic: &str,
    has_changes: bool,
) -> Result<Survey> {
    let bounds = cluster.consumer()?.bounds_of(topic)?;
    let mut found = Survey { ends: bounds.iter().map(|bounds| bounds.end).collect(), ..Survey::default() };
    let (mut decoder, mut newest) = (Decoder::new(registry.clone()), None);
    decoder.trusts_registry = true;
    for back in OFFSETS_TRIED {
        for (partition, bounds) in (0..).zip(&bounds).filter(|(_, bounds)| !bounds.is_empty()) {
            let last = last_in(
                &cluster.probe()?,
                topic,
                partition,
                bounds.end.saturating_sub(back).max(bounds.start)..bounds.end,
                &mut decoder,
            )?;
            newest = newest.into_iter().chain(last).max_by_key(|it| it.timestamp().to_millis());
        }
        if newest.is_some() {
            break;
        }
    }
    let (mut buffer, mut protobuf_type, mut of_newest) = (String::new(), None, None);
    if let Some(message) = newest {
        found.has_message = true;
        if let Ok(decoded) = decoder.decode(message.payload().unwrap_or_default(), &mut buffer) {
            let unwrapped = decoder.record(&decoded).ok().flatten().and_then(|(_, members)| members);
            (protobuf_type, of_newest) = (decoded.protobuf_type, if has_changes { unwrapped } else { decoded.members });
        }
        if let Some(Ok(key)) = message.key().filter(|_| has_changes).map(|key| decoder.decode(key, &mut buffer)) {
            found.key =
                decoder.record(&key).ok().flatten().iter().flat_map(|it| &it.0).map(|it| it.0.to_string()).collect();
        }
    }
    let versions = |part: &str, type_: &Option<MessageDescriptor>| {
        let schemas = registry.as_ref().map(|it| it.versions(&format!("{topic}-{part}"))).transpose()?;
        anyhow::Ok(Vec::from_iter(schemas.iter().flatten().filter_map(|schema| members_of(schema, type_))))
    };
    let registered = versions("value", &protobuf_type)?;
    found.is_registered = !registered.is_empty();
    found.has_key_schema = registry.as_ref().map_or(Ok(false), |it| it.has(&format!("{topic}-key")))?;
    if !has_changes {
        found.versions = registered.into_iter().chain(of_newest).collect();
        found.members = unite(found.versions.iter().cloned());
        return Ok(found);
    }
    // A mirror has the columns that its source has now.
    found.members = of_newest.iter().chain(registered.first()).find_map(|envelope| changes::row_members(envelope));
    found.versions.extend(found.members.clone());
    if !found.has_message {
        found.key =
            versions("key", &None)?.iter().take(1).flat_map(|key| key.iter()).map(|it| it.name().into()).collect();
    }
    Ok(found)
}

/// The last that can be read, and is about a row.
fn last_in(
    consumer: &Consumer,
    topic: &str,
    partition: i32,
    offsets: std::ops::Range<i64>,
    decoder: &mut Decoder,
) -> Result<Option<OwnedMessage>> {
    let (mut last, mut buffer) = (None, String::new());
    consumer.start_at([(topic, partition, offsets.start)].into_iter())?;
    while let Some(message) = consumer.next_before(offsets.end)? {
        let Some(payload) = message.payload() else { continue };
        match decoder.decode(payload, &mut buffer).and_then(|decoded| decoder.record(&decoded)) {
            Ok(Some((entries, _))) if super::members::find(&entries, "op") != Some("\"t\"") => {
                last = Some(message.detach())
            }
            Err(Failure::Fatal(error)) => return Err(error),
            _ => {}
        }
    }
    Ok(last)
}

/// In Protobuf, those of the type that messages have, or else of the first.
fn members_of(schema: &Schema, type_: &Option<MessageDescriptor>) -> Option<Members> {
    match (schema, type_) {
        (Schema::Avro(_, described) | Schema::Json(described), _) => described.members.clone(),
        (Schema::Protobuf(file), None) => protobuf::describe(&file.messages().next()?).members,
        (Schema::Protobuf(file), Some(type_)) => {
            protobuf::describe(&file.parent_pool().get_message_by_name(type_.full_name())?).members
        }
    }
}

/// The newest version's members, and then those that only earlier ones have, whose messages may still be in the topic.
fn unite(newest_first: impl Iterator<Item = Members>) -> Option<Members> {
    let mut all: Vec<Member> = Vec::new();
    for (age, version) in newest_first.enumerate() {
        let mut dropped = Vec::new();
        for member in version.iter() {
            match member.successor(&all).map(|it| it.name().to_string()) {
                // It may have been renamed before, too.
                Some(name) => all
                    .iter_mut()
                    .filter(|it| it.name() == name)
                    .for_each(|it| it.aliases.extend(member.aliases.clone())),
                None => dropped.push(Member { default: member.default.clone().filter(|_| age == 0), ..member.clone() }),
            }
        }
        all.extend(dropped);
    }
    (!all.is_empty()).then(|| all.into())
}
