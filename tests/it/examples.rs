//! The examples, run as a user would run them.

use std::process::Command;

use crate::support::process::{example, start};

/// The response's head and body.
pub fn curl(arguments: &[&str]) -> String {
    let output =
        Command::new("curl").args(["-siS", "--noproxy", "*", "-m", "30"]).args(arguments).output();
    String::from_utf8(output.expect("these tests need curl").stdout).unwrap()
}

pub fn passes(attempts: usize, arguments: &[&str]) -> usize {
    let statuses: Vec<_> = (0..attempts).map(|_| curl(arguments)[9..12].to_owned()).collect();
    assert_eq!(statuses.last().unwrap(), "429");
    statuses.iter().filter(|status| *status != "429").count()
}

#[test]
fn demo_answers_curl_with_headers_and_then_429() {
    let (_server, url) = start(&mut example("demo"));
    let ping = format!("{url}/ping");
    // One curl for all, so that a slow machine cannot stretch them past the window.
    let output = curl(&[ping.as_str(); 12]);
    assert!(output.contains("x-ratelimit-remaining: 9") && output.contains("retry-after: "));
    assert_eq!((output.matches("PONG").count(), output.matches("HTTP/1.1 429").count()), (10, 2));
}

#[test]
fn per_route_is_stricter_on_two_routes_and_keeps_cors_on_refusals() {
    let (_server, url) = start(&mut example("per_route"));
    assert_eq!(passes(7, &["-X", "POST", &format!("{url}/login")]), 5);
    assert_eq!(passes(4, &[&format!("{url}/export")]), 2);
    assert!(
        curl(&["-H", "origin: http://app.test", &format!("{url}/export")])
            .contains("access-control-allow-origin")
    );
    assert!(curl(&[&url]).contains("x-ratelimit-limit: 100"));
}

#[test]
fn plans_gives_each_key_its_plans_limit() {
    let (_server, url) = start(&mut example("plans"));
    assert_eq!(passes(7, &["-H", "x-api-key: free-key", &url]), 5);
    assert!(curl(&["-H", "x-api-key: paid-key", &url]).contains("x-ratelimit-limit: 100"));
    assert!(curl(&["-H", "x-api-key: invented", &url]).starts_with("HTTP/1.1 401"));
}

#[test]
fn login_counts_only_failures_and_then_blocks() {
    let (_server, url) = start(&mut example("login"));
    let url = format!("{url}/login/ada");
    (0..8).for_each(|_| assert!(curl(&["-d", "correct horse", &url]).starts_with("HTTP/1.1 200")));
    assert_eq!(passes(7, &["-d", "guess", &url]), 5);
    assert!(curl(&["-d", "correct horse", &url]).starts_with("HTTP/1.1 429"));
}

#[test]
fn the_demo_page_limits_by_cookie_and_can_trust_one_hop() {
    let (_server, url) = start(example("demo").env("TRUSTED_HOPS", "1"));
    assert!(curl(&[&url]).contains("set-cookie: visitor="));
    for algorithm in ["gcra", "token-bucket", "fixed-window", "sliding-window", "slots"] {
        assert!(
            curl(&[&format!("{url}/try/{algorithm}")]).contains("x-ratelimit-remaining: 4"),
            "{algorithm}"
        );
    }
    for client in ["x-forwarded-for: 192.0.2.1", "x-forwarded-for: 192.0.2.2"] {
        assert!(curl(&["-H", client, &format!("{url}/ping")]).contains("x-ratelimit-remaining: 9"));
    }
}

#[test]
fn hyper_and_custom_store_limit_requests() {
    for name in ["hyper", "custom_store"] {
        let (_server, url) = start(&mut example(name));
        assert_eq!(passes(7, &[&url]), 5, "{name}");
    }
}
