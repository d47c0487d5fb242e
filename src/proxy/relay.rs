//! Copies one direction of a tunnel, holding no buffer while it is idle.

use std::{
    cell::RefCell,
    io::{self, ErrorKind::WouldBlock},
    sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
};

use tokio::{io::Interest, net::TcpStream};

const BUFFER_BYTES: usize = 256 * 1024;

thread_local!(static BUFFER: RefCell<Vec<u8>> = RefCell::new(vec![0; BUFFER_BYTES]));

/// What a direction tells the tunnel's watchdog.
#[derive(Clone, Copy)]
pub(super) struct Progress<'a> {
    pub moved: &'a AtomicU64,
    pub backed_up: &'a AtomicBool,
}

/// Returns at the end of `from`'s stream.
pub(super) async fn relay(
    from: &TcpStream,
    to: &TcpStream,
    progress: Progress<'_>,
) -> io::Result<()> {
    let moved = progress.moved;
    loop {
        tokio::task::consume_budget().await;
        from.readable().await?;
        let unsent = match BUFFER.with_borrow_mut(|buffer| pass_on(from, to, buffer, moved)) {
            Ok(Some(unsent)) => unsent,
            Ok(None) => return Ok(()),
            Err(error) if error.kind() == WouldBlock => continue,
            Err(error) => return Err(error),
        };
        let mut unsent = &unsent[..];
        while !unsent.is_empty() {
            room_in(to, from, progress).await?;
            unsent = &unsent[write(to, unsent, moved)?..];
        }
    }
}

/// Waits until `to` is writable, unless `from` is reset first: nothing reads it meanwhile.
async fn room_in(to: &TcpStream, from: &TcpStream, progress: Progress<'_>) -> io::Result<()> {
    progress.backed_up.store(true, Relaxed);
    let result = tokio::select! {
        biased;
        writable = to.writable() => writable,
        _ = from.ready(Interest::ERROR) => Err(io::ErrorKind::ConnectionReset.into()),
    };
    progress.backed_up.store(false, Relaxed);
    result
}

/// Reads once and returns what could not be written at once, or `None` at the end of the stream.
fn pass_on(
    from: &TcpStream,
    to: &TcpStream,
    buffer: &mut [u8],
    moved: &AtomicU64,
) -> io::Result<Option<Vec<u8>>> {
    match from.try_read(buffer)? {
        0 => Ok(None),
        read => Ok(Some(buffer[write(to, &buffer[..read], moved)?..read].to_vec())),
    }
}

fn write(to: &TcpStream, bytes: &[u8], moved: &AtomicU64) -> io::Result<usize> {
    let written = to
        .try_write(bytes)
        .or_else(|error| if error.kind() == WouldBlock { Ok(0) } else { Err(error) })?;
    moved.fetch_add(written as u64, Relaxed);
    Ok(written)
}
