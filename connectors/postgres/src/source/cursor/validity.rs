//! Whether a saved cursor still tells the rows that were read from those that were not.

use anyhow::Result;

use super::{CursorRead, position::Position};
use crate::sql::{identifier, literal};

impl CursorRead<'_> {
    /// A cursor that is damaged is left for the read to refuse.
    pub async fn why_lost(&self, saved: Option<&str>) -> Result<Option<&'static str>> {
        self.check()?;
        let Some(saved) = saved.and_then(Position::parse) else { return Ok(None) };
        if !self.is_of_this_table(&saved) {
            return Ok(Some("the table, its server or its cursor column is another one"));
        }
        self.why_rows_moved(&saved).await
    }

    /// How many of the rows that were read up to `saved` are still there, and not to be read again.
    pub async fn count_unchanged(&self, saved: &str) -> Result<Option<u64>> {
        let Some(saved) = Position::parse(saved).filter(|saved| self.is_of_this_table(saved)) else { return Ok(None) };
        let was_read = match self.why_rows_moved(&saved).await? {
            None if saved.horizon.is_some() => format!("({}) IS NOT TRUE", self.is_unread(&saved)),
            _ => self.may_have_been_read(&saved),
        };
        let count = format!("SELECT count(*) FROM {} WHERE {was_read}", self.table.sql_name());
        Ok(self.snapshot.leader.value(&count).await?.and_then(|count| count.parse().ok()))
    }

    async fn why_rows_moved(&self, saved: &Position) -> Result<Option<&'static str>> {
        let Some(before) = saved.files.as_ref().filter(|_| self.is_in_heaps()) else { return Ok(None) };
        for (leaf, file) in self.files().await? {
            match before.get(&leaf) {
                Some(known) if *known == file => {}
                Some(_) => {
                    // VACUUM FULL and CLUSTER keep each row's transaction. ALTER TABLE and TRUNCATE leave none.
                    let is_old = self.is_new(saved).map_or("false".into(), |is_new| format!("NOT ({is_new})"));
                    if !self.has_row(leaf, &is_old).await?
                        && self.has_row(leaf, &self.may_have_been_read(saved)).await?
                    {
                        return Ok(Some("the table has been rewritten, or emptied and filled again"));
                    }
                }
                None if self.has_row(leaf, &format!("({}) IS NOT TRUE", self.is_unread(saved))).await? => {
                    return Ok(Some("a partition with older rows has been attached"));
                }
                None => {}
            }
        }
        Ok(None)
    }

    /// By its value alone.
    fn may_have_been_read(&self, saved: &Position) -> String {
        let name = identifier(&self.cursor.name);
        let type_ = self.table.column(&self.cursor.name).map_or("text", |column| &column.type_.name);
        let highest = saved.highest.as_deref().map_or("NULL".into(), literal);
        let is_future = if self.check().unwrap_or(false) { format!(" OR {name} > now()") } else { String::new() };
        format!("({name} IS NULL OR {name} <= {highest}::{type_}{is_future})")
    }

    async fn has_row(&self, leaf: u32, condition: &str) -> Result<bool> {
        let family = self.snapshot.database.family(self.table);
        let from = match family.get(&leaf).filter(|it| it.may_select && it.may_use_schema && !it.hides_rows) {
            Some(leaf) => format!("ONLY {} WHERE", leaf.sql_name()),
            None if family.len() == 1 => format!("{} WHERE", self.table.sql_name()),
            None => format!("{} WHERE tableoid = {leaf} AND", self.table.sql_name()),
        };
        self.snapshot.leader.is_true(&format!("EXISTS (SELECT FROM {from} {condition})")).await
    }
}
