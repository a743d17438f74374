//! Which of a table's files may hold some rows, going by the bounds of their columns.

use anyhow::Result;
use arrow_array::{Array, ArrayRef};
use arrow_schema::DataType;
use datakit_connector::{Window, encoding::RowEncoding, limits};

use super::layout::Layout;
use crate::lake::{
    bounds::{Bound, Bounds},
    file::Add,
    log::Log,
    schema::position,
};

/// Takes keys, and then says which files may have one of them.
pub struct KeySearch {
    /// For each file and each column of the key: its bounds, until a key is within them.
    unmet: Vec<Vec<Option<Bounds>>>,
}

impl KeySearch {
    pub fn new<'a>(log: &dyn Log, layout: &Layout, key: &[String], files: impl Iterator<Item = &'a Add>) -> KeySearch {
        let of_file = |add| key.iter().map(|name| Some(bounds(log, layout, add, name))).collect();
        KeySearch { unmet: files.map(of_file).collect() }
    }

    /// One array for each column of the key.
    pub fn add(&mut self, keys: &[ArrayRef]) {
        for (column, values) in keys.iter().enumerate() {
            if self.unmet.iter().all(|file| file[column].is_none()) {
                continue;
            }
            let mut sorted = Bound::all_of(values).filter(|_| values.null_count() == 0);
            sorted.iter_mut().for_each(|values| values.sort_unstable());
            for file in &mut self.unmet {
                file[column].take_if(|bounds| sorted.as_ref().is_none_or(|sorted| bounds.may_have_any(sorted)));
            }
        }
    }

    pub fn add_encoded(
        &mut self,
        encoding: &RowEncoding,
        mut keys: impl Iterator<Item = Result<Vec<u8>>>,
    ) -> Result<()> {
        while let some @ [_, ..] = &keys.by_ref().take(limits::BATCH_ROWS).collect::<Result<Vec<_>>>()?[..] {
            self.add(&encoding.decode(some.iter().map(Vec::as_slice))?);
        }
        Ok(())
    }

    /// Files are numbered in the order in which they were given.
    pub fn may_have(&self, file: usize) -> bool {
        self.unmet[file].iter().all(Option::is_none)
    }
}

pub fn may_be_within(log: &dyn Log, layout: &Layout, add: &Add, window: &Window) -> Result<bool> {
    let second = match layout.field(&window.column)?.data_type() {
        DataType::Date32 => |days: i128| days * 86_400,
        DataType::Timestamp(..) => |microseconds: i128| microseconds.div_euclid(1_000_000),
        _ => return Ok(true),
    };
    let Bounds { least, greatest, .. } = bounds(log, layout, add, &window.column);
    Ok(!(matches!(least, Some(Bound::Whole(least)) if second(least) >= window.end().into())
        || matches!(greatest, Some(Bound::Whole(greatest)) if second(greatest) < window.start().into())))
}

/// None are known of a column whose type is about to change.
fn bounds(log: &dyn Log, layout: &Layout, add: &Add, name: &str) -> Bounds {
    let new = layout.index_of(name).ok().map(|index| &layout.evolution.columns[index]);
    let old =
        new.and_then(|new| Some(&add.columns[position(&add.columns, &new.name)?]).filter(|it| it.type_ == new.type_));
    old.map(|column| log.bounds(add, column)).unwrap_or_default()
}
