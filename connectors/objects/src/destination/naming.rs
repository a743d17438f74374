//! The names of folders and files. They are stored: by its name a later run knows a file for one of its own.

use std::ops::Range;

use anyhow::Result;
use datakit_connector::Shard;
use datakit_spec::Format;
use jiff::{Timestamp, civil::DateTime, tz::TimeZone};
use percent_encoding::{AsciiSet, CONTROLS, percent_decode_str, utf8_percent_encode};
use uuid::Uuid;
use xxhash_rust::xxh3::xxh3_64;

/// What would make a table's name several folders, or a partition.
const SPECIAL: &AsciiSet = &CONTROLS.add(b'/').add(b'\\').add(b'%').add(b'=');

/// Such a file is data only if a log says so.
pub const DELTA_ENDING: &str = ".delta.parquet";
const ICEBERG_ENDING: &str = ".iceberg.parquet";
/// The folder of Delta's log.
pub const DELTA_LOG: &str = "_delta_log";

const TIME_FORMAT: &str = "%Y%m%dT%H%M%S";

/// The name of a table's folder.
pub fn folder(table: &str) -> String {
    let encode = |character: char| match character.is_ascii() {
        true => utf8_percent_encode(character.encode_utf8(&mut [0; 4]), SPECIAL).to_string(),
        false => character.into(),
    };
    let name: String = table.chars().map(encode).collect();
    name.strip_prefix('.').map_or(name.clone(), |rest| format!("%2E{rest}"))
}

/// The reverse of [`folder`].
pub fn table(folder: &str) -> String {
    percent_decode_str(folder).decode_utf8_lossy().into()
}

/// The range of time that [`Owner::file_of_range`] has named a file for.
pub fn range_of(name: &str) -> Option<Range<i64>> {
    let (stem, _) = name.rsplit('/').next()?.split_once('.')?;
    let (start, end) = stem.rsplit('-').next()?.split_once('_')?;
    let second = |text| Some(TimeZone::UTC.to_timestamp(DateTime::strptime(TIME_FORMAT, text).ok()?).ok()?.as_second());
    Some(second(start)?..second(end)?)
}

/// Names files `<writer>-<hash>[-<shard>of<total>][-<batch>].<ending>`, or `<writer>-<hash>-<from>_<until>.<ending>`.
#[derive(Clone, Default)]
pub struct Owner {
    stem: String,
    shard: Option<Shard>,
}

impl Owner {
    pub fn new(source_name: &str, shard: Option<Shard>) -> Owner {
        let readable: String =
            source_name.replace(|it: char| !it.is_ascii_alphanumeric(), "-").chars().take(64).collect();
        Owner { stem: format!("{}-{:016x}", readable.trim_start_matches('-'), xxh3_64(source_name.as_bytes())), shard }
    }

    /// With no `batch`, the name is the same in every run, so that the file replaces the last run's in one step.
    pub fn file(&self, batch: Option<&str>, ending: &str) -> String {
        let shard = self.shard.map(|it| format!("-{}of{}", it.number, it.total)).unwrap_or_default();
        let batch = batch.map(|it| format!("-{:016x}", xxh3_64(it.as_bytes()))).unwrap_or_default();
        format!("{}{shard}{batch}.{ending}", self.stem)
    }

    /// For the rows of a range of time, in seconds since 1970.
    pub fn file_of_range(&self, range: &Range<i64>, ending: &str) -> Result<String> {
        let [start, end] =
            [range.start, range.end].map(|second| Timestamp::from_second(second).map(|it| it.strftime(TIME_FORMAT)));
        Ok(format!("{}-{}_{}.{ending}", self.stem, start?, end?))
    }

    /// That of the list of what its partitions hold. Readers pass over a name that starts so.
    pub fn inventory(&self) -> String {
        format!("_{}.partitions", self.stem)
    }

    /// A new name each time.
    pub fn table_file(&self, format: Format) -> String {
        let ending = if format == Format::Delta { DELTA_ENDING } else { ICEBERG_ENDING };
        format!("{}-{}{ending}", self.stem, Uuid::new_v4().simple())
    }

    pub fn wrote_delta_file(&self, name: &str) -> bool {
        name.ends_with(DELTA_ENDING) && self.wrote_table_file(name)
    }

    pub fn wrote_table_file(&self, name: &str) -> bool {
        let rest = name.strip_prefix(&self.stem).and_then(|rest| rest.strip_prefix('-'));
        let unique = rest.and_then(|rest| rest.strip_suffix(DELTA_ENDING).or(rest.strip_suffix(ICEBERG_ENDING)));
        unique.is_some_and(|unique| Uuid::try_parse(unique).is_ok())
    }

    /// Whether this Transform wrote the file, in any shard.
    pub fn wrote(&self, name: &str) -> bool {
        self.shard_of(name).is_some()
    }

    /// Whether a full sync that wrote `count` files would give one this name.
    pub fn is_of_full_sync(&self, name: &str, count: usize) -> bool {
        let name = name.rsplit('/').next().unwrap_or(name);
        let (Some(shard), Some((_, ending))) = (self.shard_of(name), name.split_once('.')) else { return false };
        let writer = Owner { shard, ..self.clone() };
        // Many files are those of many runs.
        let mut batches = (0..count.min(64)).map(|number| (number > 0).then(|| number.to_string()));
        batches.any(|batch| writer.file(batch.as_deref(), ending) == name)
    }

    /// A shard replaces its own files, and those from when there was another number of shards.
    pub fn replaces(&self, name: &str) -> bool {
        match (self.shard_of(name), self.shard) {
            (Some(Some(theirs)), Some(ours)) => theirs == ours || theirs.total != ours.total,
            (found, _) => found.is_some(),
        }
    }

    /// None for a name that [`file`](Self::file) cannot have given, such as that of someone's copy.
    fn shard_of(&self, name: &str) -> Option<Option<Shard>> {
        let (middle, ending) = name.strip_prefix(&self.stem)?.split_once('.')?;
        let ending = ending.trim_end_matches(".gz").trim_end_matches(".zst");
        let mut parts = middle.split('-').skip(1).peekable();
        let shard = parts.next_if(|part| part.contains("of")).map(|part| {
            let (number, total) = part.split_once("of")?;
            Some(Shard { number: number.parse().ok()?, total: total.parse().ok()? })
        });
        let is_range = |part: &str| part.contains('_') && range_of(name).is_some();
        parts.next_if(|part| (part.len() == 16 && u64::from_str_radix(part, 16).is_ok()) || is_range(part));
        let is_ours = (middle.is_empty() || middle.starts_with('-')) && parts.next().is_none() && shard != Some(None);
        (is_ours && ["parquet", "csv", "json", "avro"].contains(&ending)).then(|| shard.flatten())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn owner(name: &str, shard: Option<(u32, u32)>) -> Owner {
        Owner::new(name, shard.map(|(number, total)| Shard { number, total }))
    }

    #[test]
    fn names_are_pinned() {
        assert_eq!(owner("team/copy", None).file(None, "parquet"), "team-copy-6447a6dd47415827.parquet");
        assert_eq!(
            owner("team/copy", Some((2, 3))).file(Some("run"), "csv.gz"),
            "team-copy-6447a6dd47415827-2of3-afc3b56278c6744e.csv.gz"
        );
        assert_eq!(["..", "a/b=é", "sales.users"].map(folder), ["%2E.", "a%2Fb%3Dé", "sales.users"]);
    }

    #[test]
    fn only_ones_own_files_are_replaced() {
        let (whole, first) = (owner("a/b", None), owner("a/b", Some((1, 2))));
        let file = |owner: Owner| owner.file(Some("run"), "json.zst");
        assert!(whole.replaces(&file(first.clone())) && first.replaces(&file(whole.clone())));
        assert!(first.replaces(&file(owner("a/b", Some((2, 3))))));
        assert!(!first.replaces(&file(owner("a/b", Some((2, 2))))));
        assert!(!whole.replaces(&file(owner("a-b", None))));
        assert!(whole.is_of_full_sync(&first.file(Some("1"), "csv.gz"), 2));
        assert!(whole.is_of_full_sync(&whole.file(None, "csv"), 1) && !whole.is_of_full_sync(&file(whole.clone()), 9));
        assert!(
            whole.wrote_delta_file(&whole.table_file(Format::Delta))
                && !whole.replaces(&whole.table_file(Format::Delta))
        );
        assert!(
            !whole.wrote_delta_file(&file(whole.clone()))
                && !whole.wrote_delta_file(&owner("a-b", None).table_file(Format::Delta))
        );
        for copy in ["-backup.parquet", " (1).parquet", ".parquet.bak", ".old.parquet"] {
            assert!(!whole.replaces(&format!("{}{copy}", whole.stem)), "{copy}");
        }
    }
}
