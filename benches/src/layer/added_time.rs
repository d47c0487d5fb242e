//! The time that the layer adds to a request, over 10,000 clients.

use anyhow::Result;
use axum::http::StatusCode;
use tower::Layer;
use tower_governor::key_extractor::PeerIpKeyExtractor;
use tower_quota::{Limit, MemoryStore, RateLimitLayer, key};

use super::{
    limiters::{ApiKeyExtractor, BURST, limit, store, tower_governor},
    requests::{API_KEY, Answer, App, Client, OUR_HEADERS, THEIR_HEADERS, added_times, timed},
};
use crate::{
    keys::{Keys, USUAL_COUNT},
    report::{Report, Sample, Target::AtLeast},
};

pub const APP: App = App::WithContentType;

/// Ours, `Retry-After`, `Cache-Control` and the content type.
const REFUSAL: Answer = Answer { status: StatusCode::TOO_MANY_REQUESTS, headers: OUR_HEADERS + 3 };

pub fn run(report: &mut Report) -> Result<()> {
    let [ours, theirs] = by_address(APP, BURST)?;
    let work = "time the layer adds, by address";
    report.versus_time(work, &ours, ("tower_governor", &theirs), AtLeast(1.2));

    let [ours, theirs] = by_api_key()?;
    let work = "time the layer adds, by a 64-byte API key";
    report.versus_time(work, &ours, ("tower_governor", &theirs), AtLeast(1.2));

    let [ours, theirs] = by_both()?;
    let work = "time the layer adds, by address and API key";
    report.versus_time(work, &ours, ("two tower_governors", &theirs), AtLeast(1.2));

    let [ours, theirs] = refusing()?;
    let work = "time the layer adds, refusing";
    report.versus_time(work, &ours, ("tower_governor passing", &theirs), AtLeast(0.7));
    Ok(())
}

/// The shapes of response that change what the headers cost.
pub fn headers(report: &mut Report) -> Result<()> {
    for (work, app, burst) in [
        ("time the layer adds, to a response with no headers", App::Empty, BURST),
        ("time the layer adds, with seven-digit counts", APP, 9_000_000),
    ] {
        let [ours, theirs] = by_address(app, burst)?;
        report.compare_time(work, &ours, ("tower_governor", &theirs));
    }
    Ok(())
}

fn by_address(app: App, burst: u32) -> Result<[Sample; 2]> {
    let clients = Keys::new(USUAL_COUNT, Client::anonymous);
    let ours = RateLimitLayer::ip(store(burst)).layer(app.service());
    let theirs = tower_governor(PeerIpKeyExtractor, burst)?.layer(app.service());
    let mut ours = timed(&clients, ours, app.response_plus(OUR_HEADERS))?;
    let mut theirs = timed(&clients, theirs, app.response_plus(THEIR_HEADERS))?;
    added_times(&clients, app, &mut ours, &mut theirs)
}

fn by_api_key() -> Result<[Sample; 2]> {
    let clients = Keys::new(USUAL_COUNT, Client::with_api_key);
    let ours = RateLimitLayer::header(API_KEY, store(BURST)).layer(APP.service());
    let theirs = tower_governor(ApiKeyExtractor, BURST)?.layer(APP.service());
    let mut ours = timed(&clients, ours, APP.response_plus(OUR_HEADERS))?;
    let mut theirs = timed(&clients, theirs, APP.response_plus(THEIR_HEADERS))?;
    added_times(&clients, APP, &mut ours, &mut theirs)
}

fn by_both() -> Result<[Sample; 2]> {
    let clients = Keys::new(USUAL_COUNT, Client::with_api_key);
    let layer = RateLimitLayer::ip(store(BURST)).and(key::Header::new(API_KEY), limit(BURST));
    let ours = layer.layer(APP.service());
    let inner = tower_governor(ApiKeyExtractor, BURST)?.layer(APP.service());
    let theirs = tower_governor(PeerIpKeyExtractor, BURST)?.layer(inner);
    let mut ours = timed(&clients, ours, APP.response_plus(OUR_HEADERS))?;
    // The outer layer's headers replace the inner one's.
    let mut theirs = timed(&clients, theirs, APP.response_plus(THEIR_HEADERS))?;
    added_times(&clients, APP, &mut ours, &mut theirs)
}

fn refusing() -> Result<[Sample; 2]> {
    let clients = Keys::new(USUAL_COUNT, Client::anonymous);
    // Each client's first request, which is not timed, spends all of this.
    let store = MemoryStore::new(Limit::per_hour(1));
    let ours = RateLimitLayer::ip(store).layer(APP.service());
    let mut ours = timed(&clients, ours, REFUSAL)?;
    beside_tower_governor(&clients, &mut ours)
}

/// For work that is measured by tower_governor's plain pass.
pub fn beside_tower_governor(
    clients: &Keys<Client>,
    ours: &mut impl FnMut() -> Result<f64>,
) -> Result<[Sample; 2]> {
    let theirs = tower_governor(PeerIpKeyExtractor, BURST)?.layer(APP.service());
    let mut theirs = timed(clients, theirs, APP.response_plus(THEIR_HEADERS))?;
    added_times(clients, APP, ours, &mut theirs)
}
