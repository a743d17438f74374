//! Store -> Connector.

use datakit_api::{
    ConnectorSpec, JsonMap, StoreSpec, limits,
    status::{ConnectorStatus, Fault, Reason},
    version::{self, Range, Version},
};
use serde_json::Value;

use super::{IndexKey, Key, Object, Resolver};

/// A Store, and the Connector that was chosen for it.
#[derive(Clone, Debug)]
pub struct ResolvedStore<'a> {
    /// The Store's namespace and name.
    pub key: Key,
    /// Its uid, which is empty in a file.
    pub uid: &'a str,
    /// Its spec.
    pub spec: &'a StoreSpec,
    /// The name of the Connector.
    pub connector_name: &'a str,
    /// The Connector's spec.
    pub connector: &'a ConnectorSpec,
    /// The Connector's status.
    pub connector_status: &'a ConnectorStatus,
    /// Other Connectors of the same version, which came later or lost by name.
    pub tied_with: Vec<&'a str>,
}

impl ResolvedStore<'_> {
    /// The Store's `connection`, with the Connector's defaults filled in.
    pub fn connection(&self) -> JsonMap {
        let mut connection = self.spec.connection.clone();
        for field in self.connector.connection_schema.values().filter(|field| !self.gives(&field.field, field.secret)) {
            if let Some(default) = &field.default {
                connection.insert(field.field.clone(), default.as_str().into());
            }
        }
        connection
    }

    /// The message of a true Ready condition.
    pub fn remark(&self) -> String {
        let uses = format!("uses connector {:?}", self.connector_name);
        match self.tied_with.as_slice() {
            [] => uses,
            others @ [first, ..] if *first < self.connector_name => {
                format!("{uses}, which it had before: {} has the same version", limits::brief_list(others))
            }
            others => format!("{uses}, chosen by name: {} has the same version", limits::brief_list(others)),
        }
    }

    fn gives(&self, field: &str, may_be_secret: bool) -> bool {
        self.spec.connection.get(field).is_some_and(|value| *value != Value::Null)
            || (may_be_secret && self.spec.secrets.contains_key(field))
    }

    fn check_connection(&self) -> Result<(), Fault> {
        let required =
            self.connector.connection_schema.values().filter(|field| !field.optional && field.default.is_none());
        let missing: Vec<_> = required
            .filter(|field| !self.gives(&field.field, field.secret))
            .map(|field| format!("spec.{}.{}", if field.secret { "secrets" } else { "connection" }, field.field))
            .collect();
        if missing.is_empty() {
            return Ok(());
        }
        let message = format!(
            "connector {:?} requires {}; add what is missing",
            self.connector_name,
            limits::brief_list(missing)
        );
        Err(Fault::new(Reason::ConnectionIncomplete, message))
    }
}

struct Candidate<'a> {
    name: &'a str,
    object: &'a Object<ConnectorSpec>,
    spec: &'a ConnectorSpec,
    version: Option<Version>,
}

impl<'a> Resolver<'a> {
    /// The Store at `key` with its Connector. A fault does not name the Store; the caller does.
    pub fn store(&self, key: &Key) -> Result<ResolvedStore<'a>, Fault> {
        let spec = self.store_spec(key)?;
        let candidates = self.candidates(&spec.connector);
        let range = spec
            .connector_version
            .as_deref()
            .filter(|text| !text.trim().is_empty())
            .and_then(|text| Range::parse(text).ok());
        let mut admitted: Vec<_> = candidates
            .iter()
            .filter(|candidate| range.as_ref().is_none_or(|range| range.admits(candidate.version.as_ref())))
            .collect();
        // With no range, a pre-release is chosen only where there is no release. The sort keeps the order of names.
        let rank = |candidate: &Candidate| {
            let released =
                candidate.version.as_ref().is_some_and(|version| released_or_asked_for(version, range.is_some()));
            (released, candidate.version.clone())
        };
        // On a tie a Store keeps its Connector, or anyone could take it over by choosing a name.
        let object = self.catalog.get::<StoreSpec>(key);
        let in_use = object.and_then(|store| store.status.connector.as_deref());
        admitted.sort_by_key(|candidate| std::cmp::Reverse((rank(candidate), Some(candidate.name) == in_use)));
        let Some((best, rest)) = admitted.split_first() else { return Err(self.no_connector(spec, &candidates)) };
        let store = ResolvedStore {
            key: key.clone(),
            uid: object.map_or("", |store| store.meta.uid.as_str()),
            spec,
            connector_name: best.name,
            connector: best.spec,
            connector_status: &best.object.status,
            tied_with: rest.iter().filter(|other| other.version == best.version).map(|other| other.name).collect(),
        };
        store.check_connection()?;
        Ok(store)
    }

    pub(super) fn store_spec(&self, key: &Key) -> Result<&'a StoreSpec, Fault> {
        let missing = || {
            Fault::new(Reason::StoreNotFound, format!("not found in namespace {:?}; apply the Store", key.namespace))
        };
        self.get::<StoreSpec>(key).ok_or_else(missing)?.spec()
    }

    fn candidates(&self, provider: &str) -> Vec<Candidate<'a>> {
        let candidates = self.find::<ConnectorSpec>(IndexKey::provider(provider)).filter_map(|(key, object)| {
            let spec = object.spec.as_ref().ok().filter(|spec| spec.provider() == provider)?;
            let version = spec.version.as_deref().and_then(|text| version::parse(text).ok());
            Some(Candidate { name: key.name.as_str(), object, spec, version })
        });
        candidates.collect()
    }

    fn no_connector(&self, store: &StoreSpec, candidates: &[Candidate]) -> Fault {
        let provider = &store.connector;
        let message = if candidates.is_empty() {
            match self.get::<ConnectorSpec>(&Key::new("", provider)).map(|named| &named.spec) {
                Some(Ok(named)) => format!(
                    "no connector has the provider {provider:?}; spec.connector names a provider, and that of the Connector of this name is {:?}",
                    named.provider()
                ),
                Some(Err(fault)) => format!("connector {provider:?}: {}", fault.message),
                None => format!("no connector has the provider {provider:?}; apply a Connector that does"),
            }
        } else {
            let mut versions: Vec<_> = candidates.iter().map(|candidate| candidate.version.as_ref()).collect();
            versions.sort();
            versions.dedup();
            let have = versions.iter().map(|version| version.map_or("one with no version".into(), Version::to_string));
            let range = store.connector_version.as_deref().unwrap_or_default();
            format!("no connector {provider:?} matches {range:?} (have {})", limits::brief_list(have))
        };
        Fault::new(Reason::ConnectorNotFound, message)
    }
}

fn released_or_asked_for(version: &Version, has_range: bool) -> bool {
    has_range || !version.is_prerelease()
}
