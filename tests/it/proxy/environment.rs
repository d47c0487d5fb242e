//! Variables, secrets and warnings, as deployments really set them.

use std::process::Command;

use super::{origin::Origin, *};
use crate::support::{eventually, redis::Server};

/// The exit code of `--check-config`, and what it said.
fn check(arguments: &str, variables: &[(&str, &str)]) -> (i32, String) {
    let mut command = example("forward-proxy");
    command
        .arg("--check-config")
        .args(arguments.split_whitespace())
        .envs(variables.iter().copied());
    let output = command.output().unwrap();
    (
        output.status.code().unwrap(),
        String::from_utf8([output.stderr, output.stdout].concat()).unwrap(),
    )
}

#[test]
fn check_config_neither_listens_nor_connects() {
    let taken = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let port = taken.local_addr().unwrap().port();
    let config =
        file("queue = '5s'\nreclaim-idle = '1s'\naccess-log = true\n[host-rate]\n'a.test' = '5/s'");
    let arguments =
        format!("--port {port} --redis-addr 127.0.0.1:{port} --config {}", config.path().display());
    assert_eq!(check(&arguments, &[]), (0, "The settings are valid.\n".to_owned()));
    taken.set_nonblocking(true).unwrap();
    assert!(taken.accept().is_err());

    for mistake in [
        "--host-rate a.test",
        "--host-rate a.test=2concurrent",
        "--host-rate a.test=1/s,A.test=2/s",
        "--upstream-proxy https://a:hunter2@egress",
        "--reclaim-idle 1",
        "--access-log /tmp/log",
    ] {
        let (code, message) = check(mistake, &[]);
        let flag = mistake.split(' ').next().unwrap();
        assert!(code == 2 && message.contains(flag) && !message.contains("hunter2"), "{message}");
    }
}

#[test]
fn no_setting_is_ignored_in_silence() {
    let (address, url) = (("REDIS_ADDR", "127.0.0.1:1"), ("REDIS_URL", "redis://127.0.0.1:2"));
    for (variables, warning) in [
        (&[("QUOTA_PROXY_MAX_CONECTIONS", "1")][..], "QUOTA_PROXY_MAX_CONECTIONS is not a setting"),
        (&[("QUOTA_PROXY_AUTH", "")], "runs with no authentication"),
        (&[("QUOTA_PROXY_UPSTREAM_PROXY_FILE", "")], "straight to its origins"),
        (&[address, url], "REDIS_ADDR (redis-addr) is ignored, as REDIS_URL"),
        (&[("REDIS_PASSWORD", "hunter2")], "as no Redis is set"),
        (&[("HTTP_PROXY", "http://a:hunter2@egress")], "HTTP_PROXY is ignored"),
        (&[("DPRL_PORT", "tcp://10.0.0.1:8080")], "DPRL_PORT is ignored"),
        (&[("LOG_LEVEL", "verbose")], "LOG_LEVEL is ignored"),
        (&[("DPRL_PORT", "1"), ("QUOTA_PROXY_PORT", "2")], "QUOTA_PROXY_PORT is ignored"),
        (&[("QUOTA_PROXY_RECLAIM_IDLE", "1s")], "nothing without a queue"),
    ] {
        let (code, message) = check("--max-connections 1", variables);
        assert_eq!((code, message.matches("warning:").count()), (0, 1), "{message}");
        assert!(message.contains(warning) && !message.contains("hunter2"), "{message}");
    }
    let of_a_service =
        [("QUOTA_PROXY_SERVICE_HOST", "10.0.0.1"), ("QUOTA_PROXY_PORT_80_TCP_PORT", "80")];
    assert!(!check("--max-connections 1", &of_a_service).1.contains("warning"));
}

#[tokio::test]
async fn it_starts_under_the_variables_of_a_cluster_and_has_its_own_for_every_flag() {
    let origin = Origin::start().await;
    let (_process, proxy) = run(program("--port 0").envs([
        ("DPRL_PORT", "tcp://10.0.0.1:8080"),
        ("LOG_LEVEL", "fatal"),
        ("QUOTA_PROXY_MAX_CONNECTIONS", "1"),
    ]));
    assert_eq!(fill(proxy, origin.http).await.len(), 1);
}

#[tokio::test]
async fn secrets_come_from_files_and_may_end_in_a_newline() {
    let (server, origin) = (Server::with("requirepass pw", &[]).await, Origin::start().await);
    let (auth, password) = (file("\u{feff}ada:pw\r\n"), file("pw\n"));
    let path = |file: &NamedTempFile| file.path().to_str().unwrap().to_owned();
    for variables in [
        [("QUOTA_PROXY_AUTH_FILE", path(&auth)), ("REDIS_PASSWORD_FILE", path(&password))],
        [("QUOTA_PROXY_AUTH", "ada:pw\n".to_owned()), ("REDIS_PASSWORD", "pw\n".to_owned())],
    ] {
        let (_process, proxy) =
            run(program(&format!("--redis-addr :{}", server.port)).envs(variables));
        assert_eq!(connect(proxy, origin.http).await.0, 407);
        let request = format!(
            "CONNECT {} HTTP/1.1\r\nProxy-Authorization: Basic YWRhOnB3\r\n\r\n",
            origin.http
        );
        assert!(Wire::open(proxy, &request).await.head().await.starts_with("HTTP/1.1 200"));
    }
    let (empty, two) = (file("\n"), file("ada:pw\nbob:pw\n"));
    for (path, cause) in [
        (path(&empty), "is empty"),
        (path(&two), "several lines"),
        ("missing".to_owned(), "cannot read"),
    ] {
        let (code, message) = check("", &[("QUOTA_PROXY_AUTH_FILE", &path)]);
        assert!(code == 2 && message.contains("QUOTA_PROXY_AUTH_FILE") && message.contains(cause));
    }
}

#[tokio::test]
async fn it_says_what_a_rate_counts_and_when_a_reload_lifts_every_cap() {
    let (config, log) = (file("max-connections = 1\nrate = '5/s'"), file(""));
    let (process, _) =
        run(program("--log-level info --config").arg(config.path()).stderr(log.reopen().unwrap()));
    let logged = |text: &str| std::fs::read_to_string(&log).unwrap().contains(text);
    assert!(logged("counts a tunnel once") && !logged("WARN"));
    std::fs::write(&config, "rate = '5/s'").unwrap();
    process.signal("HUP");
    eventually("it warns", async || logged("lifts every cap")).await;
}

#[cfg(target_os = "linux")]
#[test]
fn the_soft_limit_on_open_files_is_raised() {
    let mut limited = Command::new("/bin/sh");
    let script = "ulimit -Sn 64; ulimit -Hn 512; exec \"$0\" --port 0 --log-level error";
    let (process, _) = run(limited.env_clear().args(["-c", script]).arg(program("").get_program()));
    let limits = std::fs::read_to_string(format!("/proc/{}/limits", process.0.id())).unwrap();
    let files = limits.lines().find(|line| line.starts_with("Max open files")).unwrap();
    assert_eq!(files.split_whitespace().collect::<Vec<_>>()[3..5], ["512", "512"]);
}
