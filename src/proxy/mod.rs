//! A forward proxy with a hard cap on connections per host, on one machine or across a fleet.
//!
//! ```
//! use std::time::Duration;
//! use tower_quota::proxy::Proxy;
//!
//! # #[tokio::main] async fn main() -> Result<(), tower_quota::proxy::ProxyError> {
//! let proxy = Proxy::builder()
//!     .bind(([127, 0, 0, 1], 0))
//!     .max_connections(25)
//!     .host_limit("*.example.com".parse()?, 5)
//!     .start()
//!     .await?;
//! println!("HTTPS_PROXY={}", proxy.url());
//! proxy.stop(Duration::from_secs(10)).await;
//! # Ok(()) }
//! ```
//!
//! It uses nothing of this crate but its public API.

mod access;
mod admin;
mod body;
mod builder;
mod caps;
mod cli;
mod consent;
mod destination;
mod dial;
mod error;
mod failure;
mod forward;
mod gate;
mod handle;
mod hop;
mod origin;
mod pool;
mod relay;
mod server;
mod socket;
mod state;
mod tunnel;
mod upstream;

pub use builder::ProxyBuilder;
pub use caps::HostPattern;
pub use cli::main;
pub use error::ProxyError;
pub use handle::Proxy;
