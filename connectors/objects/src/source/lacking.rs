//! The declared columns that some of a table's files do not have at all.

use anyhow::Result;
use datakit_connector::table;
use object_store::path::Path;

use super::describe::{DataFile, FileTable};
use crate::format::Declared;

pub struct Lack<'a> {
    /// As it is declared.
    pub declared: &'a str,
    /// Its position in the table, unless no file has it.
    pub position: Option<usize>,
    /// At least one.
    pub files: Vec<&'a Path>,
}

/// `due` are indexes of the table's files. Those that an earlier run has taken are not judged again.
pub fn find<'a>(table: &'a FileTable, due: &[usize], declared: &'a Declared) -> Result<Vec<Lack<'a>>> {
    let positions = declared.positions(&Vec::from_iter(table.fields.iter().map(|field| field.name())))?;
    let lack = |((name, _), position): (&'a (String, String), Option<usize>)| Lack {
        declared: name,
        position,
        files: Vec::new(),
    };
    let mut lacks = Vec::from_iter(declared.columns.iter().zip(positions).map(lack));
    lacks.retain(|lack| !table::is_internal(lack.declared));
    for DataFile { listed, description } in due.iter().map(|index| &table.files[*index]) {
        let Some(description) = description.as_ref().filter(|it| !it.fields.is_empty()) else { continue };
        let mut has = vec![false; table.fields.len()];
        let of_folders = listed.partition.iter().filter_map(|(key, _)| table.folder_columns.get(key));
        description.positions.iter().chain(of_folders).for_each(|position| has[*position] = true);
        for lack in lacks.iter_mut().filter(|lack| !lack.position.is_some_and(|position| has[position])) {
            lack.files.push(&listed.meta.location);
        }
    }
    lacks.retain(|lack| !lack.files.is_empty());
    Ok(lacks)
}
