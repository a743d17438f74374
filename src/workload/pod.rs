//! The pod that does a Transform's work.

use std::collections::BTreeMap;

use k8s_openapi::{DeepMerge, api::core::v1::*, apimachinery::pkg::api::resource::Quantity};

use super::{Blueprint, environment::Identity};
use crate::api::{
    PodOptions, Runtime,
    names::{annotation, container},
    run_spec::{RunSpec, SHARED_DIRECTORY, SPEC_DIRECTORY, SPEC_FILE},
};

const RUNNER: &str = "/usr/local/bin/datakit-runner";
const SPEC_VOLUME: &str = "dk-spec";
pub const SHARED_VOLUME: &str = "dk-shared";
const UNPRIVILEGED_USER: i64 = 65532;

pub struct PodBuilder<'a> {
    pub blueprint: Blueprint<'a>,
    pub run_spec: &'a RunSpec,
    pub identity: Identity<'a>,
}

impl PodBuilder<'_> {
    pub fn build(&self) -> PodSpec {
        let spec = self.blueprint.plan.spec;
        let options = spec.pod.as_deref().cloned().unwrap_or_default();
        let mut volumes = vec![spec_volume()];
        let (init_containers, mut main) = if spec.runtime == Runtime::Cloudquery {
            let mut containers = self.sidecars();
            if !containers.is_empty() {
                containers.push(self.runner(container::PREPARE, &["wait"], Vec::new()));
            }
            (containers, self.runner(container::MAIN, &["sync"], self.runner_environment()))
        } else {
            volumes.push(shared_volume());
            (vec![self.prepare()], self.users_image())
        };
        main.volume_mounts.get_or_insert_default().extend(options.volume_mounts);
        (main.liveness_probe, main.readiness_probe, main.startup_probe) =
            (options.liveness_probe, options.readiness_probe, options.startup_probe);
        volumes.extend(options.volumes);
        PodSpec {
            containers: vec![main],
            init_containers: Some(init_containers).filter(|containers| !containers.is_empty()),
            volumes: Some(volumes),
            restart_policy: Some(if spec.is_streaming() { "Always" } else { "Never" }.into()),
            service_account_name: spec.service_account_name.clone(),
            automount_service_account_token: spec.service_account_name.is_none().then_some(false),
            enable_service_links: Some(false),
            security_context: Some(pod_security(options.security_context)),
            node_selector: options.node_selector,
            tolerations: options.tolerations,
            image_pull_secrets: options.image_pull_secrets,
            termination_grace_period_seconds: options.termination_grace_period_seconds,
            ..PodSpec::default()
        }
    }

    /// A container of an image that is not ours.
    pub(super) fn foreign(&self, name: &str, image: &str) -> Container {
        let mut security = restricted();
        security.merge_from(
            self.options().and_then(|options| options.container_security_context.clone()).unwrap_or_default(),
        );
        Container {
            name: name.into(),
            image: Some(image.into()),
            resources: self.resources(),
            security_context: Some(security),
            ..Container::default()
        }
    }

    pub(super) fn options(&self) -> Option<&PodOptions> {
        self.blueprint.plan.spec.pod.as_deref()
    }

    fn runner(&self, name: &str, args: &[&str], env: Vec<EnvVar>) -> Container {
        Container {
            name: name.into(),
            image: Some(self.blueprint.settings.runner_image.clone()),
            command: Some(vec![RUNNER.into()]),
            args: Some(args.iter().map(|arg| arg.to_string()).collect()),
            env: Some(env).filter(|env| !env.is_empty()),
            // An init container's request is not added to the others', and a quota refuses a container that has none.
            resources: self.resources(),
            volume_mounts: Some(vec![mount(SPEC_VOLUME, SPEC_DIRECTORY, true)]),
            security_context: Some(SecurityContext { read_only_root_filesystem: Some(true), ..restricted() }),
            ..Container::default()
        }
    }

    fn prepare(&self) -> Container {
        let args: &[&str] =
            if self.blueprint.settings.file_key_ref { &["prepare"] } else { &["prepare", "--check-only"] };
        let mut prepare = self.runner(container::PREPARE, args, self.runner_environment());
        prepare.volume_mounts.get_or_insert_default().push(mount(SHARED_VOLUME, SHARED_DIRECTORY, false));
        prepare
    }

    fn users_image(&self) -> Container {
        let plan = self.blueprint.plan;
        Container {
            command: Some(plan.spec.command.clone()).filter(|command| !command.is_empty()),
            env: Some(self.image_environment()),
            // dbt writes a `.user.yml` beside its profiles.
            volume_mounts: (plan.spec.runtime == Runtime::Dbt)
                .then(|| vec![mount(SHARED_VOLUME, SHARED_DIRECTORY, false)]),
            ..self.foreign(container::MAIN, plan.image.as_deref().unwrap_or_default())
        }
    }

    fn resources(&self) -> Option<ResourceRequirements> {
        let wanted = self.blueprint.plan.spec.resources.as_ref()?;
        let amounts =
            [("cpu", &wanted.cpu), ("memory", &wanted.memory), ("ephemeral-storage", &wanted.ephemeral_storage)];
        let amounts: BTreeMap<String, Quantity> =
            amounts.into_iter().filter_map(|(name, amount)| Some((name.into(), amount.clone()?))).collect();
        Some(ResourceRequirements { requests: Some(amounts.clone()), limits: Some(amounts), claims: None })
    }
}

fn mount(volume: &str, path: &str, read_only: bool) -> VolumeMount {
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

fn shared_volume() -> Volume {
    let source = EmptyDirVolumeSource { medium: Some("Memory".into()), size_limit: Some(Quantity("4Mi".into())) };
    Volume { name: SHARED_VOLUME.into(), empty_dir: Some(source), ..Volume::default() }
}

fn pod_security(overrides: Option<PodSecurityContext>) -> PodSecurityContext {
    let overrides = overrides.unwrap_or_default();
    let mut security = PodSecurityContext {
        run_as_non_root: Some(overrides.run_as_user != Some(0)),
        run_as_user: Some(UNPRIVILEGED_USER),
        run_as_group: Some(UNPRIVILEGED_USER),
        fs_group: Some(UNPRIVILEGED_USER),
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
