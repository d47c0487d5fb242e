//! What an admitted request carries until its response is ready.

use http::{Response, request::Parts};

use super::{Headers, ResponseBody};
use crate::store::{Decision, Permit, decision::Standing};

#[derive(Default)]
pub(super) struct Admission {
    figures: Option<(Standing, Headers)>,
    permit: Option<Permit>,
}

impl Admission {
    #[inline]
    pub(super) fn new(request: &mut Parts, decision: Decision, headers: Headers) -> Self {
        if let Some(permit) = &decision.permit {
            // A handler that keeps the extension must keep the slots of outer layers too.
            let all = match request.extensions.remove::<Permit>() {
                Some(outer) => Permit::new((outer, permit.clone())),
                None => permit.clone(),
            };
            request.extensions.insert(all);
        }
        let figures = (!decision.is_unlimited()).then_some((decision.tightest, headers));
        Self { figures, permit: decision.permit }
    }

    #[inline]
    pub(super) fn finish<B>(self, mut response: Response<B>) -> Response<ResponseBody<B>> {
        if let Some((standing, headers)) = self.figures {
            headers.write_allowed(standing, &mut response);
        }
        response.map(|body| ResponseBody::inner(body, self.permit))
    }
}
