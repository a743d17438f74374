//! Transform -> Plan.

use datakit_api::{
    DataSetRef, Role, Runtime, TransformSpec, limits,
    names::{annotation, env},
    status::{Fault, Reason},
};

use super::{DataUse, Key, Object, Plan, Plugin, Resolver, Share, StoreUse, built_in, governance, routing};

impl<'a> Resolver<'a> {
    /// Follows every reference. Cycles are the [`Graph`](super::Graph)'s to find.
    pub fn plan(&self, key: &Key, transform: &'a Object<TransformSpec>) -> Result<Plan<'a>, Fault> {
        let plan = self.draft(key, transform)?;
        if let Some(mistake) = self.mistakes(&plan).first() {
            return Err(mistake.fault());
        }
        if self.settings.enforce_governance && !plan.findings.is_empty() {
            return Err(Fault::new(Reason::GovernanceViolation, governance::summary(&plan.findings)));
        }
        Ok(plan)
    }

    /// A plan that may still have [mistakes](Resolver::mistakes), or findings that are enforced.
    pub fn draft(&self, key: &Key, transform: &'a Object<TransformSpec>) -> Result<Plan<'a>, Fault> {
        let spec = transform.spec.as_ref().map_err(Fault::clone)?;
        let mut stores = Vec::new();
        let outputs = self.side(key, "output", &spec.outputs, &[], &mut stores);
        let inputs = self.side(key, "input", &spec.inputs, outputs.as_deref().unwrap_or_default(), &mut stores)?;
        let mut plan = Plan {
            key: key.clone(),
            meta: &transform.meta,
            spec,
            image: None,
            stores,
            inputs,
            outputs: outputs?,
            plugins: Vec::new(),
            findings: Vec::new(),
        };
        if spec.runtime == Runtime::Cloudquery {
            self.plan_sync(&mut plan)?;
        } else if let Some(image) = &spec.image {
            let image = self.expand(image, transform.meta.annotation(annotation::VERSION));
            plan.image = Some(image.map_err(|why| Fault::new(Reason::InvalidSpec, format!("spec.image: {why}")))?);
        }
        name_stores(&mut plan.stores)?;
        self.govern(&mut plan);
        Ok(plan)
    }

    /// `own_outputs` are left out of tag matches: a summary that carries its inputs' labels is not its own input.
    pub(super) fn side(
        &self,
        key: &Key,
        side: &str,
        references: &'a [DataSetRef],
        own_outputs: &[DataUse],
        stores: &mut Vec<StoreUse<'a>>,
    ) -> Result<Vec<DataUse<'a>>, Fault> {
        let mut uses: Vec<DataUse> = Vec::new();
        for reference in references {
            for (dataset, object) in
                self.select(key, side, reference, |found| own_outputs.iter().any(|output| output.key == *found))?
            {
                let spec = object.spec().map_err(|fault| fault.at(side, &dataset.name))?;
                let store = self
                    .use_store(key, &spec.store, reference.cell.as_deref(), stores)
                    .map_err(|fault| fault.at("store", &spec.store).via(side, &dataset.name))?;
                if !uses.iter().any(|used| used.key.name == dataset.name && used.store == store) {
                    uses.push(DataUse {
                        key: dataset,
                        object,
                        spec,
                        store,
                        named_source: reference.source.as_deref(),
                        sources: Vec::new(),
                        share: Share::All,
                        personal: Vec::new(),
                        is_shaped: false,
                    });
                }
                if uses.len() > limits::DATASETS {
                    let message =
                        format!("spec.{side}s select more than {} DataSets; split the Transform", limits::DATASETS);
                    return Err(Fault::new(Reason::LimitExceeded, message));
                }
            }
        }
        Ok(uses)
    }

    /// The Store's index in `stores`, which gains it if need be.
    fn use_store(
        &self,
        transform: &Key,
        name: &str,
        cell: Option<&'a str>,
        stores: &mut Vec<StoreUse<'a>>,
    ) -> Result<usize, Fault> {
        let key = cell.map_or_else(
            || transform.sibling(name),
            |cell| Key::new(&format!("{}{cell}", self.settings.cell_prefix), name),
        );
        if let Some(index) = stores.iter().position(|used| used.store.key == key) {
            return Ok(index);
        }
        let is_foreign = key.namespace != transform.namespace;
        let admits = |namespace: &String| namespace == "*" || *namespace == transform.namespace;
        if is_foreign && !self.store_spec(&key)?.allowed_namespaces.iter().any(admits) {
            let message = format!(
                "in namespace {:?}, it does not admit this one; add {:?} to its spec.allowedNamespaces",
                key.namespace, transform.namespace
            );
            return Err(Fault::new(Reason::StoreNotAllowed, message));
        }
        if stores.len() == limits::STORES {
            return Err(Fault::new(
                Reason::LimitExceeded,
                format!("a Transform may use {} Stores; split it", limits::STORES),
            ));
        }
        stores.push(StoreUse { store: self.store(&key)?, cell: cell.filter(|_| is_foreign), alias: name.into() });
        Ok(stores.len() - 1)
    }

    fn plan_sync(&self, plan: &mut Plan<'a>) -> Result<(), Fault> {
        for position in 0..plan.outputs.len() {
            plan.outputs[position].sources = routing::route(&plan.inputs, &plan.outputs, position)?;
        }
        self.divide_prefixes(plan)?;
        for input in &mut plan.inputs {
            input.is_shaped = self.is_shaped(&input.key, input.spec);
        }
        let routed = plan
            .outputs
            .iter()
            .flat_map(|output| &output.sources)
            .map(|index| ("input", &plan.inputs[*index], Role::Source));
        for (side, data, role) in routed.chain(plan.outputs.iter().map(|output| ("output", output, Role::Destination)))
        {
            if !plan.plugins.iter().any(|plugin| plugin.store == data.store && plugin.role == role) {
                let sidecar = self.sidecar(&plan.stores, data.store, role);
                plan.plugins.extend(sidecar.map_err(|fault| fault.via(side, &data.key.name))?);
            }
        }
        built_in::check(plan)?;
        if !plan.keeps_cursors() {
            return Ok(());
        }
        let field = "spec.cloudquery.stateStore";
        let store = match plan.spec.cloudquery.as_ref().and_then(|options| options.state_store.as_ref()) {
            Some(name) => {
                self.use_store(&plan.key, name, None, &mut plan.stores).map_err(|fault| fault.at(field, name))?
            }
            None => built_in::default_state_store(plan)?,
        };
        let sidecar = self.sidecar(&plan.stores, store, Role::Destination)?;
        built_in::check_state_store(plan, store)?;
        plan.plugins.extend(sidecar.map(|plugin| Plugin { holds_state: true, ..plugin }));
        Ok(())
    }

    /// The plugin that plays `role` for `stores[index]`, unless a built-in connector does.
    pub fn sidecar(&self, stores: &[StoreUse<'a>], index: usize, role: Role) -> Result<Option<Plugin<'a>>, Fault> {
        let connector = stores[index].store.connector;
        if connector.capabilities.contains(&role) && connector.built_in(role).is_some() {
            return Ok(None);
        }
        self.plugin(stores, index, role).map(Some)
    }

    /// The plugin image that plays `role` for `stores[index]`.
    pub fn plugin(&self, stores: &[StoreUse<'a>], index: usize, role: Role) -> Result<Plugin<'a>, Fault> {
        let store = &stores[index].store;
        let unsuitable = |why: String| {
            Fault::new(Reason::ConnectorUnsuitable, why)
                .at("connector", store.connector_name)
                .via("store", &store.key.name)
        };
        let name = role.name();
        if !store.connector.capabilities.contains(&role) {
            return Err(unsuitable(format!("it cannot be a {name}; add that to its spec.capabilities (E061)")));
        }
        let image = store
            .connector
            .image(role)
            .ok_or_else(|| unsuitable(format!("the cloudquery runtime needs its spec.plugin.{name} (E060)")))?;
        let image = self
            .expand(image, store.connector.version.as_deref())
            .map_err(|why| unsuitable(format!("spec.plugin.{name}: {why}")))?;
        Ok(Plugin { store: index, role, holds_state: false, image, args: store.connector.args(role) })
    }

    fn expand(&self, image: &str, version: Option<&str>) -> Result<String, String> {
        let mut image = image.to_string();
        for (variable, value, fix) in [
            ("${VERSION}", version, "give the object a version"),
            (
                "${REGISTRY}",
                self.settings.registry.as_deref().filter(|registry| !registry.is_empty()),
                "set the operator's --registry",
            ),
        ] {
            if image.contains(variable) {
                image = image.replace(variable, value.ok_or_else(|| format!("{variable} has no value; {fix}"))?);
            }
        }
        if image.contains("${") {
            Err(format!("{image:?} may hold only ${{VERSION}} and ${{REGISTRY}}"))
        } else {
            Ok(image)
        }
    }
}

/// Gives each Store a name that makes a `DK_STORE_*` variable of its own.
fn name_stores(stores: &mut [StoreUse]) -> Result<(), Fault> {
    let names: Vec<_> = stores.iter().map(|used| used.alias.clone()).collect();
    for used in stores.iter_mut().filter(|used| names.iter().filter(|name| **name == used.alias).count() > 1) {
        used.alias = used.qualified_name();
    }
    for (index, used) in stores.iter().enumerate() {
        let variable = env::store_dsn(&used.alias);
        if let Some(twin) = stores[..index].iter().find(|other| env::store_dsn(&other.alias) == variable) {
            let message = format!("stores {:?} and {:?} would both be {variable}; rename one", twin.alias, used.alias);
            return Err(Fault::new(Reason::InvalidSpec, message));
        }
    }
    Ok(())
}
