//! The tables whose changes reach another by its foreign keys. InnoDB makes those changes itself, and logs none.

use std::collections::BTreeMap;

use anyhow::{Context, Result};

use super::events::Name;
use crate::{
    connection::{Connection, error},
    sql::{self, Token, identifier},
};

/// What, in one such table, may change the other.
#[derive(Clone, Default, PartialEq)]
pub struct Triggers {
    pub deletes: bool,
    /// An update of one of these, by their places.
    pub columns: Vec<usize>,
}

#[derive(Clone, Debug, PartialEq)]
struct ForeignKey {
    columns: Vec<String>,
    parent: Name,
    referenced: Vec<String>,
    /// Each is CASCADE or SET NULL, if it changes anything.
    on_delete: Option<bool>,
    on_update: bool,
}

#[derive(Clone)]
struct Definition {
    columns: Vec<String>,
    has_primary_key: bool,
    foreign_keys: Vec<ForeignKey>,
}

#[derive(Default)]
pub struct Definitions(BTreeMap<Name, Definition>);

/// Updates of one of a table's columns, or with none, deletes.
type Change = (Name, Option<String>);

impl Definitions {
    /// Not from the catalog, where MariaDB hides the rules from a user who may only read.
    async fn get(&mut self, connection: &mut Connection, name: &Name) -> Result<Definition> {
        if !self.0.contains_key(name) {
            let table = format!("{}.{}", identifier(&name.0), identifier(&name.1));
            let fix = format!(
                "cannot read the foreign keys of {table}; run: GRANT SELECT ON {table} TO {}",
                connection.account
            );
            let definition = match connection.record(&format!("SHOW CREATE TABLE {table}")).await {
                // A key may name a table that is not there.
                Err(error) if error::code(&error) == Some(1146) => parse(&name.0, ""),
                shown => parse(&name.0, shown.context(fix)?.text("Create Table")),
            };
            self.0.insert(name.clone(), definition);
        }
        Ok(self.0[name].clone())
    }

    /// After `triggers` of that table.
    pub fn has_primary_key(&self, table: &Name) -> bool {
        self.0.get(table).is_some_and(|it| it.has_primary_key)
    }

    pub async fn triggers(&mut self, connection: &mut Connection, table: &Name) -> Result<BTreeMap<Name, Triggers>> {
        let own = self.get(connection, table).await?.columns.into_iter().map(Some).chain([None]);
        let mut unvisited = Vec::from_iter(own.map(|column| (table.clone(), column)));
        let mut causes: Vec<Change> = Vec::new();
        while let Some((child, column)) = unvisited.pop() {
            for key in self.get(connection, &child).await?.foreign_keys {
                let is_updated =
                    column.as_ref().is_some_and(|it| key.columns.iter().any(|own| own.eq_ignore_ascii_case(it)));
                let by_delete =
                    key.on_delete.is_some_and(|cascades| if cascades { column.is_none() } else { is_updated });
                let by_update = key.referenced.into_iter().map(Some).filter(|_| key.on_update && is_updated);
                for cause in by_update.chain(by_delete.then_some(None)).map(|column| (key.parent.clone(), column)) {
                    if !causes.contains(&cause) {
                        unvisited.push(cause.clone());
                        causes.push(cause);
                    }
                }
            }
        }
        let mut triggers: BTreeMap<Name, Triggers> = BTreeMap::new();
        for (parent, column) in causes {
            let columns = self.get(connection, &parent).await?.columns;
            let triggers = triggers.entry(parent).or_default();
            match column {
                Some(name) => triggers.columns.extend(columns.iter().position(|it| it.eq_ignore_ascii_case(&name))),
                None => triggers.deletes = true,
            }
        }
        Ok(triggers)
    }
}

/// Of SHOW CREATE TABLE.
fn parse(database: &str, statement: &str) -> Definition {
    let tokens = sql::tokens(statement);
    let mut depth = 0;
    let starts_part = |token: &Token| {
        depth += i32::from(*token == Token::Symbol('(')) - i32::from(*token == Token::Symbol(')'));
        depth == 1 && matches!(token, Token::Symbol('(' | ','))
    };
    let mut definition = Definition { columns: Vec::new(), has_primary_key: false, foreign_keys: Vec::new() };
    for part in tokens.split(starts_part).skip(1) {
        match part {
            [Token::Quoted(column), Token::Word(_), ..] => definition.columns.push(column.clone()),
            [primary, ..] if primary.is("PRIMARY") => definition.has_primary_key = true,
            [constraint, _, foreign, _, rest @ ..] if constraint.is("CONSTRAINT") && foreign.is("FOREIGN") => {
                definition.foreign_keys.extend(foreign_key(database, rest))
            }
            _ => {}
        }
    }
    definition
}

/// After FOREIGN KEY.
fn foreign_key(database: &str, tokens: &[Token]) -> Option<ForeignKey> {
    let mut parts = tokens.split(|token| matches!(token, Token::Symbol('(' | ')'))).skip(1);
    let mut names = || {
        let quoted = parts.next()?.iter().filter(|token| matches!(token, Token::Quoted(_)));
        Some(Vec::from_iter(quoted.filter_map(Token::name).map(String::from)))
    };
    let (columns, mut parent, referenced) = (names()?, names()?, names()?);
    let parent = parent.pop().map(|table| (parent.pop().unwrap_or(database.into()), table))?;
    let rules = parts.next()?;
    let cascades = |change: &str| {
        let rule = rules.windows(2).find(|pair| pair[0].is(change))?;
        (rule[1].is("CASCADE") || rule[1].is("SET")).then(|| rule[1].is("CASCADE"))
    };
    Some(ForeignKey {
        columns,
        parent,
        referenced,
        on_delete: cascades("DELETE"),
        on_update: cascades("UPDATE").is_some(),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn columns_and_rules_are_found_among_comments_and_checks() {
        let definition = parse(
            "d",
            "CREATE TABLE `t` (`id` int COMMENT 'a, (b', `p` decimal(4,2), PRIMARY KEY (`id`), CONSTRAINT `c` CHECK ((`p` > 0)),
             CONSTRAINT `f` FOREIGN KEY (`p`, `id`) REFERENCES `o`.`u` (`a`, `b`) ON DELETE SET NULL ON UPDATE RESTRICT
             ) ENGINE=InnoDB /*!50100 PARTITION BY KEY (`id`) (PARTITION `p0` ENGINE = InnoDB) */",
        );
        assert_eq!(definition.columns, ["id", "p"]);
        let key = &definition.foreign_keys[0];
        assert_eq!((key.parent.clone(), key.on_delete, key.on_update), (("o".into(), "u".into()), Some(false), false));
        assert_eq!([&key.columns, &key.referenced], [&["p", "id"], &["a", "b"]]);
    }
}
