//! The rows and the columns that a destination gets of a source table.

use std::{collections::BTreeSet, sync::Arc};

use anyhow::{Context, Result, anyhow, bail, ensure};
use arrow_schema::{Field, Schema, SchemaRef};
use datakit_api::{Column, run_spec::DataSetBinding};
use datakit_connector::{
    changes,
    convert::Conversion,
    fit::{self, Fit},
    history::History,
    table,
    text::{self, provenance},
    types,
};
use datakit_spec::names;
use datakit_sql::{Expression, Program, Type};

use super::{
    cells,
    filter::Filter,
    hash::HashKey,
    mapping::{ColumnMapping, Origin},
    sync_columns,
};

/// What an input and an output ask of one table.
#[derive(Clone, Copy)]
pub struct Contract<'a> {
    pub input: &'a DataSetBinding,
    pub output: &'a DataSetBinding,
    /// The table's name, as `exclude` may have it.
    pub table: &'a str,
    /// It was taken only as the child of another, so the output's schema and key do not describe it.
    pub is_dependent: bool,
    pub keeps_undeclared: bool,
    pub keeps_keys: bool,
    /// The source is a plugin, whose text may stand for a number, a time or an interval.
    pub reads_text: bool,
    pub hash_key: Option<&'a Arc<HashKey>>,
    pub history: Option<History>,
    /// Only new rows come, and one that fails the filter is to go from the output.
    pub deletes_by_key: bool,
    /// The output has no rows that this read does not replace.
    pub is_first_read: bool,
}

/// A column as it is written, and how it is made.
type Written = (Field, Origin);

impl Contract<'_> {
    /// `name` is the table's name at the destination.
    pub fn mapping(&self, source: &SchemaRef, name: &str) -> Result<ColumnMapping> {
        let keyed = self.with_input_key(source)?;
        let mut mapping = self.map(&keyed, name)?;
        let has_key = mapping.schema.fields().iter().any(|field| table::is_key(field));
        ensure!(
            has_key || self.history.is_none(),
            "history is kept by key, and the rows have none; set spec.primaryKey"
        );
        if changes::are_changes(source) {
            let own = Contract { input: &DataSetBinding { primary_key: Vec::new(), ..self.input.clone() }, ..*self };
            let own = Contract {
                output: &DataSetBinding { primary_key: Vec::new(), ..self.output.clone() },
                keeps_keys: true,
                ..own
            };
            ensure!(
                mapping.declared_key.is_empty()
                    || BTreeSet::from_iter(mapping.declared_key.drain(..))
                        == key_of(own.map(source, name)?.schema.fields().iter().map(AsRef::as_ref)),
                "spec.primaryKey: the log names a deleted row only by the source's own key; remove it"
            );
        } else if has_key && (self.history.is_some() || (self.deletes_by_key && mapping.filter.is_some())) {
            if let Some(field) = source.fields().iter().find(|field| changes::is_own_column(field.name())) {
                bail!("its column {:?} is that of change records; read a view without it", field.name());
            }
            mapping = self.map(&Arc::new(changes::schema_of_rows(&keyed)), name)?;
            mapping.makes_records = true;
        }
        let added = self.history.map(History::fields).unwrap_or_default();
        if let Some(field) = added.iter().find(|field| mapping.schema.index_of(field.name()).is_ok()) {
            bail!("history has a column {:?} of its own; add that of the source to spec.exclude", field.name());
        }
        if !added.is_empty() {
            mapping.origins.extend(added.iter().map(|_| Origin::History));
            let fields = mapping.schema.fields().iter().cloned().chain(added.into_iter().map(Arc::new));
            mapping.schema =
                Arc::new(Schema::new_with_metadata(Vec::from_iter(fields), mapping.schema.metadata.clone()));
        }
        Ok(mapping)
    }

    fn columns(&self) -> &[Column] {
        if self.is_dependent { &[] } else { &self.output.schema }
    }

    fn excludes(&self, data: &DataSetBinding, column: &str) -> bool {
        !table::is_internal(column)
            && data.exclude.iter().any(|pattern| names::is_excluded(pattern, self.table, column))
    }

    fn with_input_key(&self, source: &SchemaRef) -> Result<SchemaRef> {
        if self.input.primary_key.is_empty() || self.is_dependent {
            return Ok(source.clone());
        }
        let mut fields = Vec::from_iter(source.fields().iter().map(|field| Field::clone(field)));
        set_key(&mut fields, self.input)?;
        Ok(Arc::new(Schema::new_with_metadata(fields, source.metadata.clone())))
    }

    fn map(&self, source: &SchemaRef, name: &str) -> Result<ColumnMapping> {
        let mut notes = Vec::new();
        let declared = self.declared(source, &mut notes)?;
        let declared_names = BTreeSet::from_iter(declared.iter().map(|(field, _)| field.name().clone()));
        let used = BTreeSet::from_iter(declared.iter().filter_map(|(_, origin)| origin.index()));
        let hashed = declared.iter().filter(|(_, origin)| matches!(origin, Origin::Hash(..)));
        let hashed = BTreeSet::from_iter(hashed.flat_map(|(_, origin)| origin.indexes()));
        let absent =
            (0..sync_columns::COLUMNS.len()).filter(|index| source.index_of(sync_columns::COLUMNS[*index]).is_err());
        let mut columns: Vec<_> = absent.map(|index| (sync_columns::field(index), Origin::SyncColumn(index))).collect();
        let (mut undeclared, mut left_out, mut loses_key) = (Vec::new(), Vec::new(), false);
        let is_of_change = |field: &Field| changes::are_changes(source) && changes::is_own_column(field.name());
        for (index, field) in source.fields().iter().enumerate() {
            let stamp = sync_columns::COLUMNS.iter().position(|column| column == field.name());
            let kept = match stamp {
                // The stamp of an earlier sync would hide these rows from this one's stale delete.
                Some(stamp) => (sync_columns::field(stamp), Origin::SyncColumn(stamp)),
                None => (field.as_ref().clone(), Origin::Source(index, Conversion::Keep)),
            };
            let is_excluded =
                !is_of_change(field) && [self.input, self.output].iter().any(|it| self.excludes(it, field.name()));
            let is_taken = used.contains(&index) || hashed.contains(&index) || declared_names.contains(field.name());
            if stamp.is_none() && (is_taken || is_excluded) {
                loses_key |= table::is_key(field) && !used.contains(&index);
            } else if self.columns().is_empty() || table::is_internal(field.name()) || is_of_change(field) {
                columns.push(kept);
            } else if self.keeps_undeclared {
                undeclared.push(kept);
            } else {
                left_out.push(field.name().clone());
                loses_key |= table::is_key(field);
            }
        }
        let condition = self.condition(source, &declared)?;
        let (mut fields, origins): (Vec<_>, Vec<_>) = columns.into_iter().chain(declared).chain(undeclared).unzip();
        if !self.output.primary_key.is_empty() && !self.is_dependent {
            set_key(&mut fields, self.output)?;
            loses_key = false;
        }
        if loses_key && self.keeps_keys {
            notes.push("has no primary key, as a key column is left out".into());
        }
        let is_declared = !self.is_dependent && [self.input, self.output].iter().any(|it| !it.primary_key.is_empty());
        let declared_key = if is_declared && !loses_key { Vec::from_iter(key_of(&fields)) } else { Vec::new() };
        let filter = condition.map(|condition| {
            let of_output = fields.iter().zip(&origins).filter(|(field, _)| table::is_key(field));
            let key = of_output.flat_map(|(_, origin)| origin.indexes()).collect();
            Filter { condition, key, is_first_read: self.is_first_read }
        });
        for field in &mut fields {
            // What remains of a key is not unique, and would fold different rows into one.
            if loses_key || !self.keeps_keys {
                field.metadata_mut().remove(table::PRIMARY_KEY);
            }
            if !self.keeps_keys {
                field.metadata_mut().remove(table::UNIQUE);
            }
        }
        let mut metadata = source.metadata.clone();
        if metadata.insert(table::NAME, name).is_some_and(|before| before != name) {
            metadata.remove(table::CONSTRAINT_NAME);
        }
        let mut schema = Schema::new_with_metadata(fields, metadata);
        // The rows of all files have one schema at the destination, which knows a column by its own name.
        provenance::clear(&mut schema);
        for (field, origin) in schema.fields().clone().iter().zip(&origins) {
            if let Some(file) = origin.index().and_then(|it| provenance::file_lacking(source, source.field(it).name()))
            {
                provenance::mark_lacking(&mut schema, field.name(), file);
            }
        }
        let (schema, source) = (Arc::new(schema), source.clone());
        Ok(ColumnMapping {
            schema,
            source,
            makes_records: false,
            filter,
            window: None,
            origins,
            declared_key,
            left_out,
            notes,
        })
    }

    /// A column of the source that the input has not excluded.
    fn offered(&self, source: &Schema, name: &str) -> Result<Program, String> {
        cells::find(source, name, |index| !self.excludes(self.input, source.field(index).name()))
    }

    /// Both `where`s, over the source's columns. A name in the output's is one of its own columns if it can be.
    fn condition(&self, source: &Schema, declared: &[Written]) -> Result<Option<Program>> {
        let in_source = |name: &str| cells::find(source, name, |_| true);
        let in_output = |name: &str| {
            let own = Vec::from_iter(declared.iter().map(|(field, _)| field.name().as_str()));
            let (field, program) = match names::find(name, &own).map_err(|it| it.to_string())?.map(|at| &declared[at]) {
                None => return self.offered(source, name),
                Some((field, Origin::Source(index, _))) => (field, in_source(source.field(*index).name())?),
                Some((field, Origin::Computed(program))) => (field, Program::clone(program)),
                Some(_) => return Err(format!("{name:?} is hashed here; put the condition on the input")),
            };
            Ok(if types::name(field) == "string" { program.into_text() } else { program })
        };
        let check = |data: &DataSetBinding, lookup: &dyn Fn(&str) -> Result<Program, String>| {
            let checked = data.filter.as_deref().map(|text| Expression::parse(text)?.check_condition(lookup));
            checked.transpose().with_context(|| format!("dataset {:?}: spec.where", data.dataset))
        };
        Ok(check(self.input, &in_source)?.into_iter().chain(check(self.output, &in_output)?).reduce(Program::and))
    }

    fn declared(&self, source: &Schema, notes: &mut Vec<String>) -> Result<Vec<Written>> {
        let (mut columns, mut breaches) = (Vec::new(), Vec::new());
        let declared = Vec::from_iter(self.columns().iter().filter(|it| !sync_columns::COLUMNS.contains(&&*it.name)));
        let copied = declared.iter().filter(|column| column.expr.is_none());
        let wanted = Vec::from_iter(copied.map(|column| column.name_in(&self.input.dataset)));
        let found = names::find_each(&wanted, &Vec::from_iter(source.fields().iter().map(|it| it.name().as_str())))?;
        let mut found = found.into_iter();
        for column in declared {
            let made = match &column.expr {
                Some(text) => self.computed(source, column, text),
                None => self.copied(source, column, found.next().flatten(), notes),
            };
            match made.and_then(|made| self.masked(column, made)) {
                Ok(written) => columns.push(written),
                Err(breach) => breaches.push(breach.to_string()),
            }
        }
        ensure!(breaches.is_empty(), "{}", breaches.join("; "));
        Ok(columns)
    }

    fn copied(
        &self,
        source: &Schema,
        column: &Column,
        index: Option<usize>,
        notes: &mut Vec<String>,
    ) -> Result<Written> {
        let (wanted, type_) = (column.name_in(&self.input.dataset), &column.type_);
        let Some(index) = index else {
            let file = provenance::file_lacking(source, wanted).map(|file| format!(" from file {file}"));
            bail!("column {wanted:?} is missing{}", file.unwrap_or_default());
        };
        let field = source.field(index);
        ensure!(!self.excludes(self.input, field.name()), "the input's spec.exclude leaves out the column {wanted:?}");
        let conversion = match fit::fit(field, type_) {
            _ if column.mask.is_some() => Conversion::Keep,
            Fit::Lossless(conversion) => conversion,
            Fit::UnknownName => {
                notes.push(format!("{} is not checked, as the type {type_:?} is unknown", column.name));
                Conversion::Keep
            }
            Fit::Lossy if let Some(read) = fit::read_from_text(field, type_).filter(|_| self.reads_text) => read,
            Fit::Lossy => {
                let (found, arrow) = (types::name(field), field.data_type());
                bail!("column {wanted:?} is {found} ({arrow}), and cannot be {type_} without loss");
            }
        };
        Ok((conversion.field(field).with_name(&column.name), Origin::Source(index, conversion)))
    }

    fn computed(&self, source: &Schema, column: &Column, text: &str) -> Result<Written> {
        let checked =
            Expression::parse(text).and_then(|it| it.check_column(&|name| self.offered(source, name), &column.type_));
        let program = checked.map_err(|mistake| anyhow!("the expr of column {:?}: {mistake}", column.name))?;
        let field = text::declared_field(&column.name, &column.type_, program.type_ == Type::Instant);
        Ok((field.context("no expression gives that type")?, Origin::Computed(program.into())))
    }

    fn masked(&self, column: &Column, (field, origin): Written) -> Result<Written> {
        let (Some(_), name) = (column.mask, &column.name) else { return Ok((field, origin)) };
        let key = self.hash_key.with_context(|| format!("column {name:?} is hashed; set cloudquery.hashKey"))?;
        // A log and a table spell one differently.
        ensure!(
            types::name(&field) != "array",
            "column {name:?} is an array, which has no one text to hash; leave it out"
        );
        Ok((types::retyped(&field, &types::named_field(name, "string")), Origin::Hash(origin.into(), key.clone())))
    }
}

fn key_of<'a>(fields: impl IntoIterator<Item = &'a Field>) -> BTreeSet<String> {
    fields.into_iter().filter(|field| table::is_key(field)).map(|field| field.name().clone()).collect()
}

/// Makes the DataSet's `primaryKey` the key of these columns.
fn set_key(fields: &mut [Field], data: &DataSetBinding) -> Result<()> {
    let all = Vec::from_iter(fields.iter().map(|field| field.name().as_str()));
    let find = |name: &String| {
        let missing =
            || format!("dataset {:?}: spec.primaryKey: there is no column {name:?}; correct it", data.dataset);
        names::find(name, &all)?.with_context(missing)
    };
    let key = data.primary_key.iter().map(find).collect::<Result<Vec<_>>>()?;
    for (index, field) in fields.iter_mut().enumerate() {
        for mark in [table::PRIMARY_KEY, table::ROW_NAME] {
            match key.contains(&index) {
                true => field.metadata_mut().insert(mark, "true"),
                false => field.metadata_mut().remove(mark),
            };
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use arrow_schema::DataType::{Int64, Utf8};

    use super::*;

    fn mapping(columns: &[(&str, &str, Option<&str>)], keeps_undeclared: bool) -> Result<ColumnMapping> {
        let key = |name| Field::new(name, Int64, false).with_metadata([(table::PRIMARY_KEY, "true")]);
        let text = |name| Field::new(name, Utf8, true);
        let fields = vec![key("tenant"), key("id"), text("email"), text("_cq_id"), text("_cq_source_name")];
        let source = Arc::new(Schema::new_with_metadata(fields, [(table::NAME, "users")]));
        let columns: Vec<_> = (columns.iter())
            .map(|&(name, type_, from)| Column {
                name: name.into(),
                type_: type_.into(),
                from: from.map(String::from),
                ..Column::default()
            })
            .collect();
        let input = &DataSetBinding { dataset: "users".into(), ..DataSetBinding::default() };
        let contract = Contract {
            input,
            output: &DataSetBinding { schema: columns, ..DataSetBinding::default() },
            table: "users",
            is_dependent: false,
            keeps_undeclared,
            keeps_keys: true,
            reads_text: false,
            hash_key: None,
            history: None,
            deletes_by_key: false,
            is_first_read: false,
        };
        contract.mapping(&source, "people")
    }

    fn names(mapping: &ColumnMapping, only_keys: bool) -> String {
        let fields = mapping.schema.fields().iter().filter(|field| !only_keys || table::is_key(field));
        fields.map(|field| field.name().as_str()).collect::<Vec<_>>().join(" ")
    }

    #[test]
    fn keeps_declared_columns_under_their_new_names() {
        let mapping =
            mapping(&[("user", "integer", Some("users.id")), ("tenant", "string", Some("crm.org"))], false).unwrap();
        assert_eq!(names(&mapping, false), "_cq_sync_time _cq_id _cq_source_name user tenant");
        assert_eq!(names(&mapping, true), "user tenant");
        assert_eq!(mapping.left_out, ["email"]);
        assert_eq!(table::name(&mapping.schema).unwrap(), "people");
    }

    #[test]
    fn a_column_is_found_however_its_name_is_spelled() {
        let mapping = mapping(&[("E-Mail", "string", None)], false).unwrap();
        let origins =
            Vec::from_iter(mapping.origins().map(|(written, from)| format!("{}<{}", written.name(), from[0].name())));
        assert_eq!(origins, ["_cq_id<_cq_id", "E-Mail<email"]);
    }

    #[test]
    fn half_a_key_is_no_key() {
        assert_eq!(names(&mapping(&[("id", "integer", None)], false).unwrap(), true), "");
        assert_eq!(names(&mapping(&[("id", "string", Some("users.email"))], true).unwrap(), true), "");
    }

    #[test]
    fn undeclared_columns_follow_on_request() {
        let mapping = mapping(&[("mail", "string", Some("users.email"))], true).unwrap();
        assert_eq!(names(&mapping, false), "_cq_sync_time _cq_id _cq_source_name mail tenant id");
    }

    #[test]
    fn names_every_breach() {
        let error = mapping(&[("age", "integer", None), ("email", "integer", None)], false).err().unwrap();
        assert_eq!(
            error.to_string(),
            r#"column "age" is missing; column "email" is string (Utf8), and cannot be integer without loss"#
        );
    }
}
