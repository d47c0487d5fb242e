//! Encodes a batch of jobs for `lua/batch.lua`.
//!
//! The keys are the state keys, then the lease sets. The first argument is JSON, which Redis parses
//! faster than Lua could: `[now or 0, lease ms, TTL margin ms, state keys, shapes, operands]`.
//!
//! A shape is what equal operations share: `[verb, amount, extra, limits]`, where `extra` is an
//! undo's time, or 1 if a limit of zero refuses the check. A limit is `[head, block, whether it is
//! its key's first, its own amount or false]`, or `[head, peak]` in an undo. The operands are, for each operation, its shape, its keys and its lease id.

use std::{borrow::Cow, fmt::Write};

use ahash::AHashMap;
use redis::Cmd;

use super::{
    format,
    operation::{Check, Operation, Setting, StoredKey},
    plain,
};
use crate::store::{
    cost::Cost,
    query::{Adjustment, Change, Mode, Peak},
};

/// Adds the keys and arguments to `call`. Returns the index of each state key that the jobs name, in order.
pub(super) fn encode(jobs: &[&Operation], setting: &Setting, call: &mut Cmd) -> Vec<usize> {
    let mut encoder = Encoder::default();
    encoder.operands.reserve(8 * jobs.len());
    encoder.shape_text.reserve(128);
    if setting.leads_with_state_key
        && let Some(first) = jobs.first()
    {
        encoder.states.index(first.key_name().into());
    }
    jobs.iter().for_each(|job| encoder.add(job));
    let Encoder { states, sets, shape_text, operands, visits, .. } = encoder;
    let mut program = String::with_capacity(64 + shape_text.len() + operands.len());
    let _ = write!(
        program,
        "[{},{},{},{},[{}],[{}]]",
        setting.now.map_or(0, |now| now.max(1)),
        setting.lease_ms,
        setting.margin_ms,
        states.names.len(),
        shape_text.trim_end_matches(','),
        operands.trim_end_matches(','),
    );
    let keys = states.names.iter().chain(&sets.names).map(|name| &**name);
    keys.fold(call.arg(states.names.len() + sets.names.len()), Cmd::arg).arg(&program);
    if let Some(plan) = plain::plan(jobs, &visits, states.names.len(), setting) {
        call.arg(&plan.packed[..]);
        call.arg(&plan.heads);
    }
    visits
}

#[derive(Default)]
struct Encoder<'a> {
    states: Keys<'a>,
    sets: Keys<'a>,
    shapes: Vec<Shape<'a>>,
    shape_text: String,
    operands: String,
    visits: Vec<usize>,
}

struct Shape<'a> {
    verb: &'static str,
    amount: u64,
    extra: u64,
    keys: &'a [StoredKey],
    cost: Option<&'a Cost>,
    adjustment: Option<&'a Adjustment>,
}

#[derive(Default)]
struct Keys<'a> {
    names: Vec<Cow<'a, str>>,
    indexes: AHashMap<Cow<'a, str>, usize>,
}

impl<'a> Keys<'a> {
    fn index(&mut self, name: Cow<'a, str>) -> usize {
        // The first key stays out of the map, so that a lone check does not have to build one.
        match self.names.first() {
            Some(first) if *first != name => {}
            first => {
                self.names.extend(first.is_none().then_some(name));
                return 0;
            }
        }
        *self.indexes.entry(name).or_insert_with_key(|name| {
            self.names.push(name.clone());
            self.names.len() - 1
        })
    }
}

impl<'a> Encoder<'a> {
    fn add(&mut self, work: &'a Operation) {
        let bare =
            |verb| Shape { verb, amount: 0, extra: 0, keys: &[], cost: None, adjustment: None };
        match work {
            Operation::Check(check) => self.check(check),
            Operation::Adjust { key, adjustment } => {
                let (verb, extra) = match adjustment.change {
                    Change::Refund => ("refund", 0),
                    Change::Undo { charged_at, .. } => ("undo", charged_at),
                    Change::Surcharge => ("surcharge", 0),
                };
                self.shape(Shape {
                    amount: adjustment.amount,
                    extra,
                    keys: std::slice::from_ref(key),
                    adjustment: Some(adjustment),
                    ..bare(verb)
                });
                self.state(&key.name);
            }
            Operation::Forget { name, .. } => {
                self.shape(bare("forget"));
                self.state(name);
            }
            Operation::Release(slot) | Operation::Renew(slot) => {
                self.shape(bare(if matches!(work, Operation::Renew(_)) {
                    "renew"
                } else {
                    "release"
                }));
                self.set(Cow::Borrowed(&slot.set));
                self.lease_id(&slot.id);
            }
        }
    }

    fn check(&mut self, check: &'a Check) {
        let Check { keys, cost, mode, lease_id } = check;
        let verb = match mode {
            Mode::Take => "take",
            Mode::AtMost => "at_most",
            Mode::Peek => "peek",
        };
        let mut limits = keys.iter().flat_map(|key| key.limits.prepared());
        let shut = limits.any(|limit| cost.is_barred_by(limit));
        self.shape(Shape {
            verb,
            amount: cost.plain,
            extra: shut.into(),
            keys,
            cost: Some(cost),
            adjustment: None,
        });
        for key in keys.iter().filter(|key| key.limits.has_state()) {
            self.state(&key.name);
            for limit in key.limits.prepared().iter().filter(|limit| limit.holds_slots()) {
                self.set(format::lease_set(&key.name, limit).into());
            }
        }
        if let Some(id) = lease_id {
            self.lease_id(id);
        }
    }

    fn shape(&mut self, shape: Shape<'a>) {
        let same = |other: &Shape<'_>| {
            (other.amount, other.extra, other.verb) == (shape.amount, shape.extra, shape.verb)
                && shape.adjustment.is_none()
                && other.cost == shape.cost
                && other.keys.len() == shape.keys.len()
                && other.keys.iter().zip(shape.keys).all(|(a, b)| a.limits == b.limits)
        };
        let index = self.shapes.iter().position(same).unwrap_or_else(|| {
            let text = &mut self.shape_text;
            let _ = write!(text, r#"["{}","{}",{},["#, shape.verb, shape.amount, shape.extra);
            for key in shape.keys {
                let stateful =
                    key.limits.prepared().iter().filter(|limit| limit.algorithm.is_some());
                let listed = stateful.filter(|limit| match shape.adjustment {
                    None => true,
                    Some(adjustment) => match adjustment.change {
                        Change::Refund => limit.unit().is_some(),
                        Change::Undo { .. } => false,
                        Change::Surcharge => adjustment.surcharges(limit),
                    },
                });
                for (position, limit) in listed.enumerate() {
                    let head = format::head(limit);
                    let _ = write!(text, r#"["{head}",{},{},"#, limit.block(), position == 0);
                    let _ = match shape.cost.zip(limit.unit()) {
                        Some((cost, unit)) => write!(text, r#""{}"],"#, cost.of(unit)),
                        None => write!(text, "false],"),
                    };
                }
            }
            if let Some(Adjustment { change: Change::Undo { peaks, .. }, .. }) = shape.adjustment {
                for Peak { limit, used } in peaks.iter().filter(|it| it.limit.algorithm.is_some()) {
                    let _ = write!(text, r#"["{}","{used}"],"#, format::head(limit));
                }
            }
            text.truncate(text.trim_end_matches(',').len());
            text.push_str("]],");
            self.shapes.push(shape);
            self.shapes.len() - 1
        });
        self.position(index);
    }

    fn state(&mut self, name: &'a str) {
        let index = self.states.index(name.into());
        self.visits.push(index);
        self.position(index);
    }

    fn set(&mut self, name: Cow<'a, str>) {
        let index = self.sets.index(name);
        self.position(index);
    }

    /// Lua counts from 1.
    fn position(&mut self, index: usize) {
        self.operands.push_str(itoa::Buffer::new().format(index + 1));
        self.operands.push(',');
    }

    fn lease_id(&mut self, id: &str) {
        let _ = write!(self.operands, "{},", serde_json::Value::from(id));
    }
}
