//! `render` as a KRM function: a ResourceList in, and the same with our items made cluster-ready out.

use anyhow::Result;
use serde_json::Value;

use super::offline;
use crate::manifest::{
    Bundle, Source,
    yaml::{self, Node},
};

const PATH_ANNOTATION: &str = "metadata.annotations.config.kubernetes.io/path";

/// Returns whether `input` was a ResourceList.
pub fn answer(input: &Source) -> Result<bool> {
    let documents = yaml::parse(&input.text).unwrap_or_default();
    let Some(list) = documents.first().filter(|list| list.nearest("kind").text() == Some("ResourceList")) else {
        return Ok(false);
    };
    let items = list.nearest("items").items().iter().map(render).collect::<Result<Vec<_>>>()?;
    say!("apiVersion: config.kubernetes.io/v1\nkind: ResourceList\nitems: [\n  {}\n  ]", items.join(",\n  "));
    Ok(true)
}

/// Each item is read alone, since kustomize may not have given two of one name their namespaces yet.
fn render(item: &Node) -> Result<String> {
    let (mut bundle, original) = (Bundle::default(), item.to_flow());
    bundle.read(Source::new(item.nearest(PATH_ANNOTATION).text().unwrap_or("-"), original.clone()), "default");
    // The lines are not those of the user's file.
    bundle.diagnostics.iter_mut().for_each(|diagnostic| diagnostic.at = yaml::Position::default());
    let rendered = offline::valid(bundle)?.manifests.into_values().next();
    Ok(rendered.map_or(original, |manifest| Value::to_string(&manifest.value)))
}
