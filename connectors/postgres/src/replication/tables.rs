//! Which tables can be followed, by which key, and how it shows that one needs a new copy.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use anyhow::Result;
use arrow_schema::{DataType, Schema, SchemaRef};
use datakit_connector::{TableRequest, changes, table};
use serde::Deserialize;
use xxhash_rust::xxh3::xxh3_64;

use super::{
    pgoutput::{self, Cell, Change, RelationColumn},
    publication::{self, GENERATED_COLUMNS, IS_IDENTITY, Publication},
};
use crate::{
    catalog::{self, Storage, Table},
    connection::{Connection, Server},
    source::{self, Database},
    sql::{self, literal},
};

/// What the server has of a table that holds rows, or of a partitioned one.
#[derive(Deserialize)]
struct Relation {
    oid: u32,
    is_logged: bool,
    is_owned: bool,
    /// Its replica identity is `FULL`.
    is_full: bool,
    /// The oid of its primary key's constraint.
    key_constraint: Option<u32>,
    /// The oid of its entry in the publication.
    membership: Option<u32>,
    /// The columns of the index that identifies a row, if there is one.
    key: Option<Vec<String>>,
    /// Those that changes can have.
    columns: Option<Vec<RelationColumn>>,
    /// Differs after anything that changes rows with no record in the log.
    definition: String,
}

impl Relation {
    fn sent(&self) -> usize {
        self.columns.as_ref().map_or(0, Vec::len)
    }

    fn sends(&self, name: &str) -> bool {
        self.columns.iter().flatten().any(|column| column.0 == name)
    }
}

pub struct Tables {
    pub database: Database,
    relations: BTreeMap<u32, Relation>,
    publication: Option<Publication>,
    /// The oids of the tables that it has whole.
    published: BTreeSet<u32>,
    can_send_generated: bool,
}

/// A table that is followed.
pub struct Followed {
    pub request: TableRequest,
    pub oid: u32,
    /// Of the table, not of its change records.
    pub schema: Schema,
    is_partitioned: bool,
    /// This user may publish it.
    pub is_owned: bool,
    /// The publication holds all of its changes that are needed.
    pub is_published: bool,
    /// It has a generated column that is read, or that its own UPDATEs need published.
    pub needs_generated: bool,
    /// Every column, read or not, has a binary form that is known here.
    pub can_be_binary: bool,
    /// By oid: the tables that hold its rows, their quoted names, and their columns.
    pub leaves: BTreeMap<u32, (String, Vec<RelationColumn>)>,
    /// While this is the same, a copy and the changes since add up to the table.
    pub signature: String,
    /// And while this is. Not every saved position has it.
    pub key_constraints: String,
}

impl Followed {
    pub fn is_like(&self, other: &Followed) -> bool {
        self.signature == other.signature && self.key_constraints == other.key_constraints
    }

    /// `lsn` is where the records start from.
    pub fn schema_of_changes(&self, is_copy: bool, lsn: u64) -> SchemaRef {
        let mut schema = changes::schema(&self.schema, is_copy);
        schema.metadata.insert(table::RESUMES_FROM, format!("{} {lsn}", if is_copy { "copy" } else { "log" }));
        Arc::new(schema)
    }

    pub fn key(&self) -> impl Iterator<Item = &String> {
        self.schema.fields().iter().filter(|field| table::is_key(field)).map(|field| field.name())
    }

    /// With that very type.
    pub fn has_column(&self, column: &RelationColumn) -> bool {
        self.leaves.values().next().is_some_and(|(_, columns)| columns.contains(column))
    }

    /// Whether its deletes, and its updates of the key, say which row they are about.
    pub fn is_keyed_in(&self, relation: &pgoutput::Relation) -> bool {
        self.key().all(|name| relation.identity.contains(name) || relation.position(name).is_none())
    }

    /// Whether the changes of a leaf, as it was at some time, fit the table as it is now.
    pub fn can_apply(&self, relation: &pgoutput::Relation) -> bool {
        let mut needed = self.schema.fields().iter().filter(|field| *field.data_type() != DataType::Null);
        self.is_keyed_in(relation)
            && relation.columns.iter().all(|column| self.has_column(column))
            && needed.all(|field| relation.position(field.name()).is_some())
    }

    /// Whether an update leaves out a large value that the request cannot do without.
    pub fn lacks_indispensable(&self, change: &Change, positions: &[Option<usize>]) -> bool {
        let Change::Row { old, new: Some(new), .. } = change else { return false };
        let lacks = |at: usize| {
            new.get(at) == Some(&Cell::Unchanged) && old.iter().flatten().nth(at).is_none_or(|it| it.value().is_none())
        };
        let mut columns = self.schema.fields().iter().zip(positions).filter(|_| !self.request.indispensable.is_empty());
        columns.any(|(field, at)| at.is_some_and(lacks) && self.request.indispensable.contains(field.name()))
    }

    /// No record could say which rows one partition had.
    pub fn can_record(&self, change: &Change) -> bool {
        !(self.is_partitioned && matches!(change, Change::Truncate))
    }
}

impl Tables {
    pub async fn read(connection: &Connection, publication: &str) -> Result<Tables> {
        let is_sent = match connection.version {
            GENERATED_COLUMNS.. => "a.attgenerated <> 'v'",
            12.. => "a.attgenerated = ''",
            _ => "true",
        };
        let query = format!(
            "SELECT c.oid::int8, c.relpersistence = 'p' AS is_logged, pg_has_role(c.relowner, 'USAGE') AS is_owned,
               c.relreplident = 'f' AS is_full,
               (SELECT k.oid::int8 FROM pg_constraint k WHERE k.conrelid = c.oid AND k.contype = 'p') AS key_constraint,
               (SELECT r.oid::int8 FROM pg_publication_rel r JOIN pg_publication p ON p.oid = r.prpubid
                WHERE r.prrelid = c.oid AND p.pubname = {}) AS membership,
               (SELECT json_agg(a.attname ORDER BY a.attname) FROM pg_index i
                JOIN pg_attribute a ON a.attrelid = c.oid AND a.attnum = ANY (i.indkey[0:i.indnkeyatts - 1])
                WHERE {IS_IDENTITY}) AS key,
               (SELECT json_agg(json_build_array(a.attname, a.atttypid::int8, a.atttypmod) ORDER BY a.attnum)
                FROM pg_attribute a
                WHERE a.attrelid = c.oid AND a.attnum > 0 AND NOT a.attisdropped AND {is_sent}) AS columns,
               concat_ws(' ', c.oid, CASE WHEN c.relispartition THEN c.relfilenode END,
                 (SELECT string_agg(a.xmin::text, ',' ORDER BY a.attnum) FROM pg_attribute a
                  WHERE a.attrelid = c.oid AND a.attnum > 0)) AS definition
             FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
             WHERE c.relkind IN ('r', 'p') AND c.relpersistence <> 't' AND {}",
            literal(publication),
            catalog::ALL
        );
        let relations = connection.rows(&query).await?.into_iter().map(|it: Relation| (it.oid, it)).collect();
        let database = Database::read(connection).await?;
        let publication = publication::find(connection, publication).await?;
        let published = publication.iter().flat_map(|it| it.tables.iter().flatten().copied()).collect();
        let can_send_generated = connection.version >= GENERATED_COLUMNS;
        Ok(Tables { database, relations, publication, published, can_send_generated })
    }

    /// Those of the tables' change records.
    pub fn schemas(&self) -> Result<Vec<SchemaRef>> {
        let of_changes = |listed: SchemaRef| {
            let table = self.database.get(table::name(&listed)?)?;
            let mut schema = self.schema(table, None);
            schema.metadata = listed.metadata.clone();
            if !"rp".contains(table.kind) {
                schema
                    .metadata
                    .insert(table::FORBIDDEN, "only a table has changes in the log; sync it without replication");
            } else if let Some(why) = self.obstacle(table).filter(|_| !schema.metadata.contains_key(table::FORBIDDEN)) {
                schema.metadata.insert(table::BROKEN, why);
            }
            Ok(Arc::new(changes::schema(&schema, false)))
        };
        self.database.schemas().into_iter().map(of_changes).collect()
    }

    pub fn follow(&self, request: &TableRequest) -> Result<Followed> {
        let table = self.database.get(&request.name)?;
        if let Some(why) = self.obstacle(table) {
            anyhow::bail!("table {:?} cannot be read: {why}", request.name);
        }
        let schema = self.schema(table, Some(request));
        let (mut leaves, mut constraints) = (BTreeMap::new(), Vec::new());
        let (mut is_owned, mut is_full) = (true, false);
        for (member, relation) in self.members(table).filter(|(member, _)| member.kind == 'r') {
            let Some(relation) = relation else { continue };
            leaves.insert(member.oid, (member.sql_name(), relation.columns.clone().unwrap_or_default()));
            constraints.push(relation.key_constraint.unwrap_or_default().to_string());
            is_owned &= relation.is_owned;
            is_full |= relation.is_full;
        }
        let needs_generated = self.can_send_generated
            && table.columns.iter().zip(schema.fields().iter()).any(|(column, field)| {
                column.is_generated && (is_full || table::is_key(field) || *field.data_type() != DataType::Null)
            });
        let is_published = self.publication.as_ref().is_some_and(|it| it.sends_generated || !needs_generated)
            && leaves.keys().all(|oid| self.published.contains(oid));
        Ok(Followed {
            request: request.clone(),
            oid: table.oid,
            schema,
            is_partitioned: table.kind == 'p',
            is_owned,
            is_published,
            needs_generated,
            can_be_binary: table.columns.iter().all(|it| it.type_.oid().is_some() && !it.type_.is_array),
            leaves,
            signature: self.signature(table, request, self.publication.as_ref()),
            key_constraints: format!("{:x}", xxh3_64(constraints.join(" ").as_bytes())),
        })
    }

    /// By name. If the publication was told to send generated columns since `before`, that alone changes none.
    pub fn signatures_since(&self, before: &Tables, tables: &[Followed]) -> Result<BTreeMap<String, String>> {
        let now = self.publication.as_ref();
        let earlier = before.publication.as_ref().filter(|it| !it.sends_generated);
        let publication = earlier.filter(|_| now.is_some_and(|it| it.sends_generated)).or(now);
        let mut signatures = BTreeMap::new();
        for Followed { request, .. } in tables {
            let table = self.database.get(&request.name)?;
            signatures.insert(request.name.clone(), self.signature(table, request, publication));
        }
        Ok(signatures)
    }

    /// It is stored. A table that leaves the publication and comes back has another entry in it.
    fn signature(&self, table: &Table, request: &TableRequest, publication: Option<&Publication>) -> String {
        let mut signed = format!("{:?} {:?}", request.columns, request.destinations);
        for (_, relation) in self.members(table) {
            let Some(Relation { key, definition, membership, .. }) = relation else { continue };
            let entry = membership.zip(publication).map(|(oid, it)| format!(" {oid},{}", it.version));
            signed += &format!("\n{definition}{} {key:?}", entry.unwrap_or_default());
        }
        format!("{:016x}", xxh3_64(signed.as_bytes()))
    }

    /// Differs when a table is made, dropped or renamed, which may change what a glob selects.
    pub fn names(&self) -> u64 {
        xxh3_64(sql::list(self.database.tables().map(source::table_name)).as_bytes())
    }

    fn members<'a>(&'a self, table: &'a Table) -> impl Iterator<Item = (&'a Table, Option<&'a Relation>)> {
        self.database.family(table).into_values().map(|member| (member, self.relations.get(&member.oid)))
    }

    /// That of its first leaf, since changes are of leaves.
    fn key<'a>(&'a self, table: &'a Table) -> Option<&'a Vec<String>> {
        let leaf = self.members(table).find(|(member, _)| member.kind == 'r').map_or(table, |(leaf, _)| leaf);
        self.relations.get(&leaf.oid)?.key.as_ref()
    }

    fn obstacle(&self, table: &Table) -> Option<String> {
        if table.hides_rows {
            return Some(
                "the log has the rows that row-level security hides; read it as its owner or with BYPASSRLS".into(),
            );
        }
        if let Some(column) = table.columns.iter().find(|column| changes::is_own_column(&column.name)) {
            return Some(format!("change records have a column {:?} of their own; rename the table's", column.name));
        }
        for (member, _) in self.members(table) {
            let keeper = match member.storage {
                Storage::Heap => continue,
                Storage::Timescale => "TimescaleDB",
                Storage::Citus => "Citus",
                Storage::Other => "a table access method of its own",
            };
            return Some(format!(
                "{keeper} keeps the rows of {}, so the log lacks their changes; sync it without replication",
                member.sql_name()
            ));
        }
        if table.kind == 'r' && self.database.family(table).len() > 1 {
            return Some(
                "other tables inherit from it, so no key tells its rows apart; sync it without replication".into(),
            );
        }
        let key = self.key(table);
        for (member, relation) in self.members(table).filter(|(member, _)| member.kind != 'p') {
            let name = member.sql_name();
            return Some(match relation {
                None | Some(Relation { is_logged: false, .. }) => {
                    format!("{name} is unlogged or foreign, so the log lacks its changes; sync it without replication")
                }
                Some(Relation { key: None, .. }) => format!(
                    "{name} has no key as its replica identity, and to publish a table with none makes its own UPDATEs \
                     fail; give it a primary key that is not deferrable, or set REPLICA IDENTITY USING INDEX"
                ),
                Some(own) if own.key.as_ref() != key => {
                    format!("{name} has another replica identity than the other partitions; give them all the same")
                }
                Some(own) if own.is_full && self.can_send_generated && own.sent() < member.columns.len() => format!(
                    "{name} has a virtual generated column, and with REPLICA IDENTITY FULL to publish it makes its own \
                     UPDATEs fail; set REPLICA IDENTITY DEFAULT, or make the column STORED"
                ),
                _ => continue,
            });
        }
        // Otherwise two partitions may each have a row with one key.
        let own_key = self.relations.get(&table.oid).and_then(|it| it.key.as_ref());
        let holds = |own: &Vec<String>| key.is_some_and(|key| own.iter().all(|name| key.contains(name)));
        (table.kind == 'p' && !own_key.is_some_and(holds)).then(|| {
            "the partitioned table has no primary key that its partitions' replica identity holds; add one".into()
        })
    }

    /// Arrays are text, since a later one may have more dimensions than the first had.
    fn schema(&self, table: &Table, request: Option<&TableRequest>) -> Schema {
        let (key, needed) = (self.key(table), request.and_then(|request| request.columns.as_ref()));
        let fields = table.columns.iter().map(|column| {
            let mut column = column.clone();
            column.is_key = key.is_some_and(|key| key.contains(&column.name));
            let mut field = source::field_as_read(&column, column.type_.is_array);
            let fix = "declare the output's schema without it";
            if column.is_generated && !self.relations.get(&table.oid).is_some_and(|it| it.sends(&column.name)) {
                let which = if self.can_send_generated { "virtual generated" } else { "generated" };
                field.metadata_mut().insert(table::FORBIDDEN, format!("the log lacks {which} columns; {fix}"));
            } else if column.type_.is_array && column.type_.name == "money" {
                field.metadata_mut().insert(table::FORBIDDEN, format!("money[] is not replicated; {fix}"));
            }
            match needed.is_none_or(|needed| needed.contains(&column.name)) {
                true => field,
                false => field.with_data_type(DataType::Null).with_nullable(true),
            }
        });
        let name = source::table_name(table);
        Schema::new_with_metadata(Vec::from_iter(fields), [(table::NAME, &*name), (table::BUILT_IN, "true")])
    }
}

pub async fn describe(server: &Server, connection: &Connection, publication: &str) -> Result<Tables> {
    connection.run(&server.begin(connection, "ISOLATION LEVEL REPEATABLE READ, READ ONLY")).await?;
    let tables = Tables::read(connection, publication).await?;
    connection.run("COMMIT").await.map(|()| tables)
}
