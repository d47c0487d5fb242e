use axum::{Router, body::Body};
use http::{Response, request::Parts};
use tower_quota::{
    key::{IssuedCookies, SameSite, Visitor},
    *,
};

use crate::{
    behaviour::on_every_store,
    support::{http::*, secs},
};

const SECRET: &str = "a secret that the whole fleet shares";

fn visitor() -> Visitor {
    Visitor::new("v").secret(SECRET)
}

fn limited(visitor: Visitor) -> Router {
    app(RateLimitLayer::new(visitor, MemoryStore::new(Limit::per_hour(2))))
}

fn issued(response: &Response<Body>) -> Option<String> {
    Some(
        response
            .headers()
            .get("set-cookie")?
            .to_str()
            .unwrap()
            .split(';')
            .next()
            .unwrap()
            .to_owned(),
    )
}

on_every_store! {
    async fn dropping_or_forging_cookies_gains_nothing(backend) {
        let store = backend.store(Limit::per_hour(2));
        let [here, there] = [(); 2].map(|()| app(RateLimitLayer::new(visitor(), store.clone())));
        let (first, second) = (issued(&get(&here, "/").await).unwrap(), issued(&get(&here, "/").await).unwrap());
        let foreign = issued(&get(&limited(Visitor::new("v")), "/").await).unwrap();
        let (altered, long, odd) = (first.replace("=1.", "=1.0"), format!("v={}", "A".repeat(65_536)), format!("v={}", "aé".repeat(40)));
        for cookie in ["", "v=", "v=forged", &foreign, &altered, &format!("{first}0"), &long, &odd] {
            let refused = send(&here, request("/", &[("cookie", cookie)])).await;
            assert_eq!((refused.status().as_u16(), issued(&refused)), (429, None));
        }
        for cookie in [first, format!("v=stale; {second}")] {
            assert_eq!(issued(&send(&here, request("/", &[("cookie", &cookie)])).await), None);
            assert_eq!(statuses(&there, "/", &[("cookie", &cookie)], 2).await, [200, 429]);
        }
    }

    async fn a_limit_on_the_address_bounds_collected_cookies(backend) {
        let app = app(RateLimitLayer::new(visitor().required(true), backend.store(Limit::per_hour(2))).and(key::Ip::new(), Limit::per_hour(3)));
        for expected in [[200, 200], [200, 429], [429, 429]] {
            let turned_away = get(&app, "/").await;
            assert_eq!(turned_away.status(), 406);
            assert_eq!(statuses(&app, "/", &[("cookie", &issued(&turned_away).unwrap())], 2).await, expected);
        }
    }
}

#[tokio::test]
async fn nested_layers_issue_one_cookie_and_none_with_a_refusal() {
    let app = limited(visitor())
        .layer(RateLimitLayer::new(visitor(), MemoryStore::new(Limit::per_hour(99))));
    for cookies in [1, 1, 0] {
        assert_eq!(get(&app, "/").await.headers().get_all("set-cookie").iter().count(), cookies);
    }
}

#[tokio::test]
async fn attributes_are_safe_by_default_and_configurable() {
    let relaxed =
        visitor().http_only(false).secure(false).same_site(SameSite::Strict).lifetime(secs(60));
    for (visitor, attributes) in [
        (visitor(), "HttpOnly; SameSite=Lax; Secure; Path=/; Max-Age=2592000"),
        (relaxed, "SameSite=Strict; Path=/; Max-Age=60"),
    ] {
        assert!(!format!("{visitor:?}").contains("secret"));
        let response = get(&limited(visitor), "/").await;
        assert_eq!(
            response.headers()["set-cookie"].to_str().unwrap().split_once("; ").unwrap().1,
            attributes
        );
    }
}

/// Cookie format 1. These literals are a promise: add to them, and never change them.
#[tokio::test]
async fn an_issued_cookie_is_valid_until_its_signed_expiry() {
    let app = limited(visitor().required(true));
    for (cookie, status) in [
        (
            "v=qW6/QM7sSYVifwLcqW+sLsEf2Z5Q9degymrhEXXBO/U=1.3364bd3d55c63181b83dad4d0d46dc35.1797749839",
            406,
        ),
        (
            "v=hXbnKSlF6VXV2DmjGHVMjxcsk/Axuw0Ye4PmQGWoN7M=1.8bcaa9b4080cf804f1440b25f5b6b732.5797749839",
            200,
        ),
    ] {
        assert_eq!(statuses(&app, "/", &[("cookie", cookie)], 1).await, [status]);
    }
}

#[tokio::test]
async fn a_wrapper_that_forwards_extract_issuing_issues_cookies() {
    struct Wrapper(Visitor);
    impl KeyExtractor for Wrapper {
        fn extract(&self, request: &Parts) -> Result<Key, KeyError> {
            self.0.extract(request)
        }

        fn extract_issuing(
            &self,
            request: &Parts,
            cookies: &mut IssuedCookies,
        ) -> Result<Key, KeyError> {
            self.0.extract_issuing(request, cookies)
        }
    }
    let store = || MemoryStore::new(Limit::per_hour(1));
    for app in [
        app(RateLimitLayer::new(Wrapper(visitor()), store())),
        app(RateLimitLayer::new(key::User.or(Wrapper(visitor())), store())),
        app(RateLimitLayer::new((key::Global, Wrapper(visitor())), store())),
    ] {
        let cookie = issued(&get(&app, "/").await).unwrap();
        assert_eq!(issued(&get(&app, "/").await), None);
        assert_eq!(statuses(&app, "/", &[("cookie", &cookie)], 2).await, [200, 429]);
    }
}
