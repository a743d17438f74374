//! What runs in the pods of Transforms and watchers.

use std::process::ExitCode;

use clap::Parser;
use datakit_runner::Arguments;

fn main() -> ExitCode {
    Arguments::parse().run()
}
