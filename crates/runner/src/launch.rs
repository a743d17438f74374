//! `launch`: starts the user's command with connection strings that a kubelet without fileKeyRef could not encode.
//!
//! It runs inside the user's image, so it needs nothing from there: no loader, no shell, no name service.

use std::{
    env,
    ffi::OsString,
    fs::{self, Permissions},
    io,
    os::unix::{fs::PermissionsExt, process::CommandExt},
    path::Path,
    process::{Command, ExitCode},
};

use anyhow::{Context, Result};

/// In the shared directory: pairs of a string as the kubelet joins it, and as it should be.
pub const CORRECTIONS_FILE: &str = "corrections.json";

/// Copies this program to where the main container will find it.
pub fn install(path: &Path) -> Result<()> {
    // The kubelet may run an init container again, while a copy is in use.
    let partial = path.with_extension("partial");
    fs::copy("/proc/self/exe", &partial)
        .and_then(|_| fs::set_permissions(&partial, Permissions::from_mode(0o755)))
        .and_then(|()| fs::rename(&partial, path))
        .with_context(|| format!("cannot write {}", path.display()))
}

/// Returns only if the command could not be started, with the code that a shell would give.
pub fn run(shared: &Path, words: &[OsString]) -> ExitCode {
    let error = match (corrections(shared), words) {
        (Ok(corrections), [program, arguments @ ..]) => {
            // Kubernetes has expanded $(DK_STORE_DSN_X) in arguments and in other variables too.
            let variables = env::vars_os().map(|(name, value)| (name, correct(&value, &corrections)));
            let arguments = arguments.iter().map(|word| correct(word, &corrections));
            let error = Command::new(program).args(arguments).envs(variables).exec();
            eprintln!("cannot run {program:?}: {error}; check spec.command");
            error
        }
        (Err(error), _) => {
            eprintln!("cannot read {}: {error}", shared.join(CORRECTIONS_FILE).display());
            return ExitCode::FAILURE;
        }
        (_, []) => return ExitCode::FAILURE,
    };
    ExitCode::from(if error.kind() == io::ErrorKind::NotFound { 127 } else { 126 })
}

fn corrections(shared: &Path) -> io::Result<Vec<(String, String)>> {
    // serde's message could quote a password.
    serde_json::from_slice(&fs::read(shared.join(CORRECTIONS_FILE))?).map_err(|_| io::ErrorKind::InvalidData.into())
}

/// In one pass, the longest match first: one Store's string may start with another's.
fn correct(value: &OsString, corrections: &[(String, String)]) -> OsString {
    let Some(mut rest) = value.to_str() else { return value.clone() };
    let mut corrected = String::new();
    while let Some((at, (joined, right))) = corrections
        .iter()
        .filter_map(|pair| Some((rest.find(&pair.0)?, pair)))
        .min_by_key(|(at, (joined, _))| (*at, std::cmp::Reverse(joined.len())))
    {
        corrected.extend([&rest[..at], right]);
        rest = &rest[at + joined.len()..];
    }
    (corrected + rest).into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_string_is_corrected_once_wherever_it_stands() {
        let corrections = [("x://u:%", "x://u:%25"), ("x://u:%/b", "x://u:%25%2Fb")].map(|(a, b)| (a.into(), b.into()));
        let corrected = correct(&"--a=x://u:%/b --b=x://u:% c".into(), &corrections);
        assert_eq!(corrected, "--a=x://u:%25%2Fb --b=x://u:%25 c");
    }
}
