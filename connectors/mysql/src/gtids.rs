//! Sets of transactions, by which a position holds on another server too.

use std::{collections::BTreeMap, fmt};

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};
use uuid::Uuid;

/// A server's uuid, and a tag or nothing.
pub type Origin = (Uuid, String);

/// MySQL's. Each origin has its ranges of numbers in order, apart, and with both ends. It is stored as the server spells it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Gtids(BTreeMap<Origin, Vec<(u64, u64)>>);

impl Gtids {
    pub fn parse(text: &str) -> Result<Gtids> {
        let mut set = Gtids::default();
        for mut parts in text.split(',').map(str::trim).filter(|it| !it.is_empty()).map(|it| it.split(':')) {
            let mut origin = (parts.next().unwrap_or_default().parse()?, String::new());
            for part in parts {
                let (first, last) = part.split_once('-').unwrap_or((part, part));
                match first.parse() {
                    Ok(first) => set.add(origin.clone(), first, last.parse()?),
                    Err(_) => origin.1 = part.into(),
                }
            }
        }
        Ok(set)
    }

    pub fn add(&mut self, origin: Origin, first: u64, last: u64) {
        let ranges = self.0.entry(origin).or_default();
        let touched = ranges.partition_point(|it| it.1 + 1 < first)..ranges.partition_point(|it| it.0 <= last + 1);
        let joined = ranges[touched.clone()].iter().fold((first, last), |all, it| (all.0.min(it.0), all.1.max(it.1)));
        ranges.splice(touched, [joined]);
    }

    pub fn contains(&self, other: &Gtids) -> bool {
        other.0.iter().all(|(origin, theirs)| {
            let ours = self.0.get(origin).map_or(&[][..], Vec::as_slice);
            let holds =
                |part: &(u64, u64)| ours.get(ours.partition_point(|it| it.1 < part.1)).is_some_and(|it| it.0 <= part.0);
            theirs.iter().all(holds)
        })
    }

    /// As a request for the log has it.
    pub fn encode(&self) -> Vec<u8> {
        let (count, has_tags) = (self.0.len() as u64, self.0.keys().any(|(_, tag)| !tag.is_empty()));
        let mut out = Vec::from(if has_tags { 1 << 56 | count << 8 | 1 } else { count }.to_le_bytes());
        for ((uuid, tag), ranges) in &self.0 {
            out.extend(uuid.as_bytes());
            out.extend(has_tags.then_some(2 * tag.len() as u8).into_iter().chain(tag.bytes()));
            out.extend((ranges.len() as u64).to_le_bytes());
            out.extend(ranges.iter().flat_map(|(first, last)| [*first, last + 1]).flat_map(u64::to_le_bytes));
        }
        out
    }
}

impl TryFrom<String> for Gtids {
    type Error = anyhow::Error;

    fn try_from(text: String) -> Result<Gtids> {
        Gtids::parse(&text)
    }
}

impl From<Gtids> for String {
    fn from(set: Gtids) -> String {
        let origin = |((uuid, tag), ranges): (Origin, Vec<(u64, u64)>)| {
            let ranges = String::from_iter(ranges.iter().map(|(first, last)| format!(":{first}-{last}")));
            format!("{uuid}{}{tag}{ranges}", if tag.is_empty() { "" } else { ":" })
        };
        Vec::from_iter(set.0.into_iter().map(origin)).join(",")
    }
}

/// MariaDB's: the last transaction of each domain, as its server and its number.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Domains(pub BTreeMap<u64, (u64, u64)>);

impl Domains {
    pub fn parse(text: &str) -> Result<Domains> {
        Ok(Domains(Domains::entries(text)?.into_iter().collect()))
    }

    fn entries(text: &str) -> Result<Vec<(u64, (u64, u64))>> {
        let entry = |gtid: &str| {
            let mut numbers = gtid.trim().split('-').map(|number| number.parse().ok());
            Some((numbers.next()??, (numbers.next()??, numbers.next()??)))
        };
        text.split(',').filter(|it| !it.is_empty()).map(entry).collect::<Option<_>>().context("a GTID is malformed")
    }

    /// Whether a server with this `gtid_binlog_state` has had them all.
    pub fn are_in(&self, state: &str) -> Result<bool> {
        let had = Domains::entries(state)?;
        let is_in = |(domain, (server, number)): (&u64, &(u64, u64))| {
            had.iter().any(|it| it.0 == *domain && it.1.0 == *server && it.1.1 >= *number)
        };
        Ok(!self.0.is_empty() && self.0.iter().all(is_in))
    }
}

impl fmt::Display for Domains {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let each = self.0.iter().map(|(domain, (server, number))| format!("{domain}-{server}-{number}"));
        out.write_str(&Vec::from_iter(each).join(","))
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn ranges_behave_as_sets_of_numbers_do() {
        for seed in 0..500 {
            let mut random = fastrand::Rng::with_seed(seed);
            let [(ours, numbers), (theirs, others)] = [12, 2].map(|ranges| {
                let (mut set, mut numbers) = (Gtids::default(), BTreeSet::new());
                for _ in 0..ranges {
                    let (tag, first, length) = (["", "t"][random.usize(..2)], random.u64(1..20), random.u64(..4));
                    set.add((Uuid::nil(), tag.into()), first, first + length);
                    numbers.extend((first..=first + length).map(|number| (tag, number)));
                }
                (set, numbers)
            });
            assert_eq!(ours.contains(&theirs), numbers.is_superset(&others), "seed {seed}");
            assert_eq!(Gtids::parse(&String::from(ours.clone())).unwrap(), ours, "seed {seed}");
        }
    }
}
