//! Extractors, as pure functions of a request. No address here is ever dialled.

use std::net::{IpAddr, SocketAddr};

use http::{HeaderValue, Request, request::Parts};
use tower_quota::{
    Key, KeyExtractor,
    key::{self, ForwardingHeader},
};

pub fn parts(peer: &str, headers: &[(&'static str, &[u8])]) -> Parts {
    let (mut parts, ()) = Request::new(()).into_parts();
    parts.extensions.insert(SocketAddr::new(peer.parse().unwrap(), 1));
    for (name, value) in headers {
        parts.headers.append(*name, HeaderValue::from_bytes(value).unwrap());
    }
    parts
}

fn address(text: &str) -> Key {
    text.parse::<IpAddr>().unwrap().into()
}

fn behind_proxies() -> key::Ip {
    key::Ip::new().trusted_proxies(["10.0.0.0/8".parse().unwrap()])
}

#[test]
fn forwarding_headers_from_an_untrusted_peer_are_ignored() {
    let request = parts("198.51.100.9", &[("x-forwarded-for", b"203.0.113.7")]);
    for extractor in [key::Ip::new(), behind_proxies()] {
        assert_eq!(extractor.extract(&request).unwrap(), address("198.51.100.9"));
    }
}

#[test]
fn the_chain_is_walked_from_the_right_and_never_past_a_bad_entry() {
    let long = "192.0.2.1, ".repeat(5_000) + "203.0.113.7" + &", 10.0.0.2".repeat(5_000);
    for (lines, client) in [
        (&[&b"192.0.2.1, 203.0.113.7"[..]][..], "203.0.113.7"),
        (&[b"203.0.113.7:5123"], "203.0.113.7"),
        (&[b"203.0.113.7:5124 ,\t10.1.1.1"], "203.0.113.7"),
        (&[b"192.0.2.1", b"203.0.113.7", b"10.0.0.2"], "203.0.113.7"),
        (&[b"\xff\"junk, 203.0.113.7"], "203.0.113.7"),
        (&[b"\"203.0.113.7\""], "203.0.113.7"),
        (&[b"::ffff:203.0.113.7:443"], "203.0.113.7"),
        (&[b"[2001:db8::1]:443"], "2001:db8::"),
        (&[b"[2001:DB8::1]"], "2001:db8::"),
        (&[b"2001:db8::1%eth0"], "2001:db8::"),
        (&[long.as_bytes()], "203.0.113.7"),
        (&[b"192.0.2.1, unknown, 10.0.0.2"], "10.0.0.2"),
        (&[b"192.0.2.1,,10.0.0.2"], "10.0.0.2"),
        (&[b"192.0.2.1, 203.0.113.7:99999"], "10.0.0.1"),
        (&[b""], "10.0.0.1"),
        (&[], "10.0.0.1"),
    ] {
        let headers: Vec<_> = lines.iter().map(|line| ("x-forwarded-for", *line)).collect();
        for peer in ["10.0.0.1", "::ffff:10.0.0.1"] {
            assert_eq!(
                behind_proxies().extract(&parts(peer, &headers)).unwrap(),
                address(client),
                "{lines:?}"
            );
        }
    }
}

#[test]
fn trusted_hops_counts_entries_from_the_right() {
    let request = parts("198.51.100.9", &[("x-forwarded-for", b"192.0.2.1, 203.0.113.7")]);
    for (hops, client) in
        [(0, "198.51.100.9"), (1, "203.0.113.7"), (2, "192.0.2.1"), (9, "192.0.2.1")]
    {
        assert_eq!(key::Ip::new().trusted_hops(hops).extract(&request).unwrap(), address(client));
    }
}

#[test]
fn only_the_chosen_header_is_read() {
    use ForwardingHeader::*;
    for (header, name, value, client) in [
        (XRealIp, "x-real-ip", "203.0.113.7", "203.0.113.7"),
        (CfConnectingIp, "cf-connecting-ip", "203.0.113.7", "203.0.113.7"),
        (Other("fly-client-ip".parse().unwrap()), "fly-client-ip", "203.0.113.7", "203.0.113.7"),
        (
            Forwarded,
            "forwarded",
            "for=192.0.2.1, proto=https;For=\"203.0.113.7:_p\";by=10.0.0.1",
            "203.0.113.7",
        ),
        (Forwarded, "forwarded", "for=\"[2001:db8::17]:4711\", for=10.0.0.2", "2001:db8::"),
        (Forwarded, "forwarded", "for=\"open, for=203.0.113.7", "203.0.113.7"),
        (Forwarded, "forwarded", "for=203.0.113.7;host=\"a\\\",for=192.0.2.1;\"", "203.0.113.7"),
        (Forwarded, "forwarded", "for=192.0.2.1, for=_hidden", "10.0.0.1"),
        (Forwarded, "forwarded", "for=192.0.2.1, proto=https", "10.0.0.1"),
        (Forwarded, "forwarded", "for=192.0.2.1;for=192.0.2.2", "10.0.0.1"),
    ] {
        let request =
            parts("10.0.0.1", &[(name, value.as_bytes()), ("x-forwarded-for", b"192.0.2.99")]);
        assert_eq!(
            behind_proxies().header(header).extract(&request).unwrap(),
            address(client),
            "{value}"
        );
    }
}

#[test]
fn a_trusted_network_matches_whether_it_or_the_peer_is_mapped() {
    let trusting = |network: &str| key::Ip::new().trusted_proxies([network.parse().unwrap()]);
    let chain = [("x-forwarded-for", &b"203.0.113.7, 10.0.0.3, ::ffff:10.0.0.2"[..])];
    for network in ["10.0.0.0/8", "::ffff:10.0.0.0/104"] {
        for (peer, client) in [
            ("10.0.0.1", "203.0.113.7"),
            ("::ffff:10.0.0.1", "203.0.113.7"),
            ("192.0.2.1", "192.0.2.1"),
        ] {
            assert_eq!(trusting(network).extract(&parts(peer, &chain)).unwrap(), address(client));
        }
    }
    assert_eq!(trusting("::/0").extract(&parts("10.0.0.1", &chain)).unwrap(), address("10.0.0.1"));
}

#[test]
fn without_a_peer_only_trusted_hops_name_the_client() {
    let without_peer = |ip: key::Ip, chain: &[u8]| {
        let mut request = parts("::1", &[("x-forwarded-for", chain)]);
        request.extensions.clear();
        ip.extract(&request)
    };
    let hops = |hops| key::Ip::new().trusted_hops(hops);
    let chain = b"192.0.2.1, 203.0.113.7";
    assert_eq!(without_peer(hops(1), chain).unwrap(), address("203.0.113.7"));
    assert_eq!(without_peer(hops(2), chain).unwrap(), address("192.0.2.1"));
    for ip in [hops(0), behind_proxies()] {
        assert!(without_peer(ip, chain).unwrap_err().to_string().contains("trusted_hops"));
    }
    let error = without_peer(hops(1), b"192.0.2.1, unix:").unwrap_err();
    assert!(!error.is_missing() && error.to_string().contains("X-Forwarded-For"));
}

#[cfg(unix)]
#[tokio::test]
async fn clients_of_a_proxy_on_a_unix_socket_have_their_own_quotas() {
    use tower_quota::{Limit, MemoryStore, RateLimitLayer};

    use crate::support::http::{app, client_builder};

    let folder = tempfile::tempdir().unwrap();
    let socket = folder.path().join("app.sock");
    let listener = tokio::net::UnixListener::bind(&socket).unwrap();
    let ip = key::Ip::new().trusted_hops(1);
    let app = app(RateLimitLayer::new(ip, MemoryStore::new(Limit::per_hour(1))));
    tokio::spawn(async { axum::serve(listener, app).await });

    let proxy = client_builder().unix_socket(socket).build().unwrap();
    for (client, status) in [("192.0.2.1", 200), ("192.0.2.2", 200), ("192.0.2.1", 429), ("", 500)]
    {
        let request = proxy.get("http://localhost/").header("x-forwarded-for", client);
        assert_eq!(request.send().await.unwrap().status(), status);
    }
}

#[test]
fn a_port_that_is_always_there_is_never_part_of_the_address() {
    let ip = key::Ip::new().trusted_hops(1).ipv6_prefix(128);
    let cloudfront = ForwardingHeader::Other("CloudFront-Viewer-Address".parse().unwrap());
    for (entry, client) in [
        ("2001:db8::1:443", "2001:db8::1"),
        ("2001:db8::1:46532", "2001:db8::1"),
        ("2001:db8::a:b:c:d:443", "2001:db8::a:b:c:d"),
        ("2001:db8:::443", "2001:db8::"),
        ("2001:db8:1:2:3:4:5:6:443", "2001:db8:1:2:3:4:5:6"),
        ("[2001:db8::1]:443", "2001:db8::1"),
        ("203.0.113.7:443", "203.0.113.7"),
        ("203.0.113.7", "203.0.113.7"),
    ] {
        for (ip, name) in [
            (ip.clone().ends_in_port(), "x-forwarded-for"),
            (ip.clone().header(cloudfront.clone()), "cloudfront-viewer-address"),
        ] {
            let request = parts("10.0.0.1", &[(name, entry.as_bytes())]);
            assert_eq!(ip.extract(&request).unwrap(), address(client), "{entry}");
        }
    }
    let request = parts("10.0.0.1", &[("x-forwarded-for", b"2001:db8::1:443")]);
    assert_eq!(ip.extract(&request).unwrap(), address("2001:db8::1:443"));
}

#[test]
fn ipv6_clients_are_grouped_by_prefix() {
    let same = |ip: key::Ip, a, b| {
        ip.extract(&parts(a, &[])).unwrap() == ip.extract(&parts(b, &[])).unwrap()
    };
    assert!(same(key::Ip::new(), "2001:db8::1", "2001:db8::2"));
    assert!(same(key::Ip::new(), "2001:db8::1", "2001:db8:0:ff::1"));
    assert!(!same(key::Ip::new(), "2001:db8::1", "2001:db8:0:100::1"));
    assert!(!same(key::Ip::new().ipv6_prefix(64), "2001:db8::1", "2001:db8:0:ff::1"));
    assert!(!same(key::Ip::new().ipv6_prefix(128), "2001:db8::1", "2001:db8::2"));
    assert!(!same(key::Ip::new(), "::ffff:192.0.2.1", "::ffff:192.0.2.2"));
    assert!(!same(key::Ip::new(), "64:ff9b:1:c000:2:100::", "64:ff9b:1:c000:2:200::"));
}

#[test]
fn an_ipv4_client_is_itself_however_ipv6_carries_it() {
    for spelling in [
        "::ffff:192.0.2.1",
        "::192.0.2.1",
        "64:ff9b::192.0.2.1",
        "2002:c000:201:5::1",
        "2001:0:1:2:3:4:3fff:fdfe",
    ] {
        assert_eq!(
            key::Ip::new().extract(&parts(spelling, &[])).unwrap(),
            address("192.0.2.1"),
            "{spelling}"
        );
    }
}

#[test]
fn odd_header_values_give_a_key_or_a_clear_error() {
    let header = key::Header::new("X-Api-Key");
    let extract = |values: &[&[u8]]| {
        header.extract(&parts(
            "::1",
            &values.iter().map(|value| ("x-api-key", *value)).collect::<Vec<_>>(),
        ))
    };
    let (long, longer) = (vec![b'a'; 65_536], vec![b'a'; 65_537]);
    for value in [&b"\xff\xfe"[..], b"\"quoted\"", &long] {
        assert_eq!(extract(&[value, value]).unwrap(), header.key_for(value));
    }
    assert_ne!(extract(&[&long]).unwrap(), extract(&[&longer]).unwrap());
    assert_ne!(extract(&[b"\xff"]).unwrap(), extract(&[b"\xfe"]).unwrap());
    for absent in [&[][..], &[&b""[..]], &[b"  "]] {
        assert_eq!(extract(absent).unwrap_err().to_string(), "missing x-api-key header");
    }
    for conflicting in [[&b"a"[..], b"b"], [b"", b"b"]] {
        let error = extract(&conflicting).unwrap_err();
        assert!(!error.is_missing() && error.to_string().contains("repeated"));
    }
}

#[test]
fn a_cookie_is_found_among_odd_neighbours() {
    let cookie = key::Cookie::new("sid");
    let extract = |lines: &[&[u8]]| {
        cookie
            .extract(&parts("::1", &lines.iter().map(|line| ("cookie", *line)).collect::<Vec<_>>()))
    };
    let crowded = "x=y; ".repeat(13_000) + "sid=a=b";
    for lines in [
        &[&b"sid=a=b"[..]][..],
        &[b"x=\xff;sid = \"a=b\" ; sid2=c; xsid=d; sid"],
        &[b"x=1", b"sid=a=b; sid=a=b"],
        &[crowded.as_bytes()],
    ] {
        assert_eq!(extract(lines).unwrap(), cookie.key_for("a=b"));
    }
    for absent in [&b"sid="[..], b"sid=\"\"", b"SID=a", b";;;"] {
        assert_eq!(extract(&[absent]).unwrap_err().to_string(), "missing sid cookie");
    }
    assert!(!extract(&[b"sid=a; sid=b"]).unwrap_err().is_missing());
}

#[test]
fn credentials_show_only_as_a_digest() {
    let request = parts("::1", &[("x-api-key", b"hunter2"), ("cookie", b"sid=hunter2")]);
    let keys = [
        key::Header::new("x-api-key").extract(&request),
        key::Cookie::new("sid").extract(&request),
        (key::Ip::new(), key::Header::new("x-api-key")).extract(&request),
    ];
    for key in keys.map(Result::unwrap) {
        assert!(key.to_string().starts_with("h:") && !format!("{key} {key:?}").contains("hunter2"));
    }
}

#[test]
fn fallbacks_and_tuples_never_collide() {
    let text = |name: &'static str| {
        key::from_fn(move |request| Some(request.headers.get(name)?.to_str().ok()?.to_owned()))
    };
    let chain = key::Header::new("h")
        .or(key::Header::new("i"))
        .or(text("a"))
        .or(text("b"))
        .or(key::Ip::new());
    let keys: std::collections::HashSet<_> = ["h", "i", "a", "b", "none"]
        .map(|name| chain.extract(&parts("192.0.2.1", &[(name, b"192.0.2.1")])).unwrap())
        .into();
    assert!(keys.len() == 5 && keys.contains(&address("192.0.2.1")));
    assert!(chain.extract(&parts("::1", &[("h", b"1"), ("h", b"2")])).is_err());

    let pair = |a: &[u8], b: &[u8]| {
        (text("a"), text("b")).extract(&parts("::1", &[("a", a), ("b", b)])).unwrap()
    };
    assert_eq!(pair(b"x", b"yz"), pair(b"x", b"yz"));
    assert_ne!(pair(b"x", b"yz"), pair(b"xy", b"z"));
}

#[test]
fn user_and_extension_keys_come_from_extensions() {
    #[derive(Clone, Hash)]
    struct Tenant(u32);
    let (mut request, tenants) = (parts("::1", &[]), key::Extension::<Tenant>::new());
    assert_eq!(tenants.extract(&request).unwrap_err().to_string(), "missing Tenant");
    request.extensions.insert(key::UserId::new(""));
    assert_eq!(key::User.extract(&request).unwrap_err().to_string(), "missing user id");
    request.extensions.insert(key::UserId::new(7));
    request.extensions.insert(Tenant(1));
    assert_eq!(key::User.extract(&request).unwrap(), Key::from("7"));
    assert_eq!(tenants.extract(&request).unwrap(), tenants.key_for(&Tenant(1)));
    assert_ne!(tenants.key_for(&Tenant(1)), tenants.key_for(&Tenant(2)));
}

#[test]
fn a_host_is_one_key_however_it_is_spelled() {
    for (spellings, host) in [
        (&["EXAMPLE.test", "example.test.", "example.test:8443"][..], "example.test"),
        (
            &["192.0.2.1", "3221225985", "0xc0.0.0x2.01", "192.0.513", "[::ffff:c000:201]:80"],
            "192.0.2.1",
        ),
        (&["[2001:DB8:0::1]"], "2001:db8::1"),
    ] {
        for spelling in spellings {
            assert_eq!(
                key::Host.extract(&parts("::1", &[("host", spelling.as_bytes())])).unwrap(),
                key::Host.key_for(host).unwrap()
            );
        }
    }
    for bad in ["a..b", "1.2.3.4.5", "256.0.0.1", "example.09", "[nope]", "a b"] {
        assert!(key::Host.extract(&parts("::1", &[("host", bad.as_bytes())])).is_err(), "{bad}");
    }
}
