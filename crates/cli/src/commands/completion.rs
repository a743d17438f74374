//! `completion`, and the answers that kubectl's own completion asks of a plugin.

use std::{env, path::Path, process::ExitCode};

use anyhow::Result;
use clap::{Args, CommandFactory};
use clap_complete::Shell;

/// kubectl completes `kubectl dk` by running a program of this name, which may be a link to ours.
const HELPER: &str = "kubectl_complete-dk";
/// Cobra's directives: offer files too, or do not.
const WITH_FILES: &str = ":0";
const WITHOUT_FILES: &str = ":4";

#[derive(Args)]
pub struct Arguments {
    /// The shell that will read the script.
    shell: Shell,
}

impl Arguments {
    pub fn run(self) -> Result<()> {
        let mut script = Vec::new();
        clap_complete::generate(self.shell, &mut super::Arguments::command(), "kubectl-dk", &mut script);
        say!("{}", String::from_utf8_lossy(&script).trim_end());
        Ok(())
    }
}

pub fn is_asked_by_kubectl() -> bool {
    env::args_os().next().is_some_and(|program| Path::new(&program).ends_with(HELPER))
}

/// The arguments are the words so far, the last one unfinished.
pub fn answer_kubectl() -> Result<ExitCode> {
    let mut words: Vec<_> = env::args_os().skip(1).map(|word| word.to_string_lossy().into_owned()).collect();
    let unfinished = words.pop().unwrap_or_default();
    let mut root = super::Arguments::command();
    root.build();
    let command = words.iter().find_map(|word| root.find_subcommand(word)).unwrap_or(&root);
    let spellings = |flag: &clap::Arg| {
        [flag.get_long().map(|long| format!("--{long}")), flag.get_short().map(|short| format!("-{short}"))]
    };
    let awaits_value = |flag: &&clap::Arg| {
        flag.get_action().takes_values()
            && spellings(flag).iter().flatten().any(|spelling| Some(spelling) == words.last())
    };
    let candidates: Vec<String> = match command.get_arguments().find(awaits_value) {
        Some(flag) => flag.get_possible_values().iter().map(|value| value.get_name().into()).collect(),
        None if unfinished.starts_with('-') => {
            command.get_arguments().filter_map(|flag| spellings(flag)[0].clone()).collect()
        }
        None => command.get_subcommands().map(|command| command.get_name().into()).collect(),
    };
    for candidate in candidates.iter().filter(|candidate| candidate.starts_with(&unfinished)) {
        say!("{candidate}");
    }
    say!("{}", if candidates.is_empty() { WITH_FILES } else { WITHOUT_FILES });
    Ok(ExitCode::SUCCESS)
}
