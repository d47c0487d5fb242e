use crate::{
    Fleet,
    node::{KeyedBy, request},
};

const PEER: &str = "192.0.2.1:1000";

/// Sends one request by turns: three pass, and the second node adds no key to the first's.
fn shares_keys(keyed_by: KeyedBy, peer: &str, path: &str, value: &str) {
    let expected_keys = if matches!(keyed_by, KeyedBy::And) { 2 } else { 1 };
    for fleet in Fleet::mixed(&["3/hour"]) {
        for (node, status) in fleet.turns().zip([200, 200, 200, 429, 429]) {
            let response = node.serve(keyed_by, request(peer, path, ("x-key", value)));
            let keys = fleet.server.keys();
            assert_eq!(keys.len(), expected_keys, "{keys:?}");
            assert_eq!(response.status(), status, "{keys:?}");
        }
    }
}

#[test]
fn ip() {
    for peer in [PEER, "[2001:db8:1:2ff::1]:1000", "[::ffff:192.0.2.1]:1000"] {
        shares_keys(KeyedBy::Ip, peer, "/", "");
    }
}

#[test]
fn short_header() {
    shares_keys(KeyedBy::Header, PEER, "/", "abc");
}

#[test]
fn header_of_64_bytes() {
    shares_keys(KeyedBy::Header, PEER, "/", &"0123456789abcdef".repeat(4));
}

#[test]
fn text_with_escapes() {
    shares_keys(KeyedBy::Text, PEER, "/user:7/a+b%20c@d", "");
}

#[test]
fn text_on_both_sides_of_the_length_that_is_hashed() {
    for length in [45, 46, 64] {
        shares_keys(KeyedBy::Text, PEER, &"/".repeat(length), "");
    }
}

#[test]
fn tuple() {
    for length in [3, 64] {
        shares_keys(KeyedBy::Tuple, PEER, "/", &"k".repeat(length));
    }
}

#[test]
fn and_clause() {
    shares_keys(KeyedBy::And, PEER, "/", "abc");
}

#[test]
fn an_and_clause_is_counted_together_across_main_keys() {
    for fleet in Fleet::mixed(&["100/hour"]) {
        let steps = [("a", 200), ("b", 200), ("c", 200), ("d", 429), ("e", 429)];
        for (node, (value, status)) in fleet.turns().zip(steps) {
            let response = node.serve(KeyedBy::And, request(PEER, "/", ("x-key", value)));
            assert_eq!(response.status(), status);
        }
    }
}
