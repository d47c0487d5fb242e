//! Which cap applies to a destination, and under which key it is counted.

use std::{collections::HashMap, fmt, net::IpAddr, str::FromStr};

use super::{
    ProxyError,
    destination::{join_authority, split_authority},
};
use crate::{Limit, Limits, key::Host};

/// Stands in for "no cap", so that connections are counted before a cap is set.
pub(super) const UNCAPPED: u64 = 1_000_000_000_000;

/// The hosts that a cap is for: `example.com`, `*.example.com`, or either with `:port`.
///
/// A wildcard matches subdomains at any depth, and each gets the cap for itself. A pattern with a
/// port counts that port apart from the host's others. The most specific host wins.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct HostPattern {
    /// Canonical, and starting with the dot for a wildcard.
    host: String,
    port: Option<u16>,
}

impl HostPattern {
    /// The host and port, unless this is a wildcard.
    pub(super) fn exact(&self) -> Option<(&str, Option<u16>)> {
        (!self.host.starts_with('.')).then_some((&self.host, self.port))
    }
}

impl FromStr for HostPattern {
    type Err = ProxyError;

    fn from_str(text: &str) -> Result<Self, ProxyError> {
        let invalid = |reason| {
            ProxyError(format!(
                "{text:?}: {reason}; good examples are example.com, *.example.com and example.com:443"
            ))
        };
        if text.contains("://") {
            return Err(invalid("give the host without a scheme"));
        }
        let (host, port) = split_authority(text.trim()).map_err(invalid)?;
        let host = match host.strip_prefix("*.") {
            Some(domain) => Host::canonical(domain)
                .filter(|domain| domain.parse::<IpAddr>().is_err())
                .map(|domain| format!(".{domain}")),
            None => Host::canonical(host),
        };
        Ok(Self { host: host.ok_or_else(|| invalid("not a host name or address"))?, port })
    }
}

impl fmt::Display for HostPattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let star = if self.exact().is_some() { "" } else { "*" };
        let host =
            self.port.map_or_else(|| self.host.clone(), |port| join_authority(&self.host, port));
        write!(f, "{star}{host}")
    }
}

/// Caps as they were set; zero is none.
#[derive(Debug, Clone, Default)]
pub(super) struct Caps {
    pub default: u32,
    pub hosts: HashMap<HostPattern, u32>,
    pub rate: Option<Limit>,
}

/// Caps, prepared for lookup.
pub(super) struct CapTable {
    default: Cap,
    hosts: HashMap<String, HashMap<Option<u16>, Cap>>,
}

#[derive(Clone)]
pub(super) struct Cap {
    pub connections: Option<u32>,
    pub limits: Limits,
}

impl CapTable {
    pub(super) fn new(caps: &Caps) -> Self {
        let cap = |connections: u32| {
            let connections = Some(connections).filter(|&cap| cap > 0);
            let rate = caps.rate.iter().map(|rate| rate.clone().named("rate"));
            Cap {
                connections,
                limits: rate.chain([slots(connections.map_or(UNCAPPED, u64::from))]).collect(),
            }
        };
        let mut hosts = HashMap::<_, HashMap<_, _>>::new();
        for (pattern, &connections) in &caps.hosts {
            hosts.entry(pattern.host.clone()).or_default().insert(pattern.port, cap(connections));
        }
        Self { default: cap(caps.default), hosts }
    }

    /// The key to count `host` under, and its cap.
    pub(super) fn find(&self, host: &str, port: Option<u16>) -> (String, &Cap) {
        let domains = host.match_indices('.').map(|(dot, _)| &host[dot..]);
        for ports in [host].into_iter().chain(domains).filter_map(|name| self.hosts.get(name)) {
            if let Some((port, cap)) = port.zip(ports.get(&port)) {
                return (join_authority(host, port), cap);
            }
            if let Some(cap) = ports.get(&None) {
                return (host.to_owned(), cap);
            }
        }
        (host.to_owned(), &self.default)
    }
}

/// The name is part of what a fleet shares in Redis.
pub(super) fn slots(count: u64) -> Limit {
    Limit::concurrent(count).named("connections")
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A unit test, because these names must not be resolved or dialled.
    #[test]
    fn the_most_specific_rule_gives_the_cap_and_the_key() {
        let rules = [
            ("*.example.test", 2),
            ("*.EU.example.test.", 3),
            ("*.example.test:8443", 4),
            ("api.example.test", 5),
            ("[2001:DB8::0:1]:80", 6),
        ];
        let hosts = rules.map(|(pattern, cap)| (pattern.parse().unwrap(), cap)).into();
        let table = CapTable::new(&Caps { default: 1, hosts, rate: None });
        for (host, port, key, cap) in [
            ("example.test", 80, "example.test", 1),
            ("notexample.test", 80, "notexample.test", 1),
            ("a.b.example.test", 80, "a.b.example.test", 2),
            ("a.eu.example.test", 8443, "a.eu.example.test", 3),
            ("a.example.test", 8443, "a.example.test:8443", 4),
            ("api.example.test", 8443, "api.example.test", 5),
            ("2001:db8::1", 80, "[2001:db8::1]:80", 6),
        ] {
            let (found, applied) = table.find(host, Some(port));
            assert_eq!((found.as_str(), applied.connections), (key, Some(cap)));
        }
    }
}
