//! A host's canonical form is its own canonical form, and a pattern round-trips.
#![no_main]

use tower_quota::{key::Host, proxy::HostPattern};

libfuzzer_sys::fuzz_target!(|text: &str| {
    if let Some(host) = Host::canonical(text) {
        assert_eq!(Host::canonical(&host).as_ref(), Some(&host));
        assert_eq!(Host::canonical(&text.to_ascii_uppercase()), Some(host));
    }
    if let Ok(pattern) = text.parse::<HostPattern>() {
        assert_eq!(pattern.to_string().parse::<HostPattern>().ok(), Some(pattern));
    }
});
