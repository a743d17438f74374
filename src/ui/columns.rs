//! Which field is drawn from which.

use std::collections::BTreeSet;

use crate::{
    api::{Column, Columns, DataSetSpec, TransformSpec},
    resolve::{Catalog, Key, Resolver, Settings},
};

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Field {
    pub dataset: Key,
    pub name: String,
}

/// Each origin and its copy: those that `from` declares, and those that a sync makes by name.
pub fn flows(catalog: &Catalog, settings: &Settings) -> BTreeSet<(Field, Field)> {
    let field = |dataset: &Key, name: &str| Field { dataset: dataset.clone(), name: name.into() };
    let mut flows = BTreeSet::new();
    for (key, _) in catalog.all::<DataSetSpec>() {
        for column in schema(catalog, key) {
            flows.extend(
                column.origin().map(|(from, name)| (field(&key.sibling(from), name), field(key, &column.name))),
            );
        }
    }
    for (key, transform) in catalog.all::<TransformSpec>() {
        let Ok(plan) = Resolver::new(catalog, settings).plan(key, transform) else { continue };
        let keeps_all = plan.spec.cloudquery.as_ref().is_some_and(|options| options.columns == Some(Columns::All));
        for output in &plan.outputs {
            for input in output.sources.iter().map(|index| &plan.inputs[*index]) {
                let declared = &output.spec.schema;
                let is_renamed = |name: &str| declared.iter().any(|it| it.origin() == Some((&input.key.name, name)));
                let is_copied = |name: &&str| match declared.iter().find(|column| column.name == *name) {
                    Some(column) => column.from.is_none(),
                    None => declared.is_empty() || (keeps_all && !is_renamed(name)),
                };
                let copied = input.spec.schema.iter().map(|column| column.name.as_str()).filter(is_copied);
                flows.extend(copied.map(|name| (field(&input.key, name), field(&output.key, name))));
            }
        }
    }
    flows
}

pub fn schema<'a>(catalog: &'a Catalog, dataset: &Key) -> &'a [Column] {
    let spec = catalog.get::<DataSetSpec>(dataset).and_then(|dataset| dataset.spec.as_ref().ok());
    spec.map_or(&[], |spec| &spec.schema)
}

/// The fields that hold personal data, marked or not: all that a marked field flows into.
pub fn personal(catalog: &Catalog, flows: &BTreeSet<(Field, Field)>) -> BTreeSet<Field> {
    let is_marked = |field: &&Field| schema(catalog, &field.dataset).iter().any(|it| it.pii && it.name == field.name);
    let mut unvisited: Vec<_> = flows.iter().map(|(from, _)| from).filter(is_marked).collect();
    let (mut personal, least) = (BTreeSet::new(), Field { dataset: Key::default(), name: String::new() });
    while let Some(field) = unvisited.pop() {
        if personal.insert(field.clone()) {
            let onward = flows.range((field.clone(), least.clone())..).take_while(|(from, _)| from == field);
            unvisited.extend(onward.map(|(_, to)| to));
        }
    }
    personal
}
