//! What the server has to say for itself.

use std::fmt;

use crate::wire::signalling::location::Report;
use crate::wire::signalling::{Dialect, Listening, Status, Uri};
use crate::wire::{BearerId, GroupId, Service};

/// Users are named by their MC service ID. The text may come from the network.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum News {
    Announced {
        user: Uri,
        bearer: BearerId,
        service: Service,
        is_update: bool,
    },
    Cancelled {
        user: Uri,
        bearer: BearerId,
        service: Service,
    },
    /// A Bearer Announcement or Session Announcement was sent.
    AnnouncedOnAir {
        bearer: BearerId,
        via: BearerId,
        service: Service,
    },
    /// A location request was sent, or without an ID a configuration.
    LocationAsked {
        user: Uri,
        service: Service,
        request_id: Option<String>,
    },
    Located {
        user: Uri,
        service: Service,
        report: Report,
    },
    /// A request of the server got no 2xx.
    Undelivered {
        user: Uri,
        reason: String,
    },
    /// A report was accepted.
    Report {
        user: Uri,
        dialect: Dialect,
        status: Status,
    },
    Refused {
        sender: Option<Uri>,
        status: u16,
        reason: String,
    },
    /// The first Map or the first Unmap of a group that has users.
    Mapped {
        group: GroupId,
        bearer: BearerId,
        is_mapped: bool,
    },
    Moved {
        user: Uri,
        group: GroupId,
        to_multicast: bool,
    },
    Cut {
        bearer: BearerId,
        is_cut: bool,
    },
}

impl fmt::Display for News {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Announced { user, bearer, service, is_update } => {
                let verb = if *is_update { "updated" } else { "announced" };
                write!(f, "{verb} {bearer} for {} to {user}", service.name())
            }
            Self::Cancelled { user, bearer, service } => {
                write!(f, "cancelled {bearer} for {} to {user}", service.name())
            }
            Self::AnnouncedOnAir { bearer, via, service } => {
                write!(f, "announced {bearer} for {} on {via}", service.name())
            }
            Self::LocationAsked { user, service, request_id: None } => {
                write!(f, "sent a location configuration for {} to {user}", service.name())
            }
            Self::LocationAsked { user, service, request_id: Some(id) } => {
                write!(f, "sent location request {id} for {} to {user}", service.name())
            }
            Self::Located { user, service, report } => {
                write!(f, "{user} reports its location for {}", service.name())?;
                describe(report).try_for_each(|part| write!(f, ", {part}"))
            }
            Self::Undelivered { user, reason } => write!(f, "a message to {user} failed: {reason}"),
            Self::Report { user, dialect, status } => {
                write!(f, "{user} reports {} on {}", status.word(dialect.system), status.bearer())?;
                if let Status::Listening(Listening { bearers, .. }) = status {
                    bearers.iter().skip(1).try_for_each(|bearer| write!(f, ", {bearer}"))?;
                }
                write!(f, " for {}", status.call().map_or(dialect.service.name(), Uri::as_str))?;
                match status {
                    Status::Listening(Listening { quality: Some(quality), .. }) => {
                        write!(f, ", quality {quality}")
                    }
                    _ => Ok(()),
                }
            }
            Self::Refused { sender, status, reason } => {
                let sender = sender.as_ref().map_or("an unnamed sender", Uri::as_str);
                write!(f, "answered {status} to {sender}: {reason}")
            }
            Self::Mapped { group, bearer, is_mapped } => {
                write!(f, "{} {group} on {bearer}", if *is_mapped { "mapped" } else { "unmapped" })
            }
            Self::Moved { user, group, to_multicast } => {
                let way = if *to_multicast { "multicast" } else { "unicast" };
                write!(f, "{user} moves to {way} in {group}")
            }
            Self::Cut { bearer, is_cut } => {
                write!(f, "{} {bearer}", if *is_cut { "cut" } else { "restored" })
            }
        }
    }
}

/// Why it was sent, and then what it says.
fn describe(report: &Report) -> impl Iterator<Item = String> {
    let cells = (report.serving_cell.iter().map(|cell| ("cell", cell)))
        .chain(report.neighbour_cells.iter().map(|cell| ("neighbour", cell)));
    let position = report.position.map(|point| point.to_degrees());
    (report.id.iter().map(|id| format!("request {id}")))
        .chain(report.triggers.iter().map(|id| format!("trigger {id}")))
        .chain(report.service_area.map(|area| format!("service area {area}")))
        .chain(report.mbsfn_area.map(|area| format!("MBSFN area {area}")))
        .chain(cells.map(|(word, it)| format!("{word} {:06}/{}", it.plmn.0, it.cell)))
        .chain(position.map(|(north, east)| format!("position {north:.4} {east:.4}")))
}
