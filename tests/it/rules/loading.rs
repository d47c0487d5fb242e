use proptest::prelude::*;
use tower_quota::rules::{Rules, RulesError};

use super::{rule, store};
use crate::support::{http::*, seeded};

fn load(bytes: &[u8]) -> Result<Rules, RulesError> {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("rules.toml");
    std::fs::write(&path, bytes).unwrap();
    Rules::load(path)
}

#[track_caller]
fn assert_mistake(text: &str, line: usize, reason: &str) {
    let error = Rules::from_toml(text).unwrap_err();
    assert_eq!(error.line(), Some(line), "{error}");
    assert!(error.to_string().contains(reason), "{error}");
}

#[test]
fn a_mistake_is_an_error_with_its_line() {
    let good = rule("a", "/a", "ip", "1/s");
    let after_good = |text: String| format!("{good}{text}");
    assert_mistake(&after_good(good.clone()), 7, "\"a\" is repeated");
    assert_mistake(&after_good(rule("", "/", "ip", "1/s")), 7, "a name is");
    assert_mistake(&after_good(rule("b", "/", "ip", "fast")), 10, "invalid limit");
    assert_mistake(&after_good(rule("b", "/", "ip", "")), 10, "limit");
    assert_mistake(&after_good("shadwo = true".into()), 6, "unknown field `shadwo`");
    assert_mistake(&after_good("exempt = []".into()), 6, "before the first [[rule]]");
    assert_mistake("\n[[rule]]\nname = 'a'\nkey = 'ip'", 2, "missing field `limit`");
    assert_mistake("[[rules]]", 1, "unknown field `rules`");
    assert_mistake("[[rule]]\nname = “a”", 2, "straight quotes");
    assert_mistake("exempt = [\n'10.0.0.0/8',\n'office']", 3, "invalid network");
    assert_mistake("trusted-hops = 1\ntrusted-proxies = []", 2, "not both");
    assert_mistake(&good.replace("'/a'", "[]"), 3, "`match` is empty");
    assert_mistake(&good.replace("'/a'", "['/a',\n'b']"), 4, "invalid pattern");

    let crowded = "/{p}".repeat(26);
    for pattern in [
        "a",
        "PSOT /a",
        "/a /b",
        "/:id",
        "/a/*",
        "/{*a}/b",
        "/{a",
        "/{}",
        "/{a}.json",
        "/a?b",
        &crowded,
    ] {
        assert_mistake(&after_good(rule("b", pattern, "ip", "1/s")), 8, "invalid pattern");
    }
    for key in
        ["", "address", "ip or", "ip user", "header:", "cookie:a;b", "query:", "user or ip + route"]
    {
        assert_mistake(&after_good(rule("b", "/", key, "1/s")), 9, "invalid key");
    }
}

#[test]
fn seventeen_rules_on_one_request_are_an_error_at_load() {
    let many = |pattern: fn(usize) -> String| -> String {
        (0..17).map(|n| rule(&format!("r{n}"), &pattern(n), "ip", "1/s")).collect()
    };
    assert_mistake(&many(|_| String::new()), 82, "at most 16");
    assert_mistake(&many(|n| format!("{}/{{*rest}}", "/a".repeat(n))), 82, "at most 16");
    Rules::from_toml(many(|n| ["GET /a", "POST /a"][n % 2].into())).unwrap();
}

#[tokio::test]
async fn a_thousand_rules_load_and_each_applies() {
    let all: String =
        (0..1000).map(|n| rule(&format!("r{n}"), &format!("/r{n}/{{id}}"), "ip", "1/h")).collect();
    let app = app(Rules::from_toml(all).unwrap().layer(store()));
    for path in ["/r0/x", "/r99/x", "/r999/x"] {
        assert_eq!(statuses(&app, path, &[], 2).await, [200, 429]);
    }
}

#[test]
fn an_empty_oversized_or_absent_file_is_an_error_that_names_it() {
    let message = |result: Result<Rules, RulesError>| result.unwrap_err().to_string();
    for cut_short in ["", "\r\n", "# limits", "trusted-hops = 1"] {
        assert!(message(load(cut_short.as_bytes())).contains("rules.toml: there are no rules"));
        assert!(message(Rules::from_toml(cut_short)).contains("there are no rules"));
    }
    assert!(message(load(&vec![b'#'; (1 << 20) + 1])).contains("larger than 1 MiB"));
    assert!(message(load(b"\r\n\r\nx = 1")).contains("rules.toml, line 3: "));
    assert!(message(Rules::load("absent.toml")).starts_with("absent.toml: cannot read"));
    load(b"rule = []").unwrap();
}

#[tokio::test]
async fn files_saved_on_windows_and_other_formats_give_the_same_rules() {
    let windows = format!("\u{feff}{}", rule("a", "/a", "ip", "1/h").replace('\n', "\r\n"));
    let utf16: Vec<_> = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
    let json = r#"{"rule": [{"name": "a", "match": "/a", "key": "ip", "limit": "1/h"}]}"#;
    for rules in [
        Rules::from_toml(&windows).unwrap(),
        load(windows.as_bytes()).unwrap(),
        load(&utf16).unwrap(),
        serde_json::from_str(json).unwrap(),
    ] {
        assert_eq!(statuses(&app(rules.layer(store())), "/a", &[], 2).await, [200, 429]);
    }
}

proptest! {
    #![proptest_config(seeded(2000))]

    #[test]
    fn no_pattern_or_key_panics(
        patterns in proptest::collection::vec(r"/(/|\{|\}|\*|a|é|%|%7B|\{a\}|\{\*a\}){0,8}", 1..4),
        key in "(ip|header:|cookie:|query:|a|é|%|;| |or|\\+){0,5}",
    ) {
        let named = patterns.iter().enumerate();
        let text: String = named.map(|(n, pattern)| rule(&n.to_string(), pattern, "ip", "1/s")).collect();
        drop(Rules::from_toml(text));
        drop(Rules::from_toml(rule("a", "/", &key, "1/s")));
    }
}
