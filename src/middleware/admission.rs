//! What an admitted request carries until its response is ready.

use std::sync::Arc;

use http::{Response, header::SET_COOKIE, request::Parts};

use super::{
    Headers, Quota, ResponseBody, headers::is_refusal, options::RefundIf, reporting::Reporter,
};
use crate::{
    key::extractor::Issued,
    store::{Decision, Permit, Reply, decision::Standing},
};

#[derive(Default)]
pub(super) struct Admission {
    figures: Option<(Standing, Headers)>,
    permit: Option<Permit>,
    extras: Option<Box<Extras>>,
}

/// Boxed, so that layers without these options do not carry them.
struct Extras {
    /// For the IETF headers.
    decision: Decision,
    issued: Issued,
    refund: Option<Refund>,
}

/// A charge to give back if the response earns it.
pub(super) struct Refund {
    pub earned: RefundIf,
    pub quota: Quota,
    pub reporter: Arc<Reporter>,
}

impl Refund {
    fn start(self) -> Reply<()> {
        let reply = self.quota.settle(0);
        Reply::later(
            async move { reply.await.inspect_err(|error| self.reporter.refund_lost(error)) },
        )
    }
}

impl Admission {
    #[inline(always)]
    pub(super) fn of(standing: Standing, headers: Headers) -> Self {
        Self { figures: Some((standing, headers)), permit: None, extras: None }
    }

    pub(super) fn plain(request: &mut Parts, decision: Decision, headers: Headers) -> Self {
        if let Some(permit) = &decision.permit {
            share(permit, request);
        }
        let figures = (!decision.is_unlimited()).then_some((decision.tightest, headers));
        Self { figures, permit: decision.permit, extras: None }
    }

    pub(super) fn full(
        request: &mut Parts,
        mut decision: Decision,
        headers: Headers,
        issued: Issued,
        refund: Option<Refund>,
    ) -> Self {
        let slim = Decision { permit: decision.permit.take(), details: None, ..decision };
        let needed = decision.details.is_some() || !issued.0.is_empty() || refund.is_some();
        Self {
            extras: needed.then(|| Box::new(Extras { decision, issued, refund })),
            ..Self::plain(request, slim, headers)
        }
    }

    #[inline(always)]
    pub(super) fn write_headers<B>(&self, response: &mut Response<B>) {
        if let Some((standing, headers)) = &self.figures {
            headers.write_allowed(standing, response);
        }
    }

    #[inline(always)]
    pub(super) fn has_extras(&self) -> bool {
        self.extras.is_some()
    }

    /// Adds IETF headers and cookies, and starts the refund if the response earns one.
    pub(super) fn apply_extras<B>(
        &mut self,
        response: Response<B>,
    ) -> (Response<B>, Option<Reply<()>>) {
        match self.extras.take() {
            None => (response, None),
            Some(extras) => extras.apply(self.figures.map(|(_, headers)| headers), response),
        }
    }

    #[inline(always)]
    pub(super) fn finish<B>(&mut self, response: Response<B>) -> Response<ResponseBody<B>> {
        response.map(|body| ResponseBody::inner(body, self.permit.take()))
    }
}

impl Extras {
    fn apply<B>(
        self,
        headers: Option<Headers>,
        mut response: Response<B>,
    ) -> (Response<B>, Option<Reply<()>>) {
        if let Some(headers) = headers {
            headers.write_ietf_allowed(&self.decision, &mut response);
        }
        // A cookie on an inner layer's refusal would hand the limited client a fresh key.
        let issued = if is_refusal(&response) { Vec::new() } else { self.issued.0 };
        let (mut parts, body) = response.into_parts();
        for cookie in issued {
            let name =
                cookie.as_bytes().split_inclusive(|&byte| byte == b'=').next().unwrap_or_default();
            if !parts.headers.get_all(SET_COOKIE).iter().any(|set| set.as_bytes().starts_with(name))
            {
                drop(parts.headers.try_append(SET_COOKIE, cookie));
            }
        }
        let refund = self.refund.filter(|refund| (refund.earned)(&parts)).map(Refund::start);
        (Response::from_parts(parts, body), refund)
    }
}

/// A handler that keeps the extension must keep the slots of outer layers too.
fn share(permit: &Permit, request: &mut Parts) {
    let all = match request.extensions.remove::<Permit>() {
        Some(outer) => Permit::new((outer, permit.clone())),
        None => permit.clone(),
    };
    request.extensions.insert(all);
}
