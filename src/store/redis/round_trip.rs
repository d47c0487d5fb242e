//! One exchange with Redis, and the delivery of its answers.

use std::{sync::Arc, time::Duration};

use redis::{RedisError, RedisResult};
use tokio::time::Instant;

use super::{
    connection::Connection,
    delivery::Delivery,
    format,
    job::{Answer, Job, Work},
    leases::Standing,
    link::Link,
    program,
    refusals::Timing,
    replay::{Replay, Replayed},
};
use crate::store::StoreError;

/// A call that failed as a whole, with its jobs still unanswered.
pub(super) struct Failed {
    pub jobs: Vec<Job>,
    pub error: RedisError,
}

pub(super) async fn run(
    link: &Arc<Link>,
    mut connection: Connection,
    jobs: Vec<Job>,
) -> Result<(), Failed> {
    let sent = link.time.local();
    for job in &jobs {
        // Someone else may hold an id that the caller chose, so that must wait for the answer.
        if let Work::Decide(question) = &job.work
            && !question.has_chosen_lease()
        {
            question.shift_lease(&[Standing::Absent], Standing::Possible);
        }
    }
    let (call, visits) = program::encode(&jobs, &link.setting());
    let mut replay = match connection.run(&call).await {
        Ok(reply) => Replay::new(reply, visits),
        Err(error) => return Err(Failed { jobs, error }),
    };
    let decided = replay.as_ref().map_or(0, |replay| replay.now);
    let timing = Timing { decided, sent, received: link.time.local() };
    #[cfg(feature = "metrics")]
    metrics::histogram!("tower_quota_redis_call_seconds")
        .record(Duration::from_micros(timing.received.saturating_sub(sent)));
    for job in jobs {
        let replayed = replay
            .as_mut()
            .map_err(|error| error.clone())
            .and_then(|replay| replay.next(&job.work));
        deliver(link, job, replayed, timing);
    }
    Ok(())
}

fn deliver(link: &Arc<Link>, job: Job, replayed: Result<Replayed, StoreError>, timing: Timing) {
    let outcome = match (job.work, replayed) {
        (work, Err(error)) => {
            tracing::debug!(key = work.key_name(), %error, "one Redis call failed");
            Err(error)
        }
        (Work::Decide(question), Ok(Replayed::Decided { decision, held_before, cells })) => {
            let by_rate = decision.limits().any(|limit| limit.is_violated() && !limit.is_slots());
            match (decision.is_allowed(), question.has_chosen_lease()) {
                (true, true) if !held_before => {
                    question.shift_lease(&[Standing::Absent], Standing::Possible)
                }
                // An earlier attempt, ours or the Cluster client's, may have taken the slot and
                // spent the rate that now refuses.
                (false, false) if !job.resent && (!link.endpoint.is_cluster() || !by_rate) => {
                    question.shift_lease(&[Standing::Possible], Standing::Absent)
                }
                _ => {}
            }
            if by_rate && !cells.is_empty() {
                link.refusals.remember(&question, cells, timing);
            } else {
                question.subjects.iter().for_each(|subject| link.refusals.forget(&subject.name));
            }
            let (link, decision, deadline) = (link.clone(), Some(decision), job.deadline);
            Ok(Answer::Decided(Delivery {
                link,
                question,
                decision,
                decided_at: timing.decided,
                deadline,
            }))
        }
        (work, Ok(replayed)) => {
            link.announce(&work);
            if let Work::Adjust { adjustment, .. } = &work {
                adjustment.note_time(timing.decided);
            }
            Ok(Answer::Done { was_held: matches!(replayed, Replayed::Done(true)) })
        }
    };
    if let Some(reply) = job.reply {
        // If the caller has left, dropping the answer gives back whatever it was granted.
        drop(reply.send(outcome));
    }
}

/// Finds a dead connection before a request does, and probes the Cluster nodes that are down.
///
/// Returns the time of a round trip, and whether one of those nodes is back.
pub(super) async fn heartbeat(
    link: &Arc<Link>,
    mut connection: Connection,
) -> RedisResult<(Duration, bool)> {
    let prefix = &link.settings.prefix;
    #[cfg(feature = "redis-cluster")]
    if link.endpoint.is_cluster() {
        // Both may land on the dead node; the next heartbeat tries again.
        let _ = link.nodes.refresh(&mut connection).await;
        let _ = link.time.synchronize(&mut connection, &format::own_key(prefix, "clock")).await;
        let mut restored = false;
        for name in link.nodes.probes(prefix) {
            let probe = Job::unattended(Work::Probe(name.clone()), Instant::now());
            if run(link, connection.clone(), vec![probe]).await.is_ok() && link.nodes.mark_up(&name)
            {
                restored = true;
            }
        }
        return Ok((Duration::ZERO, restored));
    }
    let sent = Instant::now();
    connection.send(&redis::cmd("PING")).await?;
    let round_trip = sent.elapsed();
    link.time.synchronize(&mut connection, &format::own_key(prefix, "clock")).await?;
    Ok((round_trip, false))
}
