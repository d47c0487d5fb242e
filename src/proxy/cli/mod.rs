//! The command-line program.

mod file;
mod options;
mod signals;
mod sources;
mod values;

use std::{error::Error, io::Write, process::ExitCode};

use clap::ArgMatches;
use options::{Options, Setting};
use signals::{Signal, Signals};
use tracing_subscriber::{layer::SubscriberExt, reload, util::SubscriberInitExt};

/// One value for a setting, and where it came from.
struct Given {
    setting: &'static Setting,
    text: String,
    source: String,
}

/// Runs the proxy as a program, from the process's flags, variables and config file.
///
/// It starts its own runtime and logger, and handles SIGHUP, SIGTERM and Ctrl-C. Call it from a
/// plain `fn main`.
pub fn main() -> ExitCode {
    let flags = sources::command().get_matches();
    let (result, code) = match sources::load(&flags) {
        Ok(options) => (run(&flags, options), ExitCode::FAILURE),
        Err(mistake) => (Err(mistake.into()), ExitCode::from(2)),
    };
    let Err(error) = result else { return ExitCode::SUCCESS };
    eprintln!("error: {error}");
    code
}

fn run(flags: &ArgMatches, options: Options) -> Result<(), Box<dyn Error>> {
    let runtime = tokio::runtime::Runtime::new()?;
    let result = runtime.block_on(serve(flags, options));
    // A name lookup that hangs must not hold up the exit.
    runtime.shutdown_background();
    result
}

async fn serve(flags: &ArgMatches, started: Options) -> Result<(), Box<dyn Error>> {
    let (level, level_handle) = reload::Layer::new(started.log_level);
    let output = tracing_subscriber::fmt::layer()
        .with_ansi(false)
        .with_target(false)
        .with_writer(std::io::stderr);
    tracing_subscriber::registry().with(level).with(output).try_init()?;

    let mut signals = Signals::new()?;
    let proxy = started.builder().start().await?;
    // Nobody may be reading, which is no reason to stop.
    let _ = writeln!(std::io::stdout(), "Proxy listening on {}", proxy.url());
    if let Some(address) = proxy.admin_addr() {
        let _ = writeln!(std::io::stdout(), "Admin endpoints on http://{address}");
    }

    let caps = &started.proxy.settings.caps;
    if caps.default == 0 && caps.hosts.is_empty() && caps.rate.is_none() {
        tracing::warn!("nothing is limited: set max-connections, host-limit or rate");
    }

    let mut drain_timeout = started.drain_timeout;
    while let Signal::Reload = signals.next().await {
        match sources::load(flags) {
            Err(error) => tracing::error!("keeping the old settings: {error}"),
            Ok(options) => {
                let fixed = |options: &Options| {
                    (
                        options.proxy.bind,
                        options.proxy.admin,
                        options.proxy.on_redis_failure,
                        options.redis.clone(),
                    )
                };
                if fixed(&options) != fixed(&started) {
                    tracing::warn!("changes to addresses and Redis settings need a restart");
                }
                drain_timeout = options.drain_timeout;
                proxy.state.change(|settings| *settings = options.proxy.settings);
                level_handle.reload(options.log_level)?;
                tracing::info!("settings reloaded");
            }
        }
    }

    tracing::info!("draining for up to {drain_timeout:?}; signal again to stop now");
    proxy.state.drain();
    tokio::select! {
        _ = tokio::time::timeout(drain_timeout, proxy.state.tasks.wait()) => {}
        () = async { while let Signal::Reload = signals.next().await {} } => {}
    }
    proxy.close().await;
    Ok(())
}
