//! `mbsrelay generate`, for packagers.

use std::fs;
use std::io;
use std::path::PathBuf;

use clap::CommandFactory;
use clap_complete::Shell;

use super::{Cli, Failure};

#[derive(clap::Args)]
pub(super) struct Args {
    /// Where to write, laid out as /usr/share is
    folder: PathBuf,
}

pub(super) fn run(args: Args) -> Result<(), Failure> {
    write(&args).map_err(|error| Failure::Failed(format!("{}: {error}", args.folder.display())))
}

fn write(args: &Args) -> io::Result<()> {
    let made = |name| {
        let folder = args.folder.join(name);
        fs::create_dir_all(&folder).map(|()| folder)
    };
    clap_mangen::generate_to(Cli::command(), made("man/man1")?)?;
    for (shell, folder, file) in [
        (Shell::Bash, "bash-completion/completions", "mbsrelay"),
        (Shell::Fish, "fish/vendor_completions.d", "mbsrelay.fish"),
        (Shell::Zsh, "zsh/vendor-completions", "_mbsrelay"),
    ] {
        let mut script = Vec::new();
        clap_complete::generate(shell, &mut Cli::command(), "mbsrelay", &mut script);
        fs::write(made(folder)?.join(file), script)?;
    }
    Ok(())
}
