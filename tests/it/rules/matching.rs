use axum::{
    Router,
    routing::{any, get},
};
use proptest::{collection::vec, prelude::*, sample::select};

use super::{rule, rules, status, store};
use crate::support::{
    http::{self, app},
    seeded,
};

/// The rules that `path` matches, if all of them allow nothing.
async fn violated(app: &Router, path: &str) -> Vec<String> {
    let response = http::get(app, path).await;
    if response.status() != 429 {
        return Vec::new();
    }
    serde_json::from_value(http::json(response).await["violated-policies"].take()).unwrap()
}

fn refusing(patterns: &[impl AsRef<str>]) -> Router {
    let numbered = patterns.iter().enumerate();
    let all =
        numbered.map(|(name, pattern)| rule(&name.to_string(), pattern.as_ref(), "ip", "0/s"));
    app(rules(&all.collect::<Vec<_>>()).layer(store()))
}

#[tokio::test]
async fn overlapping_patterns_all_apply() {
    let app = refusing(&["/a/{*rest}", "/a/{id}", "/a/{name}", "/a/b", "/{x}/b", "", "/a/b{n}"]);
    assert_eq!(violated(&app, "/a/b").await, ["0", "1", "2", "3", "4", "5"]);
    assert_eq!(violated(&app, "/a/b7?x=1").await, ["0", "1", "2", "5", "6"]);
    assert_eq!(violated(&app, "/a/b/c").await, ["0", "5"]);
    assert_eq!(violated(&app, "/a/").await, ["5"]);
    assert_eq!(violated(&app, "/A/c").await, ["5"]);
}

#[tokio::test]
async fn a_rule_is_charged_once_however_many_of_its_patterns_match() {
    let text = "[[rule]]\nname='a'\nmatch=['/a/{x}','GET /a/b','/{*all}']\nkey='ip'\nlimit='2/h'";
    let app = app(rules(&[text.into()]).layer(store()));
    assert_eq!(http::statuses(&app, "/a/b", &[], 3).await, [200, 200, 429]);
}

#[tokio::test]
async fn a_method_matches_in_any_case_and_get_covers_head() {
    let app = refusing(&["get /page", "HEAD /probe"]);
    for line in ["GET /page", "HEAD /page", "get /page", "HEAD /probe"] {
        assert_eq!(status(&app, line).await, 429, "{line}");
    }
    for line in ["POST /page", "GET /probe", "PURGE /page"] {
        assert_eq!(status(&app, line).await, 200, "{line}");
    }
}

#[tokio::test]
async fn no_spelling_that_reaches_a_route_misses_its_rule() {
    let inner = Router::new()
        .route("/", get("ok"))
        .route("/login", get("ok"))
        .route("/users/{name}", get("ok"))
        .route("/users/{name}/posts", get("ok"))
        .route("/files/{owner}/{*path}", get("ok"));
    let mount = |inner: Router| Router::new().nest("/n", inner.clone()).nest_service("/s", inner);
    for (pattern, path) in [
        ("/n/login", "/n/login?next=/"),
        ("/n/login", "http://app.test/n/login"),
        ("/s/login", "/s//login"),
        ("/s", "/s/"),
        ("/s", "/s//"),
        ("/s/", "/s"),
        ("/n/users/admin", "/n/users/%61dmin"),
        ("/n/users/é", "/n/users/%c3%A9"),
        ("/n/users/{{x}}", "/n/users/%7bx}"),
        ("/n/users/{name}", "/n/users/a%2Fb"),
        ("/n/users/{name}/posts", "/n/users//posts"),
        ("/s/users/{name}/posts", "/s//users//posts"),
        ("/n/files/{owner}/private/{*rest}", "/n/files/a%2Fb/private%2fkey"),
    ] {
        assert_eq!(http::get(&mount(inner.clone()), path).await.status(), 200, "{path}");
        let layer = rules(&[rule("r", pattern, "ip", "0/s")]).layer(store());
        for app in [mount(inner.clone().layer(layer.clone())), mount(inner.clone()).layer(layer)] {
            assert_eq!(http::get(&app, path).await.status(), 429, "{path} missed {pattern}");
        }
    }
}

#[tokio::test]
async fn a_service_nested_under_an_empty_parameter_meets_its_rule() {
    let root = Router::new().route("/", axum::routing::get("hello"));
    let app = Router::new().nest_service("/{tenant}", root);
    let limited = app.clone().layer(rules(&[rule("r", "/{tenant}", "ip", "0/s")]).layer(store()));
    for path in ["//", "///"] {
        assert_eq!(http::get(&app, path).await.status(), 200, "{path}");
        assert_eq!(http::get(&limited, path).await.status(), 429, "{path}");
    }
}

fn path_of(segments: &'static [&'static str]) -> impl Strategy<Value = String> {
    vec(select(segments), 1..4).prop_map(|segments| format!("/{}", segments.join("/")))
}

fn pattern() -> impl Strategy<Value = String> {
    let ending = select(&["", "", "/", "/{*rest}", "/a{*rest}"][..]);
    (path_of(&["a", "b", "ab", "{x}", "a{y}"]), ending).prop_map(|(path, ending)| path + ending)
}

proptest! {
    #![proptest_config(seeded(300))]

    #[test]
    fn rules_match_what_axum_routes(
        patterns in vec(pattern(), 1..12),
        paths in vec(path_of(&["a", "b", "ab", "abc", ""]), 8),
    ) {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        runtime.block_on(async {
            let app = refusing(&patterns);
            for path in &paths {
                let found = violated(&app, path).await;
                for (name, pattern) in patterns.iter().enumerate() {
                    let router = Router::new().route(pattern, any("ok"));
                    let is_routed = http::get(&router, path).await.status() == 200;
                    let is_limited = found.contains(&name.to_string());
                    let is_tidy = !path.contains("//") && !path.ends_with('/') && !pattern.ends_with('/');
                    assert!(is_limited == is_routed || (is_limited && !is_tidy), "{pattern} on {path}");
                }
            }
        });
    }
}
