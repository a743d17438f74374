//! One environment variable of a container, by where its value comes from.

use datakit_api::{KeyRef, run_spec::ENV_FILE, template::Piece};
use k8s_openapi::api::core::v1::{ConfigMapKeySelector, EnvVar, EnvVarSource, FileKeySelector, SecretKeySelector};

/// Keeps Kubernetes from expanding `$(NAME)` in text from a manifest.
pub fn escape(text: &str) -> String {
    text.replace('$', "$$")
}

pub fn literal(name: &str, text: &str) -> EnvVar {
    EnvVar { name: name.into(), value: Some(escape(text)), value_from: None }
}

pub fn sourced(name: &str, source: EnvVarSource) -> EnvVar {
    EnvVar { name: name.into(), value: None, value_from: Some(source) }
}

pub fn from_secret(name: &str, KeyRef { name: secret, key, optional }: KeyRef) -> EnvVar {
    sourced(
        name,
        EnvVarSource {
            secret_key_ref: Some(SecretKeySelector { name: secret, key, optional }),
            ..EnvVarSource::default()
        },
    )
}

/// A variable that the init container has written to the shared volume.
pub fn from_shared_file(name: &str) -> EnvVar {
    let file =
        FileKeySelector { volume_name: SHARED_VOLUME.into(), path: ENV_FILE.into(), key: name.into(), optional: None };
    sourced(name, EnvVarSource { file_key_ref: Some(file), ..EnvVarSource::default() })
}

/// The user's own variable, in whose value `$(NAME)` expands as in any pod.
pub fn users(variable: &datakit_api::EnvVar) -> EnvVar {
    let source = variable.value_from.clone().unwrap_or_default();
    if let Some(secret) = source.secret_ref.or(source.secret_key_ref) {
        return from_secret(&variable.name, secret);
    }
    if let Some(KeyRef { name, key, optional }) = source.config_map_key_ref {
        let source = EnvVarSource {
            config_map_key_ref: Some(ConfigMapKeySelector { name, key, optional }),
            ..EnvVarSource::default()
        };
        return sourced(&variable.name, source);
    }
    EnvVar { name: variable.name.clone(), value: variable.value.clone(), value_from: None }
}

/// Has the kubelet join `pieces`. It does not expand the values that it puts in.
pub fn composed(name: &str, pieces: &[Piece], variable: impl Fn(&str) -> String) -> EnvVar {
    let parts = pieces.iter().map(|piece| match piece {
        Piece::Text(text) => escape(text),
        Piece::Variable(name) | Piece::Encoded(name) => format!("$({})", variable(name)),
    });
    EnvVar { name: name.into(), value: Some(parts.collect()), value_from: None }
}

pub const SHARED_VOLUME: &str = "dk-shared";

pub const DBT_DIRECTORY: &str = "/dk/dbt";
