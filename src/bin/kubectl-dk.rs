//! The kubectl plugin.

fn main() -> std::process::ExitCode {
    datakit_operator::cli::main()
}
