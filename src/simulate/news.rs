//! What the server has to say for itself.

use std::fmt;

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
    /// An announcement or cancellation got no 2xx.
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
