//! Finds a table's cursor among those of its Store: its own, that of a directory that has moved, or a plugin's.

use anyhow::Result;
use datakit_connector::state::Entries;
use object_store::{ObjectMeta, path::Path};

use super::{
    cursor::{Cursor, Seen},
    plugin_cursor::{self, PluginCursor},
};
use crate::storage::Storage;

/// A table's files, and where they are.
pub struct Place<'a> {
    pub storage: &'a Storage,
    pub prefix: &'a Path,
    pub table: &'a str,
    pub files: Vec<&'a ObjectMeta>,
}

impl Place<'_> {
    /// The key of its cursor. It is stored.
    pub fn key(&self) -> String {
        format!("files/{}/{}", self.storage.show(self.prefix), self.table)
    }

    pub fn is_local(&self) -> bool {
        self.storage.multipart.is_none()
    }

    /// The keys of the cursors that count whenever the table has none of its own.
    pub fn other_keys(&self, entries: &Entries) -> Result<Vec<String>> {
        let moved = self.before_move(entries)?.into_iter().map(|(key, _)| key);
        Ok(moved.chain(plugin_cursor::keys(&self.storage.bucket, entries, &self.files)).collect())
    }

    /// How far it has been read.
    pub fn cursor(&self, entries: &Entries) -> Result<Cursor> {
        if let Some(text) = entries.get(&self.key()).filter(|text| !text.is_empty()) {
            return Cursor::parse(text);
        }
        let known_files = |cursor: &Cursor| self.files.iter().filter(|it| cursor.seen(it, true) != Seen::Never).count();
        if let Some((key, mut cursor)) = self.before_move(entries)?.into_iter().max_by_key(|it| known_files(&it.1)) {
            cursor.facts.origin.get_or_insert(key);
            return Ok(cursor);
        }
        let plugin = PluginCursor::new(&self.storage.bucket, entries);
        let read = self.files.iter().copied().filter(|file| plugin.has_read(file));
        let mut cursor = Cursor::default().after(read, self.is_local());
        cursor.facts.has_lost_files = self.other_keys(entries)?.iter().any(|key| !entries[key].is_empty());
        Ok(cursor)
    }

    /// Whether every file that the cursor has ever covered is here, as it was.
    pub fn has_all(&self, cursor: &Cursor) -> bool {
        !cursor.after(self.files.iter().copied(), self.is_local()).facts.has_lost_files
    }

    /// The cursor that was saved under `key`, as it applies here. None if that is no key of a table of this name.
    pub fn cursor_of(&self, key: &str, text: &str) -> Result<Option<Cursor>> {
        let shown = key.strip_prefix("files/").and_then(|it| it.strip_suffix(self.table)?.strip_suffix('/'));
        let path = shown.and_then(|shown| shown.split_once("://").map_or(shown, |(_, rest)| rest).split_once('/'));
        let Some((_bucket, from)) = path else { return Ok(None) };
        Ok(Some(Cursor::parse(text)?.moved(self.files.iter().copied(), from, self.prefix.as_ref())))
    }

    /// The cursors of the same prefix and table in other directories that know one of these very files, by key.
    pub fn before_move(&self, entries: &Entries) -> Result<Vec<(String, Cursor)>> {
        let mut found = Vec::new();
        if !self.is_local() {
            return Ok(found);
        }
        let key = self.key();
        let root = format!("files/{}", self.storage.show(&self.storage.under_root("")?));
        let ending = key.strip_prefix(root.as_str()).unwrap_or(&key);
        for (former, text) in entries.iter().filter(|(former, text)| former.ends_with(ending) && !text.is_empty()) {
            // Within the Store's directory it may be another input's.
            if former.starts_with(&format!("{root}/")) {
                continue;
            }
            if let Some(cursor) = self.cursor_of(former, text)?
                && self.files.iter().any(|file| cursor.seen(file, true) == Seen::Unchanged)
            {
                found.push((former.clone(), cursor));
            }
        }
        Ok(found)
    }
}
