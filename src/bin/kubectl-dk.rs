//! The kubectl plugin.

fn main() -> std::process::ExitCode {
    datakit_cli::main()
}
