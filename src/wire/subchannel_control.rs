//! Subchannel control and notifications: TS 24.380 8.4 to 8.6, TS 24.581 9.3 to 9.5 and
//! TS 24.582 11 and 11A.

use arrayvec::ArrayVec;

use super::app::{ANNOUNCEMENT, App, Field, Fields, Name, Protocol, Writer, uri};
use super::subchannel::Subchannel;
use super::{BearerId, GroupId, Malformed, Service, Ssrc, System, Tmgi};

const MAP: u8 = 0;
const UNMAP: u8 = 1;
const PAGING: u8 = 2;
const NOTIFY: u8 = 0;

const SUBCHANNEL: u8 = 0;
const BEARER: u8 = 1;
const GROUP: u8 = 2;
/// Up to V13.2.0 the group had the ID that Monitoring State has now.
const EARLY_GROUP: u8 = 3;
const MONITORING: u8 = 3;

const STATUS: u8 = 0;
const CHANGED_BY: u8 = 1;
const CALL_ONGOING: u8 = 2;
/// The specification assigns the notified group no ID; this one is in use.
const NOTIFIED_GROUP: u8 = 5;
/// Group Broadcast Alias, which other servers use for it.
const BROADCAST_ALIAS: u8 = 3;

/// A message for the gateway itself, borrowed from its datagram.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Message<'a> {
    pub service: Service,
    pub system: System,
    pub body: Body<'a>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Body<'a> {
    /// Map Group To Bearer, or to Session Stream.
    Map {
        group: &'a str,
        bearer: BearerId,
        subchannel: Subchannel,
    },
    /// Only 5G names the bearer and subchannel.
    Unmap {
        group: &'a str,
        bearer: Option<BearerId>,
        subchannel: Option<Subchannel>,
    },
    Paging {
        group: &'a str,
    },
    /// Alternatives beyond the fourth are left out.
    Announcement {
        bearer: BearerId,
        alternatives: ArrayVec<BearerId, 4>,
        monitoring: Option<bool>,
    },
    Notification(Notification<'a>),
}

/// Group Dynamic Data Notify. It never starts or ends a conversation.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Notification<'a> {
    pub group: Option<&'a str>,
    /// 0 for an emergency, 1 for imminent peril.
    pub status: Option<u16>,
    pub changed_by: Option<&'a str>,
    pub call_ongoing: Option<bool>,
}

impl<'a> Message<'a> {
    /// `Ok(None)` is a name or subtype to skip.
    pub fn parse(app: &App<'a>) -> Result<Option<Self>, Malformed> {
        let (service, system, body) = match (app.name.protocol(), app.subtype) {
            (Protocol::Subchannel(service, system), MAP..=ANNOUNCEMENT) => {
                (service, system, parse_body(app, service, system)?)
            }
            (Protocol::Notification(service), NOTIFY) => {
                (service, System::Lte, Body::Notification(parse_notification(app.fields()?)))
            }
            _ => return Ok(None),
        };
        Ok(Some(Self { service, system, body }))
    }

    /// Appends the message to a datagram, under the current name for its service and system.
    pub fn write(&self, ssrc: Ssrc, out: &mut Vec<u8>) {
        let name = Name::subchannel(self.service, self.system);
        let (name, subtype) = match self.body {
            Body::Map { .. } => (name, MAP),
            Body::Unmap { .. } => (name, UNMAP),
            Body::Paging { .. } => (name, PAGING),
            Body::Announcement { .. } => (name, ANNOUNCEMENT),
            Body::Notification(_) => (Name::notification(self.service), NOTIFY),
        };
        let mut writer = Writer::new(out, name, subtype, (subtype != ANNOUNCEMENT).then_some(ssrc));
        match &self.body {
            Body::Map { group, bearer, subchannel } => writer
                .field(GROUP, group.as_bytes())
                .field(BEARER, bearer.octets())
                .field(SUBCHANNEL, &subchannel.to_value(self.service)),
            Body::Unmap { group, bearer, subchannel } => writer
                .field(GROUP, group.as_bytes())
                .optional(BEARER, bearer.as_ref().map(BearerId::octets))
                .optional(SUBCHANNEL, subchannel.map(|s| s.to_value(self.service))),
            Body::Paging { group } => writer.field(GROUP, group.as_bytes()),
            Body::Announcement { bearer, alternatives, monitoring } => std::iter::once(bearer)
                .chain(alternatives)
                .fold(&mut writer, |writer, id| writer.field(BEARER, id.octets()))
                .optional(MONITORING, monitoring.map(|active| [active.into()])),
            Body::Notification(notification) => writer
                .optional(STATUS, notification.status.map(u16::to_be_bytes))
                .optional(CHANGED_BY, notification.changed_by)
                .optional(NOTIFIED_GROUP, notification.group)
                .optional(CALL_ONGOING, notification.call_ongoing.map(|yes| [yes.into()])),
        };
    }
}

fn parse_body<'a>(app: &App<'a>, service: Service, system: System) -> Result<Body<'a>, Malformed> {
    let fields = app.fields()?;
    let mut first = [None; 4];
    // A broken field that is not needed is ignored (TS 24.380 8.1.4), with what follows it.
    for Field { id, value } in fields.clone().flatten() {
        if let Some(slot) = first.get_mut(usize::from(id)) {
            slot.get_or_insert(value);
        }
    }
    let value = |id: u8, name| {
        let cause = || fields.clone().find_map(Result::err).unwrap_or(Malformed::Missing(name));
        first[usize::from(id)].ok_or_else(cause)
    };
    let group = || {
        let value = value(GROUP, "group").or(value(EARLY_GROUP, "group"))?;
        // On the air "*" would pass for the subscription to every group.
        uri(value).filter(|&id| id != GroupId::EVERY).ok_or(Malformed::Invalid("group"))
    };
    let bearer = || parse_bearer(value(BEARER, "bearer")?, service, system);
    let subchannel = || Subchannel::parse(value(SUBCHANNEL, "subchannel")?, service, system);
    Ok(match app.subtype {
        MAP => Body::Map { group: group()?, bearer: bearer()?, subchannel: subchannel()? },
        UNMAP => {
            Body::Unmap { group: group()?, bearer: bearer().ok(), subchannel: subchannel().ok() }
        }
        PAGING => Body::Paging { group: group()? },
        _ => Body::Announcement {
            bearer: bearer()?,
            alternatives: (fields.flatten().filter(|field| field.id == BEARER).skip(1))
                .filter_map(|field| parse_bearer(field.value, service, system).ok())
                .take(4)
                .collect(),
            monitoring: first[usize::from(MONITORING)]
                .and_then(<[u8]>::first)
                .map(|&state| state != 0),
        },
    })
}

fn parse_bearer(value: &[u8], service: Service, system: System) -> Result<BearerId, Malformed> {
    // Some servers use MCData's LTE name on 5G too, with a session ID.
    let is_tmgi = system == System::Lte && service != Service::Mcdata;
    let octets = if is_tmgi { value.get(..6).unwrap_or(value) } else { value };
    BearerId::from_octets(octets)
        .ok()
        .filter(|_| !is_tmgi || Tmgi::parse(octets).is_some())
        .ok_or(Malformed::Invalid("bearer"))
}

fn parse_notification(fields: Fields<'_>) -> Notification<'_> {
    let mut notification = Notification::default();
    for Field { id, value } in fields.flatten() {
        match (id, value) {
            (STATUS, &[high, low, ..]) => {
                notification.status = Some(u16::from_be_bytes([high, low]))
            }
            (CHANGED_BY, _) => notification.changed_by = uri(value),
            (CALL_ONGOING, &[ongoing]) => notification.call_ongoing = Some(ongoing != 0),
            (NOTIFIED_GROUP, _) => notification.group = uri(value),
            (GROUP | BROADCAST_ALIAS, _) => notification.group = notification.group.or(uri(value)),
            _ => {}
        }
    }
    notification
}
