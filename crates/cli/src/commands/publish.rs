//! `publish`: a package as an OCI artifact, in the form that Flux pulls.

use std::path::PathBuf;

use anyhow::{Context, Result, bail, ensure};
use clap::Args;
use datakit_api::version;
use datakit_planner::resolve::Settings;
use flate2::{Compression, write::GzEncoder};
use serde_json::{Value, json};

use super::{
    oci::{IMAGE_MANIFEST, Reference, digest_of},
    offline, output, pull,
    target::Target,
};
use crate::manifest::{Bundle, Severity, lint, policy::Policy};

const CONFIG_TYPE: &str = "application/vnd.cncf.flux.config.v1+json";
const LAYER_TYPE: &str = "application/vnd.cncf.flux.content.v1.tar+gzip";

#[derive(Args)]
pub struct Arguments {
    /// Files and directories; - is standard input.
    #[arg(default_value = ".", value_name = "PATH")]
    paths: Vec<PathBuf>,
    /// Such as registry.example.com/team/users. The tag is the package's version.
    #[arg(long, value_name = "REPOSITORY")]
    to: String,
    /// For a package whose manifests name no version, or several.
    #[arg(long, value_name = "VERSION")]
    tag: Option<String>,
    #[command(flatten)]
    registry: pull::Options,
}

impl Arguments {
    pub fn run(self, target: &Target) -> Result<()> {
        let mut bundle = fit_to_publish(offline::read(&self.paths, target.offline_namespace())?)?;
        let repository = self.to.strip_prefix("oci://").unwrap_or(&self.to);
        ensure!(
            !repository.split_once('/').is_some_and(|(_, path)| path.contains([':', '@'])),
            "--to names a repository; leave the tag out, since the package's version is the tag"
        );
        // A tag cannot hold a plus sign. Helm and Flux spell it so.
        let name = format!("{repository}:{}", self.version(&bundle)?.replace('+', "_"));
        let reference = Reference::parse(&name).context("--to")?;
        // Flux cannot fetch them.
        self.registry.pull_into(&mut bundle)?;
        let objects: Vec<_> = bundle.manifests.into_values().map(|manifest| manifest.value).collect();
        let outcome = self.push(&reference, &output::documents(&objects)?);
        say!("oci://{name} {}", outcome.with_context(|| format!("cannot publish {name}"))?);
        Ok(())
    }

    fn version(&self, bundle: &Bundle) -> Result<String> {
        let named = Vec::from_iter(bundle.versions());
        let version = match (self.tag.as_deref(), named.as_slice()) {
            (Some(given), [own]) if given != *own => bail!("--tag is {given}, but the manifests say {own}; drop --tag"),
            (Some(version), _) | (None, &[version]) => version,
            (None, []) => bail!("the package has no version; set metadata.version on its Transform, or give --tag"),
            (None, several) => bail!("the package has the versions {}; give --tag", several.join(" and ")),
        };
        version::parse(version).map_err(anyhow::Error::msg).context("--tag")?;
        Ok(version.into())
    }

    fn push(&self, reference: &Reference, manifests: &str) -> Result<&'static str> {
        let mut registry = self.registry.client(reference).for_pushing();
        // The text is compared, since another release may compress it differently.
        if registry.has_manifest()? {
            let published = pull::sources(&mut registry, "")?;
            ensure!(
                published.iter().map(|source| source.text.as_str()).eq([manifests]),
                "that version is published already, with other contents; raise metadata.version"
            );
            return Ok("unchanged");
        }
        let mut upload = |media_type: &str, bytes: &[u8]| -> Result<Value> {
            registry.put_blob(bytes)?;
            Ok(json!({"mediaType": media_type, "digest": digest_of(bytes), "size": bytes.len()}))
        };
        let (config, layer) = (upload(CONFIG_TYPE, b"{}")?, upload(LAYER_TYPE, &archive(manifests)?)?);
        let manifest = json!({"schemaVersion": 2, "mediaType": IMAGE_MANIFEST, "config": config, "layers": [layer]});
        registry.put_manifest(manifest.to_string().as_bytes())?;
        Ok("published")
    }
}

/// What is published cannot be taken back, so a credential that is written out is an error too.
fn fit_to_publish(mut bundle: Bundle) -> Result<Bundle> {
    let settings = Settings { registry: Some(lint::ANY_REGISTRY.into()), ..Settings::default() };
    let mut found = lint::check(&bundle, &settings, &Policy::default());
    found.iter_mut().filter(|it| it.message == lint::WRITTEN_OUT).for_each(|it| it.severity = Severity::Error);
    found.retain(|it| it.severity == Severity::Error);
    bundle.diagnostics = found;
    offline::valid(bundle)
}

/// It holds no time or owner, so the same manifests give the same digest.
fn archive(manifests: &str) -> Result<Vec<u8>> {
    let (mut archive, mut header) =
        (tar::Builder::new(GzEncoder::new(Vec::new(), Compression::default())), tar::Header::new_ustar());
    header.set_size(manifests.len() as u64);
    header.set_mode(0o644);
    archive.append_data(&mut header, "manifests.yaml", manifests.as_bytes())?;
    Ok(archive.into_inner()?.finish()?)
}
