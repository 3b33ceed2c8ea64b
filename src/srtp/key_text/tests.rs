use proptest::prelude::*;

use super::*;
use crate::wire::testing::seeded;

const SECRET: &str = "31415926535897932384626433832795";

#[test]
fn reads_both_forms_with_hex_as_people_type_it() {
    let keys = parse_keys_file(
        r#"
        [[key]]
        id = "0x5000 0B02"
        key = " 00010203 04050607 08090A0B 0c0d0e0f "
        rand = "0X0102"
        cs_id = 6
        bearers = ["A1B2C300F110"]

        [[key]]
        id = "60000c03"
        master_key = "000102030405060708090a0b0c0d0e0f"
        master_salt = "000102030405060708090a0b"
        "#,
    );
    let keys = keys.unwrap();
    assert_eq!(format!("{keys:?}"), "[Key { id: 50000b02, .. }, Key { id: 60000c03, .. }]");
    assert_eq!(keys[0].bearers(), Some(&["a1b2c300f110".parse().unwrap()][..]));
    assert!(parse_keys_file("# none yet").unwrap().is_empty());
}

#[test]
fn errors_in_a_file_name_the_field_and_never_the_value() {
    let good = "id = '50000001'\nkey = '$'\nrand = '$'\ncs_id = 6";
    for (from, to, message) in [
        ("key = '$'", "key = '$zz'", "`key` must be a quoted string of hex"),
        ("key = '$'", "key = '$0'", "`key` must be a quoted string of hex"),
        ("key = '$'", "key = 0x$", "`key` must be a quoted string of hex"),
        ("key = '$'", "key = $", "`key` must be a quoted string of hex"),
        ("key = '$'", "key = ['$']", "`key` must be a quoted string of hex"),
        ("key = '$'", "key = '$00'", "`key` must be 16 or 32 octets"),
        ("key = '$'", "key = '$", "line 3 is not valid TOML"),
        ("key = '$'", "key = ab$", "line 3 is not valid TOML"),
        ("key = '$'", "kye = '$'", "unknown field `kye`"),
        ("key = '$'", "$ = 1", "unknown field `...`"),
        ("key = '$'", "master_key = '$'", "either `master_key` and `master_salt`, or"),
        ("rand = '$'", "", "[[key]] number 1: `rand` is missing"),
        ("rand = '$'", "rand = ''", "`rand` must be 1 to 255 octets"),
        ("'50000001'", "'$'", "`id` must be 4 octets"),
        ("'50000001'", "'0000000100000002'", "`id` must be 4 octets"),
        ("'50000001'", "'60000001'\nbearers = ['a1']", "unless the key is an MSCCK"),
        ("= 6", "= '$'", "`cs_id` must be a number"),
        ("= 6", "= 256", "`cs_id` must be a number"),
        ("= 6", "= 6\nbearers = '$'", "`bearers` must be a list"),
        ("= 6", "= 6\nbearers = []", "at least one bearer"),
        ("= 6", "= 6\n[keys]\nx = '$'", "only [[key]] tables"),
        ("= 6", &format!("= 6\n[[key]]\n{good}"), "number 2 has the `id` of an earlier one"),
        (good, "id = '50000001'\nmaster_key = '$'\nmaster_salt = '$'", "`master_salt` must be 12"),
    ] {
        let text = format!("[[key]]\n{}", good.replace(from, to)).replace('$', SECRET);
        let error = parse_keys_file(&text).unwrap_err();
        assert!(error.to_string().contains(message), "{to}: {error}");
        assert!(!format!("{error} {error:?}").contains(&SECRET[..6]), "{to}");
    }
}

#[test]
fn errors_in_json_name_the_field_and_never_the_value() {
    for (text, message) in [
        (r#""$""#, "give `id` with either"),
        (r#"{"id": "50000001", "master_key": $}"#, "`master_key` must be"),
        (r#"{"id": "50000001", "master_key": "$", "key": null}"#, "`master_salt` is missing"),
        (r#"{"key": "$", "key": "$"}"#, "`key` is given twice"),
    ] {
        let error = parse_key_json(&text.replace('$', SECRET)).unwrap_err().to_string();
        assert!(error.contains(message) && !error.contains(&SECRET[1..6]), "{error}");
    }
}

proptest! {
    #![proptest_config(seeded(500))]

    #[test]
    fn no_slip_of_the_hand_shows_the_key(
        at in 0..110usize,
        cut in 0..3usize,
        typed in "[ -~\n]{0,2}",
    ) {
        let text = "[[key]]\nid = '50000001'\nkey = '$'\nrand = '$'\ncs_id = 6\n";
        let mut text = text.replace('$', SECRET);
        text.replace_range(at..at + cut, &typed);
        let shown = format!("{:?}", parse_keys_file(&text));
        prop_assert!(!shown.contains(&SECRET[12..20]), "{}", shown);
    }
}
