//! The pod that does a Transform's work.

use datakit_api::{
    CaBundle, PodOptions, Role, Runtime, WriteMode,
    names::{annotation, container},
    run_spec::{CA_BUNDLE, RunSpec, SCRATCH_DIRECTORY, SPEC_DIRECTORY, SPEC_FILE},
    status::JobRecord,
};
use datakit_spec::Holds;
use k8s_openapi::{
    DeepMerge,
    api::core::v1::{EnvVar, ObjectFieldSelector, *},
};

use super::{Blueprint, variables::literal};
use crate::resolve::DataUse;

const RUNNER: &str = "/usr/local/bin/datakit-runner";
const SPEC_VOLUME: &str = "dk-spec";
const SCRATCH_VOLUME: &str = "dk-scratch";
const CA_VOLUME: &str = "dk-ca";
const UNPRIVILEGED_USER: i64 = 65532;

pub struct PodBuilder<'a> {
    pub blueprint: Blueprint<'a>,
    pub run_spec: &'a RunSpec,
    /// With the platform's defaults.
    pub options: &'a PodOptions,
    pub identity: Identity<'a>,
}

impl PodBuilder<'_> {
    pub fn build(&self) -> PodSpec {
        let spec = self.blueprint.plan.spec;
        let (options, account) = (self.options.clone(), self.blueprint.service_account());
        let mut volumes = vec![spec_volume()];
        let (mut init_containers, mut main) = if spec.runtime == Runtime::Cloudquery {
            let mut containers = self.sidecars();
            if !containers.is_empty() {
                containers.push(self.runner(container::PREPARE, &["wait"], Vec::new()));
            }
            (containers, self.runner(container::MAIN, &["sync"], self.runner_environment()))
        } else {
            self.users_image(&mut volumes)
        };
        if spec.is_streaming() && !self.blueprint.plan.plugins.is_empty() {
            self.allow_restarts(&mut init_containers, &mut main, &mut volumes);
        }
        if self.sorts_on_disk() {
            volumes.push(scratch_volume());
            main.volume_mounts.get_or_insert_default().push(mount(SCRATCH_VOLUME, SCRATCH_DIRECTORY, false));
            let variables = main.env.get_or_insert_default();
            if !variables.iter().any(|variable| variable.name == "TMPDIR") {
                variables.push(literal("TMPDIR", SCRATCH_DIRECTORY));
            }
        }
        main.volume_mounts.get_or_insert_default().extend(self.users_mounts());
        if let Some(prepare) = init_containers.iter_mut().find(|it| it.name == container::PREPARE) {
            prepare.volume_mounts.get_or_insert_default().extend(self.ca_mount());
        }
        volumes.extend(options.ca_bundle.as_ref().map(ca_volume));
        (main.liveness_probe, main.readiness_probe, main.startup_probe) =
            (options.liveness_probe, options.readiness_probe, options.startup_probe);
        volumes.extend(options.volumes);
        PodSpec {
            containers: vec![main],
            init_containers: Some(init_containers).filter(|containers| !containers.is_empty()),
            volumes: Some(volumes),
            restart_policy: Some(if spec.is_streaming() { "Always" } else { "Never" }.into()),
            automount_service_account_token: account.is_none().then_some(false),
            service_account_name: account,
            priority_class_name: options.priority_class_name,
            enable_service_links: Some(false),
            security_context: Some(pod_security(options.security_context, self.blueprint.settings.fixed_user_ids)),
            node_selector: options.node_selector,
            tolerations: options.tolerations,
            image_pull_secrets: options.image_pull_secrets,
            termination_grace_period_seconds: options.termination_grace_period_seconds,
            ..PodSpec::default()
        }
    }

    /// Other pods get no `emptyDir`, which a drain and the cluster autoscaler would stop at.
    fn sorts_on_disk(&self) -> bool {
        let plan = self.blueprint.plan;
        let options = plan.spec.cloudquery.as_deref();
        let sorts = |output: &DataUse| {
            let holds = plan.stores[output.store].store.connector.built_in(Role::Destination).map(|it| it.holds);
            // A full sync keeps the keys of the table's rows there, to send only what differs.
            let compares = !plan.keeps_cursors() && options.is_none_or(|it| it.write_mode != Some(WriteMode::Append));
            plan.table_format(output).is_some()
                || output.spec.schema.iter().any(|column| column.unique)
                || !(output.spec.partition_by.is_empty() && output.spec.primary_key.is_empty())
                || (holds == Some(Holds::Tables) && compares)
        };
        let has_declared_key = plan.routed_inputs().any(|input| !input.spec.primary_key.is_empty());
        plan.spec.runtime == Runtime::Cloudquery
            && (plan.outputs.iter().any(sorts) || has_declared_key || plan.has_window())
    }

    /// A container of an image that is not ours.
    pub(super) fn foreign(&self, name: &str, image: &str) -> Container {
        let mut security = restricted();
        security.merge_from(self.options.container_security_context.clone().unwrap_or_default());
        Container {
            name: name.into(),
            image: Some(image.into()),
            resources: self.blueprint.resources(),
            security_context: Some(security),
            ..Container::default()
        }
    }

    pub(super) fn runner(&self, name: &str, args: &[&str], env: Vec<EnvVar>) -> Container {
        Container {
            name: name.into(),
            image: Some(self.blueprint.settings.runner_image.clone()),
            command: Some(vec![RUNNER.into()]),
            args: Some(args.iter().map(|arg| arg.to_string()).collect()),
            env: Some(env).filter(|env| !env.is_empty()),
            // An init container's request is not added to the others', and a quota refuses a container that has none.
            resources: self.blueprint.resources(),
            volume_mounts: Some(vec![mount(SPEC_VOLUME, SPEC_DIRECTORY, true)]),
            security_context: Some(SecurityContext { read_only_root_filesystem: Some(true), ..restricted() }),
            ..Container::default()
        }
    }

    /// For the main container and each plugin.
    pub(super) fn users_mounts(&self) -> Vec<VolumeMount> {
        self.ca_mount().into_iter().chain(self.options.volume_mounts.clone()).collect()
    }

    fn ca_mount(&self) -> Option<VolumeMount> {
        let (directory, _) = self.options.ca_bundle.as_ref().and(CA_BUNDLE.rsplit_once('/'))?;
        Some(mount(CA_VOLUME, directory, true))
    }
}

/// A disk to sort on, since the root file system cannot be written to. A pod that has a `TMPDIR` has one already.
pub fn add_scratch(pod: &mut PodSpec) {
    let Some(main) = pod.containers.first_mut() else { return };
    let variables = main.env.get_or_insert_default();
    if variables.iter().any(|variable| variable.name == "TMPDIR") {
        return;
    }
    variables.push(literal("TMPDIR", SCRATCH_DIRECTORY));
    main.volume_mounts.get_or_insert_default().push(mount(SCRATCH_VOLUME, SCRATCH_DIRECTORY, false));
    pod.volumes.get_or_insert_default().push(scratch_volume());
}

fn scratch_volume() -> Volume {
    Volume { name: SCRATCH_VOLUME.into(), empty_dir: Some(Default::default()), ..Volume::default() }
}

pub(super) fn mount(volume: &str, path: &str, read_only: bool) -> VolumeMount {
    VolumeMount {
        name: volume.into(),
        mount_path: path.into(),
        read_only: read_only.then_some(true),
        ..VolumeMount::default()
    }
}

/// An annotation reaches the pod byte for byte, where an argument or a variable would be expanded.
fn spec_volume() -> Volume {
    let field_ref = ObjectFieldSelector {
        field_path: format!("metadata.annotations['{}']", annotation::RUN_SPEC),
        api_version: None,
    };
    let file = DownwardAPIVolumeFile {
        path: SPEC_FILE.into(),
        field_ref: Some(field_ref),
        ..DownwardAPIVolumeFile::default()
    };
    let source = DownwardAPIVolumeSource { items: Some(vec![file]), ..DownwardAPIVolumeSource::default() };
    Volume { name: SPEC_VOLUME.into(), downward_api: Some(source), ..Volume::default() }
}

/// Optional, since a missing ConfigMap would hold the pod without a word in its status. The runner names it instead.
fn ca_volume(bundle: &CaBundle) -> Volume {
    let path = CA_BUNDLE.rsplit('/').next().unwrap_or_default().into();
    let source = ConfigMapVolumeSource {
        name: bundle.config_map.clone(),
        items: Some(vec![KeyToPath { key: bundle.key().into(), path, mode: None }]),
        optional: Some(true),
        default_mode: None,
    };
    Volume { name: CA_VOLUME.into(), config_map: Some(source), ..Volume::default() }
}

fn pod_security(overrides: Option<PodSecurityContext>, has_fixed_ids: bool) -> PodSecurityContext {
    let (overrides, id) = (overrides.unwrap_or_default(), has_fixed_ids.then_some(UNPRIVILEGED_USER));
    let mut security = PodSecurityContext {
        run_as_non_root: Some(overrides.run_as_user != Some(0)),
        run_as_user: id,
        run_as_group: id,
        fs_group: id,
        seccomp_profile: Some(SeccompProfile { type_: "RuntimeDefault".into(), localhost_profile: None }),
        ..PodSecurityContext::default()
    };
    security.merge_from(overrides);
    security
}

fn restricted() -> SecurityContext {
    SecurityContext {
        allow_privilege_escalation: Some(false),
        capabilities: Some(Capabilities { drop: Some(vec!["ALL".into()]), add: None }),
        ..SecurityContext::default()
    }
}

/// What a pod is for.
#[derive(Clone, Copy)]
pub enum Identity<'a> {
    Run(&'a JobRecord),
    Stream { id: &'a str, shard: u32 },
    None,
}
