//! No reply and no stored value causes a panic.
#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| tower_quota::fuzz_redis_reply(bytes));
