//! Plugin images as native sidecars that listen on loopback.

use datakit_api::{quantity, status::Entrypoint};
use k8s_openapi::api::core::v1::Container;

use super::{
    pod::PodBuilder,
    run_spec::endpoint,
    variables::{escape, literal},
};
use crate::resolve::Plugin;

const ADDRESS: &str = "${ADDRESS}";

impl PodBuilder<'_> {
    pub(super) fn sidecars(&self) -> Vec<Container> {
        let plan = self.blueprint.plan;
        // Go's collector knows nothing of the container's limit. The rest is left for memory that is not its heap.
        let memory =
            self.blueprint.resources().and_then(|resources| quantity::parse(&resources.limits?.get("memory")?.0));
        let go_limit = memory.map(|bytes| literal("GOMEMLIMIT", &format!("{:.0}", bytes * 0.8)));
        let sidecar = |(index, plugin): (usize, &Plugin)| {
            let endpoint = endpoint(plan, index, plugin);
            Container {
                restart_policy: Some("Always".into()),
                args: Some(self.arguments(plugin, &endpoint.address)),
                env: Some(self.plugin_environment(plugin.store, go_limit.iter().cloned().collect()))
                    .filter(|env| !env.is_empty()),
                volume_mounts: Some(self.users_mounts()).filter(|mounts| !mounts.is_empty()),
                ..self.foreign(&endpoint.container, &plugin.image)
            }
        };
        plan.plugins.iter().enumerate().map(sidecar).collect()
    }

    fn arguments(&self, plugin: &Plugin, address: &str) -> Vec<String> {
        let serve = ["serve".to_string()];
        let given = plugin.args.unwrap_or(if self.entrypoint_serves(plugin) { &[] } else { &serve });
        let mut args: Vec<_> = given.iter().map(|arg| escape(&arg.replace(ADDRESS, address))).collect();
        // The last `--address` wins, so a plugin is on loopback whatever its image or Connector says.
        if !given.iter().any(|arg| arg.contains(ADDRESS)) {
            args.extend(["--address".into(), address.into()]);
        }
        args
    }

    fn entrypoint_serves(&self, plugin: &Plugin) -> bool {
        let connector = self.blueprint.plan.stores[plugin.store].store.connector_status;
        connector.serving_entrypoints.contains(&plugin.image)
            || matches!(self.blueprint.entrypoints.get(&plugin.image), Some(Entrypoint::Trying | Entrypoint::Serves))
    }
}
