//! What the server announces, and how it judges what comes back.

use std::time::Duration;

use mbsrelay::__internal::wire::app::App;
use mbsrelay::__internal::wire::signalling::*;
use mbsrelay::__internal::wire::subchannel_control::{Body as Control, Message};
use mbsrelay::__internal::wire::{Service, System};

use crate::rig::*;
use crate::support::{every_kind_with_a_user, step};

/// The status for a message, which must leave the call unmapped.
fn refusal(message: impl FnOnce(&mut Rig) -> Vec<u8>) -> u16 {
    let mut rig = Rig::new(&one_burst(""));
    let message = message(&mut rig);
    let status = rig.message(&message);
    assert_eq!(rig.run(1000), ["ann", "bob"]);
    status
}

/// Ann's listening report with replacements, each of the same length if it is in the body.
fn edited(rig: &Rig, edits: &[(&str, &str)]) -> Vec<u8> {
    let text = String::from_utf8(bytes(&rig.request("ann", &hears(FIRST, true)))).unwrap();
    let edit = |text: String, &(old, new): &(&str, &str)| {
        assert!(text.contains(old), "{old}");
        text.replace(old, new)
    };
    edits.iter().fold(text, edit).into()
}

const BROKEN_XML: (&str, &str) = ("</version>", "</vursion>");

fn announcements(rig: &mut Rig) -> Vec<(Duration, usize, Announcements)> {
    let letters = std::iter::from_fn(|| rig.server.take_letter());
    let read = letters.map(|letter| match Incoming::from_sip(&bytes(&letter.request)).unwrap() {
        Incoming::Announcements(it) => (letter.at, letter.user, it),
        other => panic!("{other:?}"),
    });
    read.collect()
}

#[test]
fn a_stranger_gets_403_before_the_body_is_read() {
    assert_eq!(refusal(|rig| edited(rig, &[("ann@ims", "eve@ims")])), 403);
    assert_eq!(refusal(|rig| edited(rig, &[("ann@ims", "eve@ims"), BROKEN_XML])), 403);
}

#[test]
fn the_asserted_identity_outranks_the_preferred_one_and_from_is_the_last_resort() {
    let asserted = "P-Asserted-Identity: <sip:eve@ims.example.org>\r\nMax-Forwards";
    assert_eq!(refusal(|rig| edited(rig, &[("Max-Forwards", asserted)])), 403);
    let mut rig = Rig::new(&one_burst(""));
    assert_eq!(rig.message(&edited(&rig, &[("P-Preferred-Identity", "Subject")])), 200);
}

#[test]
fn an_announcement_from_a_user_gets_403() {
    let status = refusal(|rig| {
        let body = rig.server.take_letter().unwrap().request.body;
        bytes(&Outgoing { body, ..rig.request("ann", &hears(FIRST, true)) })
    });
    assert_eq!(status, 403);
}

#[test]
fn unreadable_xml_gets_400_and_another_kind_of_message_415() {
    assert_eq!(refusal(|rig| edited(rig, &[BROKEN_XML])), 400);
    assert_eq!(refusal(|rig| edited(rig, &[("usage-info+xml", "other-info+xml")])), 415);
}

#[test]
fn an_identity_that_is_not_bound_to_the_mc_service_id_gets_403() {
    assert_eq!(refusal(|rig| edited(rig, &[("ann@ims", "bob@ims")])), 403);
    assert_eq!(refusal(|rig| edited(rig, &[("mcptt-info+xml", "other-info+xml")])), 403);
}

#[test]
fn listening_to_an_unknown_bearer_or_call_gets_403_and_not_listening_200() {
    let status = |status: Status| refusal(|rig| bytes(&rig.request("ann", &status)));
    for (listening, expected) in [(true, 403), (false, 200)] {
        assert_eq!(status(hears(SECOND, listening)), expected);
        assert_eq!(status(hears_call(SECOND, "call", listening)), expected);
        assert_eq!(status(hears_call(FIRST, "other", listening)), expected);
    }
}

#[test]
fn a_bearer_is_known_only_to_the_users_it_is_announced_to() {
    let steps = step(1.0, "announce") + "user = 'sip:bob@example.org'";
    let mut rig = Rig::new(&(one_burst("announced = false") + &steps));
    assert_eq!(rig.report("bob", hears(FIRST, true)), 403);
    rig.run(1000);
    assert_eq!(["ann", "bob"].map(|name| rig.report(name, hears(FIRST, true))), [403, 200]);
}

#[test]
fn steps_update_and_cancel_and_the_end_cancels_what_is_left() {
    let (update, cancel) = (step(1.0, "announce"), step(2.0, "cancel"));
    let steps = format!("{cancel}user = 'sip:ann@example.org'\n{update}areas = [7, 8]");
    let mut rig = Rig::new(&(one_burst("areas = [7]") + &steps));
    rig.server.release(Duration::from_secs(3));
    rig.run(9000);
    let told = announcements(&mut rig).into_iter().map(|(at, user, mut it)| {
        let areas = it.elements.remove(0).1.lte.unwrap().areas;
        assert_eq!(it.media_descriptions.is_some(), areas.is_some());
        (at.as_millis(), user, areas.map_or(0, |areas| areas.len()))
    });
    let expected = [(0, 0, 1), (0, 1, 1), (1000, 0, 2), (1000, 1, 2), (2000, 0, 0), (3600, 1, 0)];
    assert_eq!(told.collect::<Vec<_>>(), expected);
    assert_eq!(rig.server.deadline(), None);
}

#[test]
fn every_map_cites_the_lines_that_were_announced() {
    let mut rig = Rig::new(&every_kind_with_a_user());
    let mut catalogues = Vec::new();
    for (_, _, mut it) in announcements(&mut rig) {
        let ((dialect, element), media_descriptions) =
            (it.elements.remove(0), it.media_descriptions.unwrap());
        let bearer = element.lte.or(element.mbs).unwrap();
        let body = Body::report(dialect, Some(&uri("ann")), &hears(&bearer.id.to_string(), true));
        let report = bytes(&Outgoing { body, ..rig.request("ann", &warning(true)) });
        assert_eq!(rig.message(&report), 200);
        let address = media_descriptions.gpms(bearer.gpms_line.unwrap()).unwrap().address;
        catalogues.push(((address, dialect.service), media_descriptions));
    }
    rig.run(400);
    let maps: Vec<_> = rig.sent.iter().filter(|datagram| datagram.flow.is_none()).collect();
    assert_eq!((catalogues.len(), maps.len()), (12, 16));
    for map in maps {
        let Message { service, system, body: Control::Map { subchannel, .. } } =
            Message::parse(&App::parse(&map.payload).unwrap()).unwrap().unwrap()
        else {
            panic!("{map:?}")
        };
        let (_, media_descriptions) =
            catalogues.iter().find(|it| it.0 == (map.destination, service)).unwrap();
        let lines = subchannel.lines;
        let cited = [lines.media, lines.audio, lines.control, lines.fec].map(|number| {
            let Some(line) = media_descriptions.line(number.into()) else { return "" };
            assert_eq!(line.gpms, None);
            assert_eq!(line.rtcp_mux, (service, system) == (Service::Mcptt, System::FiveG));
            line.formats
                .first()
                .map_or("udp", |format| format.fmtp.as_deref().unwrap_or(&line.media))
        });
        let expected = match (service, system) {
            (Service::Mcptt, System::Lte) => ["octet-align=1", "", "udp", ""],
            (Service::Mcptt, _) => ["octet-align=1", "", "", ""],
            (Service::Mcvideo, _) => ["packetization-mode=0", "octet-align=1", "udp", ""],
            (Service::Mcdata, _) => ["message", "", "", ""],
        };
        assert_eq!(cited, expected);
    }
}

#[test]
#[ignore = "needs xmllint and MBSRELAY_CORPUS"]
fn every_announcement_and_cancellation_validates_against_its_schema() {
    let specs =
        std::env::var("MBSRELAY_CORPUS").expect("MBSRELAY_CORPUS names the corpus") + "/specs";
    let text = every_kind_with_a_user()
        .replacen("'lte'", "'lte'\nrohc = { max_cid = 15 }\nareas = [1, 65535]", 1)
        .replacen("'5g'", "'5g'\nrohc = { max_cid = 99 }\nmode = 'multicast'", 1);
    let (mut rig, folder) = (Rig::new(&text), crate::support::Folder::with_scenario(""));
    rig.server.release(Duration::ZERO);
    rig.run(9000);
    let letters: Vec<_> = std::iter::from_fn(|| rig.server.take_letter()).collect();
    assert_eq!(letters.len(), 24);
    for Body { dialect, content_type, bytes } in letters.into_iter().map(|it| it.request.body) {
        // The services' schemas differ only in the service's name.
        let (published, file) = match dialect.system {
            System::Lte => ("mcptt", "mcptt-mbms-usage-info.xsd"),
            System::FiveG => ("mvdata", "mvdata-mbs-usage-info.xsd"),
        };
        let name = format!("{:?}", dialect.service).to_lowercase();
        let name = if dialect.misspelt.root { published } else { &name };
        let schema = std::fs::read_to_string(format!("{specs}/{file}")).unwrap();
        std::fs::write(folder.path("usage.xsd"), schema.replace(published, name)).unwrap();
        let parts = multipart::split(&content_type, &bytes).unwrap();
        let usage = parts.iter().find(|part| part.content_type.contains("usage-info")).unwrap();
        std::fs::write(folder.path("usage.xml"), &usage.content).unwrap();
        folder.run("xmllint", "--nonet --noout --schema usage.xsd usage.xml");
    }
}
