//! Turns a request into a query, and the store's answer into a verdict.

use std::sync::{Arc, atomic::Ordering::Relaxed};

use bytes::Bytes;
use http::{Response, StatusCode, request::Parts};

use super::{MissingKey, admission::Admission, options::Options, rejection};
use crate::{
    key::{KeyError, KeyExtractor},
    store::{Decision, Query, Reply, Store, StoreError},
};

pub(super) struct Limiter<K, S> {
    pub extractor: Arc<K>,
    pub store: S,
    pub options: Options,
}

/// Admit the request, or answer with this response.
pub(super) type Verdict = Result<Admission, Box<Response<Bytes>>>;

/// Why a request could not be decided.
pub(super) enum Fault {
    Key(KeyError),
    Cost,
    Store(StoreError),
}

impl<K: KeyExtractor, S: Store> Limiter<K, S> {
    /// `None` if there is nothing to charge.
    #[inline]
    pub(super) fn query(&self, request: &Parts) -> Result<Option<Query>, Fault> {
        let options = &self.options;
        if options.skip.as_ref().is_some_and(|skip| skip(request)) {
            return Ok(None);
        }
        let mut query = match self.extractor.extract(request) {
            Ok(key) => Query::new(key),
            Err(error) if error.is_missing() && options.missing_key == MissingKey::Allow => {
                return Ok(None);
            }
            Err(error) => return Err(Fault::Key(error)),
        };
        if let Some(limit_for) = &options.limit_for {
            query.first.limits = limit_for(request);
        }
        if let Some(cost) = &options.cost {
            query.ask.cost = cost(request).ok_or(Fault::Cost)?;
        }
        Ok(Some(query))
    }

    #[inline]
    pub(super) fn ask(&self, query: &Query) -> Reply<Decision> {
        match &self.options.queue {
            Some(queue) => queue.decide(&self.store, query),
            None => self.store.decide(query),
        }
    }

    #[inline]
    pub(super) fn verdict(
        &self,
        request: &mut Parts,
        query: &Query,
        answer: Result<Decision, StoreError>,
    ) -> Verdict {
        let decision = match answer {
            Ok(decision) => decision,
            Err(error) => return self.fault(request, Fault::Store(error)),
        };
        let store_failure = &self.options.logged.store_failure;
        if store_failure.load(Relaxed) {
            store_failure.store(false, Relaxed);
        }
        if !decision.is_allowed() {
            return self.refuse(request, query, &decision);
        }
        Ok(Admission::new(request, decision, self.options.headers))
    }

    #[cold]
    fn refuse(&self, request: &Parts, query: &Query, decision: &Decision) -> Verdict {
        tracing::debug!(
            key = %query.first.key,
            violated = ?decision.violated().collect::<Vec<_>>(),
            retry_after = ?decision.retry_after(),
            degraded = decision.is_degraded(),
            "request refused",
        );
        let mut response = match &self.options.on_reject {
            Some(respond) => respond(request, decision),
            None => rejection::refusal(request, decision),
        };
        self.options.headers.write_refusal(decision, &mut response);
        Err(Box::new(response))
    }

    #[cold]
    pub(super) fn fault(&self, request: &Parts, fault: Fault) -> Verdict {
        let logged = &self.options.logged;
        let misconfigured = |advice: &dyn std::fmt::Display| {
            if !logged.misconfiguration.swap(true, Relaxed) {
                tracing::error!("cannot rate limit: {advice}");
            }
            rejection::failure(
                request,
                StatusCode::INTERNAL_SERVER_ERROR,
                "The rate limiter is misconfigured.",
            )
        };
        Err(Box::new(match fault {
            Fault::Cost => misconfigured(&"the `cost` closure returned a negative number or NaN"),
            Fault::Key(error) if error.status().is_server_error() => misconfigured(&error),
            Fault::Key(error) => {
                tracing::debug!(%error, "request has no usable key");
                let status = match self.options.missing_key {
                    MissingKey::Reject(status) if error.is_missing() => status,
                    _ => error.status(),
                };
                rejection::failure(request, status, &error.to_string())
            }
            Fault::Store(error) => {
                if !logged.store_failure.swap(true, Relaxed) {
                    tracing::error!(%error, "the rate limit store is failing");
                }
                rejection::failure(request, StatusCode::SERVICE_UNAVAILABLE, "Try again shortly.")
            }
        }))
    }
}
