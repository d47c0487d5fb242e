//! Whether the rules that a request does not match add to its time.

use std::fmt::Write;

use anyhow::Result;
use axum::{
    body::Body,
    http::{Request, Uri},
};
use tower::{Layer, ServiceExt};
use tower_quota::{Limit, MemoryStore, rules::Rules};

use super::{
    added_time::APP,
    limiters::{BURST, limit},
    requests::{Client, OUR_HEADERS, added_times, timed},
};
use crate::{
    keys::{Keys, USUAL_COUNT},
    report::{Report, Target::AtLeast},
};

pub fn run(report: &mut Report) -> Result<()> {
    let clients = Keys::new(USUAL_COUNT, Client::anonymous);
    let contender = |others| {
        let layer = rules(others)?.layer(MemoryStore::new(Limit::unlimited()));
        let service = layer.layer(APP.service()).map_request(|mut request: Request<Body>| {
            *request.uri_mut() = Uri::from_static("/api/orders/7");
            request
        });
        timed(&clients, service, APP.response_plus(OUR_HEADERS))
    };
    let [many, few] = added_times(&clients, APP, &mut contender(1_000)?, &mut contender(10)?)?;
    let work = "time the layer adds, by one rule beside 1,000 that do not match";
    report.versus_time(work, &many, ("beside 10", &few), AtLeast(0.9));
    Ok(())
}

/// One rule that matches, and `others` that share its prefix and overlap each other.
fn rules(others: usize) -> Result<Rules> {
    let others = (0..others).map(|number| match number % 3 {
        0 => format!("/api/r{}/{{*rest}}", number / 3),
        1 => format!("GET /api/r{}/{{id}}", number / 3),
        _ => format!("POST /api/r{}/search", number / 3),
    });
    let limit = limit(BURST).to_string();
    let mut text = String::new();
    for (name, pattern) in others.chain(["GET /api/orders/{id}".to_owned()]).enumerate() {
        writeln!(text, "[[rule]]\nname = '{name}'\nmatch = '{pattern}'")?;
        writeln!(text, "key = 'ip'\nlimit = '{limit}'")?;
    }
    Ok(Rules::from_toml(text)?)
}
