//! No rules file causes a panic, nor does any path under the rules that load.
#![no_main]

use std::{
    convert::Infallible,
    future::ready,
    net::SocketAddr,
    pin::pin,
    sync::LazyLock,
    task::{Context, Waker},
};

use http::{Request, Response};
use tower::{Layer, Service, service_fn};
use tower_quota::{Limit, MemoryStore, rules::Rules};

static STORE: LazyLock<MemoryStore> =
    LazyLock::new(|| MemoryStore::builder(Limit::unlimited()).max_keys(1_000).build());

fn load_and_serve(text: &str, path: &str) {
    let rules = match Rules::from_toml(text) {
        Ok(rules) => rules,
        Err(error) => {
            let lines = 1 + text.matches(['\n', '\r']).count();
            return assert!(error.line().is_none_or(|line| (1..=lines).contains(&line)), "{error}");
        }
    };
    let peer = SocketAddr::from(([192, 0, 2, 1], 1));
    let Ok(request) = Request::get(path).extension(peer).body(()) else { return };
    let app = service_fn(|_| ready(Ok::<_, Infallible>(Response::new(String::new()))));
    let response = rules.layer(STORE.clone()).layer(app).call(request);
    assert!(pin!(response).poll(&mut Context::from_waker(Waker::noop())).is_ready());
}

libfuzzer_sys::fuzz_target!(|text: &str| {
    load_and_serve(text, "/");

    // Chance seldom gets past TOML, so the lines also fill in the fields of a valid file.
    let mut lines = text.lines();
    let [pattern, path, key, limit] =
        ["/{*rest}", "/a", "ip", "5/min"].map(|usual| lines.next().unwrap_or(usual));
    let rule = format!("name = 'a'\nmatch = ['{pattern}', '/a']\nkey = '{key}'\nlimit = '{limit}'");
    load_and_serve(&format!("[[rule]]\n{rule}"), path);
});
