//! Bearer tokens and query parameters.

use std::collections::HashSet;

use axum::extract::Query;
use http::request::Parts;
use proptest::prelude::*;
use tower_quota::{Key, KeyError, KeyExtractor, Limit, MemoryStore, RateLimitLayer, key};

use crate::support::{
    http::{app, request, statuses},
    seeded,
};

fn parts(path: &str, authorization: &[&str]) -> Parts {
    let headers: Vec<_> = authorization.iter().map(|&value| ("authorization", value)).collect();
    request(path, &headers).into_parts().0
}

fn bearer(authorization: &[&str]) -> Result<Key, KeyError> {
    key::Bearer.extract(&parts("/", authorization))
}

fn api_key(query: &str) -> Result<Key, KeyError> {
    key::QueryParam::new("api key").extract(&parts(&format!("/?{query}"), &[]))
}

#[tokio::test]
async fn a_respelled_bearer_token_spends_the_same_quota() {
    let app = app(RateLimitLayer::bearer(MemoryStore::new(Limit::per_hour(1))));
    for (value, status) in [
        ("Bearer abc", 200),
        ("bearer abc", 429),
        (" BEARER \t abc ", 429),
        ("Bearer ABC", 200),
        ("Basic abc", 400),
    ] {
        assert_eq!(statuses(&app, "/", &[("authorization", value)], 1).await, [status], "{value}");
    }
}

#[test]
fn another_scheme_or_no_token_is_a_missing_key() {
    for lines in [&[][..], &["Basic abc"], &["abc"], &["Bearer"], &["Bearer  "], &["Bearerabc d"]] {
        let error = bearer(lines).unwrap_err();
        assert!(error.is_missing(), "{lines:?}");
        assert_eq!(error.to_string(), "missing bearer token");
    }
}

#[test]
fn a_repeated_authorization_header_must_agree() {
    assert_eq!(bearer(&["Bearer a", "bearer  a"]).unwrap(), key::Bearer.key_for("a"));
    for lines in [["Bearer a", "Bearer b"], ["Basic a", "Bearer a"], ["Bearer a", ""]] {
        assert!(!bearer(&lines).unwrap_err().is_missing(), "{lines:?}");
    }
}

#[test]
fn a_respelled_parameter_is_the_same_key() {
    let expected = key::QueryParam::new("api key").key_for("a b=");
    for query in ["api+key=a+b=", "x&%61pi%20key=%61%20b%3d&", "api+key=a+b%3D&api%20key=a%20b="] {
        assert_eq!(api_key(query).unwrap(), expected, "{query}");
    }
    assert_eq!(api_key("api+key=%FE").unwrap(), api_key("api+key=%FF").unwrap());
    assert_ne!(api_key("api+key=a%2Bb=").unwrap(), expected);
}

#[test]
fn an_absent_parameter_is_missing_and_a_contradicted_one_is_invalid() {
    for query in ["", "api+key", "api+key=", "API+KEY=a", "api%2Bkey=a", "x=1;api+key=a"] {
        assert!(api_key(query).unwrap_err().is_missing(), "{query}");
    }
    for query in ["api+key=a&%61pi+key=b", "api+key&api+key=a"] {
        assert!(!api_key(query).unwrap_err().is_missing(), "{query}");
    }
}

#[test]
#[should_panic(expected = "needs a name")]
fn a_parameter_without_a_name_panics() {
    key::QueryParam::new("");
}

#[test]
fn credentials_are_shown_as_digests_and_collide_with_no_other_key() {
    for value in ["hunter2".to_owned(), "hunter2".repeat(40)] {
        let keys = [
            key::Bearer.key_for(&value),
            key::QueryParam::new("a").key_for(&value),
            key::QueryParam::new("b").key_for(&value),
            key::Header::new("a").key_for(&value),
            key::Header::new("authorization").key_for(format!("Bearer {value}")),
            key::Cookie::new("a").key_for(&value),
            Key::secret(&value),
        ];
        let mut names: HashSet<_> = keys.iter().map(Key::to_string).collect();
        assert!(names.iter().all(|name| name.starts_with("h:")));
        names.insert(Key::from(&value).to_string());
        assert_eq!(names.len(), keys.len() + 1);
    }
}

#[test]
fn credentials_keep_their_stored_names() {
    let stored = |bytes: &[u8]| format!("h:{}", &blake3::hash(bytes).to_hex()[..40]);
    assert_eq!(key::Bearer.key_for("abc").to_string(), stored(b"\x0d\x03\0abc"));
    let parameter = [b"\x0e\x07\0", &blake3::hash(b"k").as_bytes()[..4], b"abc"].concat();
    assert_eq!(key::QueryParam::new("k").key_for("abc").to_string(), stored(&parameter));
}

proptest! {
    #![proptest_config(seeded(2_000))]

    #[test]
    fn a_parameter_is_read_as_axum_reads_it(
        query in "((k|%6B|%6b|K|k\\+)=?(a|%61|\\+|%20|%2B|%25|%|%F|%FF|%C3|%A9|=|;){0,4}&?){1,3}"
    ) {
        let (request, parameter) = (parts(&format!("/?{query}"), &[]), key::QueryParam::new("k"));
        let Query(pairs) = Query::<Vec<(String, String)>>::try_from_uri(&request.uri).unwrap();
        let values: HashSet<_> =
            pairs.iter().filter(|(name, _)| name == "k").map(|(_, value)| value.as_str()).collect();
        let expected = match Vec::from_iter(values)[..] {
            [] | [""] => Err(true),
            [value] => Ok(parameter.key_for(value)),
            _ => Err(false),
        };
        prop_assert_eq!(parameter.extract(&request).map_err(|error| error.is_missing()), expected);
    }
}
