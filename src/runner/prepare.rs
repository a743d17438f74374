//! `prepare`: what a user's own image needs to reach its Stores.

use std::{
    fs::{self, Permissions},
    os::unix::fs::PermissionsExt,
    path::Path,
};

use anyhow::{Context, Result, bail, ensure};

use super::{dbt, store::Store};
use crate::api::{
    Runtime, connection, names,
    run_spec::{ENV_FILE, RunSpec},
    template::Piece,
};

/// The kubelet cannot read a longer line of the file.
const MAX_LINE: usize = 64 * 1024 - 1;

pub fn run(spec: &RunSpec, stores: &[Store], check_only: bool, shared: &Path) -> Result<()> {
    if check_only {
        stores.iter().try_for_each(check_composable)?;
    } else {
        write(&shared.join(ENV_FILE), &stores.iter().map(env_line).collect::<Result<String>>()?)?;
    }
    write_profiles(spec, stores, shared)
}

pub fn write_profiles(spec: &RunSpec, stores: &[Store], shared: &Path) -> Result<()> {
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
        if store.access.is_postgres() {
            dsn = connection::keywords_as_url(&dsn).unwrap_or(dsn);
        }
        ensure!(
            connection::is_url(&dsn),
            "store {name:?}: Kubernetes cannot pass on a connection string that has a single quote or a carriage \
             return; write it as a URL"
        );
        dsn = dsn.replace('\'', "%27").replace('\r', "%0D");
    }
    let line = format!("{}='{dsn}'\n", names::env::store_dsn(name));
    ensure!(line.len() <= MAX_LINE, "store {name:?}: its connection string is over Kubernetes' limit of 64 KiB");
    Ok(line)
}

fn check_composable(store: &Store) -> Result<()> {
    for piece in store.access.dsn() {
        let Piece::Encoded(variable) = piece else { continue };
        let value = store.fill(&[Piece::Variable(variable.clone())])?;
        if connection::percent_encode(&value) != value {
            bail!(
                "store {:?}: the value of ${{{variable}}} needs percent-encoding, which takes a cluster with \
                 fileKeyRef (Kubernetes 1.35); use only letters, digits and -._~ in it, or keep the whole encoded \
                 URL in the Secret and set connection_string to that one variable",
                store.access.name
            );
        }
    }
    Ok(())
}

fn write(path: &Path, text: &str) -> Result<()> {
    // The main container may run as any user, and nothing outside the pod sees the volume.
    fs::write(path, text)
        .and_then(|()| fs::set_permissions(path, Permissions::from_mode(0o644)))
        .with_context(|| format!("cannot write {}", path.display()))
}
