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
fn hyper_and_custom_store_limit_requests() {
    for name in ["hyper", "custom_store"] {
        let (_server, url) = start(&mut example(name));
        assert_eq!(passes(7, &[&url]), 5, "{name}");
    }
}
