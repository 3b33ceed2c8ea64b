//! The subcommands. Results go to standard output; logs and progress to standard error.

mod check;
mod demo;
mod generate;
mod interrupt;
mod replay;
mod run;
mod simulate;
mod status;
mod systemd;
mod table;

use std::fmt::Display;
use std::io::{self, Write};
use std::process::ExitCode;

use clap::{Parser, Subcommand};
use tracing::Level;

use crate::config::ConfigError;
use crate::gateway::StartError;

/// Gateway from LTE MBMS and 5G MBS multicast to Mission Critical conversations
#[derive(Parser)]
#[command(name = "mbsrelay", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    /// Log every event, with group and user identities
    #[arg(short, long, global = true)]
    verbose: bool,
}

#[derive(Subcommand)]
enum Command {
    /// Show a server, the gateway and listeners at work on loopback, and check the delivery
    Demo(demo::Args),
    /// Run the gateway
    Run(run::Args),
    /// Validate a configuration, then look at the host for what would stop reception
    Check(check::Args),
    /// Show a running gateway's bearers and conversations
    Status(status::Args),
    /// Run a capture through the gateway's pipeline
    Replay(replay::Args),
    /// Play the server side, on an interface or into a capture
    Simulate(simulate::Args),
    /// Write the man pages and shell completions
    #[command(hide = true)]
    Generate(generate::Args),
}

/// Why a command ended early.
enum Failure {
    /// Exit status 1.
    Failed(String),
    /// Exit status 2: wrong usage or configuration.
    Usage(String),
    /// Whoever read standard output has had enough.
    OutputClosed,
}

impl Failure {
    fn failed(reason: impl Display) -> Self {
        Self::Failed(reason.to_string())
    }
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        if error.kind() == io::ErrorKind::BrokenPipe {
            Self::OutputClosed
        } else {
            Self::failed(error)
        }
    }
}

impl From<ConfigError> for Failure {
    fn from(error: ConfigError) -> Self {
        Self::Usage(error.to_string())
    }
}

impl From<StartError> for Failure {
    fn from(error: StartError) -> Self {
        if matches!(error, StartError::Config(_)) {
            Self::Usage(error.to_string())
        } else {
            Self::failed(error)
        }
    }
}

/// Runs the command line. It is public only for the binary.
pub fn main() -> ExitCode {
    let cli = Cli::parse();
    tracing_subscriber::fmt()
        .with_writer(io::stderr)
        .with_target(false)
        .log_internal_errors(false)
        .with_max_level(if cli.verbose { Level::DEBUG } else { Level::INFO })
        .init();
    let result = match cli.command {
        Command::Demo(args) => demo::run(args),
        Command::Run(args) => run::run(args),
        Command::Check(args) => check::run(args),
        Command::Status(args) => status::run(args),
        Command::Replay(args) => replay::run(args),
        Command::Simulate(args) => simulate::run(args),
        Command::Generate(args) => generate::run(args),
    };
    let (status, reason) = match result {
        Ok(()) | Err(Failure::OutputClosed) => return ExitCode::SUCCESS,
        Err(Failure::Failed(reason)) => (1, reason),
        Err(Failure::Usage(reason)) => (2, reason),
    };
    // There is nowhere left to report a failure to write this.
    let _ = writeln!(io::stderr(), "mbsrelay: {reason}");
    ExitCode::from(status)
}

fn runtime() -> io::Result<tokio::runtime::Runtime> {
    tokio::runtime::Builder::new_current_thread().enable_all().build()
}
