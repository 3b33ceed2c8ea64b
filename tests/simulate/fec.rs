//! MCVideo's FEC, as the gateway decodes it.

use mbsrelay::Flow;

use crate::rig::Rig;
use crate::support::{BEARER, Folder, KEYS_FILE, group, step, user};

/// One burst of 1.1 s from 0.3 s, to a user.
fn video(bearer: &str) -> String {
    let (group, user) = (group("drone"), user("ann", &["drone"], 47_000));
    format!(
        "seconds = 2\n{BEARER}{bearer}\n{group}service = 'mcvideo'\ntalk = 1.1\nturns = 1\n{user}"
    )
}

#[test]
fn what_is_lost_is_rebuilt_and_decrypted_even_in_the_last_block_of_a_burst() {
    let clear = Folder::with_scenario(video(""));
    clear.simulate();
    clear.replay("", "--out out");
    // Each loses one packet of video and one of audio.
    let cuts = [0.45, 1.37].map(|at| step(at, "cut") + &step(at + 0.02, "restore")).concat();
    for fec in
        ["{}", "{ symbol_size = 16, block = 2, repair = 1 }", "{ symbol_size = 1400, repair = 2 }"]
    {
        let folder =
            Folder::with_scenario(format!("{KEYS_FILE}\n{}{cuts}", video(&format!("fec = {fec}"))));
        folder.write_keys([None; 3]);
        let output = folder.simulate();
        assert!(output.contains(" 4 lost on the air"), "{output}");
        let report = folder.replay(KEYS_FILE, "--out out --decrypt");
        assert!(folder.forwarded("out/decrypted") == clear.forwarded("out"), "{fec}: {report}");
    }
}

#[test]
fn unicast_copies_have_no_payload_id_and_no_repair() {
    let unicast = |bearer| {
        let mut rig = Rig::new(&video(bearer));
        rig.run(2000);
        rig.sent
    };
    assert!(unicast("").len() > 80 && unicast("") == unicast("fec = {}"));
}

#[test]
fn the_last_block_is_repaired_before_an_unmap_in_mid_burst_however_short_it_is() {
    let text =
        format!("{BEARER}fec = {{ symbol_size = 1400 }}\n{}service = 'mcvideo'\n", group("a"));
    let mut rig = Rig::new(&(text + &step(0.31, "cancel")));
    rig.run(310);
    let [.., first, second, unmap] = &rig.sent[..] else { panic!() };
    assert_eq!([first.flow, second.flow, unmap.flow], [Some(Flow::Fec), Some(Flow::Fec), None]);
    assert_eq!((&second.payload[..6], second.payload.len()), (&[0, 0, 0, 5, 0, 4][..], 1406));
}
