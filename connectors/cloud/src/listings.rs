//! A bucket takes any key. The client fails a whole listing on `a//b`, and takes the marker `a/` for a file `a`.

use std::{
    collections::BTreeSet,
    sync::{Arc, Mutex, PoisonError},
};

use object_store::path::Path;

/// The elements of a listing, each with the one that has its name: S3's and GCS's, and then Azure's.
const ELEMENTS: [(&str, &str); 4] =
    [("Contents", "Key"), ("CommonPrefixes", "Prefix"), ("Blob", "Name"), ("BlobPrefix", "Name")];

/// The keys that listings have been rid of, but for markers. Clones share them.
#[derive(Clone, Debug, Default)]
pub struct OddKeys(Arc<Mutex<BTreeSet<String>>>);

impl OddKeys {
    /// Those in a folder, at any depth.
    pub fn under(&self, prefix: &Path) -> Vec<String> {
        let start = if prefix.as_ref().is_empty() { String::new() } else { format!("{prefix}/") };
        self.0
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
            .iter()
            .filter(|key| key.starts_with(&start))
            .cloned()
            .collect()
    }

    pub(crate) fn remove_from(&self, listing: &str) -> String {
        ELEMENTS.iter().fold(listing.into(), |listing, (element, name)| self.remove(&listing, element, name))
    }

    fn remove(&self, listing: &str, element: &str, name: &str) -> String {
        let [(open, close), (before_key, after_key)] =
            [element, name].map(|tag| (format!("<{tag}>"), format!("</{tag}>")));
        let mut pieces = listing.split(&open);
        let mut kept = String::from(pieces.next().unwrap_or_default());
        for piece in pieces {
            let key =
                piece.split_once(&before_key).and_then(|(_, rest)| rest.split_once(&after_key)).unwrap_or_default().0;
            let is_folder = element.contains("Prefix");
            let path = key.strip_suffix('/').filter(|_| is_folder).unwrap_or(key);
            if Path::parse(path).is_ok_and(|parsed| parsed.as_ref() == path) {
                kept.extend([&open, piece]);
                continue;
            }
            kept += piece.split_once(&close).unwrap_or_default().1;
            self.0.lock().unwrap_or_else(PoisonError::into_inner).extend((!key.ends_with('/')).then(|| key.into()));
        }
        kept
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_keys_that_are_paths_stay() {
        let listing = |keys: &[&str], folders: &[&str]| {
            let keys = keys.iter().map(|key| format!("<Contents><Key>{key}</Key><Size>0</Size></Contents>"));
            let folders = folders.iter().map(|it| format!("<CommonPrefixes><Prefix>{it}</Prefix></CommonPrefixes>"));
            format!("<List><Prefix>p/</Prefix>{}</List>", String::from_iter(keys.chain(folders)))
        };
        let odd = OddKeys::default();
        let all = listing(&["p/a", "p/x.parquet/", "p//b", "p/../c", "p/d&amp;e", "q//f"], &["p/t/", "p//"]);
        assert_eq!(odd.remove_from(&all), listing(&["p/a", "p/d&amp;e"], &["p/t/"]));
        assert_eq!(odd.under(&Path::from("p")), ["p/../c", "p//b"]);
    }
}
