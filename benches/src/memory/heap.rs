//! Heap use. Another program counts it, because its allocator would slow the other groups down.

use std::{env, process::Command};

use anyhow::{Context, Result, ensure};
use tower_quota_benches::servers::number_after;

use crate::report::{Report, Sample, Target::AtMost, geometric_mean};

/// Tables grow in steps, so one count alone would favour whichever side had just filled its own.
const COUNTS: [(usize, &str); 4] =
    [(30_000, "30,000"), (100_000, "100,000"), (300_000, "300,000"), (900_000, "900,000")];

pub fn per_key(report: &mut Report) -> Result<()> {
    let mut ratios = Vec::new();
    for (count, label) in COUNTS {
        let ours = bytes_per_key("one-limit", count)?;
        let theirs = bytes_per_key("governor", count)?;
        let work = format!("heap per key, {label} IP keys");
        report.compare(&work, "bytes", &ours, ("governor", &theirs));
        ratios.push(ours.over(&theirs));
    }
    report.target(
        "heap per key, geometric mean over 30,000 to 900,000 IP keys",
        [String::new(), "governor".to_owned()],
        geometric_mean(&ratios),
        AtMost(1.1),
    );
    let two_limits = bytes_per_key("two-limits", 100_000)?;
    report.ceiling("heap per key, two limits, 100,000 IP keys", "bytes", &two_limits, 120.0);
    Ok(())
}

pub fn bound(report: &mut Report) -> Result<()> {
    let figures = fill("one-limit", 10_000_000)?;
    let keys = number_after(&figures, "most keys")?;
    ensure!(keys <= 1e6, "the store passed its bound");
    let megabytes = number_after(&figures, "peak bytes")? / 1e6;
    report.note(
        "10,000,000 distinct keys through a default store",
        format!("at most {keys} keys and {megabytes:.1} MB of heap"),
    );
    Ok(())
}

fn bytes_per_key(limiter: &str, count: usize) -> Result<Sample> {
    let figures = fill(limiter, count)?;
    ensure!(number_after(&figures, "most keys")? == count as f64, "{limiter} lost keys");
    Ok(Sample(vec![number_after(&figures, "final bytes")? / count as f64]))
}

/// What the `heap` program prints.
fn fill(limiter: &str, count: usize) -> Result<String> {
    let program = env::current_exe()?.with_file_name("heap");
    let output = Command::new(&program)
        .args([limiter, &count.to_string()])
        .output()
        .with_context(|| format!("cannot run {}; build every binary", program.display()))?;
    ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    Ok(String::from_utf8(output.stdout)?)
}
