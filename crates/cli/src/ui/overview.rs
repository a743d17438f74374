//! All that the page shows before anything is selected.

use std::collections::{BTreeMap, BTreeSet};

use datakit_api::Kind;
use datakit_planner::resolve::{AnyObject, Catalog, Id, Key, Meta};
use serde::Serialize;
use serde_json::{Value, json};

use super::{
    model::{CLUSTER, Model, Source},
    picture,
    state::Item,
    timeline::timeline,
};

pub struct Filter<'a> {
    /// Empty for all.
    pub namespace: &'a str,
    /// `key`, `key=value` and `key!=value`, with commas between them.
    pub labels: &'a str,
}

impl Filter<'_> {
    fn matches(&self, catalog: &Catalog, id: &Id) -> bool {
        let in_namespace = self.namespace.is_empty() || !id.kind.is_namespaced() || id.key.namespace == self.namespace;
        in_namespace && catalog.any(id).is_some_and(|object| has_labels(object.meta(), self.labels))
    }
}

fn has_labels(meta: &Meta, selector: &str) -> bool {
    let mut terms = selector.split(',').map(str::trim).filter(|term| !term.is_empty());
    terms.all(|term| match (term.split_once("!="), term.split_once('=')) {
        (Some((key, value)), _) => meta.label(key.trim()) != Some(value.trim()),
        (None, Some((key, value))) => meta.label(key.trim()) == Some(value.trim_start_matches('=').trim()),
        (None, None) => meta.label(term).is_some(),
    })
}

#[derive(Serialize)]
struct Branch {
    #[serde(flatten)]
    item: Item,
    /// A DataSet's, for the search.
    fields: Vec<String>,
    children: Vec<Branch>,
}

pub fn overview(model: &Model, filter: &Filter, view: &str) -> Value {
    let catalog = model.catalog.borrow();
    let matches = |id: &Id| filter.matches(&catalog, id);
    let ids = || catalog.iter().map(|(id, _)| id).filter(|id| matches(id));
    let mut attention: Vec<_> =
        ids().map(|id| Item::of(&catalog, id)).filter(|it| it.state.needs_attention()).collect();
    // What neither the tree nor this view has, for the search.
    let is_drawn = !["columns", "runs"].contains(&view);
    let others = ids().filter(|id| id.kind == Kind::DataSetGroup || (id.kind == Kind::Transform && !is_drawn));
    attention.sort_by_key(|item| item.state);
    let namespaces = catalog.iter().map(|(id, _)| &id.key.namespace).filter(|namespace| !namespace.is_empty());
    let notices = model.notices.borrow();
    let picture = match view {
        "columns" => picture::column_flow(model, matches, !filter.labels.trim().is_empty()),
        "runs" => picture::Picture::default(),
        _ => picture::pipelines(model, matches),
    };
    json!({
        "version": *model.version.borrow(),
        "live": matches!(model.source, Source::Cluster(_)),
        "notices": notices.iter().map(|(subject, why)| format!("Cannot read {subject}: {why}")).collect::<Vec<_>>(),
        "namespaces": namespaces.collect::<BTreeSet<_>>(),
        "picture": picture,
        "timeline": (view == "runs").then(|| timeline(&catalog, matches)),
        "attention": attention,
        "others": Vec::from_iter(others.map(|id| Item::of(&catalog, id))),
        "isCutOff": notices.contains_key(CLUSTER),
        "tree": tree(&catalog, matches),
    })
}

/// A Store's Connector, or a DataSet's Store, whether or not that exists.
pub fn parent(catalog: &Catalog, id: &Id) -> Option<Id> {
    match catalog.any(id)? {
        AnyObject::Store(store) => Some(Id::new(Kind::Connector, &Key::new("", store.status.connector.as_ref()?))),
        AnyObject::DataSet(dataset) => Some(Id::new(Kind::Store, &id.key.sibling(&dataset.spec.as_ref().ok()?.store))),
        _ => None,
    }
}

/// Connectors, their Stores and their DataSets. What has no parent stands at the top.
fn tree(catalog: &Catalog, matches: impl Fn(&Id) -> bool) -> Vec<Branch> {
    let mut children = BTreeMap::<Option<Id>, Vec<Id>>::new();
    for (id, _) in catalog.iter().filter(|(id, _)| matches!(id.kind, Kind::Connector | Kind::Store | Kind::DataSet)) {
        let parent = parent(catalog, id).filter(|parent| catalog.any(parent).is_some());
        children.entry(parent).or_default().push(id.clone());
    }
    grow(catalog, &children, &matches, None)
}

fn grow(
    catalog: &Catalog,
    children: &BTreeMap<Option<Id>, Vec<Id>>,
    matches: &impl Fn(&Id) -> bool,
    parent: Option<Id>,
) -> Vec<Branch> {
    let branch = |id: &Id| {
        let children = grow(catalog, children, matches, Some(id.clone()));
        let columns = if id.kind == Kind::DataSet { picture::schema(catalog, &id.key) } else { &[] };
        let fields = columns.iter().map(|column| column.name.clone());
        (matches(id) || !children.is_empty()).then(|| Branch {
            item: Item::of(catalog, id),
            fields: fields.collect(),
            children,
        })
    };
    children.get(&parent).into_iter().flatten().filter_map(branch).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn label_selectors() {
        let meta = Meta { labels: [("team".into(), "a".into()), ("tier".into(), "".into())].into(), ..Meta::default() };
        for selector in ["", "team", "team=a", "team == a, tier", "tier=", "team!=b", "other!=a", ","] {
            assert!(has_labels(&meta, selector), "{selector}");
        }
        for selector in ["a", "team=b", "team=a,other", "team!=a", "other=", "="] {
            assert!(!has_labels(&meta, selector), "{selector}");
        }
    }
}
