//! Which files have been read. It names each one, since a time would miss a file that arrives late or in the same instant.

use std::collections::BTreeMap;

use anyhow::{Context, Result};
use base64::{Engine, prelude::BASE64_STANDARD};
use object_store::ObjectMeta;
use xxhash_rust::xxh3::xxh3_64;

/// Stored as `1:<saves>:<base64>`, with 16 bytes for each file: hashes of its path and of its version.
#[derive(Default, PartialEq)]
pub struct Cursor {
    /// So that no two states of a cursor are alike, even if the same files come back.
    saves: u64,
    files: BTreeMap<u64, u64>,
}

#[derive(PartialEq)]
pub enum Seen {
    Never,
    Changed,
    Unchanged,
}

fn hashes(file: &ObjectMeta, is_local: bool) -> (u64, u64) {
    // An ETag stays when the same bytes are uploaded again. That of a local file has its inode, which a mount may change.
    let version =
        file.e_tag.clone().filter(|_| !is_local).unwrap_or_else(|| file.last_modified.timestamp_micros().to_string());
    (
        xxh3_64(file.location.as_ref().as_bytes()),
        xxh3_64(format!("{} {}", file.size, version.trim_matches('"')).as_bytes()),
    )
}

impl Cursor {
    pub fn parse(text: &str) -> Result<Cursor> {
        let parse = || {
            let (saves, files) = text.strip_prefix("1:")?.split_once(':')?;
            let words: Vec<_> =
                BASE64_STANDARD.decode(files).ok()?.as_chunks().0.iter().map(|it| u64::from_be_bytes(*it)).collect();
            Some(Cursor {
                saves: saves.parse().ok()?,
                files: words.as_chunks().0.iter().map(|[path, version]| (*path, *version)).collect(),
            })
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
        let files = files.map(|file| hashes(file, is_local)).collect();
        Cursor { saves: self.saves + u64::from(files != self.files), files }
    }

    pub fn encode(&self) -> String {
        let bytes: Vec<_> =
            self.files.iter().flat_map(|(path, version)| [path, version]).flat_map(|it| it.to_be_bytes()).collect();
        format!("1:{}:{}", self.saves, BASE64_STANDARD.encode(bytes))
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
    fn the_stored_format_is_pinned() {
        let stored = "1:1:VtlYcfJa/+JrMlnOv1U34Q==";
        assert_eq!(Cursor::default().after([&file("p/a", "1")].into_iter(), false).encode(), stored);
        let cursor = Cursor::parse(stored).unwrap();
        let seen = [("p/a", "1"), ("p/a", "2"), ("p/b", "1")].map(|(name, tag)| cursor.seen(&file(name, tag), false));
        assert!(seen == [Seen::Unchanged, Seen::Changed, Seen::Never]);
    }
}
