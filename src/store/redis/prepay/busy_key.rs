//! One busy key: spends its credit, and buys more before that runs out.

use std::mem;

use super::{
    amounts::{self, Amounts},
    credit::Credit,
    demand::Demand,
    life::LIVES_PER_REFILL,
    sightings::BUSY_CHECKS,
};
use crate::store::{
    Adjustment, Decision, Limits,
    cost::Cost,
    query::Mode,
    redis::{
        dispatch::{Dispatcher, Outcome, Pending},
        script::{Check, StoredKey},
    },
};

pub(super) struct BusyKey {
    key: StoredKey,
    life: u64,
    credit: Option<Credit>,
    purchase: Option<Purchase>,
    /// Since the last purchase.
    demand: Demand,
    /// What was left of each limit at the last purchase.
    remained: Amounts,
    no_purchase_before: u64,
}

/// Credit that has been asked for. If it is dropped, whatever Redis grants goes back.
struct Purchase {
    reply: Pending,
    amounts: Amounts,
    /// The checks that have gone to Redis behind it, and so are not in its figures.
    charged_since: Amounts,
    asked_at: u64,
    /// A reset has wiped its charge, so it must be neither spent nor given back.
    is_void: bool,
}

impl BusyKey {
    /// For a key that has been busy `since` then, with checks like this one of `cost`.
    pub(super) fn new(key: StoredKey, life: u64, cost: &Cost, since: u64) -> Self {
        let mut demand = Demand::new(&key.limits, since);
        for _ in 1..BUSY_CHECKS {
            demand.count(&amounts::shares(cost, &key.limits));
        }
        let remained = key.limits.prepared().iter().map(|limit| limit.capacity).collect();
        Self { key, life, credit: None, purchase: None, demand, remained, no_purchase_before: 0 }
    }

    /// Whether its credit will do for a store with these limits and this longest life.
    pub(super) fn suits(&self, limits: &Limits, longest_life: u64) -> bool {
        self.key.limits == *limits && self.life <= longest_life
    }

    /// A pass, or `None` if Redis must decide.
    pub(super) fn spend(&mut self, cost: &Cost, dispatcher: &Dispatcher) -> Option<Decision> {
        let now = dispatcher.now();
        self.catch_up(now, dispatcher);
        let amounts = amounts::shares(cost, &self.key.limits);
        self.demand.count(&amounts);
        let pass = self.credit.as_mut().and_then(|credit| credit.spend(&amounts, now));
        let needs_more =
            pass.is_none() || self.credit.as_ref().is_some_and(|it| it.is_running_out(now));
        if needs_more && self.may_buy(now) {
            self.buy(now, dispatcher);
        }
        let Some(mut pass) = pass else {
            self.note_charges(&amounts);
            return None;
        };
        pass.details.granted = cost.plain;
        Some(pass)
    }

    /// Gives expired credit back. Returns whether the key is still worth its entry.
    pub(super) fn tend(&mut self, dispatcher: &Dispatcher) -> bool {
        let now = dispatcher.now();
        self.catch_up(now, dispatcher);
        self.credit.is_some()
            || self.purchase.is_some()
            || self.demand.age(now) < self.life
            || self.is_holding_off(now)
    }

    /// A key at its limit is best served by Redis alone, so it buys nothing while it refills.
    pub(super) fn note_refusal(&mut self, dispatcher: &Dispatcher) {
        self.give_back(dispatcher);
        self.no_purchase_before = dispatcher.now() + LIVES_PER_REFILL * self.life;
    }

    pub(super) fn note_surcharge(&mut self, surcharge: &Adjustment, dispatcher: &Dispatcher) {
        // Credit on its way has figures from before the charge, but is no less paid for.
        self.catch_up(dispatcher.now(), dispatcher);
        if !self.credit.as_mut().is_some_and(|credit| credit.outlasts(surcharge)) {
            self.give_back(dispatcher);
        }
    }

    /// For a reset, after which Redis has nothing to take credit back from.
    pub(super) fn forfeit(&mut self) {
        self.credit = None;
        self.no_purchase_before = 0;
        if let Some(purchase) = &mut self.purchase {
            purchase.is_void = true;
        }
    }

    pub(super) fn give_back(&mut self, dispatcher: &Dispatcher) {
        self.purchase.take_if(|purchase| !purchase.is_void);
        self.replace_credit(None, dispatcher);
    }

    fn note_charges(&mut self, amounts: &Amounts) {
        if let Some(credit) = &mut self.credit {
            credit.note_charges(amounts);
        }
        if let Some(purchase) = &mut self.purchase {
            amounts::add(&mut purchase.charged_since, amounts);
        }
    }

    fn replace_credit(&mut self, new: Option<Credit>, dispatcher: &Dispatcher) {
        if let Some(old) = mem::replace(&mut self.credit, new) {
            old.give_back(&self.key, dispatcher);
        }
    }

    fn catch_up(&mut self, now: u64, dispatcher: &Dispatcher) {
        if self.purchase.is_some() {
            self.collect_purchase(now, dispatcher);
        }
        if self.credit.as_ref().is_some_and(|credit| credit.has_expired(now)) {
            self.replace_credit(None, dispatcher);
        }
    }

    fn collect_purchase(&mut self, now: u64, dispatcher: &Dispatcher) {
        let Some(mut purchase) = self.purchase.take() else { return };
        let answer = match purchase.reply.try_outcome() {
            None if now.abs_diff(purchase.asked_at) < self.life => {
                self.purchase = Some(purchase);
                return;
            }
            Some(Ok(Outcome::Decided(receipt))) => receipt.accept().map(|(decision, _)| decision),
            // It failed, or would come too late to be spent.
            _ => None,
        };
        if purchase.is_void {
            return;
        }
        if let Some(answer) = &answer {
            self.remained = answer.statuses().iter().map(|status| status.remaining).collect();
        }
        match answer.filter(Decision::is_allowed) {
            Some(grant) => {
                let mut credit =
                    Credit::new(&purchase.amounts, &grant, purchase.asked_at, self.life);
                credit.note_charges(&purchase.charged_since);
                self.replace_credit(Some(credit), dispatcher);
            }
            None => self.no_purchase_before = self.no_purchase_before.max(now + self.life),
        }
    }

    fn may_buy(&self, now: u64) -> bool {
        self.purchase.is_none() && self.demand.is_known() && !self.is_holding_off(now)
    }

    fn is_holding_off(&self, now: u64) -> bool {
        now < self.no_purchase_before
    }

    fn buy(&mut self, now: u64, dispatcher: &Dispatcher) {
        let limits = &self.key.limits;
        let demand = mem::replace(&mut self.demand, Demand::new(limits, now));
        let Some(cost) = demand.credit(limits, &self.remained, self.life, now) else { return };
        let amounts = amounts::shares(&cost, limits);
        let charged_since = amounts::nothing(limits);
        let check = Check {
            keys: [self.key.clone()].into(),
            cost,
            mode: Mode::Take,
            lateness: 0,
            lease_id: None,
            credit_life: Some(self.life),
        };
        let (job, reply) = dispatcher.check_job(check, false, dispatcher.deadline());
        dispatcher.submit([job]);
        self.purchase =
            Some(Purchase { reply, amounts, charged_since, asked_at: now, is_void: false });
    }
}
