//! A TCP stream that hyper can use while the proxy watches it, and later takes it back.

use std::{
    io::{self, IoSlice},
    pin::Pin,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
    task::{Context, Poll},
    time::Duration,
};

use futures_util::FutureExt;
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, Interest, ReadBuf, copy, sink},
    net::TcpStream,
    time::{Instant, sleep, timeout},
};

pub(super) struct Socket {
    stream: Mutex<Option<TcpStream>>,
    pub sent: AtomicU64,
    pub received: AtomicU64,
    /// Whether a write is waiting for the peer, which a slow reader can make last for long.
    pub backed_up: AtomicBool,
}

pub(super) struct Io(Arc<Socket>);

impl Socket {
    pub(super) fn new(stream: TcpStream) -> Arc<Self> {
        // It fails only on a socket that is already dead, which the first read reports.
        let _ = stream.set_nodelay(true);
        Arc::new(Self {
            stream: Mutex::new(Some(stream)),
            sent: 0.into(),
            received: 0.into(),
            backed_up: false.into(),
        })
    }

    pub(super) fn io(self: &Arc<Self>) -> TokioIo<Io> {
        TokioIo::new(Io(self.clone()))
    }

    pub(super) fn take(&self) -> Option<TcpStream> {
        self.stream.lock().take()
    }

    /// Whether the peer has stopped sending. It may have left, or only half-closed.
    pub(super) fn has_hung_up(&self) -> bool {
        let ready = self
            .stream
            .lock()
            .as_ref()
            .and_then(|stream| stream.ready(Interest::READABLE).now_or_never());
        matches!(ready, Some(Ok(ready)) if ready.is_read_closed())
    }

    /// Ends when no byte has moved for `limit`. Sampling the counters keeps clocks off the data path.
    pub(super) async fn idle_for(&self, shortest: Duration, limit: impl Fn() -> Duration) {
        let moved = || self.sent.load(Relaxed) + self.received.load(Relaxed);
        let (mut seen, mut since) = ((moved(), limit()), Instant::now());
        loop {
            sleep((shortest / 4).clamp(Duration::from_millis(5), Duration::from_secs(1))).await;
            let now = (moved(), limit());
            if now != seen {
                (seen, since) = (now, Instant::now());
            } else if since.elapsed() >= now.1 {
                return;
            }
        }
    }

    fn with<T>(
        &self,
        work: impl FnOnce(Pin<&mut TcpStream>) -> Poll<io::Result<T>>,
    ) -> Poll<io::Result<T>> {
        match &mut *self.stream.lock() {
            Some(stream) => work(Pin::new(stream)),
            None => Poll::Ready(Err(io::ErrorKind::NotConnected.into())),
        }
    }

    fn note_write(&self, result: Poll<io::Result<usize>>) -> Poll<io::Result<usize>> {
        self.backed_up.store(result.is_pending(), Relaxed);
        result.map_ok(|bytes| {
            self.sent.fetch_add(bytes as u64, Relaxed);
            bytes
        })
    }
}

/// Stops sending, then discards up to `bytes` until the peer closes too or `patience` runs out.
pub(super) async fn linger(mut stream: TcpStream, patience: Duration, bytes: u64) {
    // hyper may have done this already.
    let _ = stream.shutdown().await;
    let _ = timeout(patience, copy(&mut stream.take(bytes), &mut sink())).await;
}

impl AsyncRead for Io {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let before = buffer.filled().len();
        self.0.with(|stream| stream.poll_read(cx, buffer)).map_ok(|()| {
            self.0.received.fetch_add((buffer.filled().len() - before) as u64, Relaxed);
        })
    }
}

impl AsyncWrite for Io {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.0.note_write(self.0.with(|stream| stream.poll_write(cx, bytes)))
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.0.note_write(self.0.with(|stream| stream.poll_write_vectored(cx, slices)))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.0.with(|stream| stream.poll_shutdown(cx))
    }
}
