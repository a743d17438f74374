//! What a statement in the log does to tables' rows. No more of it is understood than that takes.

use super::events::Name;
use crate::sql::{self, Token};

#[derive(Clone, Debug, PartialEq)]
pub enum Effect {
    Truncate(Name),
    /// Their columns or their rows may be any others now.
    Redefine(Vec<Name>),
    DropDatabase(String),
    /// One that is not the primary key.
    DropIndex(Vec<Name>),
    /// It changes rows, and has none in the log. These are all its names, and all that might be its databases.
    Write(Vec<Name>, Vec<String>),
    /// At most a table or a view has come.
    None,
}

#[derive(Debug, PartialEq)]
pub enum Statement {
    Begin,
    Commit,
    /// Rows that the log has of this transaction may have been undone. It says whether the transaction ends.
    Rollback(bool),
    /// Each with the transaction's name.
    XaEnd(String),
    XaCommit(String),
    XaRollback(String),
    Savepoint,
    Other(Effect),
}

const HARMLESS: [&str; 14] = [
    "ALTER",
    "ANALYZE",
    "CREATE",
    "DROP",
    "FLUSH",
    "GRANT",
    "IMPORT",
    "INSTALL",
    "OPTIMIZE",
    "RENAME",
    "REPAIR",
    "REVOKE",
    "SET",
    "UNINSTALL",
];

struct Words<'a> {
    rest: &'a [Token],
    /// The default one.
    database: &'a str,
}

impl Words<'_> {
    /// Takes these keywords, if they are next.
    fn accept(&mut self, keywords: &str) -> bool {
        let count = keywords.split(' ').count();
        let is_next =
            self.rest.len() >= count && keywords.split(' ').zip(self.rest).all(|(word, token)| token.is(word));
        self.rest = &self.rest[if is_next { count } else { 0 }..];
        is_next
    }

    fn accept_any(&mut self, choices: &[&str]) -> bool {
        choices.iter().any(|keywords| self.accept(keywords))
    }

    /// Takes at least one token, if any is left.
    fn name(&mut self) -> Option<Name> {
        let first = self.rest.split_off_first()?.name()?;
        if let [Token::Symbol('.'), second, rest @ ..] = self.rest {
            self.rest = rest;
            return Some((first.into(), second.name()?.into()));
        }
        Some((self.database.into(), first.into()))
    }

    fn all_names(&mut self) -> Vec<Name> {
        let mut names = Vec::new();
        while !self.rest.is_empty() {
            names.extend(self.name());
        }
        names
    }
}

pub fn classify(database: &str, text: &str) -> Statement {
    // Nearly all are this one.
    if text == "BEGIN" {
        return Statement::Begin;
    }
    // The server spells these itself.
    let xid = |prefix| text.strip_prefix(prefix).map(String::from);
    let xa = xid("XA END ").map(Statement::XaEnd).or(xid("XA COMMIT ").map(Statement::XaCommit));
    if let Some(statement) = xa.or(xid("XA ROLLBACK ").map(Statement::XaRollback)) {
        return statement;
    }
    let tokens = sql::tokens(text);
    let mut words = Words { rest: &tokens, database };
    if words.accept("SET STATEMENT") {
        words.rest = words.rest.splitn(2, |token| token.is("FOR")).last().unwrap_or_default();
    }
    match () {
        _ if words.accept("XA START") => Statement::Begin,
        _ if words.accept("COMMIT") => Statement::Commit,
        _ if words.accept("ROLLBACK") => Statement::Rollback(words.rest.is_empty()),
        _ if words.accept_any(&["SAVEPOINT", "RELEASE"]) => Statement::Savepoint,
        _ => Statement::Other(effect(words)),
    }
}

fn effect(mut words: Words) -> Effect {
    if words.accept_any(&["TRUNCATE TABLE", "TRUNCATE"]) {
        return words.name().map_or(Effect::None, Effect::Truncate);
    }
    if words.accept_any(&["ALTER TABLE", "ALTER ONLINE TABLE", "ALTER IGNORE TABLE", "ALTER ONLINE IGNORE TABLE"]) {
        words.accept("IF EXISTS");
        return alteration(words);
    }
    if words.accept_any(&["DROP TABLE", "DROP TABLES", "RENAME TABLE", "RENAME TABLES"]) {
        return Effect::Redefine(words.all_names());
    }
    // A plain CREATE follows a DROP, or is of a table that is not read yet.
    if words.accept("CREATE OR REPLACE TABLE") {
        return Effect::Redefine(Vec::from_iter(words.name()));
    }
    if words.accept_any(&["DROP DATABASE", "DROP SCHEMA", "CREATE OR REPLACE DATABASE", "CREATE OR REPLACE SCHEMA"]) {
        words.accept("IF EXISTS");
        return words.name().map_or(Effect::None, |(_, database)| Effect::DropDatabase(database));
    }
    if words.accept("DROP INDEX") {
        let effect = if words.rest.iter().any(is_primary) { Effect::Redefine } else { Effect::DropIndex };
        return effect(words.all_names());
    }
    if words.rest.is_empty() || words.accept_any(&HARMLESS) {
        return Effect::None;
    }
    let names = words.all_names();
    let databases = names.iter().map(|(database, _)| database.clone()).chain([words.database.into()]).collect();
    Effect::Write(names, databases)
}

fn is_primary(token: &Token) -> bool {
    token.name().is_some_and(|name| name.eq_ignore_ascii_case("PRIMARY"))
}

/// After ALTER TABLE.
fn alteration(mut words: Words) -> Effect {
    let mut names = Vec::from_iter(words.name());
    let mut depth = 0;
    let ends_clause = |token: &Token| {
        depth += i32::from(*token == Token::Symbol('(')) - i32::from(*token == Token::Symbol(')'));
        depth == 0 && *token == Token::Symbol(',')
    };
    let clauses = Vec::from_iter(words.rest.split(ends_clause));
    if clauses.iter().all(|clause| keeps_rows(clause)) {
        return if words.rest.iter().any(|token| token.is("DROP")) { Effect::DropIndex(names) } else { Effect::None };
    }
    // Its new name, and a table that one of its partitions is exchanged with.
    while !words.rest.is_empty() {
        match words.accept_any(&["RENAME TO", "RENAME AS", "RENAME", "TABLE"]) {
            true => names.extend(words.name()),
            false => words.rest = &words.rest[1..],
        }
    }
    Effect::Redefine(names)
}

/// Whether one clause of ALTER TABLE is sure to leave the columns, the key and the rows as they are.
fn keeps_rows(clause: &[Token]) -> bool {
    const KEEPING: [&str; 17] = [
        "ADD INDEX",
        "ADD KEY",
        "ADD FULLTEXT",
        "ADD SPATIAL",
        "DROP INDEX",
        "DROP KEY",
        "RENAME INDEX",
        "RENAME KEY",
        "ALTER INDEX",
        "ADD PARTITION",
        "ALGORITHM",
        "LOCK",
        "FORCE",
        "COMMENT",
        "AUTO_INCREMENT",
        "ENABLE KEYS",
        "DISABLE KEYS",
    ];
    // Options of a table need no comma between them.
    let is_doubtful = |token: &Token| is_primary(token) || token.is("ENGINE") || token.is("CONVERT");
    Words { rest: clause, database: "" }.accept_any(&KEEPING) && !clause.iter().any(is_doubtful)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_statement_touches_only_the_tables_that_it_changes() {
        let cases = [
            ("truncate `a``b`", "truncate d.a`b"),
            ("/* a tool */ TRUNCATE TABLE other.t", "truncate other.t"),
            ("ALTER TABLE a ADD t int, ADD FOREIGN KEY (t) REFERENCES u (id)", "redefine d.a"),
            ("alter table `x` . \"y\" rename to z", "redefine x.y d.z"),
            ("ALTER TABLE a EXCHANGE PARTITION p WITH TABLE b", "redefine d.a d.b"),
            ("/*!40000 ALTER TABLE t DISABLE KEYS */", "none"),
            ("ALTER TABLE t ADD INDEX i (a, b), DROP KEY j, COMMENT 'a, DROP b', ALGORITHM=INPLACE", "unindex d.t"),
            ("ALTER TABLE t ADD INDEX i (a), DROP b", "redefine d.t"),
            ("ALTER TABLE t DROP INDEX `PRIMARY`", "redefine d.t"),
            ("SET STATEMENT lock_wait_timeout=1 FOR ALTER TABLE t DROP b", "redefine d.t"),
            ("-- swap\nRENAME TABLE t TO _t_del, _t_gho TO t", "redefine d.t d.TO d._t_del d._t_gho d.TO d.t"),
            ("DROP TABLE `t` /* generated by server */", "redefine d.t"),
            ("DROP /*!40005 TEMPORARY */ TABLE IF EXISTS t", "none"),
            ("DROP INDEX i ON t", "unindex d.i d.ON d.t"),
            ("CREATE TABLE IF NOT EXISTS t (id int)", "none"),
            ("CREATE TABLE _t_gho LIKE t", "none"),
            ("CREATE OR REPLACE TABLE t (id int)", "redefine d.t"),
            ("DROP SCHEMA IF EXISTS d", "drop d"),
            ("UPDATE t SET a = 'u'", "write d.UPDATE d.t d.SET d.a"),
        ];
        let list =
            |names: Vec<Name>| String::from_iter(names.iter().map(|(database, table)| format!(" {database}.{table}")));
        for (text, expected) in cases {
            let found = match classify("d", text) {
                Statement::Other(Effect::Truncate(name)) => format!("truncate{}", list(vec![name])),
                Statement::Other(Effect::Redefine(names)) => format!("redefine{}", list(names)),
                Statement::Other(Effect::DropDatabase(name)) => format!("drop {name}"),
                Statement::Other(Effect::Write(names, _)) => format!("write{}", list(names)),
                Statement::Other(Effect::DropIndex(names)) => format!("unindex{}", list(names)),
                Statement::Other(Effect::None) => "none".into(),
                other => format!("{other:?}"),
            };
            assert_eq!(found, expected, "{text}");
        }
    }
}
