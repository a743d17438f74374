//! `kubectl dk`: one file per command, and the few things that commands share.

/// Prints a line, or returns the error, so that a closed pipe ends a command and is no panic.
macro_rules! say {
    ($($argument:tt)*) => {
        std::io::Write::write_fmt(&mut std::io::stdout(), format_args!("{}\n", format_args!($($argument)*)))?
    };
}

mod apply;
mod backfill;
mod cancel;
mod check;
mod completion;
mod diagnostics;
mod discover;
mod dry_run;
mod graph;
mod init;
mod krm;
mod lint;
mod local;
mod logs;
mod oci;
mod offline;
mod output;
mod plan;
mod preview;
mod prune;
mod publish;
mod pull;
mod render;
mod reset;
mod run;
mod runs;
mod schedule;
mod schema;
mod seed;
mod signal;
mod source_pod;
mod status;
mod store_access;
mod suspend;
mod sync_pod;
mod target;
mod tool;
mod tree;
mod ui;
mod variables;
mod verify;
mod watch;

use std::{
    io::{self, IsTerminal},
    process::ExitCode,
};

use anyhow::Result;
use clap::{CommandFactory, Parser, Subcommand};
use tokio::runtime::Builder;

use self::target::Target;

/// Check, apply and operate DataKit pipelines.
#[derive(Parser)]
#[command(name = "kubectl-dk", bin_name = "kubectl dk", version)]
struct Arguments {
    #[command(subcommand)]
    command: Option<Command>,
    #[command(flatten)]
    target: Target,
}

#[derive(Subcommand)]
enum Command {
    /// Write a new package.
    Init(init::Arguments),
    /// Report every problem in manifests.
    Lint(lint::Arguments),
    /// Print manifests as the cluster takes them.
    Render(render::Arguments),
    /// Show what each Transform resolves to, and its Job or Deployment.
    Plan(plan::Arguments),
    /// Draw which Transforms read and write which DataSets.
    Graph(graph::Arguments),
    /// Print the next slots of a cron expression.
    Schedule(schedule::Arguments),
    /// Push a package to an OCI registry, tagged with its version.
    Publish(publish::Arguments),
    /// Apply manifests to the cluster.
    Apply(apply::Arguments),
    /// Show Transforms, their runs, and why they wait.
    Status(status::Arguments),
    /// List past runs, with their trigger, duration, rows and error.
    Runs(runs::Arguments),
    /// Serve a live page of the pipelines on loopback.
    Ui(ui::Arguments),
    /// Ask for a run of a Transform, or with --from, run it here with no cluster.
    Run(run::Arguments),
    /// Print the log of a run or a stream.
    Logs(logs::Arguments),
    /// Stop the runs that are under way.
    Cancel(cancel::Arguments),
    /// Start no new runs, and scale a stream to zero.
    Suspend(suspend::Arguments),
    /// Undo suspend.
    Resume(suspend::Arguments),
    /// Run the past slots of a schedule.
    Backfill(backfill::Arguments),
    /// Compare each output of a sync with its source, row by row.
    Verify(verify::Arguments),
    /// Drop a sync's replication slot and cursors, so that it reads everything again.
    Reset(reset::Arguments),
    /// Say that a DataSet has new data.
    Signal(signal::Arguments),
    /// Use a tool of a Store's Connector.
    Tool(tool::Arguments),
    /// Connect to a Store, and say whether it may be read and written.
    Check(check::Arguments),
    /// Print a DataSet for each table of a Store.
    Discover(discover::Arguments),
    /// Print the first rows of a DataSet.
    Preview(preview::Arguments),
    /// Load the sample rows of DataSets into PostgreSQL.
    Seed(seed::Arguments),
    /// Print the JSON Schema of a kind, for editors.
    Schema(schema::Arguments),
    /// Print a shell's completion script for kubectl-dk.
    Completion(completion::Arguments),
}

/// Runs the command that the process was given.
pub fn main() -> ExitCode {
    datakit_net::proxy::tidy_no_proxy();
    let outcome =
        if completion::is_asked_by_kubectl() { completion::answer_kubectl() } else { start(Arguments::parse()) };
    outcome.unwrap_or_else(|error| {
        if error.downcast_ref::<io::Error>().is_none_or(|error| error.kind() != io::ErrorKind::BrokenPipe) {
            eprintln!("error: {}", output::printable(&format!("{error:#}")));
        }
        ExitCode::FAILURE
    })
}

fn start(Arguments { command, target }: Arguments) -> Result<ExitCode> {
    let Some(command) = command else {
        // Kustomize gives a function no arguments.
        if !io::stdin().is_terminal() && krm::answer(&offline::standard_input()?)? {
            return Ok(ExitCode::SUCCESS);
        }
        eprint!("{}", Arguments::command().render_help());
        return Ok(ExitCode::from(2));
    };
    // An error says only that a provider is installed already.
    #[expect(deprecated, reason = "ring is the provider that kube uses")]
    let _ = rustls::crypto::ring::default_provider().install_default();
    let moves_rows =
        matches!(command, Command::Run(_) | Command::Verify(_) | Command::Discover(_) | Command::Preview(_));
    if moves_rows {
        datakit_runner::tune_allocator();
    }
    let runtime =
        if moves_rows { Builder::new_multi_thread() } else { Builder::new_current_thread() }.enable_all().build()?;
    let outcome = runtime.block_on(command.run(&target));
    // A thread that is still waiting for a server must not keep the command from ending.
    runtime.shutdown_background();
    outcome
}

impl Command {
    async fn run(self, target: &Target) -> Result<ExitCode> {
        match self {
            Command::Lint(arguments) => return arguments.run(target),
            Command::Tool(arguments) => return arguments.run(target).await,
            Command::Run(arguments) => return arguments.run(target).await,
            Command::Verify(arguments) => return arguments.run(target).await,
            Command::Init(arguments) => arguments.run(target),
            Command::Render(arguments) => arguments.run(target),
            Command::Publish(arguments) => arguments.run(target),
            Command::Plan(arguments) => arguments.run(target).await,
            Command::Graph(arguments) => arguments.run(target).await,
            Command::Schedule(arguments) => arguments.run(),
            Command::Apply(arguments) => arguments.run(target).await,
            Command::Status(arguments) => arguments.run(target).await,
            Command::Runs(arguments) => arguments.run(target).await,
            Command::Ui(arguments) => arguments.run(target).await,
            Command::Logs(arguments) => arguments.run(target).await,
            Command::Cancel(arguments) => arguments.run(target).await,
            Command::Suspend(arguments) => arguments.run(target, true).await,
            Command::Resume(arguments) => arguments.run(target, false).await,
            Command::Backfill(arguments) => arguments.run(target).await,
            Command::Reset(arguments) => arguments.run(target).await,
            Command::Signal(arguments) => arguments.run(target).await,
            Command::Check(arguments) => arguments.run(target).await,
            Command::Discover(arguments) => arguments.run(target).await,
            Command::Preview(arguments) => arguments.run(target).await,
            Command::Seed(arguments) => arguments.run(target).await,
            Command::Schema(arguments) => arguments.run(),
            Command::Completion(arguments) => arguments.run(),
        }
        .map(|()| ExitCode::SUCCESS)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_flags_collide() {
        Arguments::command().debug_assert();
    }
}
