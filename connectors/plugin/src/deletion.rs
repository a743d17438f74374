//! A source's own deletes, to and from the protocol's `DeleteRecord`.

use anyhow::{Context, Result, ensure};
use datakit_connector::{Condition, ConditionGroup, Deletion, Relation};
use prost::Message;

use crate::{
    ipc,
    protocol::{DeleteRecord, Predicate, PredicateGroup, TableRelation},
};

/// The protocol's only operator.
const EQUALS: i32 = 0;
const ANY: i32 = 1;

/// The message that a plugin would be sent. Stored fingerprints are hashes of it.
pub fn encode_deletion(deletion: &Deletion) -> Result<Vec<u8>> {
    Ok(to_message(deletion)?.encode_to_vec())
}

pub fn from_message(message: DeleteRecord) -> Result<Deletion> {
    let condition = |Predicate { operator, column, record }| {
        ensure!(operator == EQUALS, "a delete has the operator {operator}, which is not known");
        let value = ipc::decode(record.clone())?.into_iter().find(|it| it.num_columns() > 0 && it.num_rows() > 0);
        let value = value.context("a delete has a condition without a value")?;
        Ok(Condition { column, value, encoded: Some(record.into()) })
    };
    let group = |group: PredicateGroup| {
        let conditions = group.predicates.into_iter().map(condition).collect::<Result<_>>()?;
        Ok(ConditionGroup { is_any: group.grouping_type == ANY, conditions })
    };
    let relation = |it: TableRelation| Relation { table: it.table_name, parent: it.parent_table };
    Ok(Deletion {
        table: message.table_name,
        groups: message.where_clause.into_iter().map(group).collect::<Result<_>>()?,
        relations: message.table_relations.into_iter().map(relation).collect(),
    })
}

pub fn to_message(deletion: &Deletion) -> Result<DeleteRecord> {
    let predicate = |Condition { column, value, encoded }: &Condition| {
        let record = match encoded {
            Some(bytes) => bytes.clone().into(),
            None => ipc::Encoder::new(value.schema())?.encode(value)?.joined(),
        };
        Ok(Predicate { operator: EQUALS, column: column.clone(), record })
    };
    let group = |group: &ConditionGroup| {
        let predicates = group.conditions.iter().map(predicate).collect::<Result<_>>()?;
        Ok(PredicateGroup { grouping_type: if group.is_any { ANY } else { 0 }, predicates })
    };
    let relation = |it: &Relation| TableRelation { table_name: it.table.clone(), parent_table: it.parent.clone() };
    Ok(DeleteRecord {
        table_name: deletion.table.clone(),
        where_clause: deletion.groups.iter().map(group).collect::<Result<_>>()?,
        table_relations: deletion.relations.iter().map(relation).collect(),
    })
}
