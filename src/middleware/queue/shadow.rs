//! A queue in shadow mode. The request goes on at once, and a task waits in its place.
//!
//! The task takes the quota when the request would have, and holds its slots for as long as the
//! request runs. So later requests meet the line and the usage that they really would.

use std::time::Duration;

use tokio::{
    runtime::Handle,
    sync::oneshot,
    time::{Instant, sleep_until},
};

use super::{Arrival, Plan, Queue, short_key};
use crate::store::{Decision, Permit, Query, Reply, Store, StoreError};

/// Told the answer that the request would have got, and whether it would have waited for it.
pub(in crate::middleware) trait Observer:
    FnOnce(&mut Result<Decision, StoreError>, bool) + Send + 'static
{
}

impl<F: FnOnce(&mut Result<Decision, StoreError>, bool) + Send + 'static> Observer for F {}

/// For a request that would wait, the answer is a pass under no limit.
pub(in crate::middleware) fn decide<S: Store>(
    queue: &Queue,
    store: &S,
    query: &Query,
    plan: Option<Plan<'_>>,
    observe: impl Observer,
) -> Reply<Decision> {
    let arrival = queue.arrive(store, query, plan);
    let query = query.clone();
    arrival.and_then(move |arrival| {
        let reply = match arrival {
            Ok(Arrival::Waiting(reply)) => {
                return Reply::ready(Ok(stand_in(reply, query, observe)));
            }
            Ok(Arrival::TurnedAway(reply)) => reply,
            Ok(Arrival::Decided(decision)) => Reply::ready(Ok(decision)),
            Err(error) => Reply::ready(Err(error)),
        };
        reply.and_then(|mut answer| {
            observe(&mut answer, false);
            Reply::ready(answer)
        })
    })
}

fn stand_in(reply: Reply<Decision>, query: Query, observe: impl Observer) -> Decision {
    let keys = || query.keys().map(ToString::to_string).collect::<Vec<_>>().join(", ");
    tracing::info!(key = %keys(), "request would be delayed");
    let arrived = Instant::now();
    let (report_end, ended) = oneshot::channel();
    let waiting = async move {
        let mut answer = reply.await;
        let waited = arrived.elapsed();
        observe(&mut answer, true);
        let decision = match answer {
            Ok(decision) => decision,
            Err(error) => return tracing::info!(%error, ?waited, "request would fail"),
        };
        if !decision.is_allowed() {
            return log_refusal(&query, &decision, waited);
        }
        if let Some(permit) = decision.into_permit()
            && let Ok(ended_at) = ended.await
        {
            sleep_until(ended_at + waited).await;
            drop(permit);
        }
    };
    // Without a runtime nothing can wait, and a queue that is enforced would fail too.
    if let Ok(runtime) = Handle::try_current() {
        runtime.spawn(waiting);
    }
    Decision::unlimited().with_granted(0).with_permit(Permit::new(EndOfRequest(Some(report_end))))
}

fn log_refusal(query: &Query, refusal: &Decision, waited: Duration) {
    let key = short_key(query, refusal).map(tracing::field::display);
    let violated: Vec<_> = refusal.violated().collect();
    let retry_after = refusal.retry_after();
    tracing::info!(key, ?violated, ?retry_after, ?waited, "request would be refused");
}

struct EndOfRequest(Option<oneshot::Sender<Instant>>);

impl Drop for EndOfRequest {
    fn drop(&mut self) {
        if let Some(report_end) = self.0.take() {
            let _ = report_end.send(Instant::now());
        }
    }
}
