//! Which files have been read. It names each one, since a time would miss a file that arrives late or in the same instant.

use std::collections::BTreeMap;

use anyhow::{Context, Result};
use base64::{Engine, prelude::BASE64_STANDARD};
use object_store::ObjectMeta;
use serde::{Deserialize, Serialize};
use serde_with::skip_serializing_none;
use xxhash_rust::xxh3::xxh3_64;

/// Stored as `2:<saves>:<base64>:<facts as JSON>`, with 16 bytes for each file: hashes of its path and of its version.
/// Format 1 has no facts.
#[derive(Clone, Default)]
pub struct Cursor {
    /// So that no two states of a cursor are alike, even if the same files come back.
    saves: u64,
    files: BTreeMap<u64, u64>,
    pub facts: Facts,
}

#[skip_serializing_none]
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Facts {
    /// A file that was read may have gone or changed since.
    pub has_lost_files: bool,
    /// Where the table was first read, if its directory has moved.
    pub origin: Option<String>,
    /// A digest of the settings by which its text was read.
    pub settings: Option<String>,
    pub columns: Option<SavedColumns>,
}

/// The columns of the files that were read, so that these need not be opened again.
#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct SavedColumns {
    /// A digest of the settings and the declarations that they follow from.
    pub basis: String,
    /// An Arrow schema, in base64.
    pub schema: String,
    /// For each: whether it has its type from CSV or JSON.
    pub are_of_text: Vec<bool>,
}

#[derive(PartialEq)]
pub enum Seen {
    Never,
    Changed,
    Unchanged,
}

fn path_hash(path: &str) -> u64 {
    xxh3_64(path.as_bytes())
}

fn hashes(file: &ObjectMeta, is_local: bool) -> (u64, u64) {
    // An ETag stays when the same bytes are uploaded again. That of a local file has its inode, which a mount may change.
    let version =
        file.e_tag.clone().filter(|_| !is_local).unwrap_or_else(|| file.last_modified.timestamp_micros().to_string());
    (path_hash(file.location.as_ref()), xxh3_64(format!("{} {}", file.size, version.trim_matches('"')).as_bytes()))
}

impl Cursor {
    pub fn parse(text: &str) -> Result<Cursor> {
        let parse = || {
            let (saves, files, facts): (u64, &str, Facts) = match Vec::from_iter(text.splitn(4, ':'))[..] {
                ["1", saves, files] => {
                    let saves: u64 = saves.parse().ok()?;
                    (saves, files, Facts { has_lost_files: saves > 1, ..Facts::default() })
                }
                ["2", saves, files, facts] => (saves.parse().ok()?, files, serde_json::from_str(facts).ok()?),
                _ => return None,
            };
            let words: Vec<_> =
                BASE64_STANDARD.decode(files).ok()?.as_chunks().0.iter().map(|it| u64::from_be_bytes(*it)).collect();
            let files = words.as_chunks().0.iter().map(|[path, version]| (*path, *version)).collect();
            Some(Cursor { saves, files, facts })
        };
        parse().context("its cursor is damaged, or was saved by a later release")
    }

    pub fn seen(&self, file: &ObjectMeta, is_local: bool) -> Seen {
        let (path, version) = hashes(file, is_local);
        self.files
            .get(&path)
            .map_or(Seen::Never, |known| if *known == version { Seen::Unchanged } else { Seen::Changed })
    }

    /// The cursor once `files`, which are all that there are now, have been read.
    pub fn after<'a>(&self, files: impl Iterator<Item = &'a ObjectMeta>, is_local: bool) -> Cursor {
        let files: BTreeMap<u64, u64> = files.map(|file| hashes(file, is_local)).collect();
        let mut facts = self.facts.clone();
        facts.has_lost_files |= self.files.iter().any(|(path, version)| files.get(path) != Some(version));
        Cursor { saves: self.saves + u64::from(files != self.files), files, facts }
    }

    /// The cursor of a table that was read under the prefix `from`, for its `files` that are now under `to`.
    pub fn moved<'a>(&self, files: impl Iterator<Item = &'a ObjectMeta>, from: &str, to: &str) -> Cursor {
        let entry = |file: &ObjectMeta| {
            let path: &str = file.location.as_ref();
            let before = format!("{from}/{}", path.strip_prefix(to)?.trim_start_matches('/'));
            Some((path_hash(path), *self.files.get(&path_hash(before.trim_matches('/')))?))
        };
        let files: BTreeMap<u64, u64> = files.filter_map(entry).collect();
        let mut facts = self.facts.clone();
        facts.has_lost_files |= files.len() < self.files.len();
        Cursor { saves: self.saves, files, facts }
    }

    pub fn encode(&self) -> Result<String> {
        Ok(format!("2:{}:{}", self.list(), serde_json::to_string(&self.facts)?))
    }

    /// Its files alone, as format 1 has them. The names of appended files follow from it.
    pub fn encode_files(&self) -> String {
        format!("1:{}", self.list())
    }

    fn list(&self) -> String {
        let bytes: Vec<_> =
            self.files.iter().flat_map(|(path, version)| [path, version]).flat_map(|it| it.to_be_bytes()).collect();
        format!("{}:{}", self.saves, BASE64_STANDARD.encode(bytes))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn file(name: &str, tag: &str) -> ObjectMeta {
        ObjectMeta {
            location: name.into(),
            last_modified: Default::default(),
            size: 1,
            e_tag: Some(tag.into()),
            version: None,
        }
    }

    #[test]
    fn the_stored_formats_are_pinned() {
        let stored = ["1:1:VtlYcfJa/+JrMlnOv1U34Q==", r#"2:1:VtlYcfJa/+JrMlnOv1U34Q==:{"hasLostFiles":false}"#];
        let cursor = Cursor::default().after([&file("p/a", "1")].into_iter(), false);
        assert_eq!([cursor.encode_files(), cursor.encode().unwrap()], stored);
        for cursor in stored.map(|text| Cursor::parse(text).unwrap()) {
            let files = [("p/a", "1"), ("p/a", "2"), ("p/b", "1")];
            let seen = files.map(|(name, tag)| cursor.seen(&file(name, tag), false));
            assert!(seen == [Seen::Unchanged, Seen::Changed, Seen::Never]);
        }
    }

    #[test]
    fn a_file_that_has_gone_is_never_forgotten() {
        let files = [file("p/a", "1"), file("p/b", "1")];
        let both = Cursor::default().after(files.iter(), false);
        assert!(!both.after(files.iter(), false).facts.has_lost_files);
        assert!(both.after(files[1..].iter(), false).after(files.iter(), false).facts.has_lost_files);
        let moved = [file("q/r/a", "1")];
        let cursor = both.moved(moved.iter(), "p", "q/r");
        assert!(cursor.facts.has_lost_files && cursor.seen(&moved[0], false) == Seen::Unchanged);
    }
}
