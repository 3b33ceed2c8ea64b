//! `mbsrelay status`.

use std::error::Error;
use std::io::{self, Write};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use serde_json::{Value, json};

use super::{Failure, table};
use crate::config::Config;
use crate::outside::http_client;
use crate::wire::text::printable;

const TIMEOUT: Duration = Duration::from_secs(10);
const MAX_ANSWER: usize = 256 << 20;

#[derive(clap::Args)]
pub(super) struct Args {
    /// Take the address and the token from the gateway's configuration file
    #[arg(short, long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Where the gateway's API listens [default: 127.0.0.1:9470]
    #[arg(long, visible_alias = "url", value_name = "ADDRESS:PORT", value_parser = parse_address)]
    address: Option<SocketAddr>,
    /// Print the API's JSON instead of tables
    #[arg(long)]
    json: bool,
}

fn parse_address(text: &str) -> Result<SocketAddr, &'static str> {
    let address = text
        .trim_start_matches("http://")
        .trim_end_matches('/')
        .replace("localhost:", "127.0.0.1:");
    address.parse().map_err(|_| "write an IP address and port, such as 127.0.0.1:9470")
}

pub(super) fn run(args: Args) -> Result<(), Failure> {
    let http = args
        .config
        .map(Config::load)
        .transpose()?
        .and_then(|config| config.http)
        .unwrap_or_default();
    let token = http.read_token().map_err(|refusal| Failure::Usage(refusal.to_string()))?;
    let token = token.or(std::env::var("MBSRELAY_TOKEN").ok());
    let mut address = args.address.unwrap_or(http.listen);
    if address.ip().is_unspecified() {
        address.set_ip(if address.is_ipv4() {
            Ipv4Addr::LOCALHOST.into()
        } else {
            Ipv6Addr::LOCALHOST.into()
        });
    }
    let runtime = super::runtime()?;
    let fetch = |path| {
        let answer = runtime.block_on(async {
            tokio::time::timeout(TIMEOUT, get(address, path, token.as_deref())).await?
        });
        answer.map_err(|error| {
            Failure::Failed(format!("no status from {address}: {}", printable(&error.to_string())))
        })
    };
    let (bearers, conversations) = (fetch("/v1/bearers")?, fetch("/v1/conversations")?);
    let mut out = io::BufWriter::new(io::stdout().lock());
    if args.json {
        writeln!(out, "{}", json!({"bearers": bearers, "conversations": conversations}))?;
    } else {
        print(&mut out, &bearers, &conversations)?;
    }
    Ok(out.flush()?)
}

async fn get(
    address: SocketAddr,
    path: &str,
    token: Option<&str>,
) -> Result<Vec<Value>, Box<dyn Error>> {
    let answer = http_client::get(address, path, token, MAX_ANSWER).await.map_err(|error| {
        let hint = "; is the gateway running? Use --address or --config if it listens elsewhere";
        format!("{error}{}", if error.is::<io::Error>() { hint } else { "" })
    });
    let (status, body) = answer?;
    match status {
        200 => Ok(serde_json::from_slice(&body)?),
        401 => Err("it needs its token; use --config, or set MBSRELAY_TOKEN".into()),
        _ => Err(format!("it answered {status}").into()),
    }
}

fn cell(value: &Value) -> String {
    match value {
        Value::Null => "-".into(),
        Value::String(text) => text.clone(),
        other => other.to_string(),
    }
}

/// The `key` of each entry of a list, or `absent` where it has none.
fn joined(list: &Value, key: &str, absent: &str) -> String {
    let entries =
        list.as_array().into_iter().flatten().map(|entry| entry[key].as_str().unwrap_or(absent));
    Some(entries.collect::<Vec<_>>().join(", "))
        .filter(|text| !text.is_empty())
        .unwrap_or("-".into())
}

/// Voice is the usual case, and goes without its service.
fn name(conversation: &Value) -> String {
    let mut group = cell(&conversation["group"]);
    let service = conversation["service"].as_str().filter(|&service| service != "mcptt");
    group.extend(service.map(|service| format!(" ({service})")));
    group.extend(conversation["name"].as_str().map(|name| format!(" \"{name}\"")));
    group
}

fn print(out: &mut impl Write, bearers: &[Value], conversations: &[Value]) -> io::Result<()> {
    let keys = [
        "id",
        "state",
        "interface",
        "general_purpose",
        "conversations",
        "origin",
        "reception",
        "quality",
        "reported",
    ];
    let rows = bearers.iter().map(|bearer| keys.map(|key| cell(&bearer[key])));
    table::write(
        out,
        [
            "BEARER",
            "STATE",
            "INTERFACE",
            "GENERAL PURPOSE",
            "CONVERSATIONS",
            "ORIGIN",
            "RECEPTION",
            "QUALITY",
            "REPORTED",
        ],
        rows,
    )?;
    writeln!(out)?;
    let rows = conversations.iter().map(|conversation| {
        let packets = &conversation["packets"];
        let alarm = if conversation["emergency"] == true { " (emergency)" } else { "" };
        [
            name(conversation),
            cell(&conversation["state"]),
            cell(&conversation["path"]),
            joined(&conversation["legs"], "bearer", "unicast"),
            joined(&conversation["legs"], "media", "-"),
            cell(&packets["rtp"]),
            cell(&packets["lost"]),
            format!("{:.1}", packets["jitter_seconds"].as_f64().unwrap_or(0.0) * 1e3),
            joined(&conversation["talkers"], "user", "unnamed") + alarm,
        ]
    });
    table::write(
        out,
        ["GROUP", "STATE", "PATH", "BEARERS", "MEDIA", "RTP", "LOST", "JITTER MS", "TALKING"],
        rows,
    )?;
    let mut reasons = std::collections::BTreeMap::<&str, Vec<&Value>>::new();
    for conversation in
        conversations.iter().filter(|conversation| conversation["state"] != "unwanted")
    {
        if let Some(reason) = conversation["path_reason"].as_str() {
            reasons.entry(reason).or_default().push(conversation);
        }
    }
    for (reason, groups) in reasons {
        let more = if groups.len() > 1 {
            format!(" and {} more", groups.len() - 1)
        } else {
            String::new()
        };
        writeln!(
            out,
            "sockets carry {}{more}: {}",
            printable(&name(groups[0])),
            printable(reason)
        )?;
    }
    let legs =
        conversations.iter().filter_map(|conversation| conversation["legs"].as_array()).flatten();
    let faults = bearers.iter().chain(legs).filter_map(|entry| entry["error"].as_str());
    for fault in faults.collect::<std::collections::BTreeSet<_>>() {
        writeln!(out, "failed: {}", printable(fault))?;
    }
    Ok(())
}
