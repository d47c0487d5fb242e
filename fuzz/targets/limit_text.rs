//! Whatever parses must round-trip, and must work in a store.
#![no_main]

use std::{
    pin::pin,
    sync::LazyLock,
    task::{Context, Waker},
};

use tower_quota::{Limit, MemoryStore, StoreExt};

static STORE: LazyLock<MemoryStore> = LazyLock::new(|| MemoryStore::new(Limit::unlimited()));

libfuzzer_sys::fuzz_target!(|text: &str| {
    let Ok(limit) = text.parse::<Limit>() else { return };
    assert_eq!(limit.to_string().parse(), Ok(limit.clone()));
    // One key for all, so that usage is carried from each limit to the next.
    let check = STORE.check(0).at_most(limit.capacity() / 2.0).limit(limit.named("one"));
    assert!(pin!(check.into_future()).poll(&mut Context::from_waker(Waker::noop())).is_ready());
});
