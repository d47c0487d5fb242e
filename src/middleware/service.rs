use std::{
    fmt, mem,
    sync::Arc,
    task::{Context, Poll},
};

use http::{Request, Response, request::Parts};
use tower_service::Service;

use super::{body::ResponseBody, future::ResponseFuture, limiter::Limiter};
use crate::{
    key::{IssuedCookies, KeyExtractor},
    store::{Decision, Query, Reply, Store, outcome::reply::Readiness, query::Mode},
};

/// The service that a [`RateLimitLayer`](crate::RateLimitLayer) wraps around `Inner`.
pub struct RateLimit<Inner, K, S> {
    inner: Inner,
    limiter: Arc<Limiter<K, S>>,
}

impl<Inner, K, S> RateLimit<Inner, K, S> {
    pub(super) fn new(inner: Inner, limiter: Limiter<K, S>) -> Self {
        Self { inner, limiter: Arc::new(limiter) }
    }
}

impl<Inner, K, S, B, ResBody> Service<Request<B>> for RateLimit<Inner, K, S>
where
    Inner: Service<Request<B>, Response = Response<ResBody>> + Clone,
    K: KeyExtractor,
    S: Store,
{
    type Response = Response<ResponseBody<ResBody>>;
    type Error = Inner::Error;
    type Future = ResponseFuture<Inner, B>;

    #[inline]
    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Self::Error>> {
        self.inner.poll_ready(cx)
    }

    fn call(&mut self, request: Request<B>) -> Self::Future {
        let (mut parts, body) = request.into_parts();
        let mut cookies = IssuedCookies::default();
        let mut query = Query::new(Mode::Take);
        let verdict = match self.limiter.build_query(&mut query, &parts, &mut cookies) {
            Err(fault) => self.limiter.fault(&mut parts, fault, cookies),
            Ok(()) if query.targets.is_empty() => self.limiter.admit_uncharged(&mut parts, cookies),
            Ok(()) => match self.limiter.decide(&query, &parts).readiness() {
                Readiness::Ready(answer) => {
                    self.limiter.verdict(&mut parts, &query, answer, cookies)
                }
                Readiness::Pending(reply) => {
                    return self.call_after(reply, query, cookies, parts, body);
                }
            },
        };
        ResponseFuture::decided(verdict, &mut self.inner, Request::from_parts(parts, body))
    }
}

impl<Inner: Clone, K: KeyExtractor, S: Store> RateLimit<Inner, K, S> {
    /// The rest of `call`, for a `reply` that must be awaited.
    fn call_after<B, ResBody>(
        &mut self,
        reply: Reply<Decision>,
        query: Query,
        cookies: IssuedCookies,
        mut parts: Parts,
        body: B,
    ) -> ResponseFuture<Inner, B>
    where
        Inner: Service<Request<B>, Response = Response<ResBody>>,
    {
        let limiter = self.limiter.clone();
        let verdict = Box::pin(async move {
            let verdict = limiter.verdict(&mut parts, &query, reply.await, cookies);
            (parts, verdict)
        });
        // The future takes the instance that was polled ready, and leaves a clone.
        let clone = self.inner.clone();
        let ready = mem::replace(&mut self.inner, clone);
        ResponseFuture::deciding(verdict, ready, body)
    }
}

/// Lets one service be wrapped before `add_service`.
#[cfg(feature = "tonic")]
impl<Inner: tonic::server::NamedService, K, S> tonic::server::NamedService
    for RateLimit<Inner, K, S>
{
    const NAME: &'static str = Inner::NAME;
}

impl<Inner: Clone, K, S> Clone for RateLimit<Inner, K, S> {
    fn clone(&self) -> Self {
        Self { inner: self.inner.clone(), limiter: self.limiter.clone() }
    }
}

impl<Inner: fmt::Debug, K, S> fmt::Debug for RateLimit<Inner, K, S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RateLimit").field("inner", &self.inner).finish_non_exhaustive()
    }
}
