use std::{fs, process::Command};

use serde_json::{Value, json};

use super::{origin::Origin, *};
use crate::support::{eventually, ms, redis::free_port};

#[tokio::test]
async fn curl_reaches_http_and_tls_origins_and_each_connection_is_logged() {
    let (origin, log) = (Origin::start().await, file(""));
    let (_process, proxy) =
        run(program("--max-connections 1 --queue 20s --log-level debug")
            .stderr(log.reopen().unwrap()));
    let certificate = file(&origin.certificate);
    let mut curl = tokio::process::Command::new("curl");
    curl.env_clear()
        .args(["-sS", "-m", "30", "-x", &proxy.to_string(), "--cacert"])
        .arg(certificate.path())
        .args(origin.urls());
    assert_eq!(curl.output().await.unwrap().stdout, b"hellohellohello");
    let logged = |text: &str| fs::read_to_string(&log).unwrap().matches(text).count();
    eventually("three have closed", async || {
        logged("upstream close host=\"127.0.0.1\" count=0 bytes_sent=") == 3
    })
    .await;
    assert_eq!(
        (
            logged("upstream open"),
            logged("count=1"),
            logged("duration="),
            logged("bytes_received=0")
        ),
        (3, 3, 3, 0)
    );
}

#[tokio::test]
async fn a_flag_beats_its_variable_which_beats_the_file() {
    let (origin, config) = (Origin::start().await, file("max-connections = 1"));
    for (flag, variable, room) in [
        ("", "", 1),
        ("", "2", 2),
        ("--max-connections 3", "2", 3),
        ("--max-connections -1", "2", 10),
    ] {
        let (_process, proxy) = run(program(flag)
            .env("DPRL_MAX_CONNECTIONS", variable)
            .arg("--config")
            .arg(config.path()));
        assert_eq!(fill(proxy, origin.http).await.len(), room);
    }
}

#[tokio::test]
async fn host_rules_from_flags_and_file_merge() {
    let (config, port) = (file("host-limit = ['a.test=1', 'b.test=1']"), free_port());
    let _process =
        run(program(&format!("--host-limit b.test=2 --admin-addr 127.0.0.1:{port} --config"))
            .arg(config.path()));
    let hosts: Value = admin(port, "/hosts").await.parse().unwrap();
    assert_eq!((&hosts["hosts"][0]["cap"], &hosts["hosts"][1]["cap"]), (&json!(1), &json!(2)));
}

#[test]
fn a_bad_value_stops_start_up_and_names_the_setting() {
    let failure = |command: &mut Command, expected: &str| {
        let output = command.output().unwrap();
        let message = String::from_utf8(output.stderr).unwrap();
        assert!(
            !output.status.success() && message.contains(expected) && !message.contains("hunter2"),
            "{expected}: {message}"
        );
    };
    for flag in [
        "--port 99999",
        "--queue 5",
        "--rate 0,5/s",
        "--host-limit a.test",
        "--host-limit a*.test=1",
        "--reject-status 200",
        "--lease-ttl 0s",
        "--auth hunter2",
        "--redis-url x://:hunter2@h",
        "--connect-ports 9-1",
        "--allow-client all",
        "--host-limit a.test=1,A.test.=2",
        "--rate 2concurrent",
        "--on-redis-failure maybe",
    ] {
        failure(&mut program(flag), flag.split(' ').next().unwrap());
    }
    failure(program("").env("DPRL_MAX_CONNECTIONS", "many"), "DPRL_MAX_CONNECTIONS");
    failure(
        &mut program(&format!("--redis-addr 127.0.0.1:{} --redis-password hunter2", free_port())),
        "refused",
    );
    failure(&mut program("--config missing.toml"), "missing.toml");
    for (text, expected) in [
        (&b"port = 0\r\n\r\nmax-connections = \"many\""[..], "line 3: max-connections"),
        (b"\nmax-conections = 1", "line 2: unknown setting"),
        (b"\nqueue = 5s", "line 2: queue"),
        (b"[host-limit]\n\"a.test\" = 1\n\"b.test\" = true", "line 3: host-limit"),
        (
            b"[host-limit]\n'a.test' = 1\nmax-connections = 5",
            "line 3: max-connections must come before",
        ),
        (b"\r\n", "is empty"),
        (b"redis-password \"hunter2==\"", "line 1: redis-password"),
        (b"auth hunter2:x", "line 1"),
        (b"connect-ports = []", "line 1: connect-ports: the list is empty"),
        (b"queue = '1s'\nQUEUE = '2s'", "set twice"),
        (b"\nauth = \"a:hunter2\xe9\"", "line 2: not valid text"),
        ("auth = “a:hunter2”".as_bytes(), "straight quotes"),
    ] {
        failure(program("--config").arg(file(text).path()), expected);
    }
}

#[tokio::test]
async fn config_files_work_as_windows_saves_and_people_type_them() {
    let clean = "# café\nmax-connections = 4\n[host-limit]\n\"api.example.test\" = 5\n";
    let windows = format!("\u{feff}{}", clean.replace('\n', "\r\n"));
    let utf16 = |text: &str, bytes: fn(u16) -> [u8; 2]| {
        text.encode_utf16().flat_map(bytes).collect::<Vec<_>>()
    };
    for bytes in [
        windows.clone().into_bytes(),
        utf16(&windows, u16::to_le_bytes),
        utf16(&windows, u16::to_be_bytes),
        utf16(clean, u16::to_le_bytes),
        clean.replace('\n', "\r").chars().map(|letter| letter as u8).collect(),
        "  Max_Connections=\" 4 \"\n[Host_Limits]\nAPI.example.test = 5".into(),
        "host-limit = [' api.example.test. = 5 ']".into(),
    ] {
        let (config, port) = (file(bytes), free_port());
        let _process =
            run(program(&format!("--admin-addr 127.0.0.1:{port} --config")).arg(config.path()));
        let hosts: Value = admin(port, "/hosts").await.parse().unwrap();
        assert_eq!(
            hosts,
            json!({ "hosts": [{ "host": "api.example.test", "active": 0, "cap": 5, "open_here": 0 }] })
        );
    }
}

#[tokio::test]
async fn sighup_reloads_without_dropping_a_tunnel_and_a_bad_file_changes_nothing() {
    let (origin, config, log) = (Origin::start().await, file("max-connections = 1"), file(""));
    let (process, proxy) =
        run(program("--log-level info --config").arg(config.path()).stderr(log.reopen().unwrap()));
    let mut open = fill(proxy, origin.http).await;
    for (text, logged) in [
        ("max-connections = 2\nreject-status = 500", "reloaded"),
        ("max-connections = 9\nqueue = 1", "line 2: queue"),
    ] {
        fs::write(&config, text).unwrap();
        process.signal("HUP");
        eventually(logged, async || fs::read_to_string(&log).unwrap().contains(logged)).await;
        open.extend(fill(proxy, origin.http).await);
        assert_eq!((open.len(), connect(proxy, origin.http).await.0), (2, 500));
    }
    assert!(is_alive(&mut open[0]).await);
}

#[tokio::test]
async fn the_admin_endpoints_report_and_only_read() {
    let (origin, port) = (Origin::start().await, free_port());
    let (_process, proxy) =
        run(&mut program(&format!("--max-connections 2 --admin-addr 127.0.0.1:{port}")));
    let _open = fill(proxy, origin.http).await;
    assert_eq!(admin(port, "/healthz").await, "ok\n");
    let hosts: Value = admin(port, "/hosts").await.parse().unwrap();
    assert_eq!(
        hosts["hosts"][0],
        json!({ "host": "127.0.0.1", "active": 2, "cap": 2, "open_here": 2 })
    );
    let metrics = admin(port, "/metrics").await;
    assert!(
        metrics.contains("\ntower_quota_proxy_refused_total 1\n")
            && metrics.contains("\ntower_quota_proxy_upstream_connections 2\n")
    );
    assert_eq!(
        client().post(format!("http://127.0.0.1:{port}/hosts")).send().await.unwrap().status(),
        405
    );
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn running_out_of_file_descriptors_neither_ends_nor_spins_the_accept_loop() {
    let (origin, log) = (Origin::start().await, file(""));
    let mut limited = Command::new("/bin/sh");
    limited
        .env_clear()
        .args(["-c", "ulimit -n 32; exec \"$0\" --port 0"])
        .arg(program("").get_program());
    let (process, proxy) = run(limited.stderr(log.reopen().unwrap()));
    let crowd = futures_util::future::join_all((0..60).map(|_| Wire::open(proxy, ""))).await;
    eventually("it has run out", async || {
        fs::read_to_string(&log).unwrap().contains("cannot accept")
    })
    .await;

    let cpu_ticks = || -> u64 {
        let stat = fs::read_to_string(format!("/proc/{}/stat", process.0.id())).unwrap();
        stat.split(' ').skip(13).take(2).map(|ticks| ticks.parse::<u64>().unwrap()).sum()
    };
    let before = cpu_ticks();
    tokio::time::sleep(ms(1_500)).await;
    assert!(cpu_ticks() - before < 15);
    drop(crowd);
    eventually("it serves again", async || connect(proxy, origin.http).await.0 == 200).await;
}
