//! What announcements say of a leg's RTP.

use std::sync::Arc;

use super::bearers::BearerTable;
use super::conversation::ConversationState;
use super::leg::LegState;
use super::pending::Pending;
use crate::forward::{FecDecoder, Mapping, Role, SharedConversation};
use crate::wire::fec::FecParameters;
use crate::wire::signalling::MediaLine;
use crate::wire::{Service, System, amr};

/// Lower payload types have rates of their own (RFC 3551 6), which the meter knows.
const FIRST_UNASSIGNED_TYPE: u8 = 35;

/// What announcements say of one leg.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct AnnouncedFormats {
    /// The clock rates of its media and its audio.
    pub rates: [Option<u32>; 2],
    /// `None` unless a Map has described the leg.
    pub system: Option<System>,
}

/// Gives a conversation the clock rates and speech formats that are announced for its legs.
pub(super) fn apply(
    conversation: &mut ConversationState,
    bearers: &BearerTable,
    pending: &mut Pending,
) {
    for index in 0..conversation.legs().len() {
        let leg = &conversation.legs()[index];
        let lines = [Role::Media, Role::Audio].map(|role| announced_line(bearers, leg, role));
        for line in lines.into_iter().flatten() {
            note_speech(conversation.call(), line);
        }
        let announced = AnnouncedFormats {
            rates: lines.map(|line| clock_rate(line?)),
            system: leg.shared.mapping.as_ref().map(|mapping| system(bearers, mapping)),
        };
        let fec = fec_decoder(bearers, leg, lines);
        conversation.set_announced(index, announced, fec, pending);
    }
}

/// The leg's own, if that still fits. A Map without a repair port says that the media is not protected
/// (TS 24.581 9.3.3.3). What is configured outranks what is announced.
fn fec_decoder(
    bearers: &BearerTable,
    leg: &LegState,
    lines: [Option<&MediaLine>; 2],
) -> Option<Arc<FecDecoder>> {
    let addresses = &leg.addresses;
    addresses.stream_for(Role::Fec)?;
    let of_bearer = || bearers.find(addresses.bearer.as_ref()?)?.spec.fec_symbol_size;
    let configured = addresses.fec_symbol_size.map(u16::from).or_else(of_bearer);
    let announced = lines.map(|line| line?.fec);
    let mut parameters =
        announced[0].or(announced[1]).or(configured.map(|_| FecParameters::default()))?;
    parameters.symbol_size = configured.unwrap_or(parameters.symbol_size);
    let streams = [(Role::Media, 0), (Role::Audio, 1)].map(|(role, index)| {
        addresses.stream_for(role).filter(|_| announced[index].is_some() || announced == [None; 2])
    });
    let own = leg.fec.clone().filter(|own| own.is_for(parameters, streams));
    own.or_else(|| Some(Arc::new(FecDecoder::new(parameters, streams))))
}

/// The name of a Map tells the system, but servers use either of MCData's two names on both.
fn system(bearers: &BearerTable, mapping: &Mapping) -> System {
    let entry = bearers.find(&mapping.bearer).filter(|_| mapping.service == Service::Mcdata);
    let dialects = entry.into_iter().flat_map(|it| &it.announced).map(|it| it.announcement.dialect);
    let announced = dialects.filter(|it| it.service == Service::Mcdata).map(|it| it.system);
    announced.max_by_key(|&system| system == mapping.system).unwrap_or(mapping.system)
}

fn clock_rate(line: &MediaLine) -> Option<u32> {
    let mut dynamic =
        line.formats.iter().filter(|format| format.payload_type >= FIRST_UNASSIGNED_TYPE);
    dynamic.find_map(|format| format.clock_rate)
}

fn note_speech(call: &SharedConversation, line: &MediaLine) {
    let mut formats = line.formats.iter().filter_map(|format| {
        let parameters = format.fmtp.as_deref().unwrap_or_default();
        Some((format.payload_type, amr::Format::from_sdp(format.encoding.as_ref()?, parameters)?))
    });
    let speech = std::array::from_fn(|_| formats.next());
    if speech[0].is_some() {
        call.speech.store(speech);
    }
}

/// A Map cites the SDP of the subchannel that it arrived on (TS 24.281 16.2.2). Where that is
/// not announced, the SDP of the leg's own bearer serves.
pub(super) fn announced_line<'a>(
    bearers: &'a BearerTable,
    leg: &LegState,
    role: Role,
) -> Option<&'a MediaLine> {
    leg.addresses.stream_for(role)?;
    let own_bearer = leg.addresses.bearer.as_ref().and_then(|id| bearers.find(id));
    let map_bearers =
        leg.shared.mapped_via.into_iter().flat_map(|via| bearers.general_purpose_at(via));
    let cited = (own_bearer.into_iter().chain(map_bearers.map(|(entry, _)| entry)))
        .flat_map(|entry| &entry.announced)
        .filter(|announced| {
            announced.joined().any(|join| Some(join.stream) == leg.shared.mapped_via)
        });
    let announcement = cited
        .chain(own_bearer.into_iter().flat_map(|entry| &entry.announced))
        .map(|announced| &announced.announcement)
        .filter(|announcement| leg.addresses.serves(announcement.dialect.service))
        // Voice comes first, for a leg that names no service.
        .min_by_key(|announcement| announcement.dialect.service)?;
    let lines = leg.shared.mapping.as_ref().map(|mapping| mapping.subchannel.lines);
    let (number, kind) = match (role, announcement.dialect.service) {
        (Role::Media, Service::Mcvideo) => (lines.map(|lines| lines.media), "video"),
        (Role::Media, _) => (lines.map(|lines| lines.media), "audio"),
        (Role::Audio, _) => (lines.map(|lines| lines.audio), "audio"),
        _ => return None,
    };
    announcement.media_descriptions.playable(number.map(usize::from), kind)
}
