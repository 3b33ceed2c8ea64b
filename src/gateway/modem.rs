//! Polls the REST interface of 5G-MAG's rt-mbms-modem for the quality of each LTE bearer.

use std::collections::BTreeMap;
use std::error::Error;
use std::io;
use std::time::Duration;

use axum::body::Bytes;
use serde::Deserialize;

use super::Handle;
use crate::config::Radio;
use crate::control::BearerStatus;
use crate::control::signalling::{RadioBearer, RadioUpdate, quality_of_loss};
use crate::http::client;
use crate::wire::{BearerId, System};

const TIMEOUT: Duration = Duration::from_secs(2);
const MAX_ANSWER: usize = 256 << 10;
/// A modem that misses this many polls in a row is taken to receive nothing.
const PATIENCE: u32 = 3;
/// Eight MBSFN areas of fifteen channels each (TS 36.331).
const MAX_CHANNELS: usize = 120;

type Fault = Box<dyn Error + Send + Sync>;
/// The bearers on the air, each with its quality if the modem has measured any.
type Heard = Vec<(BearerId, Option<u8>)>;

#[derive(Deserialize)]
struct Status {
    state: String,
}

#[derive(Deserialize)]
struct Channel {
    mtchs: Vec<Traffic>,
}

#[derive(Deserialize)]
struct Traffic {
    tmgi: String,
}

#[derive(Deserialize)]
struct Errors {
    bler: f64,
}

pub(super) async fn run(handle: Handle, radio: Radio, token: Option<String>) -> io::Result<()> {
    let (mut given, mut misses) = (BTreeMap::new(), 0u32);
    loop {
        let heard = tokio::time::timeout(TIMEOUT, poll(&radio, token.as_deref())).await;
        match heard.unwrap_or_else(|elapsed| Err(elapsed.into())) {
            Ok(heard) => {
                misses = 0;
                pass_on(&handle, &radio, &heard, &mut given);
            }
            Err(fault) => {
                misses = misses.saturating_add(1);
                if misses == PATIENCE {
                    handle.warn(format_args!("no news from the modem at {}: {fault}", radio.modem));
                }
                if misses >= PATIENCE {
                    pass_on(&handle, &radio, &Heard::new(), &mut given);
                }
            }
        }
        tokio::time::sleep(Duration::from_millis(radio.interval_ms)).await;
    }
}

async fn poll(radio: &Radio, token: Option<&str>) -> Result<Heard, Fault> {
    let get = async |route: &str| -> Result<Bytes, Fault> {
        match client::get(radio.modem, &format!("/modem-api/{route}"), token, MAX_ANSWER).await? {
            (200, body) => Ok(body),
            (status, _) => Err(format!("it answered {status} for {route}").into()),
        }
    };
    let mut heard = Heard::new();
    if parse::<Status>(&get("status").await?)?.state != "synchronized" {
        return Ok(heard);
    }
    let channels: Vec<Channel> = parse(&get("mch_info").await?)?;
    for (index, channel) in channels.iter().enumerate().take(MAX_CHANNELS) {
        let errors = parse::<Errors>(&get(&format!("mch_status/{index}")).await?).ok();
        let quality =
            errors.map(|errors| quality_of_loss((errors.bler * 1e4).round() as u64, 10_000));
        heard
            .extend(channel.mtchs.iter().filter_map(|its| Some((its.tmgi.parse().ok()?, quality))));
    }
    Ok(heard)
}

/// Before its first block the modem divides zero by zero, and JSON has no word for the result.
fn parse<T: serde::de::DeserializeOwned>(body: &[u8]) -> serde_json::Result<T> {
    let text = String::from_utf8_lossy(body);
    let words = ["-nan", "nan", "-inf", "inf"];
    serde_json::from_str(&words.iter().fold(text.into_owned(), |text, w| text.replace(w, "null")))
}

/// Gives the gateway what has changed since `given`. A bearer that is not on the air gets 0.
fn pass_on(handle: &Handle, radio: &Radio, heard: &Heard, given: &mut BTreeMap<BearerId, u8>) {
    let is_ours = |status: &BearerStatus| {
        status.system != Some(System::FiveG)
            && radio.interface.is_none_or(|name| status.bearer.interface == Some(name))
    };
    let quality = |status: BearerStatus| {
        let aliases = || status.announcements.iter().flat_map(|announced| &announced.aliases);
        let names = |id| aliases().chain([&status.bearer.id]).any(|n| n.names_same_bearer(id));
        let best = heard.iter().filter(|(id, _)| names(id)).map(|&(_, quality)| quality).max();
        Some((status.bearer.id.clone(), best.unwrap_or(Some(0))?))
    };
    let now: BTreeMap<_, _> =
        handle.bearers().into_iter().filter(is_ours).filter_map(quality).collect();
    if now == *given {
        return;
    }
    let changed = now.iter().filter(|&(id, quality)| given.get(id) != Some(quality));
    let news = |quality| RadioBearer { quality: Some(quality), suspending: None };
    let bearers = changed.map(|(id, &quality)| (id.clone(), news(quality))).collect();
    let result = handle.change(|control| {
        given.keys().filter(|id| !now.contains_key(id)).for_each(|id| control.forget_radio(id));
        control.set_radio(&RadioUpdate { service_areas: None, bearers })
    });
    match result {
        Ok(()) => *given = now,
        Err(refusal) => handle.warn(format_args!("the modem's news was refused: {refusal}")),
    }
}
