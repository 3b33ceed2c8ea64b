//! `mbsrelay demo --drive`: one call heard through every kind of coverage. The server, the device
//! and the relay box are each this program, in a network namespace of their own.

mod hearing;
mod site;

use std::collections::BTreeMap;
use std::io::{self, BufRead, BufReader, Write};
use std::net::UdpSocket;
use std::sync::mpsc;
use std::time::{Duration, Instant};

use axum::http::Method;
use serde_json::Value;

use self::hearing::{Account, Hearing};
use self::site::{Process, Site};
use crate::cli::{self, Failure, table};
use crate::config::Http;
use crate::outside::http_client;
use crate::simulate::Scenario;
use crate::wire::amr::FRAME;
use crate::wire::text::printable;

const SERVER: &str = include_str!("server.toml");
const LONGEST_GAP: Duration = Duration::from_millis(2500);
const PATIENCE: Duration = Duration::from_secs(10);
const LOOK_INTERVAL: Duration = Duration::from_millis(100);
/// A leg that has had a packet within this many seconds is carrying the call.
const CARRYING: f64 = 0.6;
const NAMES: [(&str, &str); 5] = [
    ("00000100f110", "bearer 1"),
    ("00000200f110", "bearer 2"),
    ("sip:engine-7@example.org", "the call"),
    ("sip:device@example.org", "the device"),
    (" for MCPTT", ""),
];

enum Change {
    /// What the device's modem says.
    Radio(&'static str),
    /// What is done to the device's link with the server. Nothing tells the device.
    Air(&'static str),
}

struct Stage {
    starts: Duration,
    name: &'static str,
    story: &'static str,
    change: Change,
}

const fn stage(millis: u64, name: &'static str, story: &'static str, change: Change) -> Stage {
    Stage { starts: Duration::from_millis(millis), name, story, change }
}

const STAGES: [Stage; 8] = {
    use Change::{Air, Radio};
    const WARNING: Change = Radio(r#"{"bearers": {"00000200f110": {"suspending": true}}}"#);
    const SUSPENDED: Change = Radio(r#"{"bearers": {"00000200f110": {"quality": 0}}}"#);
    const RESUMED: Change = Radio(r#"{"bearers": {"00000200f110": {"quality": 5}}}"#);
    [
        stage(0, "area 1", "only bearer 1 is in reach", Radio(r#"{"service_areas": [1]}"#)),
        stage(4000, "overlap", "both bearers are in reach", Radio(r#"{"service_areas": [1, 2]}"#)),
        stage(7500, "area 2", "bearer 1 is left behind", Radio(r#"{"service_areas": [2]}"#)),
        stage(10_000, "suspension", "the modem warns that bearer 2 will stop", WARNING),
        stage(13_000, "unicast", "bearer 2 is off the air", SUSPENDED),
        stage(15_000, "resumption", "bearer 2 is on the air again", RESUMED),
        stage(20_500, "no coverage", "the network goes without warning", Air("nomaster")),
        stage(24_500, "back", "the network is in reach again", Air("master air")),
    ]
};
/// The only stage that does not overlap with the one before.
const UNHERALDED: usize = 6;

/// Goes on in a namespace, so that the host's own network is never touched.
pub(super) fn start() -> Failure {
    site::leave_the_host(&["demo", "--drive-here"]).into()
}

pub(super) fn run() -> Result<(), Failure> {
    let talk = Scenario::parse(SERVER)?.groups[0].talk;
    let site = Site::build()?;
    let (voice, _floor) = (UdpSocket::bind("127.0.0.1:5004")?, UdpSocket::bind("127.0.0.1:5005")?);
    voice.set_read_timeout(Some(FRAME))?;
    let _relay_box = site.relay_box.run(&["run", "--config"], include_str!("box.toml"))?;
    let mut device = Device::start(&site)?;
    writeln!(
        io::stdout(),
        "A dispatcher talks for {} s while a device drives through two broadcast areas\n\
         and out of coverage, where a relay box in area 2 is its only way to hear.\n\
         Server, device and box run in network namespaces of their own.",
        talk.as_secs()
    )?;
    device.enter(&site, &STAGES[0], Duration::ZERO)?;
    let mut server = site.server.run(&["simulate", "--interface", "air", "--scenario"], SERVER)?;
    let (news, started) = (follow(&mut server), Instant::now());

    let (mut hearing, mut stage, mut looked) = (Hearing::of(talk), 0, Duration::ZERO);
    let mut carriers = [const { String::new() }; STAGES.len()];
    let mut packet = [0; 2048];
    while !hearing.is_over() && started.elapsed() < talk + PATIENCE {
        let now = started.elapsed();
        if let Ok(length) = voice.recv(&mut packet) {
            hearing.hear(stage, &packet[..length]);
        }
        news.try_iter().try_for_each(|what| line(now, "server", &what))?;
        if let Some(next) = STAGES.get(stage + 1).filter(|next| next.starts <= now) {
            device.enter(&site, next, now)?;
            stage += 1;
        } else if now >= looked + LOOK_INTERVAL {
            server.check()?;
            carriers[stage] = device.look(now)?;
            looked = started.elapsed();
        }
    }
    conclude(&hearing.accounts(), carriers)
}

/// The server's account of reports and what it does about them.
fn follow(server: &mut Process) -> mpsc::Receiver<String> {
    let (sender, news) = mpsc::channel();
    if let Some(output) = server.take_output() {
        std::thread::spawn(move || {
            let lines = BufReader::new(output).lines().map_while(Result::ok);
            lines
                .filter_map(|line| Some(line.split_once(" s  ")?.1.to_owned()))
                // The stages tell of these.
                .filter(|what| !what.starts_with("cut") && !what.starts_with("restored"))
                .try_for_each(|what| sender.send(what))
        });
    }
    news
}

fn plain(text: &str) -> String {
    NAMES.iter().fold(printable(text), |text, (id, name)| text.replace(id, name))
}

fn line(time: Duration, who: &str, what: &str) -> io::Result<()> {
    writeln!(io::stdout(), "{:5.1} s  {who:8}  {}", time.as_secs_f64(), plain(what))
}

/// The gateway on the device, seen through its API.
struct Device {
    process: Process,
    runtime: tokio::runtime::Runtime,
    /// The last line printed on each subject.
    said: BTreeMap<String, String>,
}

impl Device {
    fn start(site: &Site) -> io::Result<Self> {
        let process = site.device.run(&["run", "--config"], include_str!("device.toml"))?;
        let mut device = Self { process, runtime: cli::runtime()?, said: BTreeMap::new() };
        let since = Instant::now();
        loop {
            match device.ask(Method::GET, "/readyz", "") {
                Err(_) if since.elapsed() < PATIENCE => device.process.check()?,
                answer => return answer.map(|_| device),
            }
            std::thread::sleep(LOOK_INTERVAL);
        }
    }

    fn ask(&self, method: Method, path: &str, body: &str) -> io::Result<Value> {
        let request =
            http_client::send(Http::default().listen, method, path, None, body.into(), 1 << 20);
        match self.runtime.block_on(async { tokio::time::timeout(PATIENCE, request).await })? {
            Ok((200..300, body)) => Ok(serde_json::from_slice(&body).unwrap_or_default()),
            Ok((status, _)) => Err(io::Error::other(format!("{path} answered {status}"))),
            Err(error) => Err(io::Error::other(format!("cannot ask the device: {error}"))),
        }
    }

    fn enter(&self, site: &Site, stage: &Stage, now: Duration) -> io::Result<()> {
        let (time, name) = (now.as_secs_f64(), stage.name.to_uppercase());
        writeln!(io::stdout(), "\n{time:5.1} s  {name}: {}", stage.story)?;
        match stage.change {
            Change::Radio(news) => self.ask(Method::PUT, "/v1/radio", news).map(drop),
            Change::Air(setting) => site.server.ip(&format!("link set to-device {setting}")),
        }
    }

    /// Prints what has changed, and returns the paths that carry the call.
    fn look(&mut self, now: Duration) -> io::Result<String> {
        self.process.check()?;
        let bearers = self.ask(Method::GET, "/v1/bearers", "")?;
        for bearer in bearers.as_array().into_iter().flatten() {
            let id = bearer["id"].as_str().unwrap_or_default();
            let what = match bearer["upstream"].as_str() {
                Some("relayed" | "not_received") => format!("holds a lease on {id} at the relay"),
                Some("failed") => format!("cannot get {id} from the relay"),
                None if self.said.contains_key(id) => format!("lets go of {id} at the relay"),
                _ => continue,
            };
            self.say(now, id, what)?;
        }
        let calls = self.ask(Method::GET, "/v1/conversations", "")?;
        let legs = calls[0]["legs"].as_array().into_iter().flatten();
        let mut paths: Vec<&str> = legs
            .filter(|leg| leg["idle_seconds"].as_f64().is_some_and(|idle| idle < CARRYING))
            .map(|leg| match leg["bearer"].as_str() {
                _ if leg["relayed"] == true => "the relay",
                bearer => bearer.unwrap_or("unicast"),
            })
            .collect();
        paths.sort_unstable();
        let paths = if paths.is_empty() { "nothing".into() } else { paths.join(" and ") };
        self.say(now, "paths", format!("hears {paths}"))?;
        Ok(plain(&paths))
    }

    fn say(&mut self, now: Duration, subject: &str, what: String) -> io::Result<()> {
        match self.said.insert(subject.into(), what.clone()) {
            Some(before) if before == what => Ok(()),
            _ => line(now, "device", &what),
        }
    }
}

fn conclude(
    accounts: &[Account; STAGES.len()],
    carriers: [String; STAGES.len()],
) -> Result<(), Failure> {
    let mut out = io::stdout().lock();
    let rows = STAGES.iter().zip(accounts).zip(carriers).map(|((stage, account), carriers)| {
        let [heard, missed, extra] =
            [account.heard, account.missed, account.extra].map(|n| n.to_string());
        [stage.name.into(), heard, missed, extra, carriers]
    });
    writeln!(out)?;
    table::write(&mut out, ["STAGE", "HEARD", "MISSED", "TWICE", "IN THE END BY"], rows)?;
    let total = |count: fn(&Account) -> usize| accounts.iter().map(count).sum::<usize>();
    let unheralded = accounts[UNHERALDED].missed;
    let (missed, extra) =
        (total(|account| account.missed) - unheralded, total(|account| account.extra));
    let gap = FRAME * unheralded as u32;
    writeln!(out, "\nThe gap on losing coverage without warning was {:.2} s.", gap.as_secs_f64())?;
    if missed > 0 || extra > 0 || gap >= LONGEST_GAP {
        return Err(Failure::Failed(format!(
            "the drive failed: {missed} other packets were missed and {extra} heard twice, \
             and the gap must be under {LONGEST_GAP:?}"
        )));
    }
    Ok(writeln!(out, "Passed: no other packet was missed, and none was heard twice.")?)
}
