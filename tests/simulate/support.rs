//! Scenarios, and running the binary.

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;
use std::process::{Command, Output};

use mbsrelay::__internal::capture::Reader;
use serde_json::Value;
use tempfile::TempDir;

pub const BINARY: &str = env!("CARGO_BIN_EXE_mbsrelay");

pub const KEYS_FILE: &str = "keys_file = 'keys.toml'";
const IPV4_AND_UDP: usize = 28;

/// An LTE bearer, whose table can be continued.
pub const BEARER: &str = r#"[[bearer]]
id = "a1b2c300f110"
general_purpose = "239.77.0.1:46100"
pool = "239.77.1.10:46000"
"#;

/// Ends a configuration for replay that believes the server and wants every group.
pub const EVERY_GROUP: &str = "[signalling]\npeers = ['127.0.0.1']\n[[group]]\nid = '*'";

/// A group on [`BEARER`], whose table can be continued.
pub fn group(name: &str) -> String {
    format!("[[group]]\nid = \"sip:{name}@example.org\"\nbearer = \"a1b2c300f110\"\n")
}

/// Each service on each system and IP version, and two voice groups a bearer.
pub fn every_kind() -> String {
    let mut text = String::from("[timers]\nt15 = 0.5\n");
    let bearers =
        [("lte", "239.1.0."), ("5g", "239.2.0."), ("lte", "[ff15::3:"), ("5g", "[ff15::4:")];
    for (n, (system, prefix)) in bearers.into_iter().enumerate() {
        let end = if prefix.starts_with('[') { "]" } else { "" };
        text += &format!(
            "[[bearer]]\nid = '00000{n}00f110'\nsystem = '{system}'\ngroups_per_port = {}\n\
             general_purpose = '{prefix}1{end}:46100'\npool = '{prefix}10{end}:46000'\n",
            if system == "5g" { 2 } else { 1 }
        );
        for (k, service) in ["mcptt", "mcptt", "mcvideo", "mcdata"].iter().enumerate() {
            text += &format!(
                "[[group]]\nid = 'sip:{service}-{n}{k}@example.org'\nbearer = '00000{n}00f110'\n\
                 service = '{service}'\nstart = 0.{k}\ntalk = 0.7\npause = 0.2\nturns = 2\nrest = 1.{n}\n\
                 talkers = ['sip:driver@example.org', 'sip:dispatcher@example.org']\n"
            );
        }
    }
    text
}

pub fn succeeded(output: Output) -> String {
    let [out, log] = [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
    assert!(output.status.success(), "{}\n{out}\n{log}", output.status);
    out
}

/// The numbers in each row of `simulate`'s table, by group.
pub fn counts(table: &str) -> BTreeMap<String, Vec<u64>> {
    let rows = table.lines().filter(|line| line.starts_with("sip:")).map(|line| {
        let mut cells = line.split_whitespace();
        (cells.next().unwrap().into(), cells.filter_map(|cell| cell.parse().ok()).collect())
    });
    rows.collect()
}

/// A folder to run commands in.
pub struct Folder(TempDir);

impl Folder {
    pub fn with_scenario(text: impl AsRef<[u8]>) -> Self {
        let folder = Self(TempDir::new().unwrap());
        fs::write(folder.path("scenario.toml"), text).unwrap();
        folder
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn command(&self, program: &str, arguments: &str) -> Command {
        let mut command = Command::new(program);
        command.args(arguments.split_whitespace()).current_dir(self.0.path());
        command
    }

    pub fn run(&self, program: &str, arguments: &str) -> String {
        succeeded(self.command(program, arguments).output().expect("the program is installed"))
    }

    /// Writes `a.pcap`, and gives what `simulate` prints.
    pub fn simulate(&self) -> String {
        self.run(BINARY, "simulate --scenario scenario.toml --out a.pcap")
    }

    /// Replays `a.pcap` under `config` and [`EVERY_GROUP`].
    pub fn replay(&self, config: &str, arguments: &str) -> Value {
        fs::write(self.path("gateway.toml"), format!("{config}\n{EVERY_GROUP}")).unwrap();
        let arguments = format!("replay a.pcap --json --config gateway.toml {arguments}");
        serde_json::from_str(&self.run(BINARY, &arguments)).unwrap()
    }

    /// Writes an MSCCK, a MuSiK and a GMK to `keys.toml`, each with its CS-ID if it has one.
    pub fn write_keys(&self, cs_ids: [Option<u8>; 3]) {
        let keys = [5, 6, 0].into_iter().zip(cs_ids).map(|(purpose, cs_id)| {
            let (key, rand) = (format!("{purpose}a").repeat(16), "3c".repeat(16));
            let cs_id = cs_id.map(|it| format!("cs_id = {it}")).unwrap_or_default();
            format!("[[key]]\nid = '{purpose}0000001'\nkey = '{key}'\nrand = '{rand}'\n{cs_id}\n")
        });
        fs::write(self.path("keys.toml"), keys.collect::<String>()).unwrap();
        fs::set_permissions(self.path("keys.toml"), fs::Permissions::from_mode(0o600)).unwrap();
    }

    /// The UDP payloads in the one capture that a replay has written into `within`, sorted.
    pub fn forwarded(&self, within: &str) -> Vec<Vec<u8>> {
        let mut paths = fs::read_dir(self.path(within)).unwrap().map(|entry| entry.unwrap().path());
        let file = fs::File::open(paths.find(|path| path.is_file()).unwrap()).unwrap();
        let (mut reader, mut all) = (Reader::new(file).unwrap(), Vec::new());
        while let Some(frame) = reader.next_frame().unwrap() {
            all.push(frame.data[IPV4_AND_UDP..].to_vec());
        }
        all.sort();
        all
    }
}

/// A user at 127.0.0.1:5062 whose own copies of `groups` go to `port` and each tenth after it.
pub fn user(name: &str, groups: &[&str], port: usize) -> String {
    let entry = |(n, group)| {
        format!("{{ id = 'sip:{group}@example.org', unicast = '127.0.0.1:{}' }}", port + 10 * n)
    };
    format!(
        "[[user]]\nid = 'sip:{name}@example.org'\npublic_identity = 'sip:{name}@ims.example.org'\n\
         address = '127.0.0.1:5062'\ngroups = [{}]\n",
        groups.iter().enumerate().map(entry).collect::<Vec<_>>().join(", ")
    )
}

/// A step on [`BEARER`], whose table can be continued.
pub fn step(at: f64, action: &str) -> String {
    format!("[[step]]\nat = {at}\naction = '{action}'\nbearer = 'a1b2c300f110'\n")
}

/// [`every_kind`], with a user in all the groups.
pub fn every_kind_with_a_user() -> String {
    let services = ["mcptt", "mcptt", "mcvideo", "mcdata"];
    let groups: Vec<_> =
        (0..16).map(|n| format!("{}-{}{}", services[n % 4], n / 4, n % 4)).collect();
    every_kind() + &user("ann", &groups.iter().map(String::as_str).collect::<Vec<_>>(), 47_000)
}

/// The entries of one type in a replay's timeline.
pub fn entries<'a>(report: &'a Value, kind: &str) -> Vec<&'a Value> {
    report["timeline"].as_array().unwrap().iter().filter(|it| it["type"] == kind).collect()
}
