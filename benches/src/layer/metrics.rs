//! The time that the layer adds when it reports to a Prometheus recorder.

use anyhow::{Result, ensure};
use metrics_exporter_prometheus::PrometheusBuilder;
use tower::Layer;
use tower_quota::RateLimitLayer;
use tower_quota_benches::servers::number_after;

use super::{
    added_time::{APP, beside_tower_governor},
    limiters::{BURST, store},
    requests::{ALL_REQUESTS, Client, OUR_HEADERS, timed},
};
use crate::{
    keys::{Keys, USUAL_COUNT},
    report::{Report, Target::AtLeast},
};

pub fn run(report: &mut Report) -> Result<()> {
    let recorder = PrometheusBuilder::new().install_recorder()?;
    let clients = Keys::new(USUAL_COUNT, Client::anonymous);
    let service = RateLimitLayer::ip(store(BURST)).metrics("api").layer(APP.service());
    let mut round = timed(&clients, service, APP.response_plus(OUR_HEADERS))?;
    let mut round_and_upkeep = || {
        let nanoseconds = round()?;
        // The recorder keeps every histogram sample until its upkeep runs.
        recorder.run_upkeep();
        Ok(nanoseconds)
    };
    let [ours, theirs] = beside_tower_governor(&clients, &mut round_and_upkeep)?;

    let counted = allowed(&recorder.render())?;
    ensure!(counted == ALL_REQUESTS as f64, "{counted} of {ALL_REQUESTS} passes were counted");
    let work = "time the layer adds, with metrics";
    report.versus_time(work, &ours, ("tower_governor passing", &theirs), AtLeast(1.0));
    Ok(())
}

fn allowed(exposition: &str) -> Result<f64> {
    exposition
        .lines()
        .filter(|line| line.starts_with("tower_quota_decisions_total{"))
        .filter(|line| line.contains(r#"outcome="allowed""#))
        .map(|line| number_after(line, "}"))
        .sum()
}
