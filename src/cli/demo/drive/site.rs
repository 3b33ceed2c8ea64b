//! The drive's three network namespaces. This process is in the device's.
//!
//! ```text
//! server [air] --+-- [wwan0] device [lan0] --+
//!                +-- [wwan0]  box   [lan0] --+
//! ```

use std::io::{self, Read, Write};
use std::os::unix::process::CommandExt;
use std::process::{Child, ChildStdout, Command, Stdio};

use crate::net::LinkState;

const NEEDS: &str = "the drive needs iproute2, util-linux, and root or user namespaces";

/// Runs this program again in a network namespace of its own. It returns only if that fails.
pub(super) fn leave_the_host(arguments: &[&str]) -> io::Error {
    let ways = [&["--net"][..], &["--net", "--user", "--map-root-user"]];
    let works = |way: &&[&str]| finish(Command::new("unshare").args(*way).arg("true"), "").is_ok();
    match (ways.into_iter().find(works), std::env::current_exe()) {
        (Some(way), Ok(own)) => Command::new("unshare").args(way).arg(own).args(arguments).exec(),
        (None, _) => io::Error::other(format!("cannot make a network namespace; {NEEDS}")),
        (_, Err(error)) => error,
    }
}

/// A process that ends with its owner.
pub(super) struct Process(Child);

impl Process {
    fn start(command: &mut Command, input: &str) -> io::Result<Self> {
        let name = command.get_program().display().to_string();
        // An ordinary user's path lacks the folder that `ip` is in on some systems.
        let path = format!("{}:/usr/sbin:/sbin", std::env::var("PATH").unwrap_or_default());
        let child = command.env("PATH", path).stdin(Stdio::piped()).stderr(Stdio::piped()).spawn();
        let child = child.map_err(|e| io::Error::other(format!("cannot run {name}: {e}; {NEEDS}")));
        let mut process = Self(child?);
        if let Some(mut stdin) = process.0.stdin.take_if(|_| !input.is_empty()) {
            stdin.write_all(input.as_bytes())?;
        }
        Ok(process)
    }

    pub(super) fn take_output(&mut self) -> Option<ChildStdout> {
        self.0.stdout.take()
    }

    /// Fails with the process's own words if it has ended.
    pub(super) fn check(&mut self) -> io::Result<()> {
        self.0.try_wait()?.map_or(Ok(()), |_| Err(self.last_words()))
    }

    fn last_words(&mut self) -> io::Error {
        let mut log = String::new();
        // The status says enough if the log cannot be read.
        let _ = self.0.stderr.take().map(|mut stderr| stderr.read_to_string(&mut log));
        let status =
            self.0.wait().map_or_else(|error| error.to_string(), |status| status.to_string());
        io::Error::other(format!("a part of the drive ended with {status}: {}", log.trim()))
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        // Both fail only if it has already ended.
        let _ = (self.0.kill(), self.0.wait());
    }
}

fn finish(command: &mut Command, input: &str) -> io::Result<()> {
    let mut process = Process::start(command, input)?;
    if process.0.wait()?.success() { Ok(()) } else { Err(process.last_words()) }
}

/// A network namespace, by the process that keeps it.
pub(super) struct Host(Option<Process>);

impl Host {
    fn new() -> io::Result<Self> {
        let mut command = Command::new("unshare");
        command.args(["--net", "sh", "-c", "echo && exec cat"]).stdout(Stdio::piped());
        let mut keeper = Process::start(&mut command, "")?;
        match keeper.take_output().map(|mut output| output.read_exact(&mut [0])) {
            Some(Ok(())) => Ok(Self(Some(keeper))),
            _ => Err(keeper.last_words()),
        }
    }

    fn id(&self) -> u32 {
        self.0.as_ref().map_or(std::process::id(), |keeper| keeper.0.id())
    }

    fn command(&self) -> Command {
        let mut command = Command::new("nsenter");
        command.arg(format!("--net=/proc/{}/ns/net", self.id()));
        command
    }

    /// Runs commands of `ip`, one a line.
    pub(super) fn ip(&self, lines: &str) -> io::Result<()> {
        finish(self.command().args(["ip", "-batch", "-"]), &format!("{lines}\n"))
    }

    /// Runs this program, whose last argument is an option that takes `file`.
    pub(super) fn run(&self, arguments: &[&str], file: &str) -> io::Result<Process> {
        let mut command = self.command();
        command.args(["setpriv", "--pdeathsig", "KILL"]).arg(std::env::current_exe()?);
        Process::start(command.args(arguments).arg("/dev/stdin").stdout(Stdio::piped()), file)
    }
}

pub(super) struct Site {
    pub server: Host,
    pub device: Host,
    pub relay_box: Host,
}

impl Site {
    pub(super) fn build() -> io::Result<Self> {
        // Only in a new namespace is loopback down.
        if LinkState::of("lo".parse().map_err(io::Error::other)?)?.is_none_or(|lo| lo.up) {
            return Err(io::Error::other("the drive must have a network namespace of its own"));
        }
        let (server, device, relay_box) = (Host::new()?, Host(None), Host::new()?);
        let (device_id, box_id) = (device.id(), relay_box.id());
        server.ip(&format!(
            "link add air type bridge mcast_snooping 0
             link add to-device type veth peer name wwan0 netns {device_id}
             link add to-box type veth peer name wwan0 netns {box_id}
             link set to-device master air up
             link set to-box master air up
             address add 192.0.2.10/24 dev air
             link set air up"
        ))?;
        device.ip(&format!("link add lan0 type veth peer name lan0 netns {box_id}"))?;
        for (host, number, on_lan) in [(&device, 50, 2), (&relay_box, 60, 1)] {
            host.ip(&format!(
                "address add 192.0.2.{number}/24 dev wwan0
                 address add 198.51.100.{on_lan}/24 dev lan0
                 link set lo up
                 link set wwan0 up
                 link set lan0 up"
            ))?;
        }
        Ok(Self { server, device, relay_box })
    }
}
