//! What reading one table takes: its schema, the files that are due, and its next cursor.

use std::sync::Arc;

use anyhow::{Result, bail};
use arrow_schema::{DataType, Field, Schema, SchemaRef};
use datakit_connector::{
    Message, TableRequest,
    state::{self, Entries},
    table,
    text::provenance,
};
use datakit_spec::names;
use xxhash_rust::xxh3::xxh3_128;

use super::{
    Shared,
    cursor::Seen,
    describe::FileTable,
    lacking::{self, Lack},
    reading::{FileRead, Step},
    schema, whole,
};
use crate::lake::version::Version;

/// For an incremental read.
pub struct Saved<'a> {
    /// That of the table of cursors.
    pub schema: &'a SchemaRef,
    pub entries: &'a Entries,
    /// Where the table was first read, which still holds when it is read again from the start.
    pub origin: Option<&'a String>,
}

fn is_needed(request: &TableRequest, field: &Field) -> bool {
    request.columns.as_ref().is_none_or(|needed| needed.contains(field.name()))
}

fn schema_to_send(request: &TableRequest, fields: &[Field]) -> Schema {
    let unread = |field: &Field| field.clone().with_data_type(DataType::Null).with_nullable(true);
    schema(
        &request.name,
        fields.iter().map(|it| if is_needed(request, it) { it.clone() } else { unread(it) }).collect(),
    )
}

fn announced(request: &TableRequest, schema: &SchemaRef, reads: impl Iterator<Item = Step>) -> Vec<Step> {
    let start = Step::Say(Message::Table(schema.clone()));
    [start].into_iter().chain(reads).chain([Step::Say(Message::End(request.name.clone()))]).collect()
}

pub fn of_lake(request: &TableRequest, version: &Version) -> Vec<Step> {
    let schema = Arc::new(whole(schema_to_send(request, &version.fields)));
    announced(request, &schema, version.files.iter().map(|file| Step::ReadLake(file.clone(), schema.clone())))
}

pub fn of_files(
    shared: &Shared,
    request: &TableRequest,
    table: &Arc<FileTable>,
    saved: Option<Saved>,
) -> Result<Vec<Step>> {
    if let Some((_, why)) = table.conflicts.iter().find(|(at, _)| is_needed(request, &table.fields[**at])) {
        bail!("{why}");
    }
    let mut schema = schema_to_send(request, &table.fields);
    let mut due = Vec::from_iter(0..table.files.len());
    let settle = match saved {
        Some(saved) => resume(shared, &request.name, table, &saved, &mut due, &mut schema)?,
        None => None,
    };
    let mut notes = Vec::new();
    for Lack { declared, position, files } in lacking::find(table, &due, &shared.declared)? {
        let file = shared.storage.show(files[0]);
        if shared.required.iter().any(|name| names::loose(name) == names::loose(declared)) {
            bail!("file {file} has no column {declared:?}, which is required; add it to the file, or correct its name");
        }
        let field = position.map(|position| &table.fields[position]);
        if field.map_or(request.columns.is_none(), |field| is_needed(request, field)) {
            provenance::mark_lacking(&mut schema, field.map_or(declared, |field| field.name().as_str()), &file);
            let files = if files.len() > 1 { format!("{file} and {} more", files.len() - 1) } else { file };
            notes.push(Step::Say(Message::Note(format!("the declared column {declared:?} is missing from {files}"))));
        }
    }
    let schema = Arc::new(schema);
    let reads =
        due.into_iter().map(|index| Step::Read(FileRead { table: table.clone(), index, schema: schema.clone() }));
    let mut steps = announced(request, &schema, notes.into_iter().chain(reads));
    steps.extend(settle);
    Ok(steps)
}

/// Leaves the files that are new or changed in `due`, and says in `schema` where the read starts. Returns the step that
/// moves the cursor, unless it stays.
fn resume(
    shared: &Shared,
    name: &str,
    table: &FileTable,
    saved: &Saved,
    due: &mut Vec<usize>,
    schema: &mut Schema,
) -> Result<Option<Step>> {
    let place = shared.place(name, table.files.iter().map(|file| &file.listed));
    let key = place.key();
    let cursor = place.cursor(saved.entries)?;
    let seen = |index: usize| cursor.seen(place.files[index], place.is_local());
    due.retain(|index| seen(*index) != Seen::Unchanged);
    if let Some(changed) = due.iter().find(|index| seen(**index) == Seen::Changed) {
        let file = shared.storage.show(&place.files[*changed].location);
        schema.metadata.insert(table::REPEATS, format!("{file} has changed since it was read"));
        schema.metadata.insert(table::REWRITTEN_FILE, "true");
    }
    let mut after = cursor.after(place.files.iter().copied(), place.is_local());
    after.facts.origin = after.facts.origin.take().or(saved.origin.cloned()).filter(|origin| *origin != key);
    after.facts.settings = table.has_text().then(|| shared.options.reading_digest.clone());
    after.facts.columns = table.saved_columns(&shared.basis);

    // With no cursor, only a read of the very same files is known to be a second attempt.
    let before = saved.entries.get(&key).filter(|text| !text.is_empty());
    let start = before.map_or_else(|| format!("{key} up to {}", after.encode_files()), |it| format!("{key} from {it}"));
    schema.metadata.insert(table::RESUMES_FROM, format!("{:x}", xxh3_128(start.as_bytes())));
    let after = after.encode()?;
    if before == Some(&after) {
        return Ok(None);
    }
    let mut moved = Entries::from([(key, after)]);
    moved.extend(place.before_move(saved.entries)?.into_iter().map(|(key, _)| (key, String::new())));
    Ok(Some(Step::Settle(state::record(saved.schema, &moved)?)))
}
