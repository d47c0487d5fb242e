//! The command-line program.

mod file;
mod given;
mod options;
mod program;
mod redis;
mod signals;
mod sources;
mod values;
mod variables;
mod warnings;

pub use program::main;
