//! Interleaved rounds, and the rows of the two tables.

use anyhow::Result;

pub type Contender<'a> = &'a mut dyn FnMut() -> Result<f64>;

/// One figure for each round.
pub struct Sample(pub Vec<f64>);

/// Runs the contenders in turn, starting with another each round, after one round to warm up.
pub fn interleave<const N: usize>(
    rounds: usize,
    contenders: [Contender<'_>; N],
) -> Result<[Sample; N]> {
    let mut figures = [(); N].map(|()| Vec::new());
    for round in 0..=rounds {
        for index in (0..N).map(|turn| (round + turn) % N) {
            figures[index].push(contenders[index]()?);
        }
    }
    Ok(figures.map(Sample::after_warm_up))
}

impl Sample {
    /// Leaves out the first round.
    pub fn after_warm_up(figures: Vec<f64>) -> Self {
        Self(figures.into_iter().skip(1).collect())
    }

    fn quantile(&self, share: f64) -> f64 {
        let mut sorted = self.0.clone();
        sorted.sort_by(f64::total_cmp);
        sorted[((sorted.len() - 1) as f64 * share).round() as usize]
    }

    pub fn median(&self) -> f64 {
        self.quantile(0.5)
    }

    /// Round by round, so that what slowed both cancels out.
    pub fn combine(&self, other: &Self, operation: fn(f64, f64) -> f64) -> Self {
        Self(self.0.iter().zip(&other.0).map(|(&a, &b)| operation(a, b)).collect())
    }

    pub fn over(&self, other: &Self) -> f64 {
        self.combine(other, |a, b| a / b).median()
    }

    /// The median, and half the interquartile range as a share of it.
    pub fn show(&self, unit: &str) -> String {
        let median = self.median();
        let decimals = (2.0 - median.abs().log10().floor()).clamp(0.0, 3.0) as usize;
        match self.0.len() {
            1 => format!("{median:.decimals$} {unit}"),
            _ => format!(
                "{median:.decimals$} {unit} ±{:.0}%",
                50.0 * (self.quantile(0.75) - self.quantile(0.25)) / median
            ),
        }
    }
}

pub fn geometric_mean(ratios: &[f64]) -> f64 {
    ratios.iter().product::<f64>().powf(1.0 / ratios.len() as f64)
}

#[derive(Clone, Copy)]
pub enum Target {
    AtLeast(f64),
    AtMost(f64),
}

#[derive(Default)]
pub struct Report {
    targets: Vec<String>,
    others: Vec<String>,
}

impl Report {
    /// `ratio` is our speed over the peer's, or our size over the peer's.
    pub fn target(&mut self, work: &str, [ours, peer]: [String; 2], ratio: f64, target: Target) {
        let (goal, met) = match target {
            Target::AtLeast(least) => (format!("≥ {least}×"), ratio >= least),
            Target::AtMost(most) => (format!("≤ {most}×"), ratio <= most),
        };
        let decimals = if ratio < 0.1 { 4 } else { 2 };
        self.judge(format!("{work} | {ours} | {peer} | {ratio:.decimals$}×"), &goal, met);
    }

    /// A target in `unit`s, with no peer.
    pub fn ceiling(&mut self, work: &str, unit: &str, ours: &Sample, most: f64) {
        let cells = format!("{work} | {} |  | ", ours.show(unit));
        self.judge(cells, &format!("≤ {most} {unit}"), ours.median() <= most);
    }

    /// The target goes only to standard error, since the manual has none.
    fn judge(&mut self, cells: String, goal: &str, met: bool) {
        eprintln!("| {cells} | {goal}: {}", if met { "met" } else { "MISSED" });
        self.targets.push(format!("| {cells} |"));
    }

    pub fn versus(
        &mut self,
        work: &str,
        unit: &str,
        ours: &Sample,
        (name, peer): (&str, &Sample),
        target: Target,
    ) -> f64 {
        self.target(
            work,
            [ours.show(unit), format!("{name}: {}", peer.show(unit))],
            ours.over(peer),
            target,
        );
        ours.over(peer)
    }

    /// For times in nanoseconds. The ratio is the peer's over ours, so higher is still better.
    pub fn versus_time(
        &mut self,
        work: &str,
        ours: &Sample,
        (name, peer): (&str, &Sample),
        target: Target,
    ) {
        let cells = [ours.show("ns"), format!("{name}: {}", peer.show("ns"))];
        self.target(work, cells, peer.over(ours), target);
    }

    /// Like [`versus`](Self::versus), without a target.
    pub fn compare(
        &mut self,
        work: &str,
        unit: &str,
        ours: &Sample,
        (name, peer): (&str, &Sample),
    ) {
        let ratio = ours.over(peer);
        self.note(work, format!("{}; {name}: {}; {ratio:.2}×", ours.show(unit), peer.show(unit)));
    }

    /// Like [`versus_time`](Self::versus_time), without a target.
    pub fn compare_time(&mut self, work: &str, ours: &Sample, (name, peer): (&str, &Sample)) {
        let ratio = peer.over(ours);
        self.note(work, format!("{}; {name}: {}; {ratio:.2}×", ours.show("ns"), peer.show("ns")));
    }

    pub fn note(&mut self, work: &str, result: String) {
        eprintln!("| {work} | {result} |");
        self.others.push(format!("| {work} | {result} |"));
    }

    pub fn print(&self) {
        println!(
            "| work | ours | peer | ratio |\n| --- | --- | --- | --- |\n{}",
            self.targets.join("\n")
        );
        println!("\n| more work | result |\n| --- | --- |\n{}", self.others.join("\n"));
    }
}
