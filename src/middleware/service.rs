use std::{
    fmt, mem,
    sync::Arc,
    task::{Context, Poll},
};

use http::{Request, Response};
use tower_service::Service;

use super::{ResponseBody, ResponseFuture, limiter::Limiter};
use crate::{
    key::{KeyExtractor, extractor::Issued},
    store::Store,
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

    #[inline]
    fn call(&mut self, request: Request<B>) -> Self::Future {
        match self.limiter.admit_bare(request.extensions()) {
            Some(admission) => ResponseFuture::calling(self.inner.call(request), admission),
            None => self.call_in_full(request),
        }
    }
}

impl<Inner: Clone, K: KeyExtractor, S: Store> RateLimit<Inner, K, S> {
    #[inline(never)]
    fn call_in_full<B>(&mut self, request: Request<B>) -> ResponseFuture<Inner, B>
    where
        Inner: Service<Request<B>>,
    {
        let (mut parts, body) = request.into_parts();
        let mut issued = Issued::default();
        let query = self.limiter.query(&parts, &mut issued);
        if let Ok(Some(query)) = &query
            && let Some(admission) = self.limiter.admit_at_once(query, &issued)
        {
            return ResponseFuture::calling(
                self.inner.call(Request::from_parts(parts, body)),
                admission,
            );
        }
        let verdict = match query {
            Ok(None) => self.limiter.admit_uncharged(&mut parts, issued),
            Err(fault) => self.limiter.fault(&mut parts, fault, issued),
            Ok(Some(query)) => match self.limiter.ask(&query).now() {
                Ok(answer) => self.limiter.verdict(&mut parts, &query, answer, issued),
                Err(reply) => {
                    let limiter = self.limiter.clone();
                    let verdict = Box::pin(async move {
                        let verdict = limiter.verdict(&mut parts, &query, reply.await, issued);
                        (parts, verdict)
                    });
                    // The future takes the instance that was polled ready, and leaves a clone.
                    let clone = self.inner.clone();
                    return ResponseFuture::deciding(
                        verdict,
                        mem::replace(&mut self.inner, clone),
                        body,
                    );
                }
            },
        };
        ResponseFuture::decided(verdict, &mut self.inner, parts, body)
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
