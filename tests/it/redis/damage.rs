//! Connections that break mid-call, and values that are not what we wrote.

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering::SeqCst},
};

use futures_util::future::join_all;
use proptest::{
    prelude::Rng,
    test_runner::{RngAlgorithm, TestRng},
};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpListener, TcpStream},
};
use tower_quota::*;

use super::{format::VALUES, strict};
use crate::support::{eventually, redis::Server, secs};

/// A script's reply can share a read with a heartbeat's PONG.
fn has_an_array(replies: &[u8]) -> bool {
    replies.split(|&byte| byte == b'\n').any(|line| line.starts_with(b"*"))
}

/// Connects through a relay that, once armed, drops the connection in place of a script's reply.
async fn through_a_relay(server: &Server) -> (Redis, Arc<AtomicBool>) {
    let (listener, armed) =
        (TcpListener::bind("127.0.0.1:0").await.unwrap(), Arc::new(AtomicBool::new(false)));
    let (url, port, flag) =
        (format!("redis://{}", listener.local_addr().unwrap()), server.port, armed.clone());
    tokio::spawn(async move {
        while let Ok((mut client, _)) = listener.accept().await {
            let mut server = TcpStream::connect(("127.0.0.1", port)).await.unwrap();
            let ((mut from_client, mut to_client), (mut from_server, mut to_server)) =
                (client.split(), server.split());
            let replies = async {
                let mut buffer = vec![0; 65_536];
                while let Ok(length @ 1..) = from_server.read(&mut buffer).await
                    && !(has_an_array(&buffer[..length]) && flag.swap(false, SeqCst))
                {
                    to_client.write_all(&buffer[..length]).await.unwrap();
                }
            };
            tokio::select! { _ = tokio::io::copy(&mut from_client, &mut to_server) => {}, () = replies => {} }
        }
    });
    (Redis::builder(url).timeout(secs(20)).lease_ttl(secs(600)).connect().await.unwrap(), armed)
}

#[tokio::test]
async fn a_lost_reply_leaks_no_slot_and_repeats_no_refund() {
    let server = Server::start().await;
    let (redis, armed) = through_a_relay(&server).await;
    let slots = Limit::concurrent(2).named("slots");
    let store = strict(&redis, [slots.clone(), Limit::fixed_window(3, secs(3_600)).named("rate")]);
    let free = async || store.peek("k").limit(&slots).await.unwrap().remaining();

    armed.store(true, SeqCst);
    let resent = store.check("k").await.unwrap();
    assert!(resent.is_allowed() && free().await == 1);
    drop(resent);

    // The second attempt is refused because of what the first one spent.
    armed.store(true, SeqCst);
    assert!(!store.check("k").await.unwrap().is_allowed());
    eventually("the first attempt's slot is free", async || free().await == 2).await;

    armed.store(true, SeqCst);
    assert!(store.refund("k", 1).await.is_err());
    assert_eq!(store.peek("k").await.unwrap().remaining(), 1);
}

#[tokio::test]
async fn a_damaged_value_never_fails_its_neighbours_in_redis() {
    let server = Server::start().await;
    let redis = server.builder().clock(ManualClock::new()).connect().await.unwrap();
    let (mut dice, mut failed) = (TestRng::from_seed(RngAlgorithm::ChaCha, &[7; 32]), 0);
    let mut writer = redis::Client::open(server.url()).unwrap().get_connection().unwrap();
    for round in 0..1_500 {
        let mut below = |bound: usize| dice.next_u64() as usize % bound;
        let (mut value, limit) =
            (VALUES[below(6)].1.to_owned(), VALUES[below(6)].0.parse::<Limit>().unwrap());
        for _ in 0..=below(2) {
            let at = below(value.len());
            let junk = [
                "",
                "0",
                "9",
                " ",
                ";",
                ",",
                "-",
                "e9",
                "999999999999",
                "99999999999999999999999999",
            ][below(10)];
            value.replace_range(at..(at + below(3)).min(value.len()), junk);
        }
        redis::cmd("SET").arg("tq:v1:{api:s:bad}").arg(&value).exec(&mut writer).unwrap();
        let store = strict(&redis, limit);
        let refund = store.refund("bad", 1);
        let answers =
            join_all([store.check("bad").into_future(), store.check(round).into_future()]).await;
        assert!(answers[1].is_ok(), "{value:?}: {:?}", answers[1]);
        failed += usize::from(answers[0].is_err() || refund.await.is_err());
    }
    assert!((200..1_400).contains(&failed), "{failed}");
}
