//! `prepare`: what a user's own image needs to reach its Stores.

use std::{
    collections::BTreeMap,
    fs::{self, Permissions},
    os::unix::fs::PermissionsExt,
    path::Path,
};

use anyhow::{Context, Result, bail, ensure};
use datakit_api::{
    Runtime, names,
    run_spec::{CA_BUNDLE, ENV_FILE, RunSpec},
    template::Piece,
};
use datakit_connector::Environment;
use datakit_engine::Store;

use super::{dbt, launch};

/// The kubelet cannot read a longer line of the file.
const MAX_LINE: usize = 64 * 1024 - 1;

/// How the connection strings reach the main container.
#[derive(Clone, Copy)]
pub enum Handover<'a> {
    /// The kubelet reads them from a file.
    File,
    /// The kubelet joins them, and the runner, copied to this path, corrects them.
    Launcher(&'a Path),
    /// The kubelet joins them, and they must be right as they are.
    Joined,
}

pub fn run(spec: &RunSpec, stores: &[Store], handover: Handover, shared: &Path) -> Result<()> {
    match handover {
        Handover::File => {
            let lines = stores.iter().map(env_line).collect::<Result<String>>()?;
            write(&shared.join(ENV_FILE), &format!("{lines}{}='true'\n", names::env::FILE_KEY_REF))?;
        }
        Handover::Launcher(path) => {
            let mut pairs =
                stores.iter().map(|store| Ok((joined(store)?, store.dsn(&[])?))).collect::<Result<Vec<_>>>()?;
            pairs.retain(|(joined, _)| !joined.is_empty());
            write(&shared.join(launch::CORRECTIONS_FILE), &serde_json::to_string(&pairs)?)?;
            launch::install(path)?;
        }
        Handover::Joined => match stores.iter().try_for_each(check_joinable) {
            Err(error) if spec.runtime == Runtime::Dbt => {
                tracing::warn!("dbt's profile is right, but DK_STORE_DSN_* is not: {error:#}")
            }
            outcome => outcome?,
        },
    }
    write_profiles(spec, stores, shared)
}

/// Fails on a node whose kubelet would leave the connection strings empty.
pub fn check_kubelet(environment: &Environment) -> Result<()> {
    ensure!(
        environment.get(names::env::FILE_KEY_REF).is_some_and(|value| !value.is_empty()),
        "this node's kubelet has no fileKeyRef (Kubernetes 1.35), and would leave the connection strings empty; \
         upgrade the node, or set the operator's fileKeyRef to false"
    );
    Ok(())
}

/// Fails if the pod was to have a CA bundle and has none.
pub fn check_ca_bundle(environment: &Environment) -> Result<()> {
    match environment.get(names::env::CA_BUNDLE_SOURCE) {
        Some(source) if !Path::new(CA_BUNDLE).exists() => {
            bail!("the CA bundle is to be {source}, which this namespace lacks; create it, or set spec.pod.caBundle")
        }
        _ => Ok(()),
    }
}

/// For a program that runs outside a pod: each Store's connection string, by its name. dbt's profile goes to `directory`.
pub fn for_local_program(
    spec: &RunSpec,
    environment: &Environment,
    directory: &Path,
) -> Result<BTreeMap<String, String>> {
    let stores = Store::all(spec, environment);
    write_profiles(spec, &stores, directory)?;
    stores.iter().map(|store| Ok((store.access.name.clone(), store.dsn(&[])?))).collect()
}

fn write_profiles(spec: &RunSpec, stores: &[Store], shared: &Path) -> Result<()> {
    if spec.runtime == Runtime::Dbt {
        let output = spec.outputs.first().context("a dbt Transform needs an output, whose Store is dbt's target")?;
        write(&shared.join(dbt::PROFILES_FILE), &dbt::profiles(&stores[output.store], output)?)?;
    }
    Ok(())
}

/// The file's values are in single quotes, and have no escapes.
fn env_line(store: &Store) -> Result<String> {
    let (name, mut dsn) = (&store.access.name, store.dsn(&[])?);
    if dsn.contains(['\'', '\r']) {
        let Some(url) = store.access.as_url(&dsn) else {
            bail!(
                "store {name:?}: Kubernetes cannot pass on a connection string that has a single quote or a carriage \
                 return; write it as a URL"
            )
        };
        dsn = url.replace('\'', "%27").replace('\r', "%0D");
    }
    let line = format!("{}='{dsn}'\n", names::env::store_dsn(name));
    ensure!(line.len() <= MAX_LINE, "store {name:?}: its connection string is over Kubernetes' limit of 64 KiB");
    Ok(line)
}

/// The connection string as the kubelet joins it, with nothing encoded.
fn joined(store: &Store) -> Result<String> {
    let unencoded = |piece| if let Piece::Encoded(name) = piece { Piece::Variable(name) } else { piece };
    store.fill(&store.access.dsn().into_iter().map(unencoded).collect::<Vec<_>>())
}

fn check_joinable(store: &Store) -> Result<()> {
    let mut before = String::new();
    for piece in store.access.dsn() {
        match piece {
            Piece::Text(text) => before += &text,
            Piece::Variable(_) => {}
            Piece::Encoded(variable) => {
                let (value, harmless) = (store.fill(&[Piece::Variable(variable.clone())])?, harmless_after(&before));
                ensure!(
                    value.chars().all(|c| c.is_ascii_alphanumeric() || harmless.contains(c)),
                    "store {:?}: the value of ${{{variable}}} needs percent-encoding, which Kubernetes cannot do before \
                     1.35; set spec.command, so that the runner can, or keep the whole encoded URL in the Secret and \
                     set connection_string to that one variable",
                    store.access.name
                );
            }
        }
    }
    Ok(())
}

/// The punctuation that stands for itself at this point of a URL, to libpq and to the parsers of Go and Python.
fn harmless_after(start: &str) -> &'static str {
    let authority = start.split_once("://").map_or(start, |(_, rest)| rest);
    match (authority.contains(['?', ';']), authority.contains('/'), authority.contains(':')) {
        (true, ..) => "-._~!$'()*,:/",
        (_, true, _) => "-._~!$&'()*+,=:",
        (_, _, true) => "-._~!$&'()*+,;=:",
        _ => "-._~!$&'()*+,;=",
    }
}

fn write(path: &Path, text: &str) -> Result<()> {
    // The main container may run as any user, and nothing outside the pod sees the volume.
    fs::write(path, text)
        .and_then(|()| fs::set_permissions(path, Permissions::from_mode(0o644)))
        .with_context(|| format!("cannot write {}", path.display()))
}
