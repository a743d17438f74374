//! The SQL that brings a table to what its stage holds, touching only the rows that differ.
//!
//! It is a list of `WITH` queries, so that several tables can change in one statement: foreign keys are checked at its
//! end, and so no order of tables or rows can break them.

use datakit_connector::{
    Delivery, Round, WriteMode,
    changes::OPERATION,
    table::{SOURCE_NAME, SYNC_TIME},
};

use super::{
    cast::{self, Cast},
    existing::Existing,
    follow::Sequel,
    load::Load,
};
use crate::{
    sql::{self, identifier, literal, row},
    types::VARCHAR,
};

pub struct Merge<'a> {
    pub load: &'a Load,
    pub round: &'a Round,
    pub existing: Existing,
    /// One for each column that is written.
    pub casts: Vec<Cast>,
    /// The columns that rows are matched by. With none, they are compared whole or not at all.
    pub key: Vec<String>,
    /// Whether the table holds `key` unique. If not, only this Transform's rows are matched.
    pub is_key_enforced: bool,
    /// The table was made in this transaction.
    pub is_new: bool,
    /// Changed rows are deleted and inserted again, which lets rows swap the values of a unique column.
    pub reinserts: bool,
    pub sequel: Sequel,
}

impl Merge<'_> {
    /// None for a table that needs none, as it has stamps or its keys are packed.
    pub fn ownership_table(&self) -> Option<String> {
        let is_needed = self.load.target.mode == WriteMode::Replace && !self.is_stamped() && !self.key.is_empty();
        (is_needed && self.load.packed.is_none()).then(|| self.load.key_tables().rows)
    }

    /// `n` tells this table's queries from those of others in the statement.
    pub fn queries(&self, n: usize) -> Vec<String> {
        let (table, mut queries) = (&self.load.name, Vec::new());
        let (incoming, has_rows) = (self.incoming(), self.load.staged_rows > 0);
        let compares_whole = self.key.is_empty() && !self.load.restamps && self.load.stale_before.is_some() && has_rows;
        if self.is_new {
            return Vec::from_iter(has_rows.then(|| self.insert(n, &format!("{incoming} s"))));
        }
        if compares_whole {
            return self.compare_whole(n);
        }
        if let Some(ownership) = self.ownership_table() {
            queries.extend(self.record_ownership(n, &ownership));
        }
        if has_rows && !self.key.is_empty() {
            queries.push(self.changed(n));
        }
        // Rows that go, or change, free their unique values for the rows after them.
        let mut after = String::from("true");
        let deletes = (self.load.changes().is_some() && has_rows).then(|| {
            let is_gone = self.compares_loosely().then(|| format!(" AND {}", self.is_not_staged()));
            let is_own = self.may_delete().map(|is_own| format!(" AND {is_own}")).unwrap_or_default();
            format!("USING {} s WHERE {}{}{is_own}", self.staged("="), self.matches(), is_gone.unwrap_or_default())
        });
        if let Some(which) = self.stale(n).map(|stale| format!("WHERE {stale}")).or(deletes) {
            queries.push(format!("deleted_{n} AS (DELETE FROM {table} t {which} RETURNING 1)"));
            after = format!("(SELECT count(*) FROM deleted_{n}) >= 0");
        }
        if has_rows && self.key.is_empty() {
            queries.push(self.insert(n, &format!("{incoming} s WHERE {after}")));
        } else if has_rows {
            // A test for equality makes the planner expect few rows, and so find each by its key.
            let changed = format!("changed_{n} s WHERE s._dk_is_new = 0 AND {} AND {after}", self.matches());
            queries.extend(if self.reinserts { self.reinsert(n, &changed) } else { vec![self.update(n, &changed)] });
            let after = format!("{after} AND (SELECT count(*) FROM updated_{n}) >= 0");
            queries.push(self.insert(n, &format!("changed_{n} s WHERE s._dk_is_new = 1 AND {after}")));
        }
        queries
    }

    /// A condition on `t`. A row that fails this Transform's filter may be one that another's has let through.
    fn may_delete(&self) -> Option<String> {
        let writer = self.load.target.is_filtered.then(|| self.writer())?;
        match self.ownership_table() {
            Some(ownership) => Some(format!(
                "EXISTS (SELECT FROM {ownership} o WHERE o.row_key = {}::text AND o.source_name = {writer})",
                row("t", &self.key)
            )),
            None => self.is_stamped().then(|| format!("t.{SOURCE_NAME} = {writer}")),
        }
    }

    /// The staged rows in the table's types, as a subquery.
    pub fn incoming(&self) -> String {
        self.staged("<>")
    }

    /// Of changes, those whose operation compares so with a delete.
    fn staged(&self, comparison: &str) -> String {
        let which = self.load.changes().map(|_| format!(" WHERE {OPERATION} {comparison} 'delete'"));
        let columns = sql::list(self.cast_columns().chain(["ctid AS _dk_place".into()]));
        format!("(SELECT {columns} FROM {}{})", self.load.stage, which.unwrap_or_default())
    }

    /// The stage's columns in the table's types.
    pub fn cast_columns(&self) -> impl Iterator<Item = String> {
        self.casts.iter().map(|cast| format!("{} AS {}", cast.expression, identifier(&cast.name)))
    }

    /// Whether keys that differ in the stage can be one key to the table.
    pub fn compares_loosely(&self) -> bool {
        self.existing.compares_loosely(&self.key, |name| cast::is_needed(&self.casts, name))
    }

    /// A query for a key that would replace the row of another, which no change has deleted.
    pub fn colliding_change(&self) -> String {
        let text = |alias| format!("{}::text COLLATE \"C\"", row(alias, &self.key));
        format!(
            "SELECT {s} FROM {} s JOIN {} t ON {} WHERE {s} <> {t} AND NOT EXISTS (SELECT FROM {} s WHERE {s} = {t}) LIMIT 1",
            self.incoming(),
            self.load.name,
            self.matches(),
            self.staged("="),
            s = text("s"),
            t = text("t"),
        )
    }

    /// A condition on `t` for this Transform's rows, if they can be told: by their stamp, or as they have just come.
    pub fn is_own_row(&self) -> Option<String> {
        match self.is_stamped() {
            true => Some(format!("t.{SOURCE_NAME} = {}", self.writer())),
            false => (!self.key.is_empty()).then(|| format!("NOT {}", self.is_not_staged())),
        }
    }

    fn is_not_staged(&self) -> String {
        format!("NOT EXISTS (SELECT FROM {} s WHERE {})", self.incoming(), self.matches())
    }

    fn is_stamped(&self) -> bool {
        self.existing.has(SOURCE_NAME) && self.existing.has(SYNC_TIME)
    }

    fn writer(&self) -> String {
        literal(&self.round.source_name)
    }

    /// The two columns that say who wrote a row and when, and their values.
    pub fn stamps(&self) -> [(String, String); 2] {
        [(SYNC_TIME.into(), format!("'{}'::timestamptz", self.round.sync_time)), (SOURCE_NAME.into(), self.writer())]
    }

    /// Each column that is written, and its value in terms of the row `s`.
    pub fn values(&self) -> Vec<(String, String)> {
        let stamps = self.stamps().into_iter().filter(|(name, _)| self.existing.has(name));
        self.casts
            .iter()
            .map(|cast| (cast.name.clone(), format!("s.{}", identifier(&cast.name))))
            .chain(stamps)
            .collect()
    }

    fn row(&self, alias: &str) -> String {
        row(alias, self.casts.iter().map(|cast| &cast.name))
    }

    pub fn matches(&self) -> String {
        let equal = self.key.iter().map(|name| format!("t.{0} = s.{0}", identifier(name)));
        let own = (!self.is_key_enforced && self.is_stamped()).then(|| format!("t.{SOURCE_NAME} = {}", self.writer()));
        sql::joined(equal.chain(own), " AND ")
    }

    /// By their bytes: 1.0 differs from 1.00, and types with no equality compare too.
    pub fn differs(&self) -> String {
        let (mut tests, mut by_image) = (Vec::new(), Vec::new());
        for column in self.casts.iter().filter_map(|cast| self.existing.table.column(&cast.name)) {
            let differs = format!("s.{0} IS DISTINCT FROM t.{0}", identifier(&column.name));
            // Where equal values are the same bytes, their own comparison is faster.
            match column.type_.name.as_str() {
                "text" | VARCHAR => tests.push(format!("{differs} COLLATE \"C\"")),
                _ if column.type_.is_equal_by_bytes() => tests.push(differs),
                _ => by_image.push(&column.name),
            }
        }
        if !by_image.is_empty() {
            tests.push(format!("record_image_ne({}, {})", row("s", by_image.clone()), row("t", by_image)));
        }
        if self.is_stamped() {
            tests.push(format!("t.{SOURCE_NAME} IS DISTINCT FROM {}", self.writer()));
            tests.extend(self.load.restamps.then(|| "true".into()));
        }
        sql::joined(tests, " OR ")
    }

    /// The staged rows that the table lacks, or has otherwise.
    fn changed(&self, n: usize) -> String {
        let (table, matches) = (&self.load.name, self.matches());
        // A hash join would write both tables to temporary files. OFFSET keeps the planner to a lookup for each row.
        let join = match self.is_key_enforced {
            true => format!("LATERAL (SELECT ctid, * FROM {table} t WHERE {matches} OFFSET 0) t ON true"),
            false => format!("{table} t ON {matches}"),
        };
        let was_ours = if self.is_stamped() { format!("t.{SOURCE_NAME} = {}", self.writer()) } else { "false".into() };
        format!(
            "changed_{n} AS (SELECT s.*, (t.ctid IS NULL)::int AS _dk_is_new, {was_ours} AS _dk_was_ours
             FROM {} s LEFT JOIN {join} WHERE t.ctid IS NULL OR {})",
            self.incoming(),
            self.differs()
        )
    }

    fn stale(&self, n: usize) -> Option<String> {
        let before = self.load.stale_before?;
        let is_in = |key: &[String], table: String| format!("({}) IN (TABLE {table})", sql::qualified("t", key));
        let mut tests = match self.ownership_table() {
            Some(_) => vec![format!("{}::text IN (TABLE disowned_{n})", row("t", &self.key))],
            None if let Some(packed) = &self.load.packed => vec![is_in(&packed.key, self.load.outdated())],
            None if self.is_stamped() => vec![format!("t.{SOURCE_NAME} = {}", self.writer())],
            None => return None,
        };
        tests.extend(self.is_in_window());
        if self.load.restamps && self.is_stamped() {
            tests.push(format!("t.{SYNC_TIME} < '{before}'::timestamptz"));
        }
        tests.extend(self.load.missing_key().map(|key| is_in(key, self.load.missing())));
        if self.load.staged_rows > 0 && !self.key.is_empty() {
            tests.push(self.is_not_staged());
            // If as many of our rows were matched as there are, none is stale, and counting is much the cheaper.
            let has_each_row_once = self.load.stages_all() && self.load.target.delivery < Delivery::Repeating;
            if self.is_stamped() && self.is_key_enforced && has_each_row_once && self.load.target.window.is_none() {
                tests.push(format!(
                    "(SELECT count(*) FROM {} WHERE {SOURCE_NAME} = {})
                     <> {} - (SELECT count(*) FROM changed_{n} WHERE _dk_was_ours IS NOT TRUE)",
                    self.load.name,
                    self.writer(),
                    self.load.staged_rows
                ));
            }
        }
        Some(sql::joined(tests, " AND "))
    }

    /// A condition on `t`, if only a window is replaced.
    fn is_in_window(&self) -> Option<String> {
        let window = self.load.target.window.as_ref()?;
        let column = identifier(self.load.renaming.name(&window.column).unwrap_or(&window.column));
        // The session is in UTC, so this suits a date and either kind of timestamp.
        Some(format!("t.{column} >= to_timestamp({}) AND t.{column} < to_timestamp({})", window.start(), window.end()))
    }

    fn record_ownership(&self, n: usize, ownership: &str) -> Vec<String> {
        let (writer, time, incoming) = (self.writer(), self.round.sync_time, self.incoming());
        let (key, has_rows, mut queries) =
            (format!("{}::text", row("s", &self.key)), self.load.staged_rows > 0, Vec::new());
        if let Some(before) = self.load.stale_before {
            let mut tests = vec![format!("o.source_name = {writer}")];
            tests.extend(self.load.restamps.then(|| format!("o.sync_time < '{before}'")));
            let keys = format!("SELECT {}::text COLLATE \"C\" FROM {} t", row("t", &self.key), self.load.name);
            tests.extend(self.is_in_window().map(|is_in| format!("o.row_key IN ({keys} WHERE {is_in})")));
            tests.extend(has_rows.then(|| format!("NOT EXISTS (SELECT FROM {incoming} s WHERE {key} = o.row_key)")));
            let tests = sql::joined(tests, " AND ");
            queries.push(format!("disowned_{n} AS (DELETE FROM {ownership} o WHERE {tests} RETURNING row_key)"));
        } else if self.load.changes().is_some() {
            let deleted = self.staged("=");
            let is_own =
                if self.load.target.is_filtered { format!(" AND o.source_name = {writer}") } else { String::new() };
            queries.push(format!(
                "disowned_{n} AS (DELETE FROM {ownership} o USING {deleted} s WHERE o.row_key = {key}{is_own})"
            ));
        }
        if has_rows {
            let is_current = if self.load.restamps { format!("o.sync_time = '{time}'") } else { "true".into() };
            queries.push(format!(
                "owned_{n} AS (INSERT INTO {ownership} SELECT {key}, {writer}, '{time}' FROM {incoming} s
                 WHERE NOT EXISTS (SELECT FROM {ownership} o WHERE o.row_key = {key} AND o.source_name = {writer} AND {is_current})
                 ON CONFLICT (row_key) DO UPDATE SET source_name = excluded.source_name, sync_time = excluded.sync_time)"
            ));
        }
        queries
    }

    /// With no key, equal rows are numbered on both sides, so that one of three can go and two stay.
    fn compare_whole(&self, n: usize) -> Vec<String> {
        let (table, incoming, writer) = (&self.load.name, self.incoming(), self.writer());
        let numbered = |place: &str, alias: &str, from: &str| {
            format!(
                "SELECT *, row_number() OVER (PARTITION BY digest) AS copy
                 FROM (SELECT {place}, sha256(textsend({}::text)) AS digest FROM {from}) digests",
                self.row(alias)
            )
        };
        let lacks =
            |side: &str| format!("NOT EXISTS (SELECT FROM {side}_{n} x WHERE x.digest = r.digest AND x.copy = r.copy)");
        let own =
            format!("{table} t WHERE t.{SOURCE_NAME} = {writer} AND {}", self.is_in_window().unwrap_or("true".into()));
        let added = format!(
            "{incoming} s WHERE s._dk_place IN (SELECT place FROM new_{n} r WHERE {}) AND (SELECT count(*) FROM deleted_{n}) >= 0",
            lacks("old")
        );
        vec![
            format!("new_{n} AS ({})", numbered("s._dk_place AS place", "s", &format!("{incoming} s"))),
            format!("old_{n} AS ({})", numbered("t.tableoid AS part, t.ctid AS place", "t", &own)),
            format!(
                "deleted_{n} AS (DELETE FROM {table} t USING old_{n} r
                 WHERE t.tableoid = r.part AND t.ctid = r.place AND {} RETURNING 1)",
                lacks("new")
            ),
            self.insert(n, &added),
        ]
    }

    fn insert(&self, n: usize, from: &str) -> String {
        format!("inserted_{n} AS ({} RETURNING 1)", self.insert_values(self.values(), from))
    }

    fn insert_values(&self, values: Vec<(String, String)>, from: &str) -> String {
        let (table, (names, values)) = (&self.load.name, names_and_values(&values));
        format!("INSERT INTO {table} ({names}) OVERRIDING SYSTEM VALUE SELECT {values} FROM {from}")
    }

    fn update(&self, n: usize, changed: &str) -> String {
        // An identity cannot be set, even to what it is.
        let is_fixed = |name: &String| {
            self.key.contains(name) && self.existing.table.column(name).is_some_and(|it| it.is_identity)
        };
        match assignments(self.values().iter().filter(|(name, _)| !is_fixed(name))) {
            nothing if nothing.is_empty() => format!("updated_{n} AS (SELECT WHERE false)"),
            settings => {
                format!("updated_{n} AS (UPDATE {} t SET {settings} FROM {changed} RETURNING 1)", self.load.name)
            }
        }
    }

    /// The columns that do not arrive keep their values.
    fn reinsert(&self, n: usize, changed: &str) -> Vec<String> {
        let mut values = self.values();
        let others = self
            .existing
            .table
            .columns
            .iter()
            .filter(|it| !it.is_generated && !values.iter().any(|(name, _)| *name == it.name));
        let kept: Vec<_> =
            others.map(|column| (column.name.clone(), format!("t.{}", identifier(&column.name)))).collect();
        values.extend(kept);
        let from = format!(
            "removed_{n} t JOIN changed_{n} s ON {} WHERE (SELECT count(*) FROM removed_{n}) >= 0",
            self.matches()
        );
        vec![
            format!("removed_{n} AS (DELETE FROM {} t USING {changed} RETURNING t.*)", self.load.name),
            format!("updated_{n} AS ({} RETURNING 1)", self.insert_values(values, &from)),
        ]
    }
}

/// The two lists of an `INSERT`.
pub fn names_and_values(values: &[(String, String)]) -> (String, String) {
    (sql::identifiers(values.iter().map(|(name, _)| name)), sql::list(values.iter().map(|(_, value)| value)))
}

/// The list of an `UPDATE`.
pub fn assignments<'a>(values: impl Iterator<Item = &'a (String, String)>) -> String {
    sql::list(values.map(|(name, value)| format!("{} = {value}", identifier(name))))
}
