//! User profiles and affiliation documents. A name must be fit to show, and a refusal one line.
#![no_main]

use mbsrelay::__internal::control::GroupList;
use mbsrelay::__internal::wire::signalling::user_document::{Listing, MAX_NAME};
use mbsrelay::Service;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let listing = match Listing::read(bytes) {
        Ok(listing) => listing,
        Err(error) => return assert!(!error.to_string().contains(char::is_control)),
    };
    let list = GroupList::of(listing, [Service::Mcptt]).expect("one service is given");
    for (id, name) in list.groups() {
        assert!(!id.is_every());
        let is_fit = |name: &String| name.len() <= MAX_NAME && !name.contains(char::is_control);
        assert!(name.iter().all(is_fit));
    }
});
