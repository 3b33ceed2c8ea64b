//! The binary, run to its end or as a gateway.

use std::fmt::Display;
use std::fs::{self, File};
use std::ops::Deref;
use std::path::PathBuf;
use std::process::{Child, Command, ExitStatus, Stdio};

use serde_json::Value;
use tempfile::TempDir;

use super::{Client, eventually, sys};

pub fn mbsrelay<'a>(arguments: impl IntoIterator<Item = &'a str>) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_mbsrelay"));
    command.args(arguments).env_remove("MBSRELAY_TOKEN").stdin(Stdio::null());
    command
}

#[derive(Debug)]
pub struct Finished {
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl Finished {
    #[track_caller]
    pub fn exits(self, code: i32) -> Self {
        assert_eq!(self.code, Some(code), "{self:?}");
        self
    }

    #[track_caller]
    pub fn json(self) -> Value {
        serde_json::from_str(&self.exits(0).stdout).unwrap()
    }
}

pub fn run_to_end(command: &mut Command) -> Finished {
    let output = command.output().unwrap();
    let [stdout, stderr] = [output.stdout, output.stderr].map(|b| String::from_utf8(b).unwrap());
    Finished { code: output.status.code(), stdout, stderr }
}

/// A `[[group]]` table whose sinks have only a `media` address.
pub fn group(id: &str, sinks: &[&dyn Display]) -> String {
    let sinks: Vec<String> = sinks.iter().map(|sink| format!("{{ media = '{sink}' }}")).collect();
    format!("[[group]]\nid = '{id}'\nsinks = [{}]\n", sinks.join(", "))
}

/// A `[[conversation]]` table, to which keys can be appended.
pub fn conversation(group: &str, media: impl Display) -> String {
    format!("[[conversation]]\ngroup = '{group}'\nmedia = '{media}'\n")
}

#[derive(PartialEq)]
struct Thread {
    name: String,
    is_asleep: bool,
    sleeps: u64,
}

/// `mbsrelay run`, in the namespace of the thread that starts it. It is killed when dropped.
pub struct Relay {
    child: Child,
    folder: TempDir,
    api: Client,
}

impl Relay {
    /// Returns once what the file lists is joined. `config` continues an `[http]` table.
    pub fn start(config: &str) -> Self {
        Self::start_file(&format!("[http]\nlisten = '127.0.0.1:0'\n{config}"))
    }

    /// The same for a whole file.
    pub fn start_file(text: &str) -> Self {
        Self::start_with(text, &[])
    }

    pub fn start_with(text: &str, environment: &[(&str, &str)]) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let file = folder.path().join("mbsrelay.toml");
        fs::write(&file, text).unwrap();
        let log = File::create(folder.path().join("log")).unwrap();
        let child = mbsrelay(["run", "--config"])
            .arg(file)
            .envs(environment.iter().copied())
            .stderr(log)
            .spawn()
            .unwrap();
        let mut relay = Self { child, folder, api: Client::new(([127, 0, 0, 1], 0).into()) };
        relay.api = Client::new(eventually("the gateway to start", || {
            assert_eq!(relay.child.try_wait().unwrap(), None, "the gateway ended");
            relay.log().split_once("the API is at http://")?.1.split_once('\n')?.0.parse().ok()
        }));
        relay
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    pub fn config_file(&self) -> PathBuf {
        self.folder.path().join("mbsrelay.toml")
    }

    pub fn log(&self) -> String {
        fs::read_to_string(self.folder.path().join("log")).unwrap()
    }

    /// Waits for a conversation to be forwarded from `media`.
    #[track_caller]
    pub fn await_leg(&self, group: &str, media: impl Display) {
        let is_joined = |leg: &Value| leg["media"] == media.to_string() && leg["error"].is_null();
        super::wait_until(&format!("{group} on {media}"), || {
            self.conversation(group)
                .is_some_and(|found| found["legs"].as_array().unwrap().iter().any(is_joined))
        });
    }

    #[track_caller]
    pub fn await_path(&self, group: &str, path: &str) {
        super::wait_until(&format!("{group} on the {path} path"), || {
            self.conversation(group).is_some_and(|found| found["path"] == path)
        });
    }

    pub fn process_id(&self) -> u32 {
        self.child.id()
    }

    /// Waits for a moment at which every thread sleeps, and so has dealt with what was sent before.
    pub fn await_rest(&self) {
        super::wait_until("the gateway to rest", || {
            // They are read one by one, so one may have woken another in between.
            let threads = self.threads();
            threads.iter().all(|thread| thread.is_asleep) && threads == self.threads()
        });
    }

    /// How often the workers have gone to sleep.
    pub fn worker_sleeps(&self) -> u64 {
        let workers = self.threads().into_iter().filter(|thread| thread.name.starts_with("worker"));
        workers.map(|worker| worker.sleeps).sum()
    }

    fn threads(&self) -> Vec<Thread> {
        let read = |task: PathBuf| {
            let status = fs::read_to_string(task.join("status")).ok()?;
            let field = |key| status.lines().find_map(|line| line.strip_prefix(key)).map(str::trim);
            Some(Thread {
                name: field("Name:")?.into(),
                is_asleep: field("State:")?.starts_with('S'),
                sleeps: field("voluntary_ctxt_switches:")?.parse().ok()?,
            })
        };
        let tasks = fs::read_dir(format!("/proc/{}/task", self.id())).unwrap();
        tasks.filter_map(|task| read(task.ok()?.path())).collect()
    }

    /// Lets packets pile up unread.
    pub fn while_stopped(&self, act: impl FnOnce()) {
        sys::stop(&self.child);
        act();
        sys::signal(&self.child, libc::SIGCONT);
    }

    pub fn signal(&self, signal: i32) {
        sys::signal(&self.child, signal);
    }

    pub fn await_exit(&mut self) -> ExitStatus {
        eventually("the gateway to end", || self.child.try_wait().unwrap())
    }
}

impl Deref for Relay {
    type Target = Client;

    fn deref(&self) -> &Client {
        &self.api
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        // Both fail only if it has already ended.
        let _ = (self.child.kill(), self.child.wait());
        if std::thread::panicking() {
            eprintln!("the gateway's log:\n{}", self.log());
        }
    }
}
