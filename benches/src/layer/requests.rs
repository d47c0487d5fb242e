//! Sends requests straight to a service, with no sockets, and times what a layer adds.

use std::{
    convert::Infallible,
    future::{Ready, ready},
    hint::black_box,
    net::SocketAddr,
    time::Instant,
};

use anyhow::{Result, ensure};
use axum::{
    body::Body,
    extract::ConnectInfo,
    http::{HeaderName, HeaderValue, Request, Response, StatusCode, header::CONTENT_TYPE},
};
use tower::{Service, ServiceExt, service_fn};
use tower_quota_benches::{address, now};

use crate::{
    keys::{Keys, USUAL_COUNT},
    report::{Sample, interleave},
};

pub const API_KEY: HeaderName = HeaderName::from_static("x-api-key");
/// Limit, remaining and reset.
pub const OUR_HEADERS: usize = 3;
/// Limit and remaining.
pub const THEIR_HEADERS: usize = 2;

const ROUNDS: usize = 15;
const REQUESTS_PER_ROUND: usize = 50_000;
/// What a service gets in one comparison: each client's first request, the warm-up and the rounds.
pub const ALL_REQUESTS: usize = USUAL_COUNT + (1 + ROUNDS) * REQUESTS_PER_ROUND;

pub struct Client {
    address: SocketAddr,
    api_key: Option<HeaderValue>,
}

impl Client {
    pub fn anonymous(index: usize) -> Self {
        Self { address: SocketAddr::new(address(index), 1), api_key: None }
    }

    /// With a key of 64 bytes.
    pub fn with_api_key(index: usize) -> Self {
        let mut random = fastrand::Rng::with_seed(index as u64);
        let text: String = (0..64).map(|_| random.alphanumeric()).collect();
        let api_key = HeaderValue::try_from(text).expect("letters and digits are valid");
        Self { api_key: Some(api_key), ..Self::anonymous(index) }
    }

    #[inline(always)]
    fn send<B>(
        &self,
        service: &mut impl Service<Request<Body>, Response = Response<B>, Error = Infallible>,
    ) -> Response<B> {
        let mut request = Request::new(Body::empty());
        request.extensions_mut().insert(ConnectInfo(self.address));
        if let Some(api_key) = &self.api_key {
            request.headers_mut().insert(API_KEY, api_key.clone());
        }
        let Ok(service) = now(service.ready());
        let Ok(response) = now(service.call(black_box(request)));
        response
    }
}

/// What is behind the layer.
#[derive(Clone, Copy)]
pub enum App {
    Empty,
    WithContentType,
}

impl App {
    pub fn service(
        self,
    ) -> impl Service<
        Request<Body>,
        Response = Response<Body>,
        Error = Infallible,
        Future = Ready<Result<Response<Body>, Infallible>>,
    > + Clone {
        service_fn(move |request: Request<Body>| {
            black_box(&request);
            let mut response = Response::new(Body::empty());
            if let Self::WithContentType = self {
                let text = const { HeaderValue::from_static("text/plain") };
                response.headers_mut().insert(CONTENT_TYPE, text);
            }
            ready(Ok(response))
        })
    }

    /// The app's response, after a layer has added headers to it.
    pub fn response_plus(self, added_headers: usize) -> Answer {
        let own_headers = match self {
            Self::Empty => 0,
            Self::WithContentType => 1,
        };
        Answer { status: StatusCode::OK, headers: own_headers + added_headers }
    }
}

#[derive(Debug, PartialEq)]
pub struct Answer {
    pub status: StatusCode,
    pub headers: usize,
}

/// A contender that gives nanoseconds for each request. Each client's first request is not timed,
/// and must pass.
pub fn timed<B>(
    clients: &Keys<Client>,
    mut service: impl Service<Request<Body>, Response = Response<B>, Error = Infallible>,
    expected: Answer,
) -> Result<impl FnMut() -> Result<f64>> {
    clients.introduce(|client| client.send(&mut service).status() == StatusCode::OK)?;
    Ok(move || {
        let start = Instant::now();
        for client in clients.scattered.iter().cycle().take(REQUESTS_PER_ROUND) {
            let response = client.send(&mut service);
            let response = black_box(&response);
            let found = Answer { status: response.status(), headers: response.headers().len() };
            ensure!(found == expected, "got {found:?} in place of {expected:?}");
        }
        Ok(start.elapsed().as_nanos() as f64 / REQUESTS_PER_ROUND as f64)
    })
}

/// The nanoseconds that each of two layered services takes beyond the bare `app`.
pub fn added_times(
    clients: &Keys<Client>,
    app: App,
    ours: &mut impl FnMut() -> Result<f64>,
    theirs: &mut impl FnMut() -> Result<f64>,
) -> Result<[Sample; 2]> {
    let mut bare = timed(clients, app.service(), app.response_plus(0))?;
    let [bare, ours, theirs] = interleave(ROUNDS, [&mut bare, ours, theirs])?;
    Ok([ours, theirs].map(|total| total.combine(&bare, |total, bare| total - bare)))
}
