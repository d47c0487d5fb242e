//! Both ends are raw sockets here, so that the test sees every byte.

use tokio::net::TcpListener;

use super::*;
use crate::support::{eventually, ms, redis::free_port};

struct Bench {
    proxy: Proxy,
    listener: TcpListener,
    origin: SocketAddr,
}

impl Bench {
    async fn new(builder: ProxyBuilder) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        Self {
            proxy: builder.start().await.unwrap(),
            origin: listener.local_addr().unwrap(),
            listener,
        }
    }

    /// `@` stands for the origin's address, and `|` for a line end.
    async fn client(&self, text: &str) -> Wire {
        Wire::open(
            self.proxy.local_addr(),
            &text.replace('@', &self.origin.to_string()).replace('|', "\r\n"),
        )
        .await
    }

    async fn both(&self, text: &str) -> (Wire, Wire) {
        let client = self.client(text).await;
        (client, Wire(timeout(secs(30), self.listener.accept()).await.unwrap().unwrap().0))
    }

    async fn until_free(&self) {
        eventually("the slot is free", async || {
            self.proxy.active_connections("127.0.0.1").await.unwrap() == 0
        })
        .await;
    }
}

fn lines(head: &str) -> Vec<String> {
    let mut lines: Vec<_> = head
        .trim()
        .lines()
        .filter(|line| !line.starts_with("date"))
        .map(|line| line.split("-quota-").next().unwrap().to_owned())
        .collect();
    lines[1..].sort();
    lines
}

#[tokio::test]
async fn hop_by_hop_headers_go_and_all_others_pass_untouched() {
    let bench = Bench::new(builder().max_connections(5)).await;
    let (mut client, mut origin) = (bench.both(
        "GET http://@?q=%2F HTTP/1.1|Host: wrong.test|Connection: X-Hop, keep-alive|X-Hop: 1|Keep-Alive: 5|TE: gzip|\
         Proxy-Authorization: Basic eDp5|Proxy-Connection: keep-alive|Upgrade: h2c|X-KeepCase: a|Via: 1.0 earlier||",
    ))
    .await;
    let host = format!("Host: {}", bench.origin);
    assert_eq!(
        lines(&origin.head().await),
        ["GET /?q=%2F HTTP/1.1", &host, "Via: 1.0 earlier", "X-KeepCase: a", "via: 1.1 tower"]
    );
    origin.send("HTTP/1.0 429 Slow Down\r\nX-RateLimit-Remaining: 999\r\nConnection: x-hop\r\nX-Hop: 1\r\nContent-Length: 2\r\n\r\nno").await;
    assert_eq!(
        lines(&client.head().await),
        [
            "HTTP/1.1 429 Slow Down",
            "Content-Length: 2",
            "X-RateLimit-Remaining: 999",
            "via: 1.0 tower"
        ]
    );
    client.until("no").await;
}

#[tokio::test]
async fn an_ipv6_literal_keeps_its_brackets_in_host() {
    let (listener, proxy) =
        (TcpListener::bind("[::1]:0").await.unwrap(), builder().start().await.unwrap());
    let address = listener.local_addr().unwrap();
    let _client =
        Wire::open(proxy.local_addr(), &format!("GET http://{address}/ HTTP/1.1\r\n\r\n")).await;
    assert!(
        Wire(listener.accept().await.unwrap().0)
            .head()
            .await
            .contains(&format!("host: [::1]:{}\r\n", address.port()))
    );
}

#[tokio::test]
async fn bodies_stream_both_ways_at_once_with_trailers() {
    let bench = Bench::new(builder()).await;
    let (mut client, mut origin) =
        bench.both("POST http://@/ HTTP/1.1|TE: trailers|Transfer-Encoding: chunked||3|one|").await;
    origin.until("one").await;
    origin
        .send("HTTP/1.1 200 OK\r\nTrailer: x-sum\r\nTransfer-Encoding: chunked\r\n\r\n3\r\ntwo\r\n")
        .await;
    client.until("two").await;
    client.send("5\r\nthree\r\n").await;
    origin.until("three").await;
    origin.send("0\r\nx-sum: 6\r\n\r\n").await;
    client.until("x-sum: 6\r\n\r\n").await;
    client.send("4\r\nlate\r\n0\r\n\r\n").await;
    origin.until("late\r\n0\r\n\r\n").await;
    bench.until_free().await;
}

#[tokio::test]
async fn the_origin_decides_on_expect() {
    let bench = Bench::new(builder()).await;
    let request = "PUT http://@/ HTTP/1.1|Expect: 100-continue|Content-Length: 4||";
    let (mut client, mut origin) = bench.both(request).await;
    assert!(origin.head().await.contains("100-continue"));
    origin.send("HTTP/1.1 401 Unauthorized\r\nContent-Length: 0\r\n\r\n").await;
    assert!(client.head().await.starts_with("HTTP/1.1 401"));
    drop((client, origin));
    bench.until_free().await;

    let (mut client, mut origin) = bench.both(request).await;
    origin.head().await;
    origin.send("HTTP/1.1 100 Continue\r\n\r\n").await;
    assert!(client.head().await.starts_with("HTTP/1.1 100"));
    client.send("body").await;
    origin.until("body").await;
}

#[tokio::test]
async fn an_upgrade_becomes_a_tunnel_that_holds_its_slot() {
    let bench = Bench::new(builder().max_connections(1)).await;
    let (mut client, mut origin) =
        bench.both("GET http://@/ HTTP/1.1|Connection: Upgrade|Upgrade: chat||").await;
    assert!(origin.head().await.contains("Upgrade: chat"));
    origin
        .send(
            "HTTP/1.1 101 Switching Protocols\r\nConnection: upgrade\r\nUpgrade: chat\r\n\r\nfirst",
        )
        .await;
    assert!(client.until("first").await.contains("Upgrade: chat"));
    client.send("second").await;
    origin.until("second").await;
    assert_eq!(connect(bench.proxy.local_addr(), bench.origin).await.0, 429);
    drop((client, origin));
    bench.until_free().await;
}

#[tokio::test]
async fn early_bytes_and_a_half_close_cross_a_tunnel() {
    let bench = Bench::new(builder()).await;
    let (mut client, mut origin) = bench.both("CONNECT @ HTTP/1.1||early").await;
    client.0.shutdown().await.unwrap();
    assert_eq!(origin.rest().await, "early");
    assert_eq!(lines(&client.head().await), ["HTTP/1.1 200 OK"]);
    let bulk: String = (0..1_500_000).map(|number| format!("{number} ")).collect();
    let ((), received) = tokio::join!(
        async {
            origin.send(&bulk).await;
            drop(origin)
        },
        client.rest()
    );
    assert!(received == bulk);
}

#[tokio::test]
async fn a_half_closed_client_gets_its_response() {
    let bench = Bench::new(builder()).await;
    let (mut client, mut origin) = bench.both("GET http://@/ HTTP/1.0||").await;
    client.0.shutdown().await.unwrap();
    origin.head().await;
    origin.send("HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nhi\r\n0\r\n\r\n").await;
    assert!(client.rest().await.ends_with("\r\n\r\nhi"));
}

#[tokio::test]
async fn a_client_that_leaves_a_silent_origin_frees_its_slot() {
    let bench = Bench::new(builder().half_close_timeout(ms(200))).await;
    for request in ["CONNECT @ HTTP/1.1||", "GET http://@/ HTTP/1.1||"] {
        let (mut client, _silent) = bench.both(request).await;
        if request.starts_with("CONNECT") {
            client.head().await;
        }
        assert_eq!(bench.proxy.active_connections("127.0.0.1").await.unwrap(), 1);
        drop(client);
        bench.until_free().await;
    }
}

#[tokio::test]
async fn a_half_closed_client_that_reads_slowly_gets_everything() {
    let bench = Bench::new(builder().half_close_timeout(ms(400))).await;
    let body = "x".repeat(20_000_000);
    let response = format!("HTTP/1.1 200 OK\r\nContent-Length: {}\r\n\r\n{body}", body.len());
    for request in ["CONNECT @ HTTP/1.1||||", "GET http://@/ HTTP/1.1||"] {
        let (mut client, mut origin) = bench.both(request).await;
        client.0.shutdown().await.unwrap();
        let serve = async {
            origin.until("\r\n").await;
            origin.send(&response).await;
            origin
        };
        let (_open, received) = tokio::join!(serve, async {
            tokio::time::sleep(ms(1_200)).await;
            client.rest().await
        });
        assert!(received.ends_with(&body));
    }
}

#[tokio::test]
async fn a_reset_crosses_a_tunnel_even_when_it_is_backed_up() {
    let bench = Bench::new(builder()).await;
    let (mut client, _deaf) = bench.both("CONNECT @ HTTP/1.1||").await;
    client.head().await;
    assert!(timeout(ms(500), client.send(&"x".repeat(50_000_000))).await.is_err());
    client.0.set_zero_linger().unwrap();
    drop(client);
    bench.until_free().await;

    let (mut client, origin) = bench.both("CONNECT @ HTTP/1.1||").await;
    client.head().await;
    origin.0.set_zero_linger().unwrap();
    drop(origin);
    assert_eq!(client.0.read_u8().await.unwrap_err().kind(), std::io::ErrorKind::ConnectionReset);
}

#[tokio::test]
async fn silence_times_out() {
    let bench = Bench::new(builder().idle_timeout(secs(1)).header_timeout(secs(1))).await;
    let mut slow = bench.client("GET http://@/ HT").await;
    let (mut tunnel, _one) = bench.both("CONNECT @ HTTP/1.1||").await;
    let (mut plain, _other) = bench.both("GET http://@/ HTTP/1.1||").await;
    let head = plain.head().await;
    assert!(
        head.starts_with("HTTP/1.1 504") && head.contains("error=http_response_timeout"),
        "{head}"
    );
    assert!(tunnel.rest().await.starts_with("HTTP/1.1 200") && !slow.rest().await.contains("200"));
    bench.until_free().await;
}

#[tokio::test]
async fn a_request_is_repeated_when_a_reused_connection_dies_under_it() {
    let bench = Bench::new(builder().max_connections(1)).await;
    let (mut client, mut origin) = bench.both("GET http://@/1 HTTP/1.1||").await;
    origin.head().await;
    origin.send("HTTP/1.1 204 No Content\r\n\r\n").await;
    client.head().await;
    client.send(&format!("GET http://{}/2 HTTP/1.1\r\n\r\n", bench.origin)).await;
    origin.head().await;
    drop(origin);
    let mut origin = Wire(bench.listener.accept().await.unwrap().0);
    assert!(origin.head().await.starts_with("GET /2"));
    origin.send("HTTP/1.1 204 No Content\r\n\r\n").await;
    assert!(client.head().await.starts_with("HTTP/1.1 204"));

    client.send(&format!("POST http://{}/3 HTTP/1.1\r\n\r\n", bench.origin)).await;
    origin.head().await;
    drop(origin);
    assert!(client.head().await.contains("error=connection_terminated"));
}

#[tokio::test]
async fn bad_requests_and_failed_dials_say_why() {
    let bench = Bench::new(builder()).await;
    let (closed, own) = (format!("127.0.0.1:{}", free_port()), bench.proxy.local_addr());
    for (request, status, error) in [
        ("CONNECT localhost HTTP/1.1||".to_owned(), 400, ""),
        ("CONNECT localhost:99999 HTTP/1.1||".to_owned(), 400, ""),
        ("CONNECT localhost:0 HTTP/1.1||".to_owned(), 400, ""),
        ("GET http://localhost:99999/ HTTP/1.1||".to_owned(), 400, ""),
        ("GET / HTTP/1.1|Host: @||".to_owned(), 400, "http_request_error"),
        ("GET http://@/ HTTP/1.1|Host: a|Host: b||".to_owned(), 400, "http_request_error"),
        ("GET https://@/ HTTP/1.1||".to_owned(), 400, "http_request_error"),
        (format!("GET http://@/ HTTP/1.1|X: {}||", "x".repeat(66_000)), 431, ""),
        ("OPTIONS http://@/ HTTP/1.1|Max-Forwards: 0||".to_owned(), 501, ""),
        (
            format!("CONNECT {closed} HTTP/1.1||"),
            502,
            "proxy-status: tower-quota; error=connection_refused",
        ),
        (format!("GET http://{closed}/ HTTP/1.1||"), 502, "connection_refused"),
        (format!("CONNECT {own} HTTP/1.1||"), 502, "proxy_loop_detected"),
    ] {
        let head = bench.client(&request).await.head().await;
        assert!(
            head.starts_with(&format!("HTTP/1.1 {status}")) && head.contains(error),
            "{:.40}: {head}",
            request
        );
    }
    let (_client, mut origin) = bench.both("GET http://@/ HTTP/1.1||").await;
    let via = origin.head().await.lines().find(|line| line.starts_with("via")).unwrap().to_owned();
    assert!(
        bench
            .client(&format!("GET http://@/ HTTP/1.1|{via}||"))
            .await
            .head()
            .await
            .contains("proxy_loop_detected")
    );
    origin.send("nonsense\r\n\r\n").await;
    bench.until_free().await;
}

#[tokio::test]
async fn a_dial_that_is_never_accepted_is_a_504() {
    // Linux ignores further attempts once a listener's backlog is full.
    let socket = tokio::net::TcpSocket::new_v4().unwrap();
    socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
    let (listener, proxy) =
        (socket.listen(1).unwrap(), builder().dial_timeout(ms(300)).start().await.unwrap());
    let _backlog = fill(proxy.local_addr(), listener.local_addr().unwrap()).await;
    assert_eq!(connect(proxy.local_addr(), listener.local_addr().unwrap()).await.0, 504);
}

#[tokio::test]
async fn credentials_clients_and_ports_are_enforced() {
    let guarded = Bench::new(builder().basic_auth("ada", "pw").connect_ports(443..=443)).await;
    for header in ["X: 1", "Proxy-Authorization: Basic YWRhOm5v", "Proxy-Authorization: Basic !"] {
        let head = guarded.client(&format!("CONNECT @ HTTP/1.1|{header}||")).await.head().await;
        assert!(
            head.starts_with("HTTP/1.1 407") && head.contains("proxy-authenticate: Basic realm=")
        );
    }
    let right = "HTTP/1.1|Proxy-Authorization: basic YWRhOnB3||";
    assert!(
        guarded
            .client(&format!("CONNECT @ {right}"))
            .await
            .head()
            .await
            .starts_with("HTTP/1.1 403")
    );
    assert!(!guarded.both(&format!("GET http://@/ {right}")).await.1.head().await.contains("YWRh"));

    let exclusive = Bench::new(builder().allow_client("127.0.0.2/32".parse().unwrap())).await;
    assert_eq!(connect(exclusive.proxy.local_addr(), exclusive.origin).await.0, 403);
}

#[tokio::test]
async fn a_malformed_header_line_is_dropped_unless_it_bears_on_the_length() {
    let bench = Bench::new(builder()).await;
    for (head, is_served) in [
        ("200 OK|X Bad: 1|Content-Length: 2", true),
        ("200 OK|Content-Length: 2|no colon", true),
        ("200 OK|Content-Length : 2|X-Expose: a,| Content-Length", true),
        ("200 OK|Content Length: 2", false),
        ("200 OK|no colon| Content-Length: 2", false),
        ("200 OK| Content-Length: 2", false),
        ("200 OK|Content-Length: 2|Transfer-Encoding chunked", false),
        ("200 OK|Content-Length: 2|Content-Length: 9\u{1}", false),
        ("103 Early Hints||HTTP/1.1 200 OK|Content-Length 2", false),
    ] {
        let (mut client, mut origin) = bench.both("GET http://@/ HTTP/1.0||").await;
        origin.head().await;
        origin.send(&format!("HTTP/1.1 {head}|Connection: close||ok").replace('|', "\r\n")).await;
        let response = client.rest().await;
        let (status, end) =
            if is_served { (" 200 ", "\r\n\r\nok") } else { (" 502 ", "in doubt\n") };
        assert!(response.contains(status) && response.ends_with(end), "{head}: {response}");
        assert!(!response.contains("X Bad") && !response.contains("colon"));
    }
}

#[tokio::test]
async fn a_repeated_length_is_passed_on_once() {
    let bench = Bench::new(builder()).await;
    for (method, lengths, passed_on) in [
        ("HEAD", "2|Content-Length: 2", &["Content-Length: 2"][..]),
        ("HEAD", "2, 2", &["Content-Length: 2"]),
        ("GET", "2, 2", &["Content-Length: 2"]),
        ("HEAD", "2, 3", &[]),
    ] {
        let (mut client, mut origin) = bench.both(&format!("{method} http://@/ HTTP/1.1||")).await;
        origin.head().await;
        let head = format!("HTTP/1.1 200 OK|Connection: close|Content-Length: {lengths}||ok");
        origin.send(&head.replace('|', "\r\n")).await;
        let head = client.head().await;
        let seen: Vec<_> =
            head.lines().filter(|line| line.to_lowercase().contains("length")).collect();
        assert_eq!(seen, passed_on, "{head}");
    }
}

#[tokio::test]
async fn a_url_with_a_password_is_refused_for_that() {
    let bench = Bench::new(builder()).await;
    let mut client =
        Wire::open(bench.proxy.local_addr(), "GET http://a:b@localhost/ HTTP/1.0\r\n\r\n").await;
    assert!(client.rest().await.contains("has a user name or password"));
}

#[tokio::test]
async fn an_upgrade_to_h2c_keeps_its_settings() {
    let bench = Bench::new(builder()).await;
    for (version, settings, count) in
        [("1.1", "HTTP2-Settings: AAMA|", 2), ("1.0", "HTTP2-Settings: AAMA|", 0), ("1.1", "", 0)]
    {
        let headers = format!("Connection: Upgrade, HTTP2-Settings|Upgrade: h2c|{settings}|");
        let (_client, mut origin) =
            bench.both(&format!("GET http://@/ HTTP/{version}|{headers}")).await;
        let head = origin.head().await.to_lowercase();
        assert_eq!(
            (head.matches("upgrade").count(), head.matches("http2-settings").count()),
            (count, count)
        );
    }
}
