//! Limits from a file, which change without a rebuild.
//!
//! ```
//! use tower_quota::{Limit, MemoryStore, rules::Rules};
//!
//! let rules = Rules::from_toml(
//!     r#"
//!     [[rule]]
//!     name = "login"
//!     match = "POST /login"
//!     key = "ip"
//!     limit = "5/min block 15min"
//!     "#,
//! )?;
//! let store = MemoryStore::new(Limit::unlimited());
//! let app: axum::Router = axum::Router::new().layer(rules.layer(store));
//! # Ok::<(), tower_quota::rules::RulesError>(())
//! ```
//!
//! The [guide](crate::guide::rules) describes the file.

mod build;
mod error;
mod format;
mod handle;
mod index;
mod key_text;
mod pattern;
mod read;
mod spelling;
mod table;

pub use error::RulesError;
pub use handle::{RuleKeys, Rules};
