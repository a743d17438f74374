//! Several DataSets under one prefix. Each is the folders that its producer writes for it.

use std::collections::BTreeMap;

use datakit_api::{
    DataSetSpec, Role, Runtime, TransformSpec,
    connection::table_words,
    limits,
    status::{Fault, Reason},
};
use datakit_spec::holds_files;
use wildmatch::WildMatch;

use super::{DataUse, IndexKey, Key, Object, Plan, Resolver, Share, StoreUse, catalog::segments, routing};

/// By the name of each DataSet that something writes: its folders, if they can be known.
type Written = BTreeMap<String, Option<Vec<String>>>;

impl<'a> Resolver<'a> {
    pub(super) fn divide_prefixes(&self, plan: &mut Plan<'a>) -> Result<(), Fault> {
        let mut known: BTreeMap<Vec<&Key>, Written> = BTreeMap::new();
        for index in 0..plan.inputs.len() {
            let (input, store) = (&plan.inputs[index], &plan.stores[plan.inputs[index].store]);
            let is_read = plan.outputs.iter().any(|output| output.sources.contains(&index));
            let is_files = is_read && holds_files(&store.store.connector.type_);
            let Some(prefix) = input.spec.prefix.as_deref().filter(|_| is_files) else { continue };
            let is_plugin = store.store.connector.image(Role::Source).is_some();
            let share = match &input.spec.table {
                // A plugin reads a whole prefix, and the built-in connector picks the table by itself.
                Some(table) if is_plugin && self.is_shared_by_inputs(plan, input) => {
                    Share::Folders(vec![table.clone()])
                }
                Some(_) => Share::All,
                None => match self.members(&input.key, &input.spec.store, prefix) {
                    members if members.len() < 2 => Share::All,
                    members => {
                        let written = known.entry(members.clone()).or_insert_with(|| self.written(&members));
                        share(input, &members, written, !self.is_shared_by_inputs(plan, input), is_plugin)?
                    }
                },
            };
            plan.inputs[index].share = share;
        }
        Ok(())
    }

    fn is_shared_by_inputs(&self, plan: &Plan, input: &DataUse) -> bool {
        let prefix = |it: &DataUse<'_>| it.spec.prefix.as_deref().map(|prefix| segments(prefix).join("/"));
        plan.inputs
            .iter()
            .any(|other| other.key != input.key && other.store == input.store && prefix(other) == prefix(input))
    }

    fn members(&self, key: &Key, store: &str, prefix: &str) -> Vec<&'a Key> {
        let is_member =
            |spec: &DataSetSpec| spec.store == store && spec.prefix.as_deref().map(segments) == Some(segments(prefix));
        let found = self.find::<DataSetSpec>(IndexKey::prefix(&key.namespace, store, prefix));
        let members =
            found.filter(|(other, it)| other.namespace == key.namespace && it.spec.as_ref().is_ok_and(is_member));
        members.map(|(key, _)| key).collect()
    }

    fn written(&self, members: &[&Key]) -> Written {
        let namespace = &members[0].namespace;
        let names = members.iter().map(|key| Some(key.name.as_str())).chain([None]);
        let producers = names.flat_map(|name| self.find::<TransformSpec>(IndexKey::output(namespace, name)));
        let mut written = Written::new();
        for (key, producer) in BTreeMap::from_iter(producers.filter(|(key, _)| key.namespace == *namespace)) {
            for (dataset, folders) in self.written_by(key, producer, members) {
                let all = written.entry(dataset).or_insert(Some(Vec::new()));
                *all = all.take().zip(folders).map(|(all, more)| [all, more].concat());
            }
        }
        for folders in written.values_mut().flatten() {
            folders.sort();
            folders.dedup();
        }
        written
    }

    fn written_by(
        &self,
        key: &Key,
        producer: &'a Object<TransformSpec>,
        members: &[&Key],
    ) -> Vec<(String, Option<Vec<String>>)> {
        let (Ok(spec), mut stores) = (&producer.spec, Vec::new()) else { return Vec::new() };
        let Ok(outputs) = self.side(key, "output", &spec.outputs, &[], &mut stores) else {
            let named = spec.outputs.iter().filter_map(|output| output.dataset.clone());
            return named.filter(|name| members.iter().any(|key| key.name == name)).map(|name| (name, None)).collect();
        };
        let inputs = self.side(key, "input", &spec.inputs, &outputs, &mut stores).ok();
        // Only the source knows a table's children.
        let has_children = spec.cloudquery.as_ref().is_some_and(|it| it.skip_dependent_tables == Some(false));
        let inputs = inputs.filter(|_| spec.runtime == Runtime::Cloudquery && !has_children);
        let folders = |position: usize| {
            let inputs = inputs.as_ref().filter(|_| has_table_folders(&stores[outputs[position].store]))?;
            let sources = routing::route(inputs, &outputs, position).ok()?;
            sources.into_iter().map(|index| folder(&inputs[index], &stores[inputs[index].store])).collect()
        };
        let positions = (0..outputs.len()).filter(|position| members.contains(&&outputs[*position].key));
        positions.map(|position| (outputs[position].key.name.to_string(), folders(position))).collect()
    }
}

fn share(
    input: &DataUse,
    members: &[&Key],
    written: &Written,
    is_read_alone: bool,
    is_plugin: bool,
) -> Result<Share, Fault> {
    let name = input.key.name.as_str();
    let others = || written.iter().filter(|(other, _)| *other != name);
    let spelt = |folder: &String| if is_plugin { table_words(folder) } else { folder.clone() };
    let overlap = |ours: &String, theirs: &Option<Vec<String>>| match theirs {
        None => ours.contains(['*', '?']),
        Some(theirs) => theirs.iter().any(|theirs| {
            WildMatch::new(&spelt(ours)).matches(&spelt(theirs)) || WildMatch::new(&spelt(theirs)).matches(&spelt(ours))
        }),
    };
    let why = match written.get(name) {
        Some(Some(ours)) => match others().find(|(_, theirs)| ours.iter().any(|ours| overlap(ours, theirs))) {
            None => return Ok(Share::Folders(ours.clone())),
            Some((other, _)) => format!("its tables may be those of {other:?} too"),
        },
        _ if written.len() == 1 && is_read_alone => return Ok(Share::Unknown),
        Some(None) => "its producer does not say which tables it writes".into(),
        None => "no Transform writes it".into(),
    };
    let others = limits::brief_list(members.iter().map(|key| &key.name).filter(|other| **other != name));
    let message =
        format!("it shares its prefix with {others}, and {why}; give it a prefix of its own, or set its spec.table");
    Err(Fault::new(Reason::Unroutable, message).at("input", name))
}

/// The folder that a sync writes an input's rows to: the name that its source gives the table.
fn folder(input: &DataUse, store: &StoreUse) -> Option<String> {
    let (connector, table) = (store.store.connector, input.spec.table.as_ref().or(input.spec.topic.as_ref())?);
    let Some(default_schema) = datakit_spec::describe(&connector.type_).and_then(|it| it.default_schema) else {
        let is_named_by_path = holds_files(&connector.type_) && connector.image(Role::Source).is_some();
        // The source may or may not keep a qualifier.
        return (!is_named_by_path && (input.spec.table.is_none() || !table.contains('.'))).then(|| table.clone());
    };
    let connection = store.store.connection();
    let schema = store
        .store
        .spec
        .secrets
        .get("schema")
        .map(String::as_str)
        .or(connection.get("schema").and_then(|it| it.as_str()));
    let qualified = schema.filter(|_| !table.contains('.')).map_or(table.clone(), |schema| format!("{schema}.{table}"));
    (!qualified.contains("${"))
        .then(|| qualified.strip_prefix(&format!("{default_schema}.")).unwrap_or(&qualified).into())
}

/// False if the Store's `path` lays the files out in a way of its own.
fn has_table_folders(store: &StoreUse) -> bool {
    let connection = store.store.connection();
    let path = connection.get("path").and_then(|path| path.as_str()).unwrap_or_default();
    path.find("{{").is_none_or(|start| path[start..].strip_prefix("{{TABLE}}/").is_some_and(|file| !file.contains('/')))
}
