//! Which tables can be followed, by which key, and how it shows that one needs a new copy.

use std::{collections::BTreeMap, sync::Arc};

use anyhow::Result;
use arrow_schema::{DataType, Schema, SchemaRef};
use datakit_connector::{TableRequest, changes, table};
use serde::Deserialize;
use xxhash_rust::xxh3::xxh3_64;

use super::pgoutput::RelationColumn;
use crate::{
    catalog::{self, Table},
    connection::{Connection, Server},
    source::{self, Database},
    sql::{self, literal},
};

/// What the server has of a table that holds rows, or of a partitioned one.
#[derive(Deserialize)]
struct Relation {
    oid: u32,
    is_logged: bool,
    /// The columns of the index that identifies a row, if there is one.
    key: Option<Vec<String>>,
    /// Those that changes have.
    columns: Option<Vec<RelationColumn>>,
    /// Differs after anything that changes rows, or stops their changes, with no record in the log.
    definition: String,
}

pub struct Tables {
    pub database: Database,
    relations: BTreeMap<u32, Relation>,
}

/// A table that is followed.
pub struct Followed {
    pub request: TableRequest,
    /// Of the table, not of its change records.
    pub schema: Schema,
    pub is_partitioned: bool,
    /// Every column, read or not, has a binary form that is known here.
    pub can_be_binary: bool,
    /// By oid: the tables that hold its rows, their quoted names, and their columns.
    pub leaves: BTreeMap<u32, (String, Vec<RelationColumn>)>,
    /// While this is the same, a copy and the changes since add up to the table.
    pub signature: String,
}

impl Tables {
    pub async fn read(connection: &Connection, publication: &str) -> Result<Tables> {
        let is_sent = if connection.version >= 12 { "a.attgenerated = ''" } else { "true" };
        let query = format!(
            "SELECT c.oid::int8, c.relpersistence = 'p' AS is_logged,
               (SELECT json_agg(a.attname ORDER BY a.attname) FROM pg_index i
                JOIN pg_attribute a ON a.attrelid = c.oid AND a.attnum = ANY (i.indkey[0:i.indnkeyatts - 1])
                WHERE i.indrelid = c.oid AND i.indimmediate AND (i.indisvalid OR c.relkind = 'p') AND CASE c.relreplident
                  WHEN 'i' THEN i.indisreplident WHEN 'n' THEN false ELSE i.indisprimary END) AS key,
               (SELECT json_agg(json_build_array(a.attname, a.atttypid::int8, a.atttypmod) ORDER BY a.attnum)
                FROM pg_attribute a
                WHERE a.attrelid = c.oid AND a.attnum > 0 AND NOT a.attisdropped AND {is_sent}) AS columns,
               concat_ws(' ', c.oid, CASE WHEN c.relispartition THEN c.relfilenode END,
                 (SELECT string_agg(a.xmin::text, ',' ORDER BY a.attnum) FROM pg_attribute a
                  WHERE a.attrelid = c.oid AND a.attnum > 0),
                 (SELECT concat(r.oid, ',', p.xmin) FROM pg_publication_rel r JOIN pg_publication p ON p.oid = r.prpubid
                  WHERE r.prrelid = c.oid AND p.pubname = {})) AS definition
             FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
             WHERE c.relkind IN ('r', 'p') AND c.relpersistence <> 't' AND {}",
            literal(publication),
            catalog::ALL
        );
        let relations = connection.rows(&query).await?.into_iter().map(|it: Relation| (it.oid, it)).collect();
        Ok(Tables { database: Database::read(connection).await?, relations })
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
        let (mut leaves, mut signed) = (BTreeMap::new(), format!("{:?} {:?}", request.columns, request.destinations));
        for (member, relation) in self.members(table) {
            let Some(Relation { key, columns, definition, .. }) = relation else { continue };
            signed += &format!("\n{definition} {key:?}");
            if member.kind == 'r' {
                leaves.insert(member.oid, (member.sql_name(), columns.clone().unwrap_or_default()));
            }
        }
        Ok(Followed {
            request: request.clone(),
            schema: self.schema(table, Some(request)),
            is_partitioned: table.kind == 'p',
            can_be_binary: table.columns.iter().all(|it| it.type_.oid().is_some() && !it.type_.is_array),
            leaves,
            signature: format!("{:016x}", xxh3_64(signed.as_bytes())),
        })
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
            if column.is_generated {
                field.metadata_mut().insert(table::FORBIDDEN, format!("the log lacks generated columns; {fix}"));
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
