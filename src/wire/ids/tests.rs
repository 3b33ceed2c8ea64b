use proptest::prelude::*;

use super::*;
use crate::wire::testing::seeded;

fn id(text: &str) -> BearerId {
    text.parse().unwrap()
}

#[test]
fn a_session_id_is_read_as_a_tmgi_in_each_coding() {
    for (tmgi, prefixes) in [("a1b2c300f110", ["", "06", "0106"]), ("0c0ffe", ["", "03", "0103"])] {
        for id in prefixes.map(|prefix| id(&format!("{prefix}{tmgi}"))) {
            assert_eq!(
                (id.tmgi().unwrap(), id.source_specific()),
                (Tmgi::parse(&hex::decode(tmgi).unwrap()).unwrap(), None)
            );
        }
    }
}

#[test]
fn a_session_id_is_read_as_an_address_pair_unless_it_is_typed_as_a_tmgi() {
    let ipv6 = "20010db8000000000000000000000001 ff3e0000000000000000000080004d01";
    for (text, source, group) in [
        ("c000022c e84d0516", "192.0.2.44", "232.77.5.22"),
        ("02 c000022c e84d0516", "192.0.2.44", "232.77.5.22"),
        ("0206022c e84d0516", "2.6.2.44", "232.77.5.22"),
        (ipv6, "2001:db8::1", "ff3e::8000:4d01"),
        (&format!("03 {ipv6}"), "2001:db8::1", "ff3e::8000:4d01"),
    ] {
        let pair = (source.parse().unwrap(), group.parse().unwrap());
        assert_eq!((id(text).source_specific(), id(text).tmgi()), (Some(pair), None));
    }
}

#[test]
fn any_other_session_id_stays_opaque() {
    for text in ["01", "c000022cc000022d", "05a1b2c300f110"] {
        assert_eq!(
            (id(text).source_specific(), id(text).tmgi(), id(text).to_string()),
            (None, None, text.into())
        );
    }
}

#[test]
fn bearers_match_across_codings_and_without_a_plmn() {
    for (a, b, same) in [
        ("a1b2c300f110", "a1b2c3", true),
        ("a1b2c300f110", "0106a1b2c300f110", true),
        ("c000022ce84d0516", "02c000022ce84d0516", true),
        ("a1b2c300f110", "a1b2c3001100", false),
        ("a1b2c300f110", "a1b2c4", false),
        ("01", "02", false),
    ] {
        assert_eq!(
            [id(a).names_same_bearer(&id(b)), id(b).names_same_bearer(&id(a))],
            [same; 2],
            "{a} {b}"
        );
    }
}

#[test]
fn ids_are_read_as_people_type_them() {
    assert_eq!(id(" 0XA1B2C3 00f110\r\n"), id("a1b2c300f110"));
    for text in ["", "0x", "a1b", "a1g2", "+1", "é1", &"00".repeat(41)] {
        assert_eq!(text.parse::<BearerId>(), Err(IdError::Bearer), "{text}");
    }
    assert_eq!(" sip:a@example.org\r\n".parse::<GroupId>().unwrap().as_str(), "sip:a@example.org");
    for text in ["", " ", "sip:a\nb", "sip:\u{1b}[2J", &"a".repeat(256)] {
        assert_eq!(text.parse::<GroupId>(), Err(IdError::Group), "{text:?}");
    }
}

proptest! {
    #![proptest_config(seeded(2000))]

    #[test]
    fn any_bearer_id_survives_text_and_names_itself(bytes in prop::collection::vec(any::<u8>(), 1..=40)) {
        let bearer = id(&Hex(&bytes).to_string().to_uppercase());
        prop_assert_eq!(bearer.octets(), &bytes[..]);
        prop_assert!(bearer.names_same_bearer(&serde_json::from_value(serde_json::json!(bearer)).unwrap()));
    }
}
