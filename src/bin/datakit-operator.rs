//! The operator.

use std::path::PathBuf;

use clap::{Parser, Subcommand};
use datakit_api::{Kind, crd};
use datakit_controller::cluster::{self, Options};

/// Runs DataKit Transforms on Kubernetes.
#[derive(Parser)]
#[command(version, args_conflicts_with_subcommands = true)]
struct Arguments {
    #[command(subcommand)]
    command: Option<Command>,
    #[command(flatten)]
    options: Options,
}

#[derive(Subcommand)]
enum Command {
    /// Prints the CustomResourceDefinitions.
    Crds {
        /// Write a file a kind into this directory instead.
        #[arg(long)]
        out: Option<PathBuf>,
    },
}

fn main() -> anyhow::Result<()> {
    let arguments = Arguments::parse();
    let Some(Command::Crds { out }) = arguments.command else { return cluster::run(arguments.options) };
    for kind in Kind::ALL {
        let (name, contents) = crd::file(kind)?;
        match &out {
            Some(directory) => {
                std::fs::create_dir_all(directory).and_then(|()| std::fs::write(directory.join(name), contents))?
            }
            None => print!("---\n{contents}"),
        }
    }
    Ok(())
}
