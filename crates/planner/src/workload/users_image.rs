//! The containers of a Transform that runs the user's own image, and how its connection strings get there.

use datakit_api::{
    Runtime,
    names::{container, env},
    run_spec::{LAUNCHER, SHARED_DIRECTORY},
    template::Piece,
};
use k8s_openapi::{api::core::v1::*, apimachinery::pkg::api::resource::Quantity};

use super::{
    pod::{PodBuilder, mount},
    variables::{DBT_DIRECTORY, SHARED_VOLUME, from_shared_file},
};

impl PodBuilder<'_> {
    /// The init containers and the main one. Their volumes are added to `volumes`.
    pub(super) fn users_image(&self, volumes: &mut Vec<Volume>) -> (Vec<Container>, Container) {
        let (plan, has_file_key_ref) = (self.blueprint.plan, self.blueprint.settings.file_key_ref);
        let is_dbt = plan.spec.runtime == Runtime::Dbt;
        // Without fileKeyRef the kubelet joins each string, and cannot encode its parts. The launcher puts that right.
        let mut pieces = self.run_spec.stores.iter().flat_map(|store| store.dsn());
        let has_launcher = !has_file_key_ref
            && !plan.spec.command.is_empty()
            && pieces.any(|piece| matches!(piece, Piece::Encoded(_)));
        let args: &[&str] = match (has_file_key_ref, has_launcher) {
            (true, _) => &["prepare"],
            (false, true) => &["prepare", "--launcher", LAUNCHER],
            (false, false) => &["prepare", "--check-only"],
        };

        let in_memory =
            EmptyDirVolumeSource { medium: Some("Memory".into()), size_limit: Some(Quantity("4Mi".into())) };
        volumes.push(empty_directory(SHARED_VOLUME, in_memory));
        let mut prepare = self.runner(container::PREPARE, args, self.runner_environment());
        let (mut written, mut mounts) = (vec![mount(SHARED_VOLUME, SHARED_DIRECTORY, false)], Vec::new());
        let mut command = plan.spec.command.clone();
        if is_dbt || has_launcher {
            // dbt writes a `.user.yml` beside its profiles.
            mounts.push(mount(SHARED_VOLUME, SHARED_DIRECTORY, !is_dbt));
        }
        if is_dbt {
            volumes.push(empty_directory("dk-dbt", EmptyDirVolumeSource::default()));
            mounts.push(mount("dk-dbt", DBT_DIRECTORY, false));
        }
        if let Some((directory, _)) = LAUNCHER.rsplit_once('/').filter(|_| has_launcher) {
            volumes.push(empty_directory("dk-bin", EmptyDirVolumeSource::default()));
            written.push(mount("dk-bin", directory, false));
            mounts.push(mount("dk-bin", directory, true));
            command.splice(..0, [LAUNCHER, "launch", "--"].map(String::from));
        }
        prepare.volume_mounts.get_or_insert_default().extend(written);

        let mut first = vec![prepare];
        if has_file_key_ref {
            // An older kubelet passes over a source that it does not know, and leaves the variable empty.
            first.push(self.runner(
                container::CHECK_KUBELET,
                &["check-kubelet"],
                vec![from_shared_file(env::FILE_KEY_REF)],
            ));
        }
        let main = Container {
            command: Some(command).filter(|command| !command.is_empty()),
            env: Some(self.image_environment()),
            volume_mounts: Some(mounts),
            ..self.foreign(container::MAIN, plan.image.as_deref().unwrap_or_default())
        };
        (first, main)
    }
}

fn empty_directory(name: &str, source: EmptyDirVolumeSource) -> Volume {
    Volume { name: name.into(), empty_dir: Some(source), ..Volume::default() }
}
