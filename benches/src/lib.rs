//! What the benchmarks and the soak test share.

pub mod servers;

use std::{
    net::{IpAddr, Ipv4Addr},
    pin::pin,
    task::{Context, Poll, Waker},
};

/// Distinct addresses in a scattered order. They are keys, and are never dialled.
pub fn address(index: usize) -> IpAddr {
    Ipv4Addr::from_bits((index as u32).wrapping_mul(2_654_435_761)).into()
}

/// The output of a future that needs no waiting.
#[inline(always)]
pub fn now<F: IntoFuture>(future: F) -> F::Output {
    match pin!(future.into_future()).poll(&mut Context::from_waker(Waker::noop())) {
        Poll::Ready(output) => output,
        Poll::Pending => panic!("the future had to wait"),
    }
}
