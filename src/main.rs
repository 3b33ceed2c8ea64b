//! The `mbsrelay` command.

fn main() -> std::process::ExitCode {
    mbsrelay::main()
}
