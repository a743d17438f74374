//! What the S3 source plugin has read, so that a Connector can drop its image and go on.

use std::collections::{BTreeMap, BTreeSet};

use datakit_connector::state::Entries;
use object_store::ObjectMeta;

const SECOND: i64 = 1_000_000_000;

/// By key: a file's time in nanoseconds, and its size.
type Files = BTreeMap<String, (i64, u64)>;

pub struct PluginCursor<'a> {
    bucket: &'a str,
    entries: &'a Entries,
    /// By the key of each folder's entry.
    folders: BTreeMap<&'a str, Files>,
}

fn folder_key(bucket: &str, path: &str) -> String {
    let folder = path.rsplit_once('/').map_or(path.trim_end_matches(".parquet"), |(folder, _)| folder);
    let words = folder.split(|it: char| !it.is_ascii_alphanumeric()).filter(|word| !word.is_empty());
    format!("s3/{bucket}/{}", Vec::from_iter(words).join("_"))
}

/// Those of `entries` that may say that one of `files` has been read.
pub fn keys(bucket: &str, entries: &Entries, files: &[&ObjectMeta]) -> Vec<String> {
    let folders = BTreeSet::from_iter(files.iter().map(|file| folder_key(bucket, file.location.as_ref())));
    let keys = folders.iter().flat_map(|key| [format!("{key}/files"), format!("{key}/last_modified_cursor")]);
    keys.filter(|key| entries.contains_key(key)).collect()
}

impl<'a> PluginCursor<'a> {
    pub fn new(bucket: &'a str, entries: &'a Entries) -> PluginCursor<'a> {
        let lists =
            entries.iter().filter_map(|(key, it)| Some((key.strip_suffix("/files")?, serde_json::from_str(it).ok()?)));
        PluginCursor { bucket, entries, folders: lists.collect() }
    }

    pub fn has_read(&self, file: &ObjectMeta) -> bool {
        let (path, milliseconds) = (file.location.as_ref(), file.last_modified.timestamp_millis());
        let key = folder_key(self.bucket, path);
        if let Some(files) = self.folders.get(key.as_str()) {
            return files
                .get(path)
                .is_some_and(|(time, size)| (time / SECOND, *size) == (milliseconds / 1000, file.size));
        }
        let Some(Ok(until)) = self.entries.get(&format!("{key}/last_modified_cursor")).map(|it| it.parse::<i64>())
        else {
            return false;
        };
        // The plugin knew a time only to the second where the server listed it with fewer than three decimals.
        let was_cut = until % SECOND == 0 && milliseconds % 10 == 0;
        let time = if was_cut { milliseconds / 1000 * SECOND } else { milliseconds * 1_000_000 };
        time <= until
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn has_read(entry: &str, value: &str, time: &str) -> bool {
        let last_modified = format!("1970-01-01T00:00:{time}Z").parse().unwrap();
        let file = ObjectMeta { location: "p/t/0".into(), last_modified, size: 7, e_tag: None, version: None };
        PluginCursor::new("b", &[(format!("s3/b/p_t/{entry}"), value.into())].into()).has_read(&file)
    }

    #[test]
    fn a_time_that_was_cut_to_the_second_does_not_make_its_file_new() {
        let times = ["04.999", "05.120", "05.123", "06.000"];
        assert_eq!(times.map(|time| has_read("last_modified_cursor", "5000000000", time)), [true, true, false, false]);
        assert_eq!(
            times.map(|time| has_read("files", r#"{"p/t/0": [5000000000, 7]}"#, time)),
            [false, true, true, false]
        );
    }
}
