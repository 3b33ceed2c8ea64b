//! The state folder's journal. Whatever it holds, the folder must open, and again after that.
#![no_main]

use std::fs;

use mbsrelay::__internal::control::Control;
use mbsrelay::__internal::restore_state;

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let Some((&choice, input)) = input.split_first() else { return };
    let mut journal = b"mbsrelay-state 1\n".to_vec();
    for line in input.split(|&octet| octet == b'\n') {
        // Mostly with sound checksums, or no record would be read.
        if choice % 8 != 0 {
            journal.extend(format!("{:08x} ", crc32fast::hash(line)).bytes());
        }
        journal.extend([line, b"\n"].concat());
    }
    let folder = std::env::temp_dir().join(format!("mbsrelay-fuzz-{}", std::process::id()));
    fs::create_dir_all(&folder).unwrap();
    fs::write(folder.join("journal"), journal).unwrap();
    let [first, second] = [(); 2].map(|()| {
        let mut control = Control::new(Default::default());
        restore_state(&folder, &mut control).unwrap();
        let counts = control.view().counts();
        (counts.groups, counts.bearers, counts.conversations + counts.unwanted)
    });
    fs::remove_dir_all(&folder).unwrap();
    assert_eq!(first, second);
});
