//! Finds the files under some paths, and reads them on every core.

use std::{
    fs::{self, File},
    io,
    path::{Path, PathBuf},
    sync::Arc,
    thread,
};

use anyhow::{Context, Result};

use super::{
    Diagnostic, Source,
    document::{self, Reading, is_package_directory},
    text,
    yaml::Position,
};

/// Room for about 30,000 manifests.
pub const MAX_BYTES: usize = 16 << 20;
const FILES_PER_THREAD: usize = 64;

struct Found {
    path: PathBuf,
    /// It was named, or is where a package keeps manifests, so that a file which cannot be read is a mistake.
    is_expected: bool,
}

pub fn read_all(paths: &[PathBuf], namespace: &str) -> Result<Vec<Reading>> {
    let mut files = Vec::new();
    for path in paths {
        if path.is_dir() {
            walk(path, &mut files)?;
        } else {
            files.push(Found { path: path.clone(), is_expected: true });
        }
    }
    let cores = thread::available_parallelism().map_or(1, usize::from);
    let shares = files.chunks(files.len().div_ceil(cores).max(FILES_PER_THREAD));
    let read_share = |share: &[Found]| share.iter().map(|file| read(file, namespace)).collect::<Vec<_>>();
    thread::scope(|scope| {
        let threads: Vec<_> = shares.map(|share| scope.spawn(move || read_share(share))).collect();
        let joined = threads.into_iter().map(|thread| thread.join());
        joined.flat_map(|share| share.unwrap_or_else(|panic| std::panic::resume_unwind(panic))).collect()
    })
}

/// Links to directories are not followed, since they may form a loop.
fn walk(directory: &Path, files: &mut Vec<Found>) -> Result<()> {
    let entries = fs::read_dir(directory).and_then(Iterator::collect::<io::Result<Vec<_>>>);
    let mut entries = entries.with_context(|| format!("cannot read {}", directory.display()))?;
    entries.sort_by_cached_key(fs::DirEntry::file_name);
    for entry in entries {
        let (name, path, type_) =
            (entry.file_name().to_string_lossy().to_lowercase(), entry.path(), entry.file_type()?);
        let is_yaml = name.ends_with(".yaml") || name.ends_with(".yml");
        if name.starts_with('.') || name == "node_modules" {
            continue;
        } else if type_.is_dir() {
            walk(&path, files)?;
        } else if (is_yaml || name.ends_with(".json")) && (type_.is_file() || path.is_file()) {
            files.push(Found { path, is_expected: is_yaml && (name == "dk.yaml" || is_package_directory(directory)) });
        }
    }
    Ok(())
}

fn read(file: &Found, namespace: &str) -> Result<Reading> {
    let bytes = match file.path.to_str() {
        Some("-") => text::read(io::stdin(), MAX_BYTES),
        _ => File::open(&file.path).and_then(|opened| text::read(opened, MAX_BYTES)),
    };
    let bytes = bytes.with_context(|| format!("cannot read {}", file.path.display()))?;
    let is_ours = |text: &str| file.is_expected || text.lines().any(declares_our_api);
    Ok(match text::decode(&bytes, MAX_BYTES) {
        Ok(text) if is_ours(&text) => document::read(&Arc::new(Source::new(&file.path, text)), namespace),
        Err(why) if file.is_expected || is_ours(&text::ascii(&bytes)) => {
            let source = Arc::new(Source::new(&file.path, String::new()));
            Reading { diagnostics: vec![Diagnostic::in_file(&source, Position::default(), why)], ..Reading::default() }
        }
        _ => Reading::default(),
    })
}

fn declares_our_api(line: &str) -> bool {
    line.contains("apiVersion") && document::resembles_our_api(line)
}
