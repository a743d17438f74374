//! A source's own deletes, which take effect after the rows that came before them.

use std::collections::BTreeMap;

use anyhow::{Context, Result};
use datakit_connector::{Condition, Deletion, Target, plain, types};

use super::{Transaction, apply};
use crate::{
    sql::{self, identifier, literal},
    state,
};

pub async fn delete(transaction: &mut Transaction, target: &Target, deletion: &Deletion) -> Result<()> {
    let name = transaction.start(target).await?;
    let renaming = &transaction.loads[&name].renaming;
    let mut groups = vec!["true".to_string()];
    for group in deletion.groups.iter().filter(|group| !group.conditions.is_empty()) {
        let tests =
            group.conditions.iter().map(|it| test(renaming.name(&it.column)?, it)).collect::<Result<Vec<_>>>()?;
        groups.push(format!("({})", sql::joined(tests, if group.is_any { " OR " } else { " AND " })));
    }
    // Each table, and its `FROM ... WHERE ...`. A child's rows name their parent's `_cq_id`.
    let mut selections = vec![(name.clone(), format!("FROM {name} WHERE {}", sql::joined(groups, " AND ")))];
    let mut positions = BTreeMap::from([(&deletion.table, 0)]);
    let schema = transaction.loads[&name].schema.clone();
    for relation in &deletion.relations {
        let parent =
            &selections[*positions.get(&relation.parent).context("a delete names a child before its parent")?].1;
        let child = sql::table(Some(&schema), &relation.table);
        let selection = format!("FROM {child} WHERE _cq_parent_id IN (SELECT _cq_id {parent})");
        positions.insert(&relation.table, selections.len());
        selections.push((child, selection));
    }

    let Transaction { connection, round, copier, loads, .. } = transaction;
    let affected = loads.values_mut().filter(|load| selections.iter().any(|(name, _)| *name == load.name));
    let pending = affected.filter_map(|load| {
        load.restamps = true;
        load.is_due().then_some(load)
    });
    apply::apply(connection, round, copier, pending.collect()).await?;
    for (name, selection) in selections.iter().rev() {
        if state::exists(connection, name).await? {
            let deleted = connection
                .value(&format!("WITH gone AS (DELETE {selection} RETURNING 1) SELECT count(*) FROM gone"))
                .await?;
            if let Some(load) = loads.get_mut(name) {
                load.counts.deleted += deleted.unwrap_or_default().parse::<u64>()?;
            }
        }
    }
    Ok(())
}

fn test(column: &str, Condition { value, .. }: &Condition) -> Result<String> {
    let (column, field) = (identifier(column), value.schema_ref().field(0));
    Ok(match plain::text_of_cell(field, value.column(0), 0)? {
        None => format!("{column} IS NULL"),
        Some(text) if types::name(field) == "binary" => format!("{column} = decode({}, 'base64')", literal(&text)),
        Some(text) => format!("{column} = {}", literal(&text)),
    })
}
