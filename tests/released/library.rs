//! Every public item of the released library, with its signature. The test is that this compiles.
//!
//! The list was taken from rustdoc's JSON of 7a81d60. `tools/check-released` also compiles it as a
//! crate of its own, without any feature.

#![allow(dead_code, clippy::type_complexity, reason = "it only names things")]

use std::borrow::Borrow;
use std::collections::BTreeMap;
use std::error::Error;
use std::fmt::{Debug, Display};
use std::hash::Hash;
use std::io;
use std::marker::PhantomData;
use std::net::{IpAddr, SocketAddr};
use std::ops::{Add, Deref};
use std::os::fd::AsFd;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::path::PathBuf;
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use mbsrelay::*;
use serde::Serialize;
use serde::de::DeserializeOwned;

/// All of the traits that the compiler implements by itself.
trait Plain: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe {}
impl<T: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe> Plain for T {}

/// Comparing these leaves the compiler no room to coerce one type into another.
fn type_of<T>(_: &T) -> PhantomData<T> {
    PhantomData
}

macro_rules! implements {
    ($type:ty: $($bound:path),+) => {{
        fn check<T: $($bound +)+>() {}
        check::<$type>();
    }};
}

/// A struct has these fields, and may have more.
macro_rules! fields {
    ($name:ident { $($field:tt: $type:ty),+ $(,)? }) => {
        let _ = |value: $name| {
            $(let _: PhantomData<$type> = type_of(&value.$field);)+
        };
    };
}

/// A struct has just these fields, so that a program can write it out.
macro_rules! literal {
    ($name:ident { $($field:tt: $type:ty),+ $(,)? }) => {
        fields!($name { $($field: $type),+ });
        let _ = |value: $name| $name { $($field: value.$field),+ };
    };
}

/// A variant has these fields, and may have more.
macro_rules! variant {
    ($name:ident::$variant:ident { $($field:tt: $type:ty),+ $(,)? }) => {
        let _ = |value: &$name| {
            $(if let $name::$variant { $field: field, .. } = value {
                let _: PhantomData<$type> = type_of(field);
            })+
        };
    };
}

/// An enum has these variants, which a program can cast to these numbers.
macro_rules! numbered {
    ($name:ident: $($variant:ident = $number:literal),+) => {
        $(const _: () = assert!($name::$variant as isize == $number);)+
    };
}

fn announced() {
    fields!(Announced {
        bearer: BearerId,
        aliases: Vec<BearerId>,
        service: Service,
        system: System,
        areas: Vec<Area>,
        qci: Option<u8>,
        frequency: Option<u64>,
        group: Option<GroupId>,
        general_purpose: Option<SocketAddr>,
        source: Option<IpAddr>,
        key_id: Option<String>,
        rohc_max_cid: Option<u16>,
        psi: Option<String>,
    });
    implements!(Announced: Clone, Debug, PartialEq, Eq, Serialize, Plain);
}

fn area() {
    let _: fn(u16) -> Area = Area::Number;
    let _: fn(Box<[u8]>) -> Area = Area::Opaque;
    let _ = |(Area::Number(..) | Area::Opaque(..)): Area| ();
    implements!(Area: Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize);
    implements!(Area: DeserializeOwned, Plain);
    const _: Area = Area::EVERYWHERE;
}

fn ask_when() {
    numbered!(AskWhen: Bad = 0, Always = 1);
    implements!(AskWhen: Clone, Copy, Debug, Default, PartialEq, Eq, DeserializeOwned, Plain);
}

fn bearer() {
    fields!(Bearer {
        id: BearerId,
        general_purpose: Option<SocketAddr>,
        interface: Option<InterfaceName>,
        source: Option<IpAddr>,
        input: Option<SocketAddr>,
        rohc: Option<Rohc>,
        max_cid: Option<u16>,
    });
    implements!(Bearer: Clone, Debug, PartialEq, Eq, Serialize, DeserializeOwned, Plain);
    let _: fn(BearerId, Option<SocketAddr>) -> Bearer = Bearer::new;
}

fn bearer_id() {
    implements!(BearerId: Clone, PartialEq, Eq, PartialOrd, Ord, Hash, DeserializeOwned);
    implements!(BearerId: FromStr<Err = IdError>, Display, TryFrom<String, Error = IdError>);
    implements!(BearerId: Serialize, Debug, Plain);
    let _: fn(&[u8]) -> Result<BearerId, IdError> = BearerId::from_octets;
    let _: fn(&BearerId) -> &[u8] = BearerId::octets;
    let _: fn(&BearerId) -> Option<(IpAddr, IpAddr)> = BearerId::source_specific;
    let _: fn(&BearerId, &BearerId) -> bool = BearerId::names_same_bearer;
}

fn bearer_status() {
    fields!(BearerStatus {
        bearer: Bearer,
        configured: bool,
        origin: Origin,
        state: State,
        error: Option<String>,
        conversations: usize,
        service: Option<Service>,
        system: Option<System>,
        areas: Vec<Area>,
        qci: Option<u8>,
        reception: Reception,
        reported: Option<Reported>,
        upstream: Option<UpstreamState>,
        announcements: Vec<Announced>,
    });
    implements!(BearerStatus: Clone, Debug, PartialEq, Serialize, Plain);
}

fn codec() {
    numbered!(Codec: Amr = 0, AmrWb = 1);
    implements!(Codec: Clone, Copy, Debug, PartialEq, Eq, Serialize, DeserializeOwned, Plain);
}

fn config() {
    fields!(Config {
        state_dir: Option<PathBuf>,
        http: Option<Http>,
        keys_file: Option<PathBuf>,
        receive: Receive,
        signalling: Option<Signalling>,
        radio: Option<Radio>,
        recording: Option<Recording>,
        relay: Option<Relay>,
        upstream: Option<Upstream>,
        limits: Limits,
        bearers: Vec<Bearer>,
        groups: Vec<Group>,
        conversations: Vec<Conversation>,
    });
    implements!(Config: Clone, Debug, Default, PartialEq, Eq, DeserializeOwned, Plain);
    fn load(path: impl AsRef<std::path::Path>) -> Result<Config, ConfigError> {
        Config::load(path)
    }
    let _: fn(&str) -> Result<Config, ConfigError> = Config::parse;
}

fn config_error() {
    fields!(ConfigError {
        file: Option<PathBuf>,
        line: Option<usize>,
        key: Option<String>,
        reason: String,
    });
    implements!(ConfigError: Clone, Debug, Default, PartialEq, Eq, Display, Error, Plain);
}

fn conversation() {
    fields!(Conversation {
        group: GroupId,
        bearer: Option<BearerId>,
        media: SocketAddr,
        floor: Option<SocketAddr>,
        audio: Option<SocketAddr>,
        fec: Option<SocketAddr>,
        service: Option<Service>,
        interface: Option<InterfaceName>,
        source: Option<IpAddr>,
        control_ssrc: Option<u32>,
    });
    implements!(Conversation: Clone, Debug, PartialEq, Eq, Serialize, DeserializeOwned, Plain);
    let _: fn(GroupId, Option<BearerId>, SocketAddr) -> Conversation = Conversation::new;
}

fn conversation_status() {
    fields!(ConversationStatus {
        group: GroupId,
        bearer: Option<BearerId>,
        media: SocketAddr,
        floor: Option<SocketAddr>,
        service: Service,
        state: State,
        path: Path,
        talkers: Vec<Talker>,
        emergency: bool,
        imminent_peril: bool,
        legs: Vec<LegStatus>,
        sinks: Vec<Sink>,
        packets: Packets,
        age_seconds: f64,
        idle_seconds: Option<f64>,
    });
    implements!(ConversationStatus: Clone, Debug, PartialEq, Serialize, Plain);
}

fn end_reason() {
    numbered!(EndReason:
        Unmapped = 0,
        Ended = 1,
        Expired = 2,
        Remapped = 3,
        TakenOver = 4,
        Evicted = 5,
        Cancelled = 6,
        Released = 7
    );
    implements!(EndReason: Clone, Copy, Debug, PartialEq, Eq, Serialize, Plain);
}

fn event() {
    variant!(Event::ConversationStarted { group: GroupId, service: Service, wanted: bool });
    variant!(Event::ConversationEnded { group: GroupId, reason: EndReason });
    variant!(Event::LegStarted {
        group: GroupId,
        bearer: Option<BearerId>,
        media: SocketAddr,
        relayed: bool,
    });
    variant!(Event::LegEnded {
        group: GroupId,
        bearer: Option<BearerId>,
        media: SocketAddr,
        relayed: bool,
        reason: EndReason,
    });
    variant!(Event::LegsDiverged { group: GroupId, bearer: Option<BearerId> });
    variant!(Event::Talker {
        group: GroupId,
        talkers: Vec<Talker>,
        emergency: bool,
        imminent_peril: bool,
    });
    variant!(Event::Paging { group: GroupId });
    variant!(Event::BearerAnnounced {
        bearer: BearerId,
        alternatives: Vec<BearerId>,
        monitoring: Option<bool>,
    });
    variant!(Event::GroupNotification {
        group: Option<GroupId>,
        emergency: bool,
        imminent_peril: bool,
        changed_by: Option<String>,
        call_ongoing: Option<bool>,
    });
    variant!(Event::Interface { interface: InterfaceName, up: bool });
    variant!(Event::MapRefused { group: GroupId, bearer: BearerId, reason: String });
    variant!(Event::KeyMissing { key_id: KeyId });
    variant!(Event::PortsExhausted { group: GroupId });
    variant!(Event::Announced { bearer: Box<Announced>, update: bool });
    variant!(Event::Cancelled { bearer: BearerId, service: Service, system: System });
    variant!(Event::ServiceAreas { areas: Vec<Area> });
    variant!(Event::Reception { bearer: BearerId, reception: Reception });
    variant!(Event::Reloaded { changes: usize, needs_restart: Vec<&'static str> });
    variant!(Event::ReloadRefused { reason: String });
    variant!(Event::LeaseStarted { bearer: BearerId, client: String, priority: Option<u8> });
    variant!(Event::LeaseEnded { bearer: BearerId, client: String, expired: bool });
    variant!(Event::Upstream { bearer: BearerId, state: UpstreamState, error: Option<String> });
    let _: fn(Box<Report>) -> Event = Event::Report;
    let _: fn(Box<KeyMaterial>) -> Event = Event::KeyMaterial;
    implements!(Event: Clone, Debug, PartialEq, Eq, Serialize, Plain);
}

fn event_error() {
    let _: EventError = EventError::Empty;
    let _: fn(u64) -> EventError = EventError::Missed;
    let _: EventError = EventError::Closed;
    let _ = |(EventError::Empty | EventError::Missed(..) | EventError::Closed): EventError| ();
    implements!(EventError: Clone, Copy, Debug, PartialEq, Eq, Error, Display, Plain);
}

fn events() {
    implements!(Events: Send, Sync, Unpin);
    fn recv(this: &mut Events) -> impl Future<Output = Result<Event, EventError>> + Send {
        Events::recv(this)
    }
    let _: fn(&mut Events) -> Result<Event, EventError> = Events::blocking_recv;
    let _: fn(&mut Events) -> Result<Event, EventError> = Events::try_recv;
}

fn flow() {
    numbered!(Flow: Media = 0, Floor = 1, Audio = 2, Fec = 3, Data = 4);
    implements!(Flow: Clone, Copy, Debug, PartialEq, Eq, Plain);
}

fn gateway() {
    implements!(Gateway: Deref<Target = Handle>, Send, Sync, Unpin);
    let _: fn(Config) -> Result<Gateway, StartError> = Gateway::start;
    let _: fn(&Gateway) -> Option<SocketAddr> = Gateway::http_address;
    let _: fn(&Gateway) -> Option<SocketAddr> = Gateway::sip_address;
    let _: fn(&Gateway) -> Option<SocketAddr> = Gateway::relay_address;
    let _: fn(&Gateway) -> Handle = Gateway::handle;
}

fn group() {
    fields!(Group {
        id: GroupId,
        sinks: Vec<Sink>,
        call: Option<String>,
        clock_rate: Option<u32>,
        reorder_ms: Option<u16>,
    });
    implements!(Group: Clone, Debug, PartialEq, Eq, Serialize, DeserializeOwned, Plain);
    fn new(id: GroupId, sinks: impl IntoIterator<Item = Sink>) -> Group {
        Group::new(id, sinks)
    }
}

fn group_id() {
    implements!(GroupId: Clone, PartialEq, Eq, PartialOrd, Ord, Hash, DeserializeOwned);
    implements!(GroupId: FromStr<Err = IdError>, Borrow<str>, Display);
    implements!(GroupId: TryFrom<String, Error = IdError>, Serialize, Debug, Plain);
    const _: &str = GroupId::EVERY;
    let _: fn(&GroupId) -> &str = GroupId::as_str;
    let _: fn(&GroupId) -> bool = GroupId::is_every;
}

fn group_status() {
    fields!(GroupStatus { group: Group, state: State, conversations: usize });
    implements!(GroupStatus: Clone, Debug, PartialEq, Serialize, Plain);
}

fn handle() {
    implements!(Handle: Clone, Send, Sync, Unpin);
    let _: fn(&Handle, Group) -> Result<(), Refusal> = Handle::subscribe;
    let _: fn(&Handle, &GroupId) -> Result<(), Refusal> = Handle::unsubscribe;
    let _: fn(&Handle, &Conversation) -> Result<(), Refusal> = Handle::start_conversation;
    let _: fn(&Handle, &GroupId, Option<&BearerId>) -> Result<(), Refusal> =
        Handle::end_conversation;
    let _: fn(&Handle, &GroupId) -> Result<(), Refusal> = Handle::end_unicast;
    let _: fn(&Handle, Key) -> Result<(), Refusal> = Handle::install_key;
    fn remove_key(this: &Handle, id: impl Into<Mki>) -> Result<(), Refusal> {
        Handle::remove_key(this, id)
    }
    let _: fn(&Handle, usize) -> io::Result<(Sink, PacketReceiver)> = Handle::channel;
    let _: fn(&Handle) -> Events = Handle::events;
    let _: fn(&Handle) -> Vec<BearerStatus> = Handle::bearers;
    fn groups(this: &Handle) -> impl Iterator<Item = GroupStatus> + Send + use<> {
        Handle::groups(this)
    }
    fn conversations(this: &Handle) -> impl Iterator<Item = ConversationStatus> + Send + use<> {
        Handle::conversations(this)
    }
    let _: fn(&Handle, &GroupId) -> Option<GroupStatus> = Handle::group;
    let _: fn(&Handle, &GroupId) -> Option<ConversationStatus> = Handle::conversation;
    let _: fn(&Handle) -> bool = Handle::is_healthy;
    let _: fn(&Handle) -> Result<(), String> = Handle::readiness;
    let _: fn(&Handle, &LeaseRequest) -> Result<Lease, Refusal> = Handle::lease;
    let _: fn(&Handle, &BearerId, &str) -> Result<(), Refusal> = Handle::end_lease;
    let _: fn(&Handle) -> Vec<Lease> = Handle::leases;
    let _: fn(&Handle, Config) -> Result<Reloaded, Refusal> = Handle::reload;
    let _: fn(&Handle, &[u8]) -> Result<Received, Rejection> = Handle::receive_message;
    let _: fn(&Handle, &str, &[u8], Option<&str>) -> Result<Received, Rejection> =
        Handle::receive_body;
    let _: fn(&Handle, u64, u16, Option<&str>) -> Result<(), Refusal> = Handle::answer_key_download;
    let _: fn(&Handle) -> Vec<Report> = Handle::reports;
    let _: fn(&Handle, &RadioUpdate) -> Result<(), Refusal> = Handle::set_radio;
    let _: fn(&Handle) -> RadioUpdate = Handle::radio;
    let _: fn(&Handle, &BearerId) -> Reception = Handle::reception;
    let _: fn(&Handle, &GroupId, usize) -> Result<String, Refusal> = Handle::sdp;
}

fn http() {
    fields!(Http {
        listen: SocketAddr,
        token: Option<String>,
        token_file: Option<PathBuf>,
        conversation_series: usize,
    });
    implements!(Http: Clone, PartialEq, Eq, DeserializeOwned, Default, Debug, Plain);
}

fn id_error() {
    numbered!(IdError: Bearer = 0, Group = 1);
    implements!(IdError: Clone, Copy, Debug, PartialEq, Eq, Error, Display, Plain);
}

fn impairment() {
    numbered!(Impairment: Unreceivable = 0, OutOfArea = 1, Radio = 2, Loss = 3, Silence = 4);
    implements!(Impairment: Clone, Copy, Debug, PartialEq, Eq, Serialize, Plain);
}

fn interface_name() {
    implements!(InterfaceName: Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize);
    implements!(InterfaceName: DeserializeOwned, FromStr<Err = Refusal>);
    implements!(InterfaceName: TryFrom<String, Error = String>, Display, Plain);
    implements!(String: From<InterfaceName>);
    let _: fn(&InterfaceName) -> &str = InterfaceName::as_str;
}

fn key() {
    implements!(Key: Clone, Debug, Plain);
    fn master(mki: impl Into<Mki>, key: &[u8], salt: &[u8]) -> Result<Key, KeyError> {
        Key::master(mki, key, salt)
    }
    let _: fn(KeyId, &[u8], &[u8], u8) -> Result<Key, KeyError> = Key::derived;
    let _: fn(Key, Vec<BearerId>) -> Result<Key, KeyError> = Key::for_bearers;
    let _: fn(&Key) -> Mki = Key::mki;
    let _: fn(&Key) -> Option<&[BearerId]> = Key::bearers;
}

fn key_error() {
    variant!(KeyError::Invalid { field: &'static str, expected: &'static str });
    let _ = |field, expected| KeyError::Invalid { field, expected };
    let _: fn(&'static str) -> KeyError = KeyError::Missing;
    let _: fn(&'static str) -> KeyError = KeyError::Repeated;
    let _: fn(String) -> KeyError = KeyError::Unknown;
    let _: KeyError = KeyError::Form;
    let _: KeyError = KeyError::NotJson;
    implements!(KeyError: Clone, Debug, PartialEq, Eq, Error, Display, Plain);
}

fn key_id() {
    literal!(KeyId { 0: u32 });
    implements!(KeyId: Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Display, Serialize);
    implements!(KeyId: Debug, Plain);
    implements!(Mki: From<KeyId>);
}

fn key_material() {
    fields!(KeyMaterial {
        id: Option<u64>,
        psi: Option<String>,
        scopes: Vec<KeyScope>,
        keys: Vec<Mikey>,
    });
    implements!(KeyMaterial: Clone, Debug, PartialEq, Eq, Serialize, Plain);
}

fn key_scope() {
    literal!(KeyScope { explicit: bool, groups: Vec<GroupId> });
    implements!(KeyScope: Clone, Debug, PartialEq, Eq, Serialize, Plain);
}

fn lease() {
    fields!(Lease {
        bearer: BearerId,
        client: String,
        priority: Option<u8>,
        lease_seconds: f64,
        receiving: bool,
        general_purpose: Option<SocketAddr>,
        dscp: u8,
    });
    implements!(Lease: Clone, Debug, PartialEq, Serialize, DeserializeOwned, Plain);
}

fn lease_request() {
    fields!(LeaseRequest {
        bearer: BearerId,
        client: String,
        service_areas: Vec<Area>,
        priority: Option<u8>,
        seconds: Option<u32>,
    });
    implements!(LeaseRequest: Clone, Debug, PartialEq, Eq, Serialize, DeserializeOwned, Plain);
    fn new(bearer: BearerId, client: impl Into<String>) -> LeaseRequest {
        LeaseRequest::new(bearer, client)
    }
}

fn leg_packets() {
    fields!(LegPackets { rtp: u64, first: u64, repaired: u64, lost: u64 });
    implements!(LegPackets: Clone, Copy, Debug, Default, PartialEq, Eq, Serialize);
    implements!(LegPackets: Add<Output = LegPackets>, Plain);
}

fn leg_status() {
    fields!(LegStatus {
        bearer: Option<BearerId>,
        media: SocketAddr,
        floor: Option<SocketAddr>,
        audio: Option<SocketAddr>,
        fec: Option<SocketAddr>,
        interface: Option<InterfaceName>,
        source: Option<IpAddr>,
        control_ssrc: Option<u32>,
        system: Option<System>,
        standing: bool,
        relayed: bool,
        set_aside: bool,
        packets: LegPackets,
        state: State,
        error: Option<String>,
        idle_seconds: Option<f64>,
    });
    implements!(LegStatus: Clone, Debug, PartialEq, Serialize, Plain);
}

fn limits() {
    fields!(Limits { conversations: usize, bearers: usize, sinks: usize });
    implements!(Limits: Clone, Copy, Debug, PartialEq, Eq, DeserializeOwned, Default, Plain);
}

fn mikey() {
    literal!(Mikey { key_id: u32, message: Arc<[u8]> });
    implements!(Mikey: Clone, PartialEq, Eq, Serialize, Debug, Plain);
}

fn mki() {
    literal!(Mki { id: KeyId, guk_id: Option<u32> });
    implements!(Mki: Clone, Copy, Debug, PartialEq, Eq, Hash, FromStr<Err = KeyError>, From<KeyId>);
    implements!(Mki: Plain);
    let _: fn(&[u8]) -> Option<Mki> = Mki::from_octets;
}

fn origin() {
    numbered!(Origin: File = 0, Announcement = 1, Conversation = 2);
    implements!(Origin: Clone, Copy, Debug, PartialEq, Eq, Serialize, Plain);
}

fn packet() {
    fields!(Packet { group: GroupId, flow: Flow, data: Bytes });
    implements!(Packet: Clone, Debug, PartialEq, Eq, Plain);
}

fn packet_receiver() {
    implements!(PacketReceiver: AsFd, Plain);
    let _: fn(&mut PacketReceiver) -> Result<Packet, RecvError> = PacketReceiver::try_recv;
    let _: fn(&mut PacketReceiver, Duration) -> Result<Packet, RecvError> =
        PacketReceiver::recv_timeout;
}

fn packets() {
    fields!(Packets {
        rtp: u64,
        rtp_bytes: u64,
        floor: u64,
        data: u64,
        lost: u64,
        late: u64,
        duplicates: u64,
        restarts: u64,
        jitter_seconds: f64,
    });
    implements!(Packets: Clone, Copy, Debug, Default, PartialEq, Serialize, Plain);
}

fn path() {
    numbered!(Path: Socket = 0, Kernel = 1);
    implements!(Path: Clone, Copy, Debug, PartialEq, Eq, Serialize, Plain);
}

fn path_choice() {
    numbered!(PathChoice: Auto = 0, Socket = 1, Kernel = 2);
    implements!(PathChoice: Clone, Copy, Debug, PartialEq, Eq, DeserializeOwned, Plain);
}

fn radio() {
    fields!(Radio {
        modem: SocketAddr,
        interface: Option<InterfaceName>,
        interval_ms: u64,
        token: Option<String>,
        token_file: Option<PathBuf>,
    });
    implements!(Radio: Clone, PartialEq, Eq, DeserializeOwned, Default, Debug, Plain);
}

fn radio_bearer() {
    fields!(RadioBearer { quality: Option<u8>, suspending: Option<bool> });
    implements!(RadioBearer: Clone, Copy, Debug, Default, PartialEq, Eq, Serialize);
    implements!(RadioBearer: DeserializeOwned, Plain);
}

fn radio_update() {
    fields!(RadioUpdate {
        service_areas: Option<Vec<Area>>,
        bearers: BTreeMap<BearerId, RadioBearer>,
    });
    implements!(RadioUpdate: Clone, Debug, Default, PartialEq, Eq, Serialize, DeserializeOwned);
    implements!(RadioUpdate: Plain);
}

fn receive() {
    fields!(Receive {
        interface: Option<InterfaceName>,
        path: PathChoice,
        workers: usize,
        buffer: usize,
        gso: bool,
        kernel_conversations: usize,
        rejoin_seconds: Option<u16>,
    });
    implements!(Receive: Clone, Debug, PartialEq, Eq, DeserializeOwned, Default, Plain);
}

fn received() {
    numbered!(Received: Announcements = 0, KeyDownload = 1);
    implements!(Received: Clone, Copy, Debug, PartialEq, Eq, Plain);
}

fn reception() {
    literal!(Reception { impairment: Option<Impairment>, quality: Option<u8> });
    implements!(Reception: Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Plain);
    let _: fn(&Reception) -> bool = Reception::is_good;
}

fn recording() {
    fields!(Recording {
        folder: PathBuf,
        max_mib: u32,
        codec: Option<Codec>,
        octet_align: Option<bool>,
    });
    implements!(Recording: Clone, Debug, PartialEq, Eq, DeserializeOwned, Plain);
    fn new(folder: impl Into<PathBuf>, max_mib: u32) -> Recording {
        Recording::new(folder, max_mib)
    }
}

fn recv_error() {
    numbered!(RecvError: Empty = 0, Closed = 1);
    let _ = |(RecvError::Empty | RecvError::Closed): RecvError| ();
    implements!(RecvError: Clone, Copy, Debug, PartialEq, Eq, Error, Display, Plain);
}

fn refusal() {
    fields!(Refusal { kind: RefusalKind, field: String, reason: String });
    implements!(Refusal: Clone, Debug, PartialEq, Eq, Error, Display, Plain);
    implements!(StartError: From<Refusal>);
}

fn refusal_kind() {
    numbered!(RefusalKind: Invalid = 0, Limit = 1, NotFound = 2, Unavailable = 3);
    implements!(RefusalKind: Clone, Copy, Debug, PartialEq, Eq, Plain);
}

fn rejection() {
    fields!(Rejection { status: u16, reason: String });
    implements!(Rejection: Clone, Debug, PartialEq, Eq, Error, Display, Plain);
}

fn relay() {
    fields!(Relay {
        interface: InterfaceName,
        listen: Option<SocketAddr>,
        token: Option<String>,
        token_file: Option<PathBuf>,
        max_lease_seconds: Option<u16>,
        ttl: Option<u8>,
        priority_dscp: Option<[u8; 8]>,
        qci_dscp: BTreeMap<String, u8>,
    });
    implements!(Relay: Clone, PartialEq, Eq, DeserializeOwned, Debug, Plain);
    let _: fn(InterfaceName) -> Relay = Relay::new;
}

fn reloaded() {
    fields!(Reloaded { changes: usize, needs_restart: Vec<&'static str> });
    implements!(Reloaded: Clone, Debug, PartialEq, Eq, Plain);
}

fn report() {
    implements!(Report: Clone, Debug, PartialEq, Eq, Serialize, Plain);
    let _: fn(&Report) -> &'static str = Report::status;
    let _: fn(&Report) -> &BearerId = Report::bearer;
    let _: fn(&Report) -> Option<&str> = Report::call;
    let _: fn(&Report) -> Option<&str> = Report::psi;
    let _: fn(&Report) -> (Vec<(&'static str, String)>, String) = Report::content;
}

fn reported() {
    numbered!(Reported: Listening = 0, NotListening = 1);
    let _ = |(Reported::Listening | Reported::NotListening): Reported| ();
    implements!(Reported: Clone, Copy, Debug, PartialEq, Eq, Serialize, Plain);
}

fn rohc() {
    numbered!(Rohc: Small = 0, Large = 1);
    let _ = |(Rohc::Small | Rohc::Large): Rohc| ();
    implements!(Rohc: Clone, Copy, Debug, PartialEq, Eq, Serialize, DeserializeOwned, Plain);
}

fn service() {
    numbered!(Service: Mcptt = 0, Mcvideo = 1, Mcdata = 2);
    let _ = |(Service::Mcptt | Service::Mcvideo | Service::Mcdata): Service| ();
    implements!(Service: Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize);
    implements!(Service: DeserializeOwned, Plain);
}

fn signalling() {
    fields!(Signalling {
        listen: Option<SocketAddr>,
        proxy: Option<SocketAddr>,
        peers: Vec<IpAddr>,
        transport: SipTransport,
        user: Option<String>,
        public_identity: Option<String>,
        username: Option<String>,
        password: Option<String>,
        password_file: Option<PathBuf>,
    });
    implements!(Signalling: Clone, Default, PartialEq, Eq, DeserializeOwned, Debug, Plain);
}

fn sink() {
    fields!(Sink {
        media: SinkAddress,
        floor: Option<SinkAddress>,
        audio: Option<SinkAddress>,
        fec: Option<SinkAddress>,
        data: Option<SinkAddress>,
        ttl: Option<u8>,
        interface: Option<InterfaceName>,
        dscp: Option<u8>,
        loopback: Option<bool>,
        port_step: Option<u16>,
        decrypt: bool,
    });
    implements!(Sink: Clone, Debug, PartialEq, Eq, Serialize, DeserializeOwned, Plain);
    fn new(media: impl Into<SinkAddress>) -> Sink {
        Sink::new(media)
    }
    fn with_floor(this: Sink, floor: impl Into<SinkAddress>) -> Sink {
        Sink::with_floor(this, floor)
    }
    let _: fn(Sink) -> Sink = Sink::decrypting;
    let _: fn(&Sink, Flow) -> &SinkAddress = Sink::address;
}

fn sink_address() {
    let _: fn(SocketAddr) -> SinkAddress = SinkAddress::Udp;
    let _: fn(SocketAddr, u16) -> SinkAddress = SinkAddress::UdpRange;
    let _: fn(PathBuf) -> SinkAddress = SinkAddress::Unix;
    let _: SinkAddress = SinkAddress::Record;
    variant!(SinkAddress::Channel { 0: u64 });
    implements!(SinkAddress: Clone, Debug, PartialEq, Eq, Hash, Serialize, DeserializeOwned);
    implements!(SinkAddress: From<SocketAddr>, FromStr<Err = Refusal>);
    implements!(SinkAddress: TryFrom<String, Error = String>, Display, Plain);
    implements!(String: From<SinkAddress>);
}

fn sip_transport() {
    numbered!(SipTransport: Auto = 0, Udp = 1, Tcp = 2);
    implements!(SipTransport: Clone, Copy, Debug, Default, PartialEq, Eq, DeserializeOwned, Plain);
}

fn start_error() {
    let _: fn(Refusal) -> StartError = StartError::Config;
    variant!(StartError::Host { action: String, error: io::Error });
    implements!(StartError: Debug, Error, Display, From<Refusal>, Send, Sync, Unpin);
}

fn state() {
    numbered!(State: Active = 0, Idle = 1, Unwanted = 2, Failed = 3);
    implements!(State: Clone, Copy, Debug, PartialEq, Eq, Serialize, Plain);
}

fn system() {
    numbered!(System: Lte = 0, FiveG = 1);
    let _ = |(System::Lte | System::FiveG): System| ();
    implements!(System: Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize);
    implements!(System: DeserializeOwned, Plain);
}

fn talker() {
    fields!(Talker { user: Option<String>, ssrc: Option<u32> });
    implements!(Talker: Clone, Debug, PartialEq, Eq, Serialize, DeserializeOwned, Plain);
}

fn upstream() {
    fields!(Upstream {
        relay: SocketAddr,
        interface: InterfaceName,
        token: Option<String>,
        token_file: Option<PathBuf>,
        client: Option<String>,
        priority: Option<u8>,
        when: AskWhen,
        hold_seconds: Option<u16>,
    });
    implements!(Upstream: Clone, PartialEq, Eq, DeserializeOwned, Debug, Plain);
    let _: fn(SocketAddr, InterfaceName) -> Upstream = Upstream::new;
}

fn upstream_state() {
    numbered!(UpstreamState: Asking = 0, Relayed = 1, NotReceived = 2, Failed = 3, Released = 4);
    implements!(UpstreamState: Clone, Copy, Debug, PartialEq, Eq, Serialize, Plain);
}
