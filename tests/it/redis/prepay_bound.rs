//! A fleet that prepays admits no more than its limit, in any span of time.

use std::{collections::BTreeMap, time::Duration};

use futures_util::FutureExt;
use proptest::{
    prelude::Rng,
    test_runner::{RngAlgorithm, TestRng},
};
use tokio::task::JoinSet;
use tower_quota::*;

use super::strict;
use crate::support::{
    ms,
    redis::{Server, free_port},
    relay::Relay,
    secs,
};

const CAPACITY: u64 = 1_200;
const SECOND: u64 = 1_000_000;
const HOUR: u64 = 3_600 * SECOND;
/// From the manual clock's start to the next full hour.
const FIRST_BOUNDARY: u64 = 2_800 * SECOND;
const NODES: usize = 4;
const SEEDS: u8 = 6;
const STEPS: usize = 150;

/// A limit, and the most that it allows from one time to another, both included.
struct Case {
    limit: Limit,
    most: fn(u64, u64) -> u64,
    /// The time that the limit takes to refill.
    period: u64,
}

struct Node {
    relay: Relay,
    store: RedisStore,
    is_delayed: bool,
    /// Checks that wait for a delayed reply. Each gives its start and what it was granted.
    waiting: JoinSet<(u64, u64)>,
}

struct Run<'a> {
    server: &'a Server,
    limit: &'a Limit,
    key: u8,
    clock: ManualClock,
    now: u64,
    random: TestRng,
    nodes: Vec<Node>,
    /// What was admitted, by the start and the end of its check. It was decided in between.
    admitted: BTreeMap<(u64, u64), u64>,
    from_credit: u64,
}

impl Run<'_> {
    fn below(&mut self, bound: u64) -> u64 {
        self.random.next_u64() % bound
    }

    fn advance(&mut self, micros: u64) {
        self.now += micros;
        self.clock.advance(Duration::from_micros(micros));
    }

    /// A call carries the manual clock's time, so one that is held up for over 15 s would look like
    /// a clock set back. A server's own clock has no such limit.
    async fn leap(&mut self, micros: u64) {
        if micros > 5 * SECOND {
            for index in 0..NODES {
                self.delay_replies(index, false).await;
            }
        }
        self.advance(micros);
    }

    /// The last node does not prepay, and the others' credit has different lives.
    async fn start_node(&self, index: usize) -> Node {
        let relay = Relay::start(free_port(), self.server.port).await;
        let redis = Redis::builder(relay.url()).timeout(secs(20)).clock(self.clock.clone());
        let store = strict(&redis.connect().await.unwrap(), self.limit);
        let store = match [ms(250), ms(250), ms(40)].get(index) {
            Some(&life) => store.prepay(life),
            None => store,
        };
        Node { relay, store, is_delayed: false, waiting: JoinSet::new() }
    }

    /// Makes the checks all at once, and returns how much they were granted.
    async fn burst(&mut self, index: usize, checks: u64, cost: u64) -> u64 {
        let (now, node) = (self.now, &mut self.nodes[index]);
        let granted = |decision: Result<Decision, StoreError>| decision.unwrap().granted() as u64;
        let mut at_once = 0;
        for _ in 0..checks {
            let mut check = node.store.check(self.key).cost(cost).into_future();
            match (&mut check).now_or_never() {
                Some(decision) => at_once += granted(decision),
                None => drop(node.waiting.spawn(async move { (now, granted(check.await)) })),
            }
        }
        self.from_credit += at_once;
        *self.admitted.entry((now, now)).or_default() += at_once;
        at_once + self.collect(index).await
    }

    /// Lets the node's calls reach Redis and, unless they are delayed, waits for the replies.
    async fn collect(&mut self, index: usize) -> u64 {
        let node = &mut self.nodes[index];
        if node.is_delayed {
            for _ in 0..200 {
                tokio::task::yield_now().await;
            }
            return 0;
        }
        let mut total = 0;
        while let Some(result) = node.waiting.join_next().await {
            let (started, granted) = result.unwrap();
            *self.admitted.entry((started, self.now)).or_default() += granted;
            total += granted;
        }
        drop(node.store.peek(self.key).await.unwrap());
        total
    }

    async fn delay_replies(&mut self, index: usize, delay: bool) {
        self.nodes[index].relay.delay_replies(delay);
        self.nodes[index].is_delayed = delay;
        self.collect(index).await;
    }

    /// Nothing more from the old node reaches Redis, so it gives nothing back.
    async fn crash(&mut self, index: usize) {
        self.nodes[index].relay.silence();
        self.nodes[index] = self.start_node(index).await;
    }

    /// Every node spends all that it can, which is when too much would show. Redis is drained
    /// first, so that what the others get comes out of their credit.
    async fn stampede(&mut self) {
        self.drain_redis().await;
        for index in 0..NODES - 1 {
            while self.burst(index, 8, 1).await > 0 {}
        }
        // What they have given back meanwhile.
        self.drain_redis().await;
    }

    async fn drain_redis(&mut self) {
        let store = &self.nodes[NODES - 1].store;
        // Any correction makes the node forget its refusals, and so see what has come back.
        store.refund(self.key, 0).await.unwrap();
        let granted = store.check(self.key).at_most(CAPACITY).await.unwrap().granted();
        *self.admitted.entry((self.now, self.now)).or_default() += granted as u64;
    }

    async fn step(&mut self, period: u64) {
        let index = self.below(NODES as u64) as usize;
        match self.below(24) {
            0..12 => {
                let (checks, cost) = (1 + self.below(16), 1 + self.below(2));
                self.burst(index, checks, cost).await;
            }
            12..17 => {
                let lull = self.below(100_000);
                self.advance(lull);
            }
            17 => self.delay_replies(index, true).await,
            18..21 => self.delay_replies(index, false).await,
            21 => self.crash(index).await,
            _ => self.rush_then_rest(period).await,
        }
    }

    /// Buys credit near a boundary, sits on it, spends everything, and lets the limit refill.
    async fn rush_then_rest(&mut self, period: u64) {
        let ahead = self.below(40_000);
        let reset = self.server_reset_time().await;
        self.leap(reset.saturating_sub(ahead)).await;
        for index in 0..=self.below(3) {
            self.burst(index as usize, 9, 1).await;
        }
        if self.below(2) == 0 {
            // Too large for its credit, which therefore goes back early.
            self.burst(0, 1, 2 * CAPACITY).await;
        }
        let lull = self.below(140_000);
        self.advance(lull);
        self.stampede().await;
        let rest = period + self.below(period / 4);
        self.leap(rest).await;
    }

    async fn server_reset_time(&mut self) -> u64 {
        self.delay_replies(NODES - 1, false).await;
        let peek = self.nodes[NODES - 1].store.peek(self.key).await.unwrap();
        peek.reset_after().as_micros() as u64
    }

    fn assert_within(&self, most: fn(u64, u64) -> u64) {
        for &(from, _) in self.admitted.keys() {
            let later = || self.admitted.range((from, 0)..);
            for (&(_, to), _) in later() {
                let total: u64 =
                    later().filter(|((_, end), _)| *end <= to).map(|(_, amount)| amount).sum();
                assert!(
                    total <= most(from, to),
                    "{}, seed {}: {total} admitted from {from} to {to}, of {}",
                    self.limit,
                    self.key,
                    most(from, to),
                );
            }
        }
    }
}

async fn never_admits_too_much(case: Case) {
    let server = Server::start().await;
    let (mut admitted, mut from_credit) = (0, 0);
    for seed in 0..SEEDS {
        let mut run = Run {
            server: &server,
            limit: &case.limit,
            key: seed,
            clock: ManualClock::new(),
            now: 0,
            random: TestRng::from_seed(RngAlgorithm::ChaCha, &[seed; 32]),
            nodes: Vec::new(),
            admitted: BTreeMap::new(),
            from_credit: 0,
        };
        for index in 0..NODES {
            let node = run.start_node(index).await;
            run.nodes.push(node);
        }
        for _ in 0..STEPS {
            run.step(case.period).await;
        }
        for index in 0..NODES {
            run.delay_replies(index, false).await;
        }
        run.assert_within(case.most);
        admitted += run.admitted.values().sum::<u64>();
        from_credit += run.from_credit;
    }
    // A fleet that refused everything, or never prepaid, would keep the bound too.
    assert!(admitted > 30 * CAPACITY && from_credit > CAPACITY, "{from_credit} of {admitted}");
}

#[tokio::test]
async fn gcra() {
    let most = |from, to| CAPACITY + CAPACITY * (to - from) / SECOND;
    never_admits_too_much(Case { limit: Limit::per_second(CAPACITY), most, period: SECOND }).await;
}

#[tokio::test]
async fn token_bucket() {
    let limit = Limit::token_bucket(CAPACITY, CAPACITY / 4, ms(250));
    let most = |from: u64, to: u64| CAPACITY + CAPACITY / 4 * (to - from).div_ceil(SECOND / 4);
    never_admits_too_much(Case { limit, most, period: SECOND }).await;
}

#[tokio::test]
async fn fixed_window() {
    let limit = Limit::fixed_window(CAPACITY, secs(1));
    let most = |from: u64, to: u64| CAPACITY * (1 + (to - from).div_ceil(SECOND));
    never_admits_too_much(Case { limit, most, period: SECOND }).await;
}

#[tokio::test]
async fn sliding_window() {
    let limit = Limit::sliding_window(CAPACITY, secs(1));
    let most = |from, to| CAPACITY * (1 + (to - from) / SECOND);
    never_admits_too_much(Case { limit, most, period: SECOND }).await;
}

#[tokio::test]
async fn calendar() {
    let limit = Limit::calendar(CAPACITY, Calendar::Hour);
    let most = |from, to| {
        let window = |time: u64| (time + HOUR - FIRST_BOUNDARY) / HOUR;
        CAPACITY * (1 + window(to) - window(from))
    };
    never_admits_too_much(Case { limit, most, period: HOUR }).await;
}
