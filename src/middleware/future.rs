use std::{
    fmt, mem,
    pin::Pin,
    task::{Context, Poll, ready},
};

use bytes::Bytes;
use http::{Request, Response, request::Parts};
use pin_project_lite::pin_project;
use tower_service::Service;

use super::{ResponseBody, admission::Admission, limiter::Verdict};
use crate::store::Reply;

type PendingVerdict = Pin<Box<dyn Future<Output = (Parts, Verdict)> + Send>>;

pin_project! {
    /// The future of a [`RateLimit`](crate::RateLimit) service.
    pub struct ResponseFuture<Inner, B>
    where
        Inner: Service<Request<B>>,
    {
        #[pin]
        state: State<Inner, B, Inner::Future, Inner::Response>,
    }
}

pin_project! {
    #[project = StateProjection]
    enum State<Inner, B, F, R> {
        Deciding { verdict: PendingVerdict, call: Option<(Inner, B)> },
        Calling { #[pin] response: F, admission: Admission },
        Refunding { refund: Reply<()>, finished: Option<Box<(R, Admission)>> },
        Rejected { response: Box<Response<Bytes>> },
    }
}

impl<Inner: Service<Request<B>>, B> ResponseFuture<Inner, B> {
    pub(super) fn deciding(verdict: PendingVerdict, inner: Inner, body: B) -> Self {
        Self { state: State::Deciding { verdict, call: Some((inner, body)) } }
    }

    #[inline(always)]
    pub(super) fn calling(response: Inner::Future, admission: Admission) -> Self {
        Self { state: State::Calling { response, admission } }
    }

    #[inline]
    pub(super) fn decided(verdict: Verdict, inner: &mut Inner, parts: Parts, body: B) -> Self {
        match verdict {
            Ok(admission) => Self::calling(inner.call(Request::from_parts(parts, body)), admission),
            Err(response) => Self { state: State::Rejected { response } },
        }
    }
}

impl<Inner, B, ResBody> Future for ResponseFuture<Inner, B>
where
    Inner: Service<Request<B>, Response = Response<ResBody>>,
{
    type Output = Result<Response<ResponseBody<ResBody>>, Inner::Error>;

    #[inline]
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let mut state = self.project().state;
        loop {
            match state.as_mut().project() {
                StateProjection::Deciding { verdict, call } => {
                    let (parts, verdict) = ready!(verdict.as_mut().poll(cx));
                    let Some((mut inner, body)) = call.take() else { return Poll::Pending };
                    state.set(Self::decided(verdict, &mut inner, parts, body).state);
                }
                StateProjection::Calling { response, admission } => {
                    let mut response = match ready!(response.poll(cx)) {
                        Ok(response) => response,
                        Err(error) => {
                            // Frees the slot now, though the caller may keep this future.
                            *admission = Admission::default();
                            return Poll::Ready(Err(error));
                        }
                    };
                    admission.write_headers(&mut response);
                    if !admission.has_extras() {
                        return Poll::Ready(Ok(admission.finish(response)));
                    }
                    let mut admission = mem::take(admission);
                    match admission.apply_extras(response) {
                        (response, None) => return Poll::Ready(Ok(admission.finish(response))),
                        (response, Some(refund)) => state.set(State::Refunding {
                            refund,
                            finished: Some(Box::new((response, admission))),
                        }),
                    }
                }
                StateProjection::Refunding { refund, finished } => {
                    // A lost refund has been logged, and is no reason to fail the response.
                    drop(ready!(Pin::new(refund).poll(cx)));
                    let Some((response, mut admission)) = finished.take().map(|boxed| *boxed)
                    else {
                        return Poll::Pending;
                    };
                    return Poll::Ready(Ok(admission.finish(response)));
                }
                StateProjection::Rejected { response } => {
                    return Poll::Ready(Ok(mem::take(&mut **response).map(ResponseBody::own)));
                }
            }
        }
    }
}

impl<Inner: Service<Request<B>>, B> fmt::Debug for ResponseFuture<Inner, B> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ResponseFuture").finish_non_exhaustive()
    }
}
