//! Reading user profiles and affiliation documents.

use mbsrelay::__internal::wire::signalling::user_document::Listing;
use mbsrelay::{DocumentKind, Service};
use proptest::prelude::*;

use crate::air::*;
use crate::documents::*;
use crate::rig::seeded;

fn groups(xml: impl AsRef<[u8]>) -> Vec<String> {
    let groups = Listing::read(xml.as_ref()).unwrap().groups.into_iter();
    groups.map(|(id, name)| format!("{id}={}", name.unwrap_or_default())).collect()
}

#[test]
fn each_kind_of_document_gives_its_service_and_its_groups_on_the_network() {
    let data = include_str!("../fixtures/user-documents/mcdata-profile.xml");
    let video = AFFILIATION.replace("mcpttPres", "mcvideoPres");
    let affiliated = ["ladder-2@example.org=", "incident-4@example.org=", "staging@example.org="];
    let voice = [
        "engine-7@example.org=Engine 7",
        "ladder-2@example.org=Drehleiter Süd",
        "engine-7@EXAMPLE.org=",
        "all-call@example.org=",
    ];
    let cameras = ["engine-7@example.org=Engine 7 cameras", "drone@example.org="];
    for (xml, kind, service, expected) in [
        (PROFILE, DocumentKind::Profile, Service::Mcptt, &voice[..]),
        (VIDEO_PROFILE, DocumentKind::Profile, Service::Mcvideo, &cameras),
        (data, DocumentKind::Profile, Service::Mcdata, &["plans@example.org=Maps & plans"]),
        (AFFILIATION, DocumentKind::Affiliation, Service::Mcptt, &affiliated),
        (&video, DocumentKind::Affiliation, Service::Mcvideo, &affiliated),
        (&affiliation(&[]), DocumentKind::Affiliation, Service::Mcptt, &[]),
    ] {
        let listing = Listing::read(xml.as_bytes()).unwrap();
        assert_eq!((listing.kind, listing.service), (kind, Some(service)));
        assert_eq!(groups(xml), Vec::from_iter(expected.iter().map(|it| format!("sip:{it}"))));
    }
}

#[test]
fn encodings_marks_and_line_endings_change_nothing() {
    let utf16 =
        |text: &str, order: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(order).collect();
    let latin1 = |text: &str| Vec::from_iter(text.chars().map(|c| c as u8));
    let variants: [Vec<u8>; 6] = [
        format!("\u{feff}\u{feff}{}\u{1a}", PROFILE.replace('\n', "\r\n")).into(),
        format!("\n\n{}", PROFILE.replace('\n', "\r")).into(),
        utf16(&format!("\u{feff}{PROFILE}"), u16::to_le_bytes),
        utf16(PROFILE, u16::to_be_bytes),
        latin1(&PROFILE.replace("UTF-8", "ISO-8859-1")),
        PROFILE.replace("UTF-8", "UTF-16").into(),
    ];
    variants.iter().for_each(|variant| assert_eq!(groups(variant), groups(PROFILE)));
    assert_eq!(groups(latin1(PROFILE))[1], format!("{LADDER}=Drehleiter S\u{fffd}d"));
}

#[test]
fn an_odd_name_is_tidied_and_an_empty_entry_is_skipped() {
    let long = "ü".repeat(200);
    for (name, tidy) in [
        ("\n  Engine\t\u{1b}\u{202e} 7&#x9b; ", "Engine 7"),
        (" ", ""),
        ("<![CDATA[<7>]]>", "<7>"),
        (&long, &long[..254]),
    ] {
        assert_eq!(groups(profile(&[("", "Spare"), (ENGINE, name)])), [format!("{ENGINE}={tidy}")]);
    }
}

#[test]
fn angle_brackets_are_no_part_of_a_groups_uri() {
    let entry = format!("&lt;{ENGINE}&gt;");
    assert_eq!(groups(profile(&[(&entry, "7")])), [format!("{ENGINE}=7")]);
}

#[test]
fn a_long_profile_with_many_namespaces_is_read() {
    let namespaces: String = (0..100).map(|n| format!(" xmlns:n{n}='urn:example:{n}'")).collect();
    let long = profile(&vec![(ENGINE, "Engine"); 10_000]).replacen(' ', &(namespaces + " "), 1);
    assert_eq!(groups(long).len(), 10_000);
}

#[test]
fn what_cannot_be_used_is_refused_with_its_cause() {
    for (xml, cause) in [
        (PROFILE[..300].to_owned(), "the XML is unreadable"),
        ("<!DOCTYPE a><a/>".into(), "has a DTD"),
        ("<group/>".into(), "neither a user profile nor"),
        (profile(&[(ENGINE, ""), ("*", "All")]), "line 3: give one group's URI"),
        (profile(&[("<EncryptedData/>", "")]), "encrypted"),
        (AFFILIATION.replace("group=", "client="), "line 6: this lists the members of one group"),
        (AFFILIATION.replace("\"affiliated", "\"joined"), "line 7: the status must be"),
        (AFFILIATION.replace("pi:", ""), "give this a namespace"),
        (AFFILIATION.replace("PresInfo", "PresInfoFA").replace("group=", "id="), "aliases"),
        (" ".repeat(9 << 20), "8 MiB"),
    ] {
        let error = Listing::read(xml.as_bytes()).unwrap_err().to_string();
        assert!(error.contains(cause), "{error}");
    }
}

proptest! {
    #![proptest_config(seeded(256))]

    #[test]
    fn no_name_costs_a_group_or_stays_unfit(name in "(?s).{0,300}") {
        let name = name.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;");
        let listing = Listing::read(profile(&[(ENGINE, &name)]).as_bytes()).unwrap();
        prop_assert_eq!(listing.groups[0].0.as_str(), ENGINE);
        if let Some(name) = &listing.groups[0].1 {
            prop_assert!((1..=255).contains(&name.len()) && name.trim() == name);
            prop_assert!(!name.contains(char::is_control));
        }
    }

    #[test]
    fn a_damaged_document_is_read_or_refused_in_one_line(
        sample in prop::sample::select(&[PROFILE, VIDEO_PROFILE, AFFILIATION][..]),
        damage in prop::collection::vec(any::<(prop::sample::Index, u8)>(), 1..4),
    ) {
        let mut bytes = sample.as_bytes().to_vec();
        damage.iter().for_each(|(at, byte)| *at.get_mut(&mut bytes) = *byte);
        match Listing::read(&bytes) {
            Ok(listing) => prop_assert!(listing.groups.iter().all(|(id, _)| !id.is_every())),
            Err(error) => prop_assert!(!error.to_string().contains(char::is_control)),
        }
    }
}
