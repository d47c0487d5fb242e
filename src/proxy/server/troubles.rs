//! Logs the responses of the proxy's own: the first of each kind at once, and the rest as a count.

use std::{cmp::Reverse, collections::HashMap, net::IpAddr, sync::Arc, time::Duration};

use parking_lot::Mutex;
use tokio::time::sleep;

use crate::proxy::upstream::trip::{Failure, Outcome};

const INTERVAL: Duration = Duration::from_secs(60);
/// Hosts are chosen by clients, so only so many are counted for each kind, and fewer are shown.
const HOSTS_COUNTED: usize = 256;
const HOSTS_SHOWN: usize = 5;

/// By the failure's detail, of which there are a few dozen. A kind is here until a quiet interval.
#[derive(Default)]
pub(super) struct Troubles(Mutex<HashMap<&'static str, Repeats>>);

/// Since the kind's last line.
struct Repeats {
    failure: Failure,
    count: u64,
    by_host: HashMap<String, u64>,
    last_client: IpAddr,
}

impl Troubles {
    pub(super) fn note(&self, failure: &Failure, client: IpAddr, host: &str) {
        let mut kinds = self.0.lock();
        if let Some(repeats) = kinds.get_mut(failure.detail) {
            return repeats.add(client, host);
        }
        let repeats =
            Repeats { failure: *failure, count: 0, by_host: HashMap::new(), last_client: client };
        kinds.insert(failure.detail, repeats);
        drop(kinds);
        let status = failure.status.as_u16();
        tracing::warn!(status, error = failure.error, %client, host, "{}: {}", title(failure), failure.detail);
    }

    pub(super) async fn run(self: Arc<Self>) {
        loop {
            sleep(INTERVAL).await;
            self.flush();
        }
    }

    pub(super) fn flush(&self) {
        let mut kinds = self.0.lock();
        kinds.retain(|_, repeats| repeats.count > 0);
        kinds.values_mut().for_each(Repeats::log_and_reset);
    }
}

impl Repeats {
    fn add(&mut self, client: IpAddr, host: &str) {
        self.count += 1;
        self.last_client = client;
        if let Some(count) = self.by_host.get_mut(host) {
            *count += 1;
        } else if self.by_host.len() < HOSTS_COUNTED {
            self.by_host.insert(host.to_owned(), 1);
        }
    }

    fn log_and_reset(&mut self) {
        let mut hosts: Vec<_> = self.by_host.drain().collect();
        hosts.sort_by_key(|&(_, count)| Reverse(count));
        let shown: Vec<_> =
            hosts.iter().take(HOSTS_SHOWN).map(|(host, count)| format!("{host}={count}")).collect();
        tracing::warn!(
            status = self.failure.status.as_u16(),
            error = self.failure.error,
            last_client = %self.last_client,
            hosts = shown.join(" "),
            "{}, {} more times: {}",
            title(&self.failure),
            self.count,
            self.failure.detail,
        );
        self.count = 0;
    }
}

fn title(failure: &Failure) -> &'static str {
    match failure.outcome {
        Outcome::Refused => "request refused",
        Outcome::Denied => "request denied",
        Outcome::Failed => "upstream failed",
        _ => "request not served",
    }
}
