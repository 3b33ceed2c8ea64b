//! Every key of the configuration and of the keys file reaches the field that it did.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use mbsrelay::{AskWhen, Codec, Config, Gateway, Mki, PathChoice, SipTransport};
use serde_json::json;

use crate::answers::{Lists, expect};

use crate::{copy_files, fixture};

fn load(name: &str) -> (tempfile::TempDir, Config) {
    let folder = tempfile::tempdir().unwrap();
    copy_files(&fixture("config"), folder.path());
    fs::set_permissions(folder.path().join("keys.toml"), fs::Permissions::from_mode(0o600))
        .unwrap();
    let config = Config::load(folder.path().join(name)).unwrap();
    (folder, config)
}

/// Those of a table's fields that are named, as JSON.
macro_rules! values {
    ($table:expr, $($field:ident),+) => {{
        let table = &$table;
        json!({$(stringify!($field): table.$field),+})
    }};
}

#[test]
fn every_key_is_read() {
    let (folder, config) = load("gateway.toml");
    let (signalling, upstream) = (config.signalling.unwrap(), config.upstream.unwrap());
    let recording = config.recording.unwrap();
    let read = json!({
        "http": values!(config.http.unwrap(), listen, token, conversation_series),
        "receive": values!(config.receive, interface, workers, buffer, gso, kernel_conversations, rejoin_seconds),
        "limits": values!(config.limits, conversations, bearers, sinks),
        "signalling": values!(signalling, listen, proxy, peers, user, public_identity, username, password),
        "radio": values!(config.radio.unwrap(), modem, interface, interval_ms, token),
        "recording": values!(recording, max_mib, codec, octet_align),
        "relay": values!(config.relay.unwrap(), interface, listen, token, max_lease_seconds, ttl, priority_dscp, qci_dscp),
        "upstream": values!(upstream, relay, interface, token, client, priority, hold_seconds),
        "bearer": config.bearers,
        "group": config.groups,
        "conversation": config.conversations,
    });
    expect("configuration", &read, Lists::Same);
    assert_eq!(config.state_dir, Some(folder.path().join("state")));
    assert_eq!(config.keys_file, Some(folder.path().join("keys.toml")));
    assert_eq!(recording.folder, folder.path().join("recordings"));
}

#[test]
fn secrets_can_be_in_files_and_the_defaults_stand() {
    let (folder, config) = load("secrets-in-files.toml");
    let (http, signalling) = (config.http.unwrap(), config.signalling.unwrap());
    let (radio, upstream) = (config.radio.unwrap(), config.upstream.unwrap());
    let defaults = json!({
        "http": values!(http, listen, conversation_series),
        "receive": values!(config.receive, workers, buffer, gso, kernel_conversations, rejoin_seconds),
        "limits": values!(config.limits, conversations, bearers, sinks),
        "radio": values!(radio, modem, interface, interval_ms),
    });
    expect("defaults", &defaults, Lists::Same);
    assert_eq!(config.receive.path, PathChoice::Auto);
    assert_eq!(signalling.transport, SipTransport::Auto);
    assert_eq!(upstream.when, AskWhen::Bad);
    let relay = config.relay.unwrap();
    for file in [
        http.token_file,
        signalling.password_file,
        radio.token_file,
        relay.token_file,
        upstream.token_file,
    ] {
        assert_eq!(file, Some(folder.path().join("secret")));
    }
}

#[test]
fn every_word_that_a_key_takes_is_understood() {
    let parse = |text: String| Config::parse(&text).unwrap();
    for (word, path) in
        [("auto", PathChoice::Auto), ("socket", PathChoice::Socket), ("kernel", PathChoice::Kernel)]
    {
        assert_eq!(
            parse(format!("receive = {{ path = '{word}', interface = 'wwan0' }}")).receive.path,
            path
        );
    }
    for (word, transport) in
        [("auto", SipTransport::Auto), ("udp", SipTransport::Udp), ("tcp", SipTransport::Tcp)]
    {
        let config = parse(format!("signalling.transport = '{word}'"));
        assert_eq!(config.signalling.unwrap().transport, transport);
    }
    for (word, when) in [("bad", AskWhen::Bad), ("always", AskWhen::Always)] {
        let upstream =
            format!("upstream = {{ relay = '127.0.0.1:1', interface = 'wlan0', when = '{word}' }}");
        let config = parse(upstream + "\nreceive.interface = 'wwan0'");
        assert_eq!(config.upstream.unwrap().when, when);
    }
    for (word, codec) in [("amr", Codec::Amr), ("amr-wb", Codec::AmrWb)] {
        let config =
            parse(format!("recording = {{ folder = 'a', max_mib = 1, codec = '{word}' }}"));
        assert_eq!(config.recording.unwrap().codec, Some(codec));
    }
    for word in ["small", "large"] {
        let config =
            parse(format!("[[bearer]]\nid = 'a1b2c3'\ninput = '127.0.0.1:1'\nrohc = '{word}'"));
        assert_eq!(json!(config.bearers[0].rohc), word);
    }
    for word in ["mcptt", "mcvideo", "mcdata"] {
        let config = parse(format!(
            "[[conversation]]\ngroup = 'sip:a'\nmedia = '127.0.0.1:1'\nservice = '{word}'"
        ));
        assert_eq!(json!(config.conversations[0].service), word);
    }
}

#[test]
fn every_form_of_key_in_a_keys_file_is_installed() {
    let (_folder, loaded) = load("gateway.toml");
    let mut config = Config::default();
    (config.keys_file, config.receive.path) = (loaded.keys_file, PathChoice::Socket);
    let gateway = Gateway::start(config).unwrap();
    for id in ["5a17c3e1", "6a17c3e2", "0a17c3e300000007"] {
        let id: Mki = id.parse().unwrap();
        assert_eq!(gateway.remove_key(id), Ok(()));
        assert!(gateway.remove_key(id).is_err());
    }
}
