//! Naming a client's key or address outside the layer.

use std::net::IpAddr;

use http::{Method, Request};
use tower_quota::{key::UserId, *};

use crate::support::http::{request, request_from, statuses};

#[test]
fn a_tuple_converts_to_the_key_of_the_tuple_extractor() {
    let (user, address) = (UserId::new("ada"), IpAddr::from([192, 0, 2, 1]));
    let mut request = request("/?k=v", &[]).into_parts().0;
    request.extensions.insert(user.clone());
    let found = |extractor: &dyn KeyExtractor| extractor.extract(&request).unwrap();
    let parameter = key::QueryParam::new("k");

    assert_eq!(found(&key::User), Key::from(&user));
    assert_eq!(found(&(key::User, key::Ip::new())), Key::from((&"ada".to_owned(), address)));
    assert_eq!(
        found(&(key::User, key::Global, key::Route)),
        Key::from((&user, key::Global, key::Route.key_for(&Method::HEAD, "/")))
    );
    assert_eq!(
        found(&(key::Global, (key::User, key::User), parameter.clone(), key::Ip::new())),
        Key::from((key::Global, (&user, &user), parameter.key_for("v"), address))
    );
    assert_ne!(Key::from(("ab", "c")), Key::from(("a", "bc")));
}

#[test]
fn each_side_of_a_chain_of_fallbacks_can_be_named() {
    let tenant = key::from_fn(|request| request.uri.query().map(Key::from));
    let client = key::User.or(key::Bearer).or(tenant).or(key::Ip::new());
    let found = |request: Request<_>| client.extract(&request.into_parts().0).unwrap();
    let mut signed_in = request("/", &[]);
    signed_in.extensions_mut().insert(UserId::new("a"));

    assert_eq!(found(signed_in), Key::from("a").in_fallback(0));
    let with_token = found(request("/", &[("authorization", "Bearer a")]));
    assert_eq!(with_token, key::Bearer.key_for("a").in_fallback(1));
    assert_eq!(with_token, key::Bearer.key_for("a"));
    assert_eq!(found(request("/?a", &[])), Key::from("a").in_fallback(2));
    assert_eq!(found(request("/", &[])), Key::from(IpAddr::from([192, 0, 2, 1])).in_fallback(3));
}

#[tokio::test]
async fn an_admin_resets_a_client_on_one_route_without_a_request() {
    let store = MemoryStore::new(Limit::per_hour(1));
    let client = key::Bearer.or(key::from_fn(|_| Some("guest")));
    let layer = RateLimitLayer::new((client, key::MatchedRoute), store.clone());
    let app = axum::Router::new().route("/users/{id}", axum::routing::get("")).layer(layer);
    assert_eq!(statuses(&app, "/users/7", &[], 2).await, [200, 429]);

    let route = key::MatchedRoute.key_for(&Method::GET, "/users/{id}");
    store.reset((Key::from("guest").in_fallback(1), route)).await.unwrap();
    assert_eq!(statuses(&app, "/users/7", &[], 2).await, [200, 429]);
}

#[test]
fn the_clients_address_is_the_first_that_is_not_trusted() {
    let ip = key::Ip::new().trusted_proxies(["10.0.0.0/8".parse().unwrap()]);
    for (peer, forwarded, client) in [
        ("192.0.2.1:1", "203.0.113.7", "192.0.2.1"),
        ("[::ffff:192.0.2.1]:1", "203.0.113.7", "192.0.2.1"),
        ("10.0.0.1:1", "198.51.100.1, 203.0.113.7, 10.0.0.2", "203.0.113.7"),
        ("10.0.0.1:1", "2001:db8::7", "2001:db8::7"),
        ("10.0.0.1:1", "nonsense", "10.0.0.1"),
    ] {
        let request = request_from(peer, "/", &[("x-forwarded-for", forwarded)]).into_parts().0;
        let address = ip.client_addr(&request).unwrap();
        assert_eq!(address.to_string(), client);
        assert_eq!(ip.key_for(address), ip.extract(&request).unwrap());
    }
    assert_eq!(ip.client_addr(&Request::new(()).into_parts().0), None);
}
