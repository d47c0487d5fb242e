//! Copies one direction of a tunnel, holding no buffer while it is idle.

use std::{
    cell::RefCell,
    io::{self, ErrorKind::WouldBlock},
    sync::atomic::{AtomicU64, Ordering::Relaxed},
};

use tokio::net::TcpStream;

const BUFFER_BYTES: usize = 256 * 1024;

thread_local!(static BUFFER: RefCell<Vec<u8>> = RefCell::new(vec![0; BUFFER_BYTES]));

/// Returns at the end of `from`'s stream.
pub(super) async fn relay(from: &TcpStream, to: &TcpStream, moved: &AtomicU64) -> io::Result<()> {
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
            to.writable().await?;
            unsent = &unsent[write(to, unsent, moved)?..];
        }
    }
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
