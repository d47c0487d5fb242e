//! Limits from a file. Run `cargo run --features rules --example rules -- examples/rules.toml`,
//! edit the file, and send the process SIGHUP.

use std::{env, error::Error, net::SocketAddr};

use axum::{
    Router,
    routing::{get, post},
};
use tower_quota::{Limit, MemoryStore, rules::Rules};

#[cfg(unix)]
fn reload_on_sighup(rules: Rules, path: String) -> std::io::Result<()> {
    use tokio::signal::unix::{SignalKind, signal};

    let mut hangups = signal(SignalKind::hangup())?;
    tokio::spawn(async move {
        while hangups.recv().await.is_some() {
            match Rules::load(&path) {
                Ok(newer) => {
                    rules.replace(newer);
                    eprintln!("Reloaded {path}");
                }
                Err(error) => eprintln!("Keeping the old rules: {error}"),
            }
        }
    });
    Ok(())
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    let path = env::args().nth(1).unwrap_or_else(|| "examples/rules.toml".to_owned());
    let rules = Rules::load(&path).map_err(|error| error.to_string())?;
    let app = Router::new()
        .route("/login", post("welcome\n"))
        .route("/api/{*rest}", get("data\n"))
        .layer(rules.layer(MemoryStore::new(Limit::unlimited())));
    #[cfg(unix)]
    reload_on_sighup(rules, path)?;

    let port: u16 = env::var("PORT").map_or(Ok(8080), |port| port.parse())?;
    let listener = tokio::net::TcpListener::bind(("127.0.0.1", port)).await?;
    println!("Listening on http://{} as process {}", listener.local_addr()?, std::process::id());
    axum::serve(listener, app.into_make_service_with_connect_info::<SocketAddr>()).await?;
    Ok(())
}
