//! Limits requests, tokens and streams in one decision, and settles the tokens when a stream ends.
//!
//! Try `curl -iN -H 'authorization: Bearer demo-key' -d 'say this back to me' URL/complete`.

use std::{convert::Infallible, env, error::Error, time::Duration};

use axum::{
    Router,
    extract::Request,
    http::StatusCode,
    middleware::map_request,
    response::sse::{Event, Sse},
    routing::post,
};
use futures_util::{Stream, StreamExt, stream};
use tower_quota::{DrainLayer, KeyExtractor, Limit, MemoryStore, Quota, RateLimitLayer, key};

/// Charged up front, so that parallel requests cannot all spend the same tokens.
const ESTIMATE: u32 = 1_000;

/// Lives in the response's stream, so that it settles whether that ends or its client leaves.
struct TokenCount {
    quota: Quota,
    tokens: usize,
}

impl TokenCount {
    // A method, so that a closure captures the whole guard and not a copy of one field.
    fn add(&mut self, tokens: usize) {
        self.tokens += tokens;
    }
}

impl Drop for TokenCount {
    fn drop(&mut self) {
        // The store gets the correction though nobody awaits the reply.
        drop(self.quota.settle_of("tokens", self.tokens));
    }
}

/// Stands in for your model. It repeats the prompt, and a word is a token.
fn model(prompt: &str) -> impl Stream<Item = String> + use<> {
    let words: Vec<_> = prompt.split_whitespace().map(str::to_owned).collect();
    stream::iter(words).then(async |word| {
        tokio::time::sleep(Duration::from_millis(100)).await;
        word
    })
}

async fn complete(
    quota: Quota,
    prompt: String,
) -> Sse<impl Stream<Item = Result<Event, Infallible>>> {
    let mut count = TokenCount { quota, tokens: prompt.split_whitespace().count() };
    Sse::new(model(&prompt).map(move |word| {
        count.add(1);
        Ok(Event::default().data(word))
    }))
}

/// Stands in for your auth layer. It runs first, so invented keys get no quota of their own.
async fn authenticate(request: Request) -> Result<Request, StatusCode> {
    let (parts, body) = request.into_parts();
    if key::Bearer.extract(&parts).ok() != Some(key::Bearer.key_for("demo-key")) {
        return Err(StatusCode::UNAUTHORIZED);
    }
    Ok(Request::from_parts(parts, body))
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    // For a fleet: `RedisStore::new(&redis, "llm", limits)`.
    let store = MemoryStore::new([
        Limit::per_minute(60).named("requests"),
        Limit::per_day(10_000).named("tokens").unit("tokens"),
        Limit::concurrent(2).named("streams").unit("streams"),
    ]);
    let limiter = RateLimitLayer::bearer(store).cost_of("tokens", |_| ESTIMATE).expose_quota(true);
    let app = Router::new()
        .route("/complete", post(complete).route_layer((DrainLayer::new(), limiter)))
        .layer(map_request(authenticate));

    let port: u16 = env::var("PORT").map_or(Ok(8080), |port| port.parse())?;
    let listener = tokio::net::TcpListener::bind(("127.0.0.1", port)).await?;
    println!("Listening on http://{}", listener.local_addr()?);
    Ok(axum::serve(listener, app).await?)
}
