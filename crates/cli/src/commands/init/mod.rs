//! `init`: a package to start from.

mod copy;

use std::{fs, path::PathBuf};

use anyhow::{Context, Result, ensure};
use clap::{Args, builder::PossibleValuesParser};
use datakit_api::{
    Runtime, limits,
    validate::{Problems, check_name},
};

use self::copy::Copy;
use super::target::Target;
use crate::client::shell::word;

const RUNTIMES: [Runtime; 4] = [Runtime::Cloudquery, Runtime::GenericGo, Runtime::GenericPython, Runtime::Dbt];
const LONGEST_SUFFIX: &str = "-output";
const FILES: [(&str, &str); 5] = [
    ("dk.yaml", include_str!("transform.template")),
    ("connector/@TYPE@.yaml", include_str!("connector.template")),
    ("store/@NAME@-db.yaml", include_str!("store.template")),
    ("dataset/@NAME@-input.yaml", include_str!("input.template")),
    ("dataset/@NAME@-output.yaml", include_str!("output.template")),
];

#[derive(Args)]
pub struct Arguments {
    /// The name of the Transform.
    name: String,
    /// What does the work.
    #[arg(long, default_value = "cloudquery", value_parser = PossibleValuesParser::new(RUNTIMES.map(Runtime::name)))]
    runtime: String,
    /// Where to write. Defaults to a directory named like the Transform.
    #[arg(long)]
    directory: Option<PathBuf>,
    /// What to copy: a postgresql://, s3:// or gs:// URL, or a path. No password is written to a file.
    #[arg(long, value_name = "URL", requires = "destination", conflicts_with = "runtime")]
    source: Option<String>,
    /// Where to copy it to, in the same forms.
    #[arg(long, value_name = "URL", requires = "source")]
    destination: Option<String>,
    /// The tables to copy. By default, all of the schema public, or all folders.
    #[arg(long, value_name = "GLOB", requires = "source")]
    table: Option<String>,
    /// Also copy the views that the glob matches. A view may show what its tables' contracts leave out.
    #[arg(long, requires = "source")]
    views: bool,
    /// The format of the files that are written. By default, parquet.
    #[arg(long, requires = "source", value_parser = PossibleValuesParser::new(datakit_spec::Format::ALL.map(datakit_spec::Format::name)))]
    format: Option<String>,
    /// Copy only new and changed rows, found by this column: a time or a number that rises as rows are written.
    #[arg(long, value_name = "COLUMN", requires = "source", conflicts_with = "replication")]
    cursor: Option<String>,
    /// Copy the tables once, and then follow the database's log.
    #[arg(long, requires = "source", conflicts_with = "views")]
    replication: bool,
    /// A column to leave out, as COLUMN or TABLE.COLUMN. Either may be a glob. May be repeated.
    #[arg(long, value_name = "COLUMN", requires = "source", value_delimiter = ',')]
    exclude: Vec<String>,
}

impl Arguments {
    pub fn run(self, target: &Target) -> Result<()> {
        let (name, mut problems) = (&self.name, Problems::default());
        check_name(name, true, &mut problems);
        ensure!(problems.0.is_empty(), "{}", problems.0[0]);
        let directory = self.directory.clone().unwrap_or_else(|| name.into());
        let is_free = fs::read_dir(&directory).map_or(true, |mut entries| entries.next().is_none());
        ensure!(is_free, "{} is not empty; choose another name or --directory", directory.display());

        let stem = name[..name.len().min(limits::NAME_LENGTH - LONGEST_SUFFIX.len())].trim_end_matches('-');
        let (files, next) = match self.source.as_ref().zip(self.destination.as_ref()) {
            Some((source, destination)) => {
                let (table, format) = (self.table.as_deref(), self.format.as_deref());
                let copy = Copy {
                    name,
                    stem,
                    namespace: target.namespace.as_deref(),
                    flags: target.flags(),
                    source,
                    destination,
                    table,
                    copies_views: self.views,
                    format,
                    cursor: self.cursor.as_deref(),
                    replicates: self.replication,
                    exclude: &self.exclude,
                };
                let package = copy.package(&datakit_engine::process_environment())?;
                let next = package.next_steps(&directory);
                (package.files, next)
            }
            None => {
                let next = format!(
                    "Point the Store at your database, then: kubectl dk plan {}",
                    word(&directory.to_string_lossy())
                );
                (self.example(stem, target), next)
            }
        };
        for (file, text) in files {
            let path = directory.join(file);
            let written = path.parent().map_or(Ok(()), fs::create_dir_all).and_then(|()| fs::write(&path, text));
            written.with_context(|| format!("cannot write {}", path.display()))?;
            say!("{}", path.display());
        }
        eprintln!("{next}");
        Ok(())
    }

    fn example(&self, stem: &str, target: &Target) -> Vec<(String, String)> {
        let name = &self.name;
        let namespace = target.namespace.as_ref().map(|namespace| format!("  namespace: {namespace:?}\n"));
        let image = format!("  image: registry.example.com/{name}:${{VERSION}}\n");
        // The example has sample rows.
        let type_ = datakit_spec::BUILT_IN.iter().find(|it| it.takes_seeds).map_or("", |it| it.types[0]);
        let values = [
            ("@TRANSFORM@", name.as_str()),
            ("@NAME@", stem),
            ("@TYPE@", type_),
            ("@PROVIDER@", &provider(stem, type_)),
            ("@RUNTIME@", &self.runtime),
            ("@IMAGE@\n", if self.runtime == Runtime::Cloudquery.name() { "" } else { &image }),
            ("@NAMESPACE@\n", namespace.as_deref().unwrap_or_default()),
        ];
        let fill = |text: &str| values.iter().fold(text.to_string(), |text, (mark, value)| text.replace(mark, value));
        FILES.map(|(file, template)| (fill(file), fill(template))).into()
    }
}

/// Connectors are cluster-wide, and another team may give its package the same name.
fn provider(stem: &str, type_: &str) -> String {
    format!("{}-{type_}-{}", stem[..stem.len().min(40)].trim_end_matches('-'), crate::client::values::random_suffix())
}
