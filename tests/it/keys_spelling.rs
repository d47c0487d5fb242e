//! No client gets a second quota by respelling its key.

use tower_quota::{Key, KeyExtractor, Limit, MemoryStore, RateLimitLayer, key};

use crate::{
    keys::parts,
    support::http::{app, statuses},
};

fn extract(extractor: &impl KeyExtractor, name: &'static str, value: &str) -> Key {
    extractor.extract(&parts("192.0.2.1", &[(name, value.as_bytes())])).unwrap()
}

/// The stored name that format 1 gives a short value taken as it is, worked out independently.
fn stored_name(kind: u8, name: &str, value: &str) -> String {
    let mut bytes = vec![kind, 4 + value.len() as u8, 0];
    bytes.extend(&blake3::hash(name.as_bytes()).as_bytes()[..4]);
    bytes.extend(value.as_bytes());
    format!("h:{}", &blake3::hash(&bytes).to_hex()[..40])
}

#[tokio::test]
async fn a_respelled_scheme_spends_the_same_quota() {
    let app = app(RateLimitLayer::header("authorization", MemoryStore::new(Limit::per_hour(1))));
    for (value, status) in [("Bearer abc", 200), ("bearer abc", 429), ("Bearer ABC", 200)] {
        assert_eq!(statuses(&app, "/", &[("authorization", value)], 1).await, [status]);
    }
}

#[test]
fn credentials_are_stored_under_their_usual_spelling() {
    for spellings in [
        &["Bearer abc", "bearer abc", "BEARER   abc", "bEaReR\t abc", " Bearer abc "][..],
        &["Basic YTpiYw==", "basic YTpiYw", "Basic YTpiYw=", "Basic YTpiYw===", "Basic YTpiYx=="],
        &["DPoP abc", "dpop abc"],
        &["Token abc", "TOKEN  abc"],
        &["Basic opaque", "basic opaque"],
        &["Basic ==", "basic =="],
        &["Bearer abc="],
        &["bareTOKEN"],
    ] {
        for name in ["authorization", "proxy-authorization"] {
            let header = key::Header::new(name);
            for spelling in spellings {
                let key = extract(&header, name, spelling);
                assert_eq!(key.to_string(), stored_name(7, name, spellings[0]), "{spelling}");
                assert_eq!(key, header.key_for(spelling));
            }
        }
    }
}

#[test]
fn other_headers_have_no_scheme() {
    let header = key::Header::new("x-api-key");
    assert_ne!(extract(&header, "x-api-key", "a b"), extract(&header, "x-api-key", "A b"));
}

#[test]
fn needless_escapes_in_a_cookie_make_no_difference() {
    let cookie = key::Cookie::new("sid");
    for spellings in [
        &["a-1", "%61%2d%31", "\"a%2D1\""][..],
        &["s%3Aa", "%73%3aa"],
        &["a=b"],
        &["%2561"],
        &["%zz%+1%6"],
    ] {
        for spelling in spellings {
            let key = extract(&cookie, "cookie", &format!("sid={spelling}"));
            assert_eq!(key.to_string(), stored_name(8, "sid", spellings[0]), "{spelling}");
            assert_eq!(key, cookie.key_for(spelling));
        }
    }
}

#[test]
fn a_decoded_cookie_is_one_key_however_it_is_escaped() {
    let cookie = key::Cookie::new("sid").percent_decoded();
    for spelling in ["a+b/=", "a%2Bb%2F%3D", "%61+b%2f="] {
        let key = extract(&cookie, "cookie", &format!("sid={spelling}"));
        assert_eq!(key.to_string(), stored_name(8, "sid", "a+b/="));
        assert_eq!(key, cookie.key_for(spelling));
    }
    assert_ne!(cookie.key_for("%2561"), cookie.key_for("a"));
}

#[test]
fn an_escaped_name_cannot_hide_a_cookie_behind_a_decoy() {
    let cookie = key::Cookie::new("sid");
    assert_eq!(extract(&cookie, "cookie", "%73id=real"), cookie.key_for("real"));
    let request = parts("192.0.2.1", &[("cookie", b"sid=decoy; %73id=real")]);
    assert!(!cookie.extract(&request).unwrap_err().is_missing());
}

#[test]
fn what_surrounds_a_host_makes_no_difference() {
    for spelling in ["example.test:", "example.test:0080", "ada@Example.test.:1"] {
        assert_eq!(extract(&key::Host, "host", spelling).to_string(), "host:example.test");
    }
    for bad in ["%65xample.test", "example.test..", "[2001:db8::1%25a]"] {
        assert!(key::Host.extract(&parts("192.0.2.1", &[("host", bad.as_bytes())])).is_err());
    }
}
