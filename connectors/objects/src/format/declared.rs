//! The columns that DataSets declare, and which of a file's they are.

use anyhow::Result;
use arrow_schema::Field;
use datakit_connector::text;
use datakit_spec::names;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Declared {
    /// Names and types.
    pub columns: Vec<(String, String)>,
    /// The names of the input's own, which are the columns of a file with no header.
    pub in_order: Vec<String>,
}

impl Declared {
    /// For each declared column, its position among `found`.
    pub fn positions<S: AsRef<str>>(&self, found: &[S]) -> Result<Vec<Option<usize>>> {
        let declared = Vec::from_iter(self.columns.iter().map(|(name, _)| name.as_str()));
        names::find_each(&declared, &Vec::from_iter(found.iter().map(|name| name.as_ref())))
    }

    /// For each of `found`, the name and the type that it is declared with.
    pub fn of_each<S: AsRef<str>>(&self, found: &[S]) -> Result<Vec<Option<&(String, String)>>> {
        let mut declared = vec![None; found.len()];
        for (column, position) in self.columns.iter().zip(self.positions(found)?) {
            if let Some(position) = position {
                declared[position] = Some(column);
            }
        }
        Ok(declared)
    }
}

/// A column under its name in the file, if it is declared with a known type. `sample` is its first value.
pub fn typed(name: &str, declared: Option<&(String, String)>, sample: Option<&str>) -> Option<Field> {
    text::declared_field(name, &declared?.1, sample.and_then(text::has_zone).unwrap_or(false))
}
