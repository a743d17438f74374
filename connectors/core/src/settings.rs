//! A Store's `connection` and `secrets`, as a built-in connector reads them.

use std::{collections::BTreeMap, sync::Arc};

use anyhow::{Result, anyhow};
use serde_json::{Map, Value};

/// The variables that a connector may read. It never reads those of the process.
pub type Environment = Arc<BTreeMap<String, String>>;

/// A number or a flag may be given as text, since that is what a variable or a Connector's default is. Errors quote no
/// value.
#[derive(Clone, Default, PartialEq)]
pub struct Settings(pub Map<String, Value>);

impl Settings {
    /// The first of `keys` that is set and not empty. A key such as `a.b` looks inside the object `a`.
    pub fn text(&self, keys: &[&str]) -> Option<String> {
        keys.iter().find_map(|key| {
            let value = match key.split_once('.') {
                Some((outer, inner)) => self.0.get(outer)?.get(inner)?,
                None => self.0.get(*key)?,
            };
            match value {
                Value::Null => None,
                Value::String(text) => Some(text.clone()).filter(|text| !text.is_empty()),
                other => Some(other.to_string()),
            }
        })
    }

    /// The text of a key that must be set.
    pub fn required(&self, key: &str) -> Result<String> {
        self.text(&[key]).ok_or_else(|| anyhow!("spec.connection.{key} is missing; add it to the Store"))
    }

    /// The first of `keys` that is set, as true or false.
    pub fn flag(&self, keys: &[&str]) -> Result<Option<bool>> {
        self.parsed(keys, "true or false")
    }

    /// The first of `keys` that is set, as a whole number.
    pub fn count(&self, keys: &[&str]) -> Result<Option<usize>> {
        self.parsed(keys, "a whole number")
    }

    fn parsed<T: std::str::FromStr>(&self, keys: &[&str], expected: &str) -> Result<Option<T>> {
        let parse =
            |text: String| text.trim().parse().map_err(|_| anyhow!("spec.connection.{} must be {expected}", keys[0]));
        self.text(keys).map(parse).transpose()
    }
}
