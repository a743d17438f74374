//! Lets a stream's runner have a plugin restarted. One on the Go SDK stays busy for ever after a sync that was cut off.

use datakit_api::{
    names::{container, env},
    run_spec::RESTART_DIRECTORY,
};
use k8s_openapi::api::core::v1::*;

use super::{
    pod::{PodBuilder, mount},
    variables::literal,
};

const VOLUME: &str = "dk-restart";

impl PodBuilder<'_> {
    /// `init_containers` has the plugins. They cannot write to the volume, since each runs a program from it.
    pub(super) fn allow_restarts(
        &self,
        init_containers: &mut Vec<Container>,
        main: &mut Container,
        volumes: &mut Vec<Volume>,
    ) {
        let program = format!("{RESTART_DIRECTORY}/.probe");
        for plugin in init_containers.iter_mut().filter(|it| it.restart_policy.is_some()) {
            let command = vec![program.clone(), "probe".into(), format!("{RESTART_DIRECTORY}/{}", plugin.name)];
            plugin.volume_mounts.get_or_insert_default().push(mount(VOLUME, RESTART_DIRECTORY, true));
            plugin.liveness_probe = Some(Probe {
                exec: Some(ExecAction { command: Some(command) }),
                period_seconds: Some(10),
                // A plugin that is short of CPU is not stuck.
                timeout_seconds: Some(60),
                failure_threshold: Some(2),
                termination_grace_period_seconds: Some(1),
                ..Probe::default()
            });
        }
        let mut install = self.runner(container::INSTALL_PROBE, &["install", &program], Vec::new());
        for ours in [&mut install, main] {
            ours.volume_mounts.get_or_insert_default().push(mount(VOLUME, RESTART_DIRECTORY, false));
        }
        main.env.get_or_insert_default().push(literal(env::RESTART_DIRECTORY, RESTART_DIRECTORY));
        init_containers.insert(0, install);
        volumes.push(Volume {
            name: VOLUME.into(),
            empty_dir: Some(EmptyDirVolumeSource::default()),
            ..Volume::default()
        });
    }
}
