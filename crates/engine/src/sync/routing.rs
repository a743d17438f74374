//! Which of a source's tables an output takes, and what it calls them.

use std::collections::BTreeMap;

use anyhow::{Result, bail};
use arrow_schema::SchemaRef;
use datakit_api::{Columns, SyncOptions, limits, run_spec::DataSetBinding};
use datakit_connector::table;
use datakit_spec::tables;
use wildmatch::WildMatch;

use crate::{published, store::Store};

/// The tables of a source, by the plugin's names.
#[derive(Default)]
pub struct Catalog(pub BTreeMap<String, SchemaRef>);

#[derive(Debug, PartialEq)]
pub struct Selected {
    pub table: String,
    /// Its name at the destination.
    pub name: String,
    /// It was taken only as the child of another, so the output's schema does not describe it.
    pub is_dependent: bool,
}

impl Catalog {
    pub fn new(schemas: Vec<SchemaRef>) -> Result<Catalog> {
        let named = schemas.into_iter().map(|schema| Ok((table::name(&schema)?.to_string(), schema)));
        named.collect::<Result<_>>().map(Catalog)
    }

    /// A table, its parent, and so on up.
    pub fn lineage<'a>(&'a self, table: &'a str) -> impl Iterator<Item = &'a str> {
        std::iter::successors(Some(table), |name| table::parent(self.0.get(*name)?)).take(self.0.len() + 1)
    }

    pub fn is_incremental(&self, table: &str) -> bool {
        self.lineage(table).filter_map(|name| self.0.get(name)).any(|schema| table::is_incremental(schema))
    }

    pub fn select(
        &self,
        stores: &[Store],
        input: &DataSetBinding,
        output: &DataSetBinding,
        options: &SyncOptions,
    ) -> Result<Vec<Selected>> {
        let (source, destination) = (&stores[input.store], &stores[output.store]);
        let all: Vec<&str> = self.0.keys().map(String::as_str).collect();
        let mut skipped = Vec::new();
        for pattern in &options.skip_tables {
            skipped.extend(source.matching(pattern, &all)?);
        }
        let (is_folder, pattern) = (is_folder(source, input), pattern(source, input));
        let mut tables = pattern.map_or(Ok(all.clone()), |pattern| source.matching(pattern, &all))?;
        // A table that the input names is copied, whatever glob matches it.
        if pattern.is_some_and(|pattern| !tables::is_glob(pattern)) {
            skipped.retain(|skipped| !tables.iter().any(|table| self.lineage(table).any(|name| name == *skipped)));
        }
        let is_wanted = |table: &str| !self.lineage(table).any(|name| skipped.contains(&name));
        if let (Some(pattern), []) = (pattern, tables.as_slice()) {
            let store = &source.access.name;
            bail!("store {store:?} has no table that matches {pattern:?} (it has {})", listed(&all));
        }
        tables.retain(|table| is_wanted(table) && published::is_own_table(source, input, table));

        let (named, one_name) = (output.table.as_deref().or(output.topic.as_deref()), one_name(output));
        if input.shares_prefix && one_name.is_some() && tables.len() > 1 {
            bail!(
                "another DataSet has the same prefix, which holds the tables {}; set spec.table to one",
                listed(&tables)
            );
        }
        let takes_all = one_name.is_some() && (is_folder || tables.len() <= 1);
        if let Some(named) = named.filter(|_| !takes_all && !tables.is_empty()) {
            let (offered, pattern) = (listed(&tables), WildMatch::new(tables::unqualified(named)));
            tables.retain(|table| pattern.matches(tables::unqualified(table)));
            if tables.is_empty() {
                bail!("none of the tables {offered} matches {named:?}; name one in the input, or a glob in the output");
            }
        }

        let select = |table: &str, name: &str, is_dependent| Selected {
            table: table.into(),
            name: destination.naming().at_destination(name).into(),
            is_dependent,
        };
        let mut selected: Vec<_> = tables.iter().map(|table| select(table, one_name.unwrap_or(table), false)).collect();
        let takes_undeclared = output.schema.is_empty() || options.columns == Some(Columns::All);
        if options.skip_dependent_tables == Some(false) && takes_undeclared {
            let descends = |table: &str| !tables.contains(&table) && self.lineage(table).any(|up| tables.contains(&up));
            let children = all.iter().filter(|table| descends(table) && is_wanted(table));
            selected.extend(children.map(|table| select(table, table, true)));
        }
        let mut taken = BTreeMap::new();
        for Selected { table, name, .. } in selected.iter().filter(|_| !is_folder) {
            if let Some(other) = taken.insert(name, table) {
                bail!("the tables {other:?} and {table:?} would both be written to {name:?}; narrow the input");
            }
        }
        Ok(selected)
    }

    /// As [`select`](Self::select), while it is not known which other tables there are.
    pub fn select_one(
        &self,
        table: &str,
        stores: &[Store],
        input: &DataSetBinding,
        output: &DataSetBinding,
        options: &SyncOptions,
    ) -> Result<Option<Selected>> {
        let (source, destination, lineage) =
            (&stores[input.store], &stores[output.store], Vec::from_iter(self.lineage(table)));
        let name = pattern(source, input).filter(|pattern| !tables::is_glob(pattern));
        let is_named = name.map(|name| source.matching(name, &[table])).transpose()?.is_some_and(|it| !it.is_empty());
        for skipped in options.skip_tables.iter().filter(|_| !is_named) {
            if !source.matching(skipped, &lineage)?.is_empty() {
                return Ok(None);
            }
        }
        let (pattern, named) = (pattern(source, input), output.table.as_deref().or(output.topic.as_deref()));
        let takes_all = one_name(output).is_some() && !pattern.is_some_and(tables::is_glob);
        let wanted = WildMatch::new(named.filter(|_| !takes_all).map_or("*", tables::unqualified));
        let mut taken = pattern.map_or(Ok(lineage.clone()), |pattern| source.matching(pattern, &lineage))?;
        taken.retain(|it| wanted.matches(tables::unqualified(it)) && published::is_own_table(source, input, it));
        let takes_children = options.skip_dependent_tables == Some(false)
            && (output.schema.is_empty() || options.columns == Some(Columns::All));
        let is_dependent = !taken.contains(&table);
        let name = destination.naming().at_destination(one_name(output).filter(|_| !is_dependent).unwrap_or(table));
        let is_taken = !is_dependent || (takes_children && !taken.is_empty());
        Ok(is_taken.then(|| Selected { table: table.into(), name: name.into(), is_dependent }))
    }
}

/// Whether the input is all the tables under a prefix, which may then go into one.
pub fn is_folder(source: &Store, input: &DataSetBinding) -> bool {
    input.prefix.is_some() && (input.table.is_none() || source.only_appends())
}

pub fn pattern<'d>(source: &Store, input: &'d DataSetBinding) -> Option<&'d str> {
    input.table.as_deref().or(input.topic.as_deref()).filter(|_| !is_folder(source, input))
}

/// The output's table, unless that is a glob.
pub fn one_name(output: &DataSetBinding) -> Option<&str> {
    output.table.as_deref().or(output.topic.as_deref()).filter(|name| !tables::is_glob(name))
}

pub fn listed(tables: &[&str]) -> String {
    if tables.is_empty() { "none".into() } else { limits::brief_list(tables) }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use arrow_schema::{Fields, Schema};
    use serde_json::{Value, json};

    use super::*;
    use crate::store::tests::store;

    fn select(input: Value, output: Value, options: Value) -> Result<String> {
        let tables = [("users", ""), ("logins", "users"), ("orders", ""), ("sales.orders", "")];
        let schema = |(name, parent)| {
            Arc::new(Schema::new_with_metadata(Fields::empty(), [(table::NAME, name), (table::PARENT, parent)]))
        };
        let data = |mut fields: Value| {
            fields["dataset"] = "d".into();
            fields["store"] = 0.into();
            serde_json::from_value::<DataSetBinding>(fields).unwrap()
        };
        let (stores, options) = ([store("postgres", json!({}), json!({}))], serde_json::from_value(options)?);
        let selected =
            Catalog::new(tables.map(schema).into())?.select(&stores, &data(input), &data(output), &options)?;
        Ok(selected.iter().map(|it| format!("{}>{}", it.table, it.name)).collect::<Vec<_>>().join(" "))
    }

    #[test]
    fn outputs_rename_filter_or_gather() {
        let (none, children) = (json!({}), json!({"skipDependentTables": false}));
        let declared = json!({"table": "people", "schema": [{"name": "id", "type": "integer"}]});
        let cases = [
            ("public.users", json!({"table": "raw.people"}), &none, "users>people"),
            ("public.users", json!({"table": "people"}), &children, "users>people logins>logins"),
            ("public.users", declared, &children, "users>people"),
            ("public.*", json!({"table": "raw.orders"}), &none, "orders>orders"),
            ("public.*", json!({"table": "raw.*r*"}), &none, "orders>orders users>users"),
            ("public.*", json!({"prefix": "p"}), &json!({"skipTables": ["users", "gone"]}), "orders>orders"),
            ("users", json!({"prefix": "p"}), &json!({"skipTables": ["u*"]}), "users>users"),
            ("sales.orders", json!({"topic": "events"}), &none, "sales.orders>events"),
        ];
        for (table, output, options, expected) in cases {
            assert_eq!(select(json!({"table": table}), output, options.clone()).unwrap(), expected);
        }
        let gathered = select(json!({"prefix": "p"}), json!({"table": "t"}), none).unwrap();
        assert_eq!(gathered, "logins>t orders>t sales.orders>t users>t");
    }

    #[test]
    fn refuses_what_is_missing_or_ambiguous() {
        let cases = [
            ("usres", "users", "has no table that matches \"usres\" (it has logins, orders"),
            ("public.*", "people", "none of the tables logins, orders, users matches \"people\""),
            ("*", "*", "\"orders\" and \"sales.orders\" would both be written to \"orders\""),
        ];
        for (input, output, message) in cases {
            let error = select(json!({"table": input}), json!({"table": output}), json!({})).unwrap_err();
            assert!(error.to_string().contains(message), "{error}");
        }
    }
}
