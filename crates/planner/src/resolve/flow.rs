//! Which field is drawn from which, by `from` and by syncs. A sync counts whether or not it is Ready.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use datakit_api::{
    Column, Columns, DataSetGroupSpec, DataSetRef, DataSetSpec, Runtime, TransformSpec, names::annotation,
};
use datakit_spec::names::loose;

use super::{DataUse, IndexKey, Key, Object, Resolver, Share, dataset::Found, routing};

/// A column of a DataSet, which need not declare it.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Field {
    /// The DataSet's namespace and name.
    pub dataset: Key,
    /// The column's name.
    pub name: String,
}

impl Field {
    /// The column `name` of `dataset`.
    pub fn new(dataset: &Key, name: &str) -> Field {
        Field { dataset: dataset.clone(), name: name.into() }
    }
}

/// How one DataSet gets columns from another.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Link {
    /// Its schema says so, with `from`.
    Declared,
    /// A sync copies the columns of its contract.
    Contract,
    /// A sync copies every column.
    AllColumns,
}

/// Some DataSets, and all that they are drawn from.
#[derive(Default)]
pub struct Upstream<'a> {
    specs: BTreeMap<Key, Option<&'a DataSetSpec>>,
    /// For each DataSet, those that are drawn from it.
    links: BTreeMap<Key, BTreeSet<(Key, Link)>>,
}

impl Upstream<'_> {
    /// Each origin and its copy, from every field that a schema names.
    pub fn flows(&self) -> BTreeSet<(Field, Field)> {
        let named = self.columns().flat_map(|(key, column)| {
            let origin = column.origin().map(|(dataset, name)| Field::new(&key.sibling(dataset), name));
            origin.into_iter().chain([Field::new(key, &column.name)])
        });
        self.follow(named.collect(), |_| true).into_iter().collect()
    }

    /// Each field that personal data flows into, with the nearest field upstream that is marked `pii`. A hash
    /// ends the flow.
    pub fn personal(&self) -> BTreeMap<Field, Field> {
        let marked = self.columns().filter(|(_, column)| column.pii);
        let marked = BTreeSet::from_iter(marked.map(|(key, column)| Field::new(key, &column.name)));
        let mut origins = BTreeMap::<Field, Field>::new();
        let is_plain = |to: &Field| !self.schema(&to.dataset).iter().any(|it| it.name == to.name && it.mask.is_some());
        for (from, to) in self.follow(marked.clone(), is_plain) {
            let origin = origins.get(&from).filter(|_| !marked.contains(&from)).cloned().unwrap_or(from);
            origins.entry(to).or_insert(origin);
        }
        origins
    }

    /// The fields that `origin` flows into, by any number of steps.
    pub fn copies_of(&self, origin: Field) -> BTreeSet<Field> {
        self.follow([origin].into(), |_| true).into_iter().map(|(_, to)| to).collect()
    }

    fn columns(&self) -> impl Iterator<Item = (&Key, &Column)> {
        self.specs.keys().flat_map(|key| self.schema(key).iter().map(move |column| (key, column)))
    }

    fn schema(&self, dataset: &Key) -> &[Column] {
        self.spec(dataset).map_or(&[], |spec| &spec.schema)
    }

    fn spec(&self, dataset: &Key) -> Option<&DataSetSpec> {
        *self.specs.get(dataset)?
    }

    /// Every step from these fields onwards, the nearest first.
    fn follow(&self, mut seen: BTreeSet<Field>, admits: impl Fn(&Field) -> bool) -> Vec<(Field, Field)> {
        let mut unvisited = VecDeque::from_iter(seen.iter().cloned());
        let mut steps = Vec::new();
        while let Some(from) = unvisited.pop_front() {
            for (dataset, link) in self.links.get(&from.dataset).into_iter().flatten() {
                for to in self.step(&from, dataset, *link).into_iter().filter(&admits) {
                    if seen.insert(to.clone()) {
                        unvisited.push_back(to.clone());
                    }
                    steps.push((from.clone(), to));
                }
            }
        }
        steps
    }

    /// What `from` becomes in `dataset`.
    fn step(&self, from: &Field, dataset: &Key, link: Link) -> Vec<Field> {
        let input = from.dataset.name.as_str();
        let spelling = loose(&from.name);
        // A sync takes a column of another spelling only where none has the exact one.
        let is_taken_for = |wanted: &str| {
            wanted == from.name
                || (loose(wanted) == spelling && !self.schema(&from.dataset).iter().any(|it| it.name == wanted))
        };
        let is_copy = |column: &&Column| match link {
            Link::Declared => column.origin().is_some_and(|(origin, field)| origin == input && is_taken_for(field)),
            Link::Contract | Link::AllColumns => column.sources_in(input).iter().any(|name| is_taken_for(name)),
        };
        let excludes = |key: &Key| self.spec(key).is_some_and(|spec| spec.excludes(&from.name));
        if link != Link::Declared && excludes(&from.dataset) {
            return Vec::new();
        }
        let schema = self.schema(dataset);
        let mut copies = Vec::from_iter(schema.iter().filter(is_copy).map(|it| Field::new(dataset, &it.name)));
        // A column that an expression only reads still comes by itself.
        let is_used = |it: &Column| it.name == from.name || (is_copy(&it) && (it.expr.is_none() || it.mask.is_some()));
        if link == Link::AllColumns && !excludes(dataset) && !schema.iter().any(is_used) {
            copies.push(Field::new(dataset, &from.name));
        }
        copies
    }
}

/// The DataSets of a sync, as far as they are found.
struct Sides<'a> {
    inputs: Vec<DataUse<'a>>,
    outputs: Vec<DataUse<'a>>,
    is_complete: bool,
    copies_all_columns: bool,
}

impl Sides<'_> {
    /// The inputs that feed `dataset`. While that cannot be known, any may.
    fn links_into(&self, dataset: &Key) -> Vec<(Key, Link)> {
        let mut links = Vec::new();
        for (position, output) in self.outputs.iter().enumerate().filter(|(_, output)| output.key == *dataset) {
            let routed = routing::route(&self.inputs, &self.outputs, position).ok().filter(|_| self.is_complete);
            let feeds = |(index, input): &(usize, &DataUse)| match &routed {
                Some(sources) => sources.contains(index),
                None => output.named_source.is_none_or(|source| input.key.name == source),
            };
            let is_whole = self.copies_all_columns || output.spec.schema.is_empty();
            let link = if is_whole { Link::AllColumns } else { Link::Contract };
            links.extend(self.inputs.iter().enumerate().filter(feeds).map(|(_, input)| (input.key.clone(), link)));
        }
        links
    }
}

impl<'a> Resolver<'a> {
    /// Goes up from `datasets` for as long as anything feeds them.
    pub fn upstream(&self, datasets: impl IntoIterator<Item = Key>) -> Upstream<'a> {
        let mut upstream = Upstream::default();
        let mut syncs = BTreeMap::new();
        let mut unvisited = Vec::from_iter(datasets);
        while let Some(key) = unvisited.pop() {
            if upstream.specs.contains_key(&key) {
                continue;
            }
            let dataset = self.get::<DataSetSpec>(&key);
            let schema = dataset.and_then(Object::written_spec).map(|spec| spec.schema.as_slice()).unwrap_or_default();
            let declared = schema.iter().filter_map(Column::origin);
            let mut links = Vec::from_iter(declared.map(|(origin, _)| (key.sibling(origin), Link::Declared)));
            let pulled = dataset.and_then(|dataset| dataset.meta.annotation(annotation::SOURCE));
            for name in [Some(key.name.as_str()), None].into_iter().chain(pulled.map(Some)) {
                for (writer, transform) in self.find::<TransformSpec>(IndexKey::output(&key.namespace, name)) {
                    if let Some(spec) = transform.written_spec().filter(|spec| spec.runtime == Runtime::Cloudquery) {
                        links.extend(syncs.entry(writer).or_insert_with(|| self.sides(writer, spec)).links_into(&key));
                    }
                }
            }
            for (origin, link) in links {
                upstream.links.entry(origin.clone()).or_default().insert((key.clone(), link));
                unvisited.push(origin);
            }
            upstream.specs.insert(key, dataset.and_then(Object::written_spec));
        }
        upstream
    }

    /// Whether a DataSet has rules for its rows, and a sync that writes it by them. Whoever reads it then takes it as it is.
    pub fn is_shaped(&self, key: &Key, spec: &DataSetSpec) -> bool {
        let makes_columns = spec.schema.iter().any(|column| column.expr.is_some() || column.mask.is_some());
        let has_rules = makes_columns || spec.filter.is_some() || !spec.exclude.is_empty() || spec.history.is_some();
        let is_written = |upstream: Upstream| {
            upstream.links.values().flatten().any(|(to, link)| to == key && *link != Link::Declared)
        };
        has_rules && is_written(self.upstream([key.clone()]))
    }

    /// As [`Upstream::personal`]. It costs next to nothing in a namespace that has no personal data.
    pub(super) fn personal(&self, namespace: &str, datasets: impl IntoIterator<Item = Key>) -> BTreeMap<Field, Field> {
        match self.find::<DataSetSpec>(IndexKey::personal(namespace)).next() {
            Some(_) => self.upstream(datasets).personal(),
            None => BTreeMap::new(),
        }
    }

    fn sides(&self, key: &Key, spec: &'a TransformSpec) -> Sides<'a> {
        let (outputs, has_all_outputs) = self.found_side(key, &spec.outputs, &[]);
        let (inputs, has_all_inputs) = self.found_side(key, &spec.inputs, &outputs);
        let copies_all_columns = spec.cloudquery.as_ref().is_some_and(|it| it.columns == Some(Columns::All));
        Sides { inputs, outputs, is_complete: has_all_inputs && has_all_outputs, copies_all_columns }
    }

    /// The DataSets, with no Stores, and whether those are all.
    fn found_side(&self, key: &Key, references: &'a [DataSetRef], own_outputs: &[DataUse]) -> (Vec<DataUse<'a>>, bool) {
        let mut uses = Vec::new();
        let mut seen = BTreeSet::new();
        let mut is_complete = true;
        for reference in references {
            let selected = self.select(key, "", reference, |found| own_outputs.iter().any(|it| it.key == *found));
            is_complete &= selected.is_ok();
            for (dataset, object) in selected.unwrap_or_else(|_| self.existing(key, reference)) {
                let Some(spec) = object.written_spec() else {
                    is_complete = false;
                    continue;
                };
                if seen.insert((dataset.name.clone(), reference.cell.as_deref())) {
                    uses.push(DataUse {
                        key: dataset,
                        object,
                        spec,
                        store: 0,
                        named_source: reference.source.as_deref(),
                        sources: Vec::new(),
                        share: Share::All,
                        personal: Vec::new(),
                        is_shaped: false,
                    });
                }
            }
        }
        (uses, is_complete)
    }

    /// What there is of a reference that does not resolve: some members of its group, or another version.
    fn existing(&self, from: &Key, reference: &DataSetRef) -> Vec<Found<'a>> {
        let group = reference.group.as_ref().and_then(|group| self.get::<DataSetGroupSpec>(&from.sibling(group)));
        let members = group.and_then(Object::written_spec).into_iter().flat_map(|group| &group.datasets);
        let keys = members.chain(&reference.dataset).map(|name| from.sibling(name));
        keys.filter_map(|key| self.get::<DataSetSpec>(&key).map(|dataset| (key, dataset))).collect()
    }
}
