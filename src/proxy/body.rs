//! Bodies that stream through the proxy.

use std::{
    mem,
    pin::Pin,
    task::{Context, Poll, ready},
};

use bytes::Bytes;
use futures_util::future::BoxFuture;
use http_body::{Body, Frame, SizeHint};
use hyper::body::Incoming;

use super::forward::Exchange;

type Error = Box<dyn std::error::Error + Send + Sync>;
type Polled = Poll<Option<Result<Frame<Bytes>, Error>>>;

/// The client's body on its way to the origin.
#[derive(Default)]
pub(super) struct Upload {
    pub body: Option<Incoming>,
    /// Reading the body makes hyper send `100 Continue`, so that waits for the origin's.
    pub permission: Option<BoxFuture<'static, bool>>,
}

impl Body for Upload {
    type Data = Bytes;
    type Error = Error;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Polled {
        if let Some(permission) = &mut self.permission {
            let permitted = ready!(permission.as_mut().poll(cx));
            self.permission = None;
            if !permitted {
                return Poll::Ready(Some(Err(
                    "the origin answered without wanting the body".into()
                )));
            }
        }
        self.body
            .as_mut()
            .map_or(Poll::Ready(None), |body| Pin::new(body).poll_frame(cx).map_err(Error::from))
    }

    fn is_end_stream(&self) -> bool {
        self.body.as_ref().is_none_or(Body::is_end_stream)
    }

    fn size_hint(&self) -> SizeHint {
        self.body.as_ref().map_or(SizeHint::with_exact(0), Body::size_hint)
    }
}

/// A body for the client.
pub(super) enum Download {
    Own(Bytes),
    Streaming(Incoming, Exchange),
    /// The last frame waits until the slot is free, or else a client's next request could be
    /// refused because of its previous one.
    Ending(Option<Frame<Bytes>>, BoxFuture<'static, ()>),
}

impl Default for Download {
    fn default() -> Self {
        Self::Own(Bytes::new())
    }
}

impl Body for Download {
    type Data = Bytes;
    type Error = Error;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Polled {
        match &mut *self {
            Self::Own(bytes) => {
                Poll::Ready((!bytes.is_empty()).then(|| Ok(Frame::data(mem::take(bytes)))))
            }
            Self::Streaming(body, _) => {
                let frame = ready!(Pin::new(&mut *body).poll_frame(cx)).transpose()?;
                if frame.as_ref().is_some_and(Frame::is_data) && !body.is_end_stream() {
                    return Poll::Ready(frame.map(Ok));
                }
                if let Self::Streaming(_, exchange) = mem::take(&mut *self)
                    && let Some(ending) = exchange.end()
                {
                    *self = Self::Ending(frame, ending);
                    return self.poll_frame(cx);
                }
                Poll::Ready(frame.map(Ok))
            }
            Self::Ending(frame, ending) => {
                ready!(ending.as_mut().poll(cx));
                let frame = frame.take();
                *self = Self::default();
                Poll::Ready(frame.map(Ok))
            }
        }
    }

    fn is_end_stream(&self) -> bool {
        matches!(self, Self::Own(bytes) if bytes.is_empty())
    }

    fn size_hint(&self) -> SizeHint {
        match self {
            Self::Own(bytes) => SizeHint::with_exact(bytes.len() as u64),
            Self::Streaming(body, _) => body.size_hint(),
            Self::Ending(..) => SizeHint::new(),
        }
    }
}
