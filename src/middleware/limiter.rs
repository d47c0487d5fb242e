//! Turns a request into a query, and the store's answer into a verdict.

use std::sync::Arc;

use bytes::Bytes;
use http::{Response, StatusCode, header::SET_COOKIE, request::Parts};

use super::{
    MissingKey, Quota,
    admission::{Admission, Refund},
    options::Options,
    rejection,
    reporting::Fault,
};
use crate::{
    key::{Key, KeyExtractor, extractor::Issued},
    store::{Decision, Query, Reply, Store, StoreError, Target},
};

pub(super) struct Limiter<K, S> {
    extractor: Arc<K>,
    store: S,
    options: Options,
    /// Whether no option needs more of a pass than its three figures.
    plain: bool,
    /// Whether, beyond that, no option looks at the request.
    bare: bool,
}

/// Admit the request, or answer with this response.
pub(super) type Verdict = Result<Admission, Box<Response<Bytes>>>;

impl<K: KeyExtractor, S: Store> Limiter<K, S> {
    pub(super) fn new(extractor: Arc<K>, store: S, options: Options) -> Self {
        let plain = !options.needs_details() && !options.shadow;
        Self { extractor, store, plain, bare: plain && !options.shapes_query(), options }
    }

    /// The commonest case of all, in which the request need not even be taken apart.
    #[inline(always)]
    pub(super) fn admit_bare(&self, extensions: &http::Extensions) -> Option<Admission> {
        if !self.bare {
            return None;
        }
        self.admit_at_once(
            &Query::new(self.extractor.extract_at_once(extensions)?),
            &Issued::default(),
        )
    }

    /// `None` if there is nothing to charge.
    #[inline(always)]
    pub(super) fn query(
        &self,
        request: &Parts,
        issued: &mut Issued,
    ) -> Result<Option<Query>, Fault> {
        let options = &self.options;
        if options.skip.as_ref().is_some_and(|skip| skip(request)) {
            return Ok(None);
        }
        let mut query = self.key(&*self.extractor, request, issued)?.map(Query::new);
        if let (Some(query), Some(limit_for)) = (&mut query, &options.limit_for) {
            query.first.limits = limit_for(request);
        }
        for (clause, number) in options.clauses.iter().zip(1..) {
            let Some(key) = self.key(&*clause.extractor, request, issued)? else { continue };
            let target = Target { key: key.in_clause(number), limits: Some(clause.limits.clone()) };
            match &mut query {
                Some(query) => query.others.push(target),
                None => query = Some(Query::of(target)),
            }
        }
        if let Some(query) = &mut query {
            query.ask.explain = (!self.plain && options.needs_details()).into();
            if let Some(cost) = &options.cost {
                query.ask.cost = cost(request).ok_or(Fault::Cost)?;
            }
        }
        Ok(query)
    }

    #[inline(always)]
    fn key(
        &self,
        extractor: &(impl KeyExtractor + ?Sized),
        request: &Parts,
        issued: &mut Issued,
    ) -> Result<Option<Key>, Fault> {
        match extractor.extract_issuing(request, issued) {
            // An extractor cannot reach into a clause, so the keys of one query stay distinct.
            Ok(key) => Ok(Some(key.in_clause(0))),
            Err(error) if error.is_missing() && self.options.missing_key == MissingKey::Allow => {
                Ok(None)
            }
            Err(error) => Err(Fault::Key(error)),
        }
    }

    /// The common case, in which no decision has to be built.
    #[inline(always)]
    pub(super) fn admit_at_once(&self, query: &Query, issued: &Issued) -> Option<Admission> {
        if !self.plain || self.options.queue.is_some() || !issued.0.is_empty() {
            return None;
        }
        Some(Admission::of(self.store.pass_at_once(query)?.standing(), self.options.headers))
    }

    pub(super) fn ask(&self, query: &Query) -> Reply<Decision> {
        let ask = || match &self.options.queue {
            Some(queue) if !self.options.shadow => queue.decide(&self.store, query),
            _ => self.store.decide(query),
        };
        #[cfg(feature = "metrics")]
        if let Some(metrics) = &self.options.metrics {
            return metrics.time(ask);
        }
        ask()
    }

    pub(super) fn verdict(
        &self,
        request: &mut Parts,
        query: &Query,
        answer: Result<Decision, StoreError>,
        issued: Issued,
    ) -> Verdict {
        let decision = match answer {
            Ok(decision) => decision,
            Err(error) => return self.fault(request, Fault::Store(error), issued),
        };
        self.options.reporter.store_answered();
        if self.plain && decision.is_allowed() && issued.0.is_empty() {
            return Ok(Admission::plain(request, decision, self.options.headers));
        }
        let options = &self.options;
        #[cfg(feature = "metrics")]
        let decision = options
            .metrics
            .iter()
            .fold(decision, |decision, metrics| metrics.count(decision, options.shadow));
        if decision.is_allowed() {
            return Ok(self.admit(request, Some(query), decision, issued));
        }
        let (key, retry_after) = (&query.first.key, decision.retry_after());
        options.reporter.refused(request, key);
        let violated = || decision.violated().collect::<Vec<_>>();
        if options.shadow {
            tracing::info!(%key, violated = ?violated(), ?retry_after, "request would be refused");
            return Ok(self.admit(request, Some(query), decision, issued));
        }
        tracing::debug!(%key, violated = ?violated(), ?retry_after, degraded = decision.is_degraded(), "request refused");
        // No cookie is issued here, or a limited address would get a fresh key with its refusal.
        let mut response = match &options.on_reject {
            Some(respond) => options.reporter.custom_refusal(respond(request, &decision)),
            None => rejection::refusal(request, &decision),
        };
        options.headers.write_refusal(&decision, &mut response);
        Err(Box::new(response))
    }

    pub(super) fn admit_uncharged(&self, request: &mut Parts, issued: Issued) -> Verdict {
        Ok(self.admit(request, None, Decision::unlimited().with_granted(0), issued))
    }

    fn admit(
        &self,
        request: &mut Parts,
        query: Option<&Query>,
        decision: Decision,
        issued: Issued,
    ) -> Admission {
        let options = &self.options;
        let quota = (options.expose_quota || options.refund_if.is_some())
            .then(|| Quota::new(&self.store, query, &decision));
        let yields =
            (options.shadow || query.is_none()) && request.extensions.get::<Quota>().is_some();
        if let Some(quota) = quota.as_ref().filter(|_| options.expose_quota && !yields) {
            request.extensions.insert(quota.clone());
        }
        let headers = if options.shadow { super::Headers::none() } else { options.headers };
        let refund = options.refund_if.clone().zip(quota).map(|(earned, quota)| Refund {
            earned,
            quota,
            reporter: options.reporter.clone(),
        });
        Admission::full(request, decision, headers, issued, refund)
    }

    #[cold]
    pub(super) fn fault(&self, request: &mut Parts, fault: Fault, issued: Issued) -> Verdict {
        #[cfg(feature = "metrics")]
        self.options.metrics.iter().for_each(|metrics| metrics.count_fault(&fault));
        let (status, detail) = self.options.reporter.fault(fault, self.options.missing_key);
        if self.options.shadow {
            return self.admit_uncharged(request, issued);
        }
        let mut response = rejection::failure(request, status, &detail);
        // A client that is turned away for want of a cookie needs one to come back with.
        for cookie in issued.0.into_iter().filter(|_| status == StatusCode::NOT_ACCEPTABLE) {
            response.headers_mut().append(SET_COOKIE, cookie);
        }
        Err(Box::new(response))
    }
}
