//! The cost of reading the association table, and of changing it.

mod support;

use std::hint::black_box;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use criterion::Criterion;
use mbsrelay::__internal::model::StreamId;
use mbsrelay::Group;

use crate::support::air::numbered;
use crate::support::{control_with, shuffled, standing};

fn lookup(criterion: &mut Criterion) {
    const CONVERSATIONS: usize = 10_000;
    let mut control = control_with(CONVERSATIONS);
    let table = control.table().clone();
    let streams: Vec<StreamId> = shuffled(CONVERSATIONS).map(|n| numbered(n).1.into()).collect();
    let mut next = streams.iter().cycle();
    let mut look_up = || {
        let lookup = table.lookup(*next.next().unwrap());
        black_box(lookup.route().expect("every stream stays in the table").bindings.len())
    };
    criterion.bench_function("table/lookup", |b| b.iter(&mut look_up));

    let own_subscription = |number| Group::new(standing(number).group, []);
    let groups: Vec<Group> = (0..CONVERSATIONS).map(own_subscription).collect();
    let mut changes = groups.iter().cycle();
    criterion.bench_function("table/lookup_beside_a_writer", |b| {
        let is_done = AtomicBool::new(false);
        std::thread::scope(|scope| {
            scope.spawn(|| {
                for group in changes.by_ref().take_while(|_| !is_done.load(Relaxed)) {
                    // Each call rewrites the conversation's route.
                    control.input().subscribe(group.clone()).unwrap();
                    control.input().unsubscribe(&group.id).unwrap();
                }
            });
            b.iter(&mut look_up);
            is_done.store(true, Relaxed);
        });
    });
}

/// Conversation Started, Conversation Ended and the end of lingering: three writes.
fn update(criterion: &mut Criterion, conversations: usize) {
    let mut control = control_with(conversations);
    let calls: Vec<_> = shuffled(conversations).map(standing).collect();
    let mut next = calls.iter().cycle();
    criterion.bench_function(&format!("table/update/{conversations}"), |b| {
        b.iter(|| {
            let call = next.next().unwrap();
            control.input().end(&call.group, None, None).unwrap();
            control.advance(control.deadline());
            control.input().start(call).unwrap();
        })
    });
}

fn main() {
    let mut criterion = Criterion::default().configure_from_args();
    lookup(&mut criterion);
    update(&mut criterion, 100);
    update(&mut criterion, 10_000);
    criterion.final_summary();
}
