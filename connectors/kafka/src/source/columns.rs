//! A topic as a table: declared members, or else those of its schema, or else the whole message as one column.

use std::{collections::BTreeSet, sync::Arc};

use arrow_schema::{Field, Schema, SchemaRef};
use datakit_connector::{changes, table, text, types};
use datakit_spec::names;

use super::survey::Survey;
use crate::own_columns;

#[derive(Clone)]
pub struct Columns {
    pub schema: SchemaRef,
    /// The first of the schema's. Empty if the whole message goes into `value`.
    pub of_members: Vec<Field>,
    /// The positions in [`own_columns::NAMES`] of those that follow.
    pub own: Vec<usize>,
    /// They are a schema's, so a later one may have more.
    pub follow_schema: bool,
}

impl Columns {
    pub fn new(topic: &str, declared: &[&(String, String)], survey: &Survey, has_changes: bool) -> Columns {
        let is_added = |name: &str| own_columns::NAMES.contains(&name) || (has_changes && changes::is_own_column(name));
        let mut seen = BTreeSet::new();
        let wanted = declared.iter().filter(|(name, _)| !is_added(name) && seen.insert(name));
        let mut of_members = Vec::from_iter(wanted.map(|(name, type_)| declared_field(name, type_, survey)));
        let follow_schema = of_members.is_empty();
        // A change is applied by its key, wanted or not.
        let is_needed = |name: &str| {
            let is_declared = of_members.iter().any(|it| names::loose(it.name()) == names::loose(name));
            (follow_schema || survey.key.iter().any(|it| it == name)) && !is_declared && !is_added(name)
        };
        let described = survey.members.iter().flat_map(|members| members.iter());
        of_members.extend(Vec::from_iter(described.filter(|it| is_needed(it.name())).map(|it| it.field.clone())));
        let mut key_columns = 0;
        for field in
            of_members.iter_mut().filter(|it| survey.key.iter().any(|key| names::loose(key) == names::loose(it.name())))
        {
            field.metadata_mut().insert(table::PRIMARY_KEY, "true");
            key_columns += 1;
        }

        let is_wanted =
            |index: &usize| !has_changes || declared.iter().any(|(name, _)| name == own_columns::NAMES[*index]);
        let own = Vec::from_iter((0..own_columns::NAMES.len()).filter(is_wanted));
        let whole = of_members.is_empty().then(|| types::named_field("value", "json"));
        let fields =
            of_members.iter().cloned().chain(whole).chain(own.iter().map(|it| own_columns::fields()[*it].clone()));
        let metadata = [(table::NAME, topic), (table::BUILT_IN, "true"), (table::INCREMENTAL, "true")];
        let mut schema = Schema::new_with_metadata(Vec::from_iter(fields), metadata);
        if has_changes {
            schema = changes::schema_of_rows(&schema);
            let (mark, why) = match survey.key.join(", ") {
                _ if !survey.has_message && survey.key.is_empty() => {
                    (table::FORBIDDEN, "it has no change yet to tell its key by".into())
                }
                _ if of_members.is_empty() => {
                    (table::BROKEN, "its messages have no schema; declare the columns in the input's".into())
                }
                key if key_columns < survey.key.len() => {
                    (table::BROKEN, format!("its key is {key}; declare that in the input's schema"))
                }
                _ => ("", String::new()),
            };
            (!mark.is_empty()).then(|| schema.metadata.insert(mark, why));
        }
        Columns { schema: Arc::new(schema), of_members, own, follow_schema }
    }
}

/// Where the declared type leaves open whether a timestamp has a zone, the schema says.
fn declared_field(name: &str, type_: &str, survey: &Survey) -> Field {
    let mut described = survey.members.iter().flat_map(|members| members.iter());
    let described = described.find(|it| names::loose(it.name()) == names::loose(name));
    let is_local =
        described.is_some_and(|it| matches!(it.field.data_type(), arrow_schema::DataType::Timestamp(_, None)));
    text::declared_field(name, type_, !is_local).unwrap_or_else(|| types::named_field(name, "string"))
}
