//! No header causes a panic, and nothing left of a proxy's entry changes the key.
#![no_main]

use std::net::SocketAddr;

use http::{HeaderValue, Request};
use tower_quota::{
    Key, KeyExtractor,
    key::{Cookie, ForwardingHeader, Header, Ip},
};

fn key(extractor: &impl KeyExtractor, name: &'static str, value: &[u8]) -> Option<Key> {
    let (mut request, ()) = Request::new(()).into_parts();
    request.extensions.insert(SocketAddr::from(([192, 0, 2, 1], 1)));
    request.headers.insert(name, HeaderValue::from_bytes(value).ok()?);
    extractor.extract(&request).ok()
}

libfuzzer_sys::fuzz_target!(|written: &[u8]| {
    key(&Cookie::new("for"), "cookie", written);
    key(&Cookie::new("for").percent_decoded(), "cookie", written);
    key(&Header::new("authorization"), "authorization", &[b"Basic ", written].concat());
    key(&Header::new("authorization"), "authorization", written);
    key(&Ip::new().trusted_hops(9).ends_in_port(), "x-forwarded-for", written);
    for (header, name, appended) in [
        (ForwardingHeader::XForwardedFor, "x-forwarded-for", ", 203.0.113.7:80"),
        (ForwardingHeader::Forwarded, "forwarded", ", for=\"203.0.113.7:80\";proto=https"),
    ] {
        let ip = Ip::new().header(header);
        if key(&ip.clone().trusted_hops(9), name, written).is_some() {
            let seen =
                key(&ip.clone().trusted_hops(1), name, &[written, appended.as_bytes()].concat());
            assert_eq!(seen, Some(ip.key_for([203, 0, 113, 7].into())));
        }
    }
});
