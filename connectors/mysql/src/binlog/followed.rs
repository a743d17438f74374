//! The tables that can be followed, and which steps of the log make a new copy of one due.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use anyhow::{Result, bail};
use arrow_schema::{DataType, Field, Schema, SchemaRef};
use datakit_connector::{TableRequest, changes, table};

use super::{
    cascades::Triggers,
    cells,
    events::{Action, Name, Rows},
    layout::Layout,
    log::Step,
    statements::Effect,
};
use crate::{
    catalog::{Column, Table, digest},
    connection::Server,
};

pub const REDEFINED: &str = "it has been altered, renamed or made anew";

/// Why the table's changes cannot be followed.
fn obstacle(table: &Table) -> Option<String> {
    let odd = table.columns.iter().find(|column| column.kind().is_none() || column.type_.ends_with("*/"));
    let why = match odd {
        _ if !table.has_snapshots() => {
            "only InnoDB tables can be copied at one place in the log; change its ENGINE".into()
        }
        _ if table.is_versioned => "its log has the old versions of rows too".into(),
        Some(Column { name, type_, .. }) => format!("the log's form of column {name:?}, {type_}, is not supported"),
        None if !table.columns.iter().any(|column| column.is_key) => "it has no primary key; add one".into(),
        None => return None,
    };
    Some(format!("{why}, or sync it without replication"))
}

/// That of its change records, as it is listed.
pub fn listed(server: &Server, table: &Table) -> SchemaRef {
    let mut schema = table.schema(server, None);
    if table.is_view {
        schema.metadata.insert(table::FORBIDDEN, "only a table has changes in the log; sync it without replication");
    } else if let Some(why) = obstacle(table).filter(|_| !schema.metadata.contains_key(table::FORBIDDEN)) {
        schema.metadata.insert(table::BROKEN, why);
    }
    Arc::new(changes::schema(&schema, false))
}

pub struct Followed {
    /// With the key among its columns.
    pub request: TableRequest,
    pub table: Table,
    pub name: Name,
    pub triggers: BTreeMap<Name, Triggers>,
    /// Otherwise its key is a unique index, which may be the one that is dropped.
    pub has_primary_key: bool,
    /// Names are the same in any case.
    pub folds_names: bool,
}

/// While this is the same, a copy and the changes since add up to the table.
pub fn signature(server: &Server, table: &Table) -> String {
    let column = |it: &Column| format!("{:?} {} {} {}\n", it.name, it.definition(server), it.is_key, it.may_select);
    digest(&String::from_iter(table.columns.iter().map(column)))
}

impl Followed {
    pub fn new(server: &Server, table: &Table, request: &TableRequest, folds_names: bool) -> Result<Followed> {
        if let Some(why) = obstacle(table) {
            bail!("table {:?} cannot be read: {why}", table.name);
        }
        let mut request = request.clone();
        if let Some(columns) = &mut request.columns {
            columns.extend(table.columns.iter().filter(|column| column.is_key).map(|column| column.name.clone()));
        }
        let name = (server.database.clone(), table.name.clone());
        Ok(Followed {
            request,
            table: table.clone(),
            name,
            triggers: BTreeMap::new(),
            has_primary_key: false,
            folds_names,
        })
    }

    /// `kind` is a value of [`table::CHANGES`], and `start` what tells these records from those of another read.
    pub fn schema(&self, server: &Server, kind: &str, start: &str) -> SchemaRef {
        of_changes(self.table.schema(server, self.request.columns.as_ref()), kind, start)
    }

    /// Of records from when the table had that layout: today's columns as they were then, and those that are gone.
    pub fn past_schema(&self, server: &Server, then: &Layout, start: &str) -> Result<SchemaRef> {
        let now = self.table.schema(server, self.request.columns.as_ref());
        let former = |name: &String| then.columns.iter().find(|column| column.name == *name);
        let as_it_was = |field: &Arc<Field>| match former(field.name()) {
            _ if *field.data_type() == DataType::Null => Field::clone(field),
            Some(column) => column.field(server),
            None => {
                let mut field = Field::clone(field);
                field.metadata_mut().remove(table::PRIMARY_KEY);
                field.metadata_mut().insert(table::ADDED_LATER, "true");
                field
            }
        };
        let mut fields = Vec::from_iter(now.fields().iter().map(as_it_was));
        let mut gone = then.columns.iter().filter(|column| self.table.column(&column.name).is_none());
        let later = fields.iter().find(|field| field.metadata().contains_key(table::ADDED_LATER));
        if self.request.columns.is_none() {
            fields.extend(gone.map(|column| column.field(server)));
        } else if let Some((later, gone)) = later.zip(gone.next()) {
            bail!(
                "its pending change records lack the column {:?} and have {:?}, which may be its old name; run once with no \
                 schema on the output, or with cloudquery.columns: all; or, {}",
                later.name(),
                gone.name,
                changes::TO_GO_ON
            );
        }
        Ok(of_changes(Schema::new_with_metadata(fields, now.metadata), "past", start))
    }

    /// A name that came in another character set than UTF-8 may be any that is not ASCII.
    fn is_same(&self, logged: &str, known: &str) -> bool {
        logged == known
            || (self.folds_names && logged.to_lowercase() == known.to_lowercase())
            || (logged.contains(char::REPLACEMENT_CHARACTER) && !known.is_ascii())
    }

    fn is(&self, logged: &Name, known: &Name) -> bool {
        self.is_same(&logged.1, &known.1) && self.is_same(&logged.0, &known.0)
    }

    pub fn is_named(&self, logged: &Name) -> bool {
        self.is(logged, &self.name)
    }

    pub fn triggers_in(&self, logged: &Name) -> Option<&Triggers> {
        self.triggers.iter().find(|(parent, _)| self.is(logged, parent)).map(|(_, triggers)| triggers)
    }

    fn depends_on<'a>(&self, names: impl IntoIterator<Item = &'a Name>) -> bool {
        names.into_iter().any(|name| self.is_named(name) || self.triggers_in(name).is_some())
    }

    /// Whether the rows that follow this may have other columns.
    pub fn is_redefined_by(&self, effect: &Effect) -> bool {
        match effect {
            Effect::Redefine(names) => names.iter().any(|name| self.is_named(name)),
            Effect::DropIndex(names) => !self.has_primary_key && names.iter().any(|name| self.is_named(name)),
            Effect::DropDatabase(database) => self.is_same(database, &self.name.0),
            _ => false,
        }
    }

    pub fn is_truncated_by(&self, effect: &Effect) -> bool {
        matches!(effect, Effect::Truncate(name) if self.is_named(name) && !name.1.contains(char::REPLACEMENT_CHARACTER))
    }

    /// Why a step that has no rows makes a new copy due, if it does.
    pub fn gap_in(&self, step: &Step) -> Option<&'static str> {
        const UNLOGGED: &str = "a statement was logged without its rows; leave binlog_format at ROW";
        match step {
            Step::Statement(effect) if self.is_redefined_by(effect) => Some(REDEFINED),
            Step::Statement(effect @ Effect::Truncate(name))
                if self.is_named(name) && !self.is_truncated_by(effect) =>
            {
                Some(REDEFINED)
            }
            Step::Statement(Effect::Redefine(names)) if self.depends_on(names) => {
                Some("a table that its foreign keys cascade from has been altered")
            }
            // Through a trigger or a view, it may change a table that it does not name.
            Step::Statement(Effect::Write(names, databases)) => (self.depends_on(names)
                || databases.iter().any(|it| self.is_same(it, &self.name.0)))
            .then_some(UNLOGGED),
            Step::Unseen(names, why) => {
                names.as_ref().is_none_or(|names: &BTreeSet<Name>| self.depends_on(names)).then_some(why)
            }
            _ => None,
        }
    }
}

fn of_changes(own: Schema, kind: &str, start: &str) -> SchemaRef {
    let mut schema = changes::schema(&own, false);
    schema.metadata.insert(table::CHANGES, kind);
    schema.metadata.insert(table::RESUMES_FROM, start);
    Arc::new(schema)
}

/// Whether these rows of a parent may have set a cascade off.
pub fn may_cascade(triggers: &Triggers, rows: &Rows) -> Result<bool> {
    if rows.action != Action::Update || triggers.columns.is_empty() {
        return Ok(rows.action == Action::Delete && triggers.deletes);
    }
    let Some((mut input, storages)) = rows.images() else { return Ok(true) };
    let (mut old, mut new) = (Vec::new(), Vec::new());
    while !input.0.is_empty() {
        cells::split_image(&mut input, storages, &mut old)?;
        cells::split_image(&mut input, storages, &mut new)?;
        if triggers.columns.iter().any(|column| old.get(*column) != new.get(*column)) {
            return Ok(true);
        }
    }
    Ok(false)
}
