//! No header that a provider sends causes a panic.
#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| tower_quota::pace::fuzz_provider_headers(bytes));
