//! Holds what happened against the promises of `docs/redis.md` and `docs/proxy.md`.

use std::{collections::BTreeMap, time::Duration};

use anyhow::{Context, Result, ensure};

use crate::{
    PROXY_CAP, QUEUE,
    app::{CREDIT_LIFE, PREPAID_BURST, PREPAID_RATE, RATE, SLOTS, WORK},
    clients::Waits,
    resources::Resources,
};

const NODES: f64 = 3.0;
pub const DEADLINE: Duration = Duration::from_millis(250);
/// For a busy machine to get round to a task.
pub const SCHEDULING: Duration = Duration::from_millis(150);
/// Seconds after an outage in which nodes may not have noticed its end.
const RECOVERY: f64 = 1.5;
/// The allocator keeps some of what a peak needed.
const MEMORY_SLACK_KB: usize = 3_000;

const PLAIN: Gcra = Gcra { rate: RATE, burst: RATE };
const PREPAID: Gcra = Gcra { rate: PREPAID_RATE, burst: PREPAID_BURST };

#[derive(Clone, Copy)]
struct Gcra {
    rate: f64,
    burst: f64,
}

impl Gcra {
    fn most_in(self, seconds: f64) -> f64 {
        self.burst + self.rate * seconds
    }
}

pub struct Outage {
    pub from: f64,
    pub to: f64,
    pub loses_data: bool,
    pub loses_leases: bool,
}

impl Outage {
    /// How many seconds of the span it covers.
    fn overlap(&self, from: f64, to: f64) -> f64 {
        (to.min(self.to + RECOVERY) - from.max(self.from)).max(0.0)
    }

    fn covers(&self, time: f64) -> bool {
        (self.from..self.to + RECOVERY).contains(&time)
    }
}

pub struct Audit {
    start: f64,
    end: f64,
    outages: Vec<Outage>,
    failures: usize,
}

impl Audit {
    pub fn new(start: f64, end: f64, outages: Vec<Outage>) -> Self {
        Self { start, end, outages, failures: 0 }
    }

    pub fn expect(&mut self, holds: bool, finding: String) {
        println!("{} {finding}", if holds { "ok  " } else { "FAIL" });
        self.failures += usize::from(!holds);
    }

    pub fn finish(self) -> Result<()> {
        ensure!(self.failures == 0, "{} checks failed", self.failures);
        Ok(())
    }

    pub fn admissions(&mut self, journal: &str) -> Result<()> {
        let mut routes = BTreeMap::<&str, Vec<(f64, f64)>>::new();
        for line in journal.lines() {
            let [route, from, to] = line.split(' ').collect::<Vec<_>>()[..] else {
                anyhow::bail!("bad line {line:?}")
            };
            routes.entry(route).or_default().push((from.parse()?, to.parse()?));
        }
        self.expect(routes.len() == 10, format!("{} of 10 routes admitted requests", routes.len()));
        for (route, mut runs) in routes {
            runs.sort_by(|a, b| a.0.total_cmp(&b.0));
            let policy = route.rsplit('/').next().context("no policy")?;
            if route.starts_with("/prepaid") {
                self.rate(route, policy, PREPAID, &runs);
                self.credit(&runs);
                continue;
            }
            if !route.starts_with("/slots") {
                self.rate(route, policy, PLAIN, &runs);
            }
            if !route.starts_with("/rate") {
                self.slots(route, policy, &runs);
            }
        }
        Ok(())
    }

    /// Tries every span between whole quarters of a second.
    fn rate(&mut self, route: &str, policy: &str, limit: Gcra, runs: &[(f64, f64)]) {
        let marks: Vec<f64> = (0..((self.end - self.start) * 4.0) as usize)
            .map(|step| self.start + step as f64 / 4.0)
            .collect();
        let before = |time: f64| runs.partition_point(|run| run.0 < time) as f64;
        let (mut worst, mut healthy, mut admitted) = (0.0_f64, 0.0, 0.0);
        for (index, &from) in marks.iter().enumerate() {
            for &to in &marks[index + 1..] {
                worst = worst.max(
                    (before(to) - before(from))
                        / self.most_admitted(policy, limit, from - SCHEDULING.as_secs_f64(), to),
                );
            }
            if self.outages.iter().all(|outage| outage.overlap(from, from + 0.25) == 0.0) {
                (healthy, admitted) =
                    (healthy + 0.25, admitted + before(from + 0.25) - before(from));
            }
        }
        // A limiter that refused everything would keep every promise above.
        let used = admitted / (healthy * limit.rate);
        self.expect(worst <= 1.0 && used > 0.6, format!("{route}: at most {:.0}% of the bound in any span; {:.0}% of the rate while Redis was up", worst * 100.0, used * 100.0));
    }

    fn most_admitted(&self, policy: &str, limit: Gcra, from: f64, to: f64) -> f64 {
        let outages = self.outages.iter().filter(|outage| outage.overlap(from, to) > 0.0);
        let extra = outages.map(|outage| {
            let refilled = if outage.loses_data { limit.burst } else { 0.0 };
            match policy {
                "deny" => refilled,
                "local" => refilled + NODES * limit.most_in(outage.overlap(from, to)),
                _ => f64::INFINITY,
            }
        });
        limit.most_in(to - from) + extra.sum::<f64>()
    }

    /// Under `Deny`, only credit admits while Redis is away, and only until it expires.
    fn credit(&mut self, runs: &[(f64, f64)]) {
        let admitted =
            |from: f64, to: f64| runs.iter().filter(|run| (from..to).contains(&run.0)).count();
        let (mut early, mut late) = (0, 0);
        for outage in self.outages.iter().filter(|outage| outage.to - outage.from > 1.0) {
            let expired = outage.from + (CREDIT_LIFE + SCHEDULING).as_secs_f64();
            early += admitted(outage.from + 0.03, expired);
            // Redis is back a moment before the outage's end is noted.
            late += admitted(expired, outage.to - 0.5);
        }
        self.expect(
            early > 0 && late == 0,
            format!("credit admitted {early} early in outages, and {late} after its life"),
        );
    }

    fn slots(&mut self, route: &str, policy: &str, runs: &[(f64, f64)]) {
        let (mut running, mut peaks) = (Vec::new(), [0, 0, 0]);
        for &(from, to) in runs {
            running.retain(|&end| end > from);
            running.push(to);
            let outage = self.outages.iter().find(|outage| outage.covers(from));
            let peak = &mut peaks[outage.map_or(0, |outage| 1 + usize::from(outage.loses_leases))];
            *peak = running.len().max(*peak);
        }
        let most = |in_redis: usize| match policy {
            "deny" => in_redis,
            "local" => in_redis + NODES as usize * SLOTS,
            _ => usize::MAX,
        };
        let [steady, frozen, lost] = peaks;
        // New leases can be granted before the lost ones are put back.
        self.expect(
            steady == SLOTS && frozen <= most(SLOTS) && lost <= most(2 * SLOTS),
            format!(
                "{route}: at most {steady} of {SLOTS} slots while Redis was up, {frozen} around a freeze, {lost} while leases were lost"
            ),
        );
    }

    pub fn origin(&mut self, connections: &[(f64, usize)]) {
        let leases_are_lost = |time: f64| {
            self.outages.iter().any(|outage| outage.loses_leases && outage.covers(time))
        };
        let peak = |lost: bool| {
            connections
                .iter()
                .filter(|(time, _)| leases_are_lost(*time) == lost)
                .map(|(_, open)| *open)
                .max()
                .unwrap_or(0)
        };
        let (steady, lost, count) = (peak(false), peak(true), connections.len());
        self.expect(steady == PROXY_CAP && lost <= 2 * PROXY_CAP, format!("origin: at most {steady} of {PROXY_CAP} connections, {lost} while leases were lost, of {count}"));
    }

    pub fn waits(&mut self, waits: &Waits) {
        for (&kind, &(answered, longest)) in waits {
            // A queued request can ask the store once more as its wait ends.
            let queueing = if ["queued", "proxy"].contains(&kind) { QUEUE } else { Duration::ZERO };
            let allowed = DEADLINE + queueing + WORK + SCHEDULING;
            self.expect(answered > 0 && longest <= allowed, format!("{kind}: the longest of {answered} waits was {longest:.0?}, of {allowed:?} allowed"));
        }
    }

    pub fn resources(&mut self, baseline: &[Resources], after: &[Resources]) {
        for (before, after) in baseline.iter().zip(after) {
            let same = (before.descriptors, before.tasks) == (after.descriptors, after.tasks);
            self.expect(
                same && after.resident_kb <= before.resident_kb + MEMORY_SLACK_KB,
                format!("{before:?} became {after:?}"),
            );
        }
    }
}
