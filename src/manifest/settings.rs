//! Keys of a Store that its built-in connector does not read.

use super::{Bundle, Diagnostic, Manifest, Severity, suggestion};
use crate::{
    api::{Kind, Runtime},
    resolve::{Id, Plan, ResolvedStore},
};

pub fn of_sync(bundle: &Bundle, plan: &Plan) -> Vec<Diagnostic> {
    let stores = plan.stores.iter().filter(|_| plan.spec.runtime == Runtime::Cloudquery).map(|used| &used.store);
    let found = stores.filter_map(|store| {
        Some(unknown(bundle.manifests.get(&Id::new(Kind::Store, &store.key))?, store, Severity::Strict))
    });
    found.flatten().collect()
}

/// Nothing where an image plays either role, since any key may be for that.
pub fn unknown(manifest: &Manifest, store: &ResolvedStore, severity: Severity) -> Vec<Diagnostic> {
    let connector = store.connector;
    let roles: Option<Vec<_>> = connector.capabilities.iter().map(|role| connector.built_in(*role)).collect();
    let Some(known) = roles.and_then(|roles| Some(roles.first()?.keys())) else { return Vec::new() };
    let is_known = |key: &str| known.contains(&key) || connector.connection_schema.values().any(|it| it.field == key);
    let keys = (store.spec.connection.keys().map(|key| ("connection", key)))
        .chain(store.spec.secrets.keys().map(|key| ("secrets", key)));
    let report = |(part, key): (&str, &String)| {
        let hint = Some(suggestion(key, known.iter().copied())).filter(|hint| !hint.is_empty());
        let message = format!(
            "the built-in {} connector does not read this key{}",
            connector.type_,
            hint.as_deref().unwrap_or("; remove it")
        );
        manifest.report(severity, &format!("spec.{part}.{key}"), message)
    };
    keys.filter(|(_, key)| !is_known(key)).map(report).collect()
}
