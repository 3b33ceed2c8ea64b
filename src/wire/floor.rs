//! Floor control (TS 24.380 8.2) and transmission control (TS 24.581 9.2), as far as they say who
//! is talking.

use arrayvec::ArrayVec;

use super::Ssrc;
use super::app::{App, Field, Name, Protocol, Writer, uri};

const ACK_REQUIRED: u8 = 0x10;

const GRANTED_PARTY: u8 = 4;
const PERMISSION_TO_REQUEST: u8 = 5;
const USER: u8 = 6;
const SEQUENCE: u8 = 8;
const INDICATOR: u8 = 13;
const AUDIO_SSRC: u8 = 14;
const GRANTED_USERS: u8 = 15;
const SSRCS: u8 = 16;
const VIDEO_SSRC: u8 = 24;

/// The most simultaneous talkers that are read from one message.
pub const MAX_TALKERS: usize = 8;

/// What a message does to the set of talkers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Change {
    /// Floor Taken, or Media Transmission Notification.
    Taken,
    /// Floor Idle, or Transmission Idle.
    #[default]
    Idle,
    /// Floor Release Multi Talker, or Transmission End Notify: one of several talkers has stopped.
    Released,
}

/// The Floor Indicator bit set.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Indicator(pub u16);

impl Indicator {
    pub const NORMAL: Self = Self(0x8000);
    pub const EMERGENCY: Self = Self(0x1000);
    pub const IMMINENT_PERIL: Self = Self(0x0800);
    pub const DUAL_FLOOR: Self = Self(0x0200);
    pub const MULTI_TALKER: Self = Self(0x0080);

    pub fn has(self, flag: Self) -> bool {
        self.0 & flag.0 != 0
    }
}

/// A message that changes who is talking. Every field is optional on the air.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Message<'a> {
    /// MCVideo transmission control rather than MCPTT floor control.
    pub video: bool,
    pub change: Change,
    pub ack_required: bool,
    /// Who got the floor or gave it up.
    pub user: Option<&'a str>,
    pub may_request: Option<bool>,
    pub sequence: Option<u16>,
    pub indicator: Option<Indicator>,
    pub audio_ssrc: Option<Ssrc>,
    pub video_ssrc: Option<Ssrc>,
    /// Everyone who holds the floor in a multi-talker call.
    pub granted_users: ArrayVec<&'a str, MAX_TALKERS>,
    pub granted_ssrcs: ArrayVec<Ssrc, MAX_TALKERS>,
}

impl<'a> Message<'a> {
    /// `None` for any other message. A broken field ends the reading and keeps those before it.
    pub fn parse(app: &App<'a>) -> Option<Self> {
        let video = match app.name.protocol() {
            Protocol::Floor => false,
            Protocol::Transmission => true,
            _ => return None,
        };
        let change = [Change::Taken, Change::Idle, Change::Released]
            .into_iter()
            .find(|&change| subtype(video, change) == app.subtype & !ACK_REQUIRED)?;
        let ack_required = app.subtype & ACK_REQUIRED != 0;
        let mut message = Self { video, change, ack_required, ..Self::default() };
        app.fields().ok()?.map_while(Result::ok).try_for_each(|field| message.read(field));
        Some(message)
    }

    /// `None` if what follows the field cannot be trusted.
    fn read(&mut self, Field { id, value }: Field<'a>) -> Option<()> {
        let short = value.first_chunk().copied().map(u16::from_be_bytes);
        let ssrc = value.first_chunk().map(|&octets| Ssrc(u32::from_be_bytes(octets)));
        // IDs above 100 are those of Release 13 up to V13.2.0.
        match id {
            GRANTED_PARTY | 106 => self.user = uri(value),
            USER | 109 => self.user = self.user.or(uri(value)),
            PERMISSION_TO_REQUEST | 108 => self.may_request = short.map(|allowed| allowed != 0),
            SEQUENCE | 111 => self.sequence = short,
            INDICATOR | 116 => self.indicator = short.map(Indicator),
            AUDIO_SSRC => self.audio_ssrc = ssrc,
            // TS 24.581 gives this ID as 24 in decimal and 23 in binary.
            VIDEO_SSRC | 23 if self.video => self.video_ssrc = ssrc,
            GRANTED_USERS if !self.video => self.granted_users = users(value)?,
            SSRCS if !self.video => self.granted_ssrcs = ssrcs(value)?,
            _ => {}
        }
        Some(())
    }

    /// Every media SSRC that the message names.
    pub fn ssrcs(&self) -> impl Iterator<Item = Ssrc> + use<> {
        self.audio_ssrc.into_iter().chain(self.video_ssrc).chain(self.granted_ssrcs.clone())
    }

    /// Appends the message to a datagram. `ssrc` is the server's, not the talker's.
    pub fn write(&self, ssrc: Ssrc, out: &mut Vec<u8>) {
        let name = if self.video { Name::TRANSMISSION } else { Name::FLOOR };
        let ack = if self.ack_required { ACK_REQUIRED } else { 0 };
        let with_spare = |ssrc: Ssrc| [&ssrc.0.to_be_bytes()[..], &[0, 0]].concat();
        let users = list_of_users(&self.granted_users);
        let ssrcs = self.granted_ssrcs.iter().flat_map(|ssrc| ssrc.0.to_be_bytes());
        let ssrcs: Vec<u8> = [self.granted_ssrcs.len() as u8, 0].into_iter().chain(ssrcs).collect();
        Writer::new(out, name, subtype(self.video, self.change) | ack, Some(ssrc))
            .optional(if self.change == Change::Released { USER } else { GRANTED_PARTY }, self.user)
            .optional(PERMISSION_TO_REQUEST, self.may_request.map(|allowed| [0, allowed.into()]))
            .optional(SEQUENCE, self.sequence.map(u16::to_be_bytes))
            .optional(INDICATOR, self.indicator.map(|indicator| indicator.0.to_be_bytes()))
            .optional(AUDIO_SSRC, self.audio_ssrc.map(with_spare))
            .optional(VIDEO_SSRC, self.video_ssrc.map(with_spare))
            .optional(GRANTED_USERS, (!self.granted_users.is_empty()).then_some(users))
            .optional(SSRCS, (!self.granted_ssrcs.is_empty()).then_some(ssrcs));
    }
}

fn subtype(video: bool, change: Change) -> u8 {
    match (video, change) {
        (false, Change::Taken) => 2,
        (false, Change::Idle) => 5,
        (true, Change::Taken) => 6,
        (true, Change::Released) => 14,
        (false, Change::Released) | (true, Change::Idle) => 15,
    }
}

/// As many as fit in one field.
fn list_of_users(users: &[&str]) -> Vec<u8> {
    let mut value = vec![0];
    for user in users {
        if value.len() + 1 + user.len() > usize::from(u8::MAX) {
            break;
        }
        value[0] += 1;
        value.push(user.len() as u8);
        value.extend(user.bytes());
    }
    value
}

fn users(mut value: &[u8]) -> Option<ArrayVec<&str, MAX_TALKERS>> {
    let count = usize::from(*value.split_off_first()?);
    let mut users = ArrayVec::new();
    for _ in 0..count.min(MAX_TALKERS) {
        let length = usize::from(*value.split_off_first()?);
        users.extend(uri(value.split_off(..length)?));
    }
    Some(users)
}

/// Implementations put either one spare octet or two after the count. One leaves out the field's
/// length, so that its spare octets look like a count of zero and its SSRCs like further fields.
fn ssrcs(value: &[u8]) -> Option<ArrayVec<Ssrc, MAX_TALKERS>> {
    let count = *value.first().filter(|&&count| count != 0)?;
    let start = value.len().checked_sub(4 * usize::from(count))?;
    let list = value[start..].as_chunks().0.iter().take(MAX_TALKERS);
    matches!(start, 2 | 3).then(|| list.map(|&octets| Ssrc(u32::from_be_bytes(octets))).collect())
}
