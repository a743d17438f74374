//! How a table's columns follow those that come. Each column's metadata says who writes it.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Result, ensure};
use arrow_schema::DataType::Utf8;
use datakit_connector::{OnSchemaChange, plain, table, types};
use datakit_spec::names;
use serde_json::Value;

use crate::{
    lake::{
        authors::Authors,
        schema::{self, Column, Role, position},
    },
    unite,
};

/// What a run may do to a table.
pub struct Rules<'a> {
    pub writer: &'a str,
    pub on_schema_change: OnSchemaChange,
    pub is_forced: bool,
    /// All of the writer's rows are being replaced.
    pub replaces_rows: bool,
    /// A column that does not come is no longer wanted.
    pub sends_all_columns: bool,
    /// The table is this writer's alone, from a release that did not say who writes a column.
    pub adopts_columns: bool,
    pub authors: &'a Authors,
}

#[derive(Clone, Default)]
pub struct Evolution {
    pub columns: Vec<Column>,
    /// The table's names for the incoming columns that it spells otherwise.
    pub aliases: BTreeMap<String, String>,
    /// No file of the table can stay as it is.
    pub outdates_files: bool,
    /// The columns whose old values do not fit their new type, each with what has changed.
    pub unconvertible: BTreeMap<String, String>,
    /// The table's columns that do not come, and whose values stay.
    pub unsent: Vec<String>,
    /// Those that the writer wrote and no longer sends, whatever becomes of them.
    pub vanished: Vec<Column>,
    /// Of those, the ones that stay for others, and become null in the writer's rows.
    pub emptied: Vec<String>,
    /// The columns that are new or of another type, in words.
    pub differences: Vec<String>,
    /// It might be otherwise if the table had rows of others.
    pub depends_on_authors: bool,
}

impl Evolution {
    /// `incoming` has the columns of each schema that has come.
    pub fn new(before: &[Column], incoming: &[Vec<Column>], rules: &Rules) -> Result<Evolution> {
        let mut evolution = Evolution { columns: before.to_vec(), ..Evolution::default() };
        let mut sent = BTreeSet::new();
        for columns in incoming {
            let mut matched = BTreeSet::new();
            for (new, place) in columns.iter().zip(evolution.places(columns, rules.writer)?) {
                let index = place.or_else(|| position(&evolution.columns, &new.name));
                let index = index.unwrap_or(evolution.columns.len());
                ensure!(
                    matched.insert(index),
                    "two columns are {:?} to the table, whose readers ignore letter case; rename one",
                    new.name
                );
                let is_first = sent.insert(index);
                if index < evolution.columns.len() {
                    evolution.fit(index, new, is_first, rules)?;
                    continue;
                }
                if !before.is_empty() && !table::is_internal(&new.name) {
                    evolution.differences.push(format!("column {:?} is new", new.name));
                }
                evolution.columns.push(new.clone());
                evolution.columns[index].set_role(rules.writer, Some(Role::Maker));
            }
        }
        for (old, new) in before.iter().zip(&evolution.columns).filter(|(old, new)| old.type_ != new.type_) {
            evolution.differences.push(format!("column {:?} was {}, and is {}", old.name, old.type_, new.type_));
            evolution.outdates_files = true;
        }
        // From the last, as some are removed.
        for index in (0..before.len()).rev().filter(|index| !incoming.is_empty() && !sent.contains(index)) {
            evolution.leave(index, rules);
        }
        Ok(evolution)
    }

    /// Columns that somebody else has made are matched however they are spelled. Ours have the names that we gave them.
    fn places(&self, incoming: &[Column], writer: &str) -> Result<Vec<Option<usize>>> {
        let wanted = Vec::from_iter(incoming.iter().map(|column| column.name.as_str()));
        let may_match =
            |(_, it): &(usize, &Column)| it.role_of(writer) != Some(Role::Maker) || wanted.contains(&it.name.as_str());
        let among = self.columns.iter().enumerate().filter(may_match);
        let (indexes, among): (Vec<usize>, Vec<&str>) = among.map(|(index, it)| (index, it.name.as_str())).unzip();
        Ok(names::find_each(&wanted, &among)?.into_iter().map(|found| Some(indexes[found?])).collect())
    }

    /// Makes a column take the values of `new`. Only the first schema that has it may give it another kind of type.
    fn fit(&mut self, index: usize, new: &Column, is_first: bool, rules: &Rules) -> Result<()> {
        let column = &mut self.columns[index];
        if column.role_of(rules.writer).is_none() {
            column.set_role(rules.writer, Some(if rules.adopts_columns { Role::Maker } else { Role::Guest }));
        }
        let is_own = is_first && column.is_only_of(rules.writer);
        let follows = is_own && rules.on_schema_change != OnSchemaChange::Keep;
        let is_alone = !rules.authors.has_other_rows;
        let common = common_type(column, new)?;
        let why = format!("column {:?} is {} in the table, and {} now", new.name, column.type_, new.type_);
        self.depends_on_authors |= is_own && !column.is_like(new) && (rules.replaces_rows || common.is_none());
        match common {
            // As a first run would make it.
            _ if follows && is_alone && rules.replaces_rows => {
                if column.type_ != new.type_ && common.as_ref() != Some(&new.type_) {
                    self.unconvertible.insert(new.name.clone(), why);
                }
                self.outdates_files |= column.name != new.name;
                column.name.clone_from(&new.name);
                column.take_type_of(new);
            }
            Some(type_) => {
                column.forget_origin_unless_like(new);
                column.type_ = type_;
            }
            // Text holds the old values too.
            None if is_own && is_alone && new.type_ == "string" => {
                column.forget_origin_unless_like(new);
                column.type_ = new.type_.clone();
            }
            None => {
                ensure!(
                    follows || (is_first && rules.is_forced),
                    "{why}; declare its type, or set cloudquery.migrateMode: forced"
                );
                self.unconvertible.insert(column.name.clone(), why);
                column.take_type_of(new);
            }
        }
        if column.name != new.name {
            self.aliases.insert(new.name.clone(), column.name.clone());
        }
        Ok(())
    }

    /// For a column that does not come.
    fn leave(&mut self, index: usize, rules: &Rules) {
        let column = &mut self.columns[index];
        let was_written = column.role_of(rules.writer).is_some();
        self.vanished.extend(was_written.then(|| column.clone()));
        let follows = rules.sends_all_columns && rules.on_schema_change == OnSchemaChange::Follow;
        if !(was_written && follows) {
            // Any values that it has are then ours.
            let is_adopted = follows && rules.adopts_columns && rules.replaces_rows;
            self.unsent.extend((!is_adopted).then(|| column.name.clone()));
            return;
        }
        self.outdates_files = true;
        self.depends_on_authors = true;
        if column.is_only_of(rules.writer) && !rules.authors.columns_of_others.contains(&column.name) {
            self.columns.remove(index);
        } else {
            column.set_role(rules.writer, None);
            self.emptied.push(column.name.clone());
        }
    }
}

/// The column's own type if the new values fit it, or else a wider one of its kind.
fn common_type(column: &Column, new: &Column) -> Result<Option<Value>> {
    if column.type_ == "void" {
        return Ok(Some(new.type_.clone()));
    }
    let present = plain::field(&column.stored()?);
    let Some(wider) = unite::widen(&present, &new.stored()?, false) else { return Ok(None) };
    let type_ = schema::type_name(wider.data_type())?;
    if type_ == schema::type_name(present.data_type())? {
        return Ok(Some(column.type_.clone()));
    }
    Ok((types::name(&wider) == types::name(&present) && *wider.data_type() != Utf8).then_some(type_))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// From words such as `id:long`. `*` marks a column that we made, and `+` one that we only write.
    fn columns(text: &str) -> Vec<Column> {
        let column = |word: &str| {
            let (name, type_) = word.trim_start_matches(['*', '+']).split_once(':').unwrap();
            let mut column = Column {
                name: name.into(),
                type_: type_.into(),
                nullable: true,
                metadata: Default::default(),
                mapping: None,
            };
            let role = [('*', Role::Maker), ('+', Role::Guest)].into_iter().find(|it| word.starts_with(it.0));
            column.set_role("us", role.map(|it| it.1));
            column
        };
        text.split(' ').map(column).collect()
    }

    #[test]
    fn only_our_own_columns_follow() {
        use OnSchemaChange::{Follow, Keep};
        // The table, what comes, the setting, whether all rows are replaced, and the table afterwards.
        let cases = [
            ("*a:long *b:long c:long", "a:long", Follow, true, Some("*a:long c:long")),
            ("*a:long +b:long", "a:long", Follow, true, Some("*a:long b:long")),
            ("*a:long *b:long", "a:long", Keep, true, Some("*a:long *b:long")),
            ("*a:long", "a:integer", Follow, true, Some("*a:integer")),
            ("*a:long", "a:integer", Follow, false, Some("*a:long")),
            ("*a:timestamp_ntz", "a:timestamp", Follow, true, Some("*a:timestamp")),
            ("*a:long", "a:string", Keep, false, Some("*a:string")),
            ("*a:long", "a:date", Keep, true, None),
            ("a:long", "a:date", Follow, true, None),
            ("user_id:long", "UserId:integer", Follow, true, Some("+user_id:long")),
            ("*user_id:long", "userid:long", Follow, true, Some("*userid:long")),
        ];
        for (before, incoming, on_schema_change, replaces_rows, expected) in cases {
            let rules = Rules {
                writer: "us",
                on_schema_change,
                is_forced: false,
                replaces_rows,
                sends_all_columns: true,
                adopts_columns: false,
                authors: &Authors::default(),
            };
            let after = Evolution::new(&columns(before), &[columns(incoming)], &rules).ok().map(|it| it.columns);
            assert!(after == expected.map(columns), "{before} <- {incoming}");
        }
    }
}
