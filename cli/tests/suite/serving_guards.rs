//! Who may use the server, and how much of it.

use std::io::Write;

use rustix::process::Signal;
use serde_json::json;

use crate::client::{item, read_all, serve, serve_cluster, stop};
use crate::harness::{Folder, gzip, ids, lines, until};

const TOKEN: &str = "synthetic-token-0123456789";

#[test]
fn another_address_than_loopback_needs_a_token_or_a_waiver() {
    let folder = Folder::with(&[item("oil")], &[]);
    folder.write("short", "secret\n");
    folder.write("token", TOKEN);
    // Each is refused before anything listens.
    for (arguments, cause) in [
        ("serve --listen 0.0.0.0:0", "needs a bearer token"),
        ("run --items items --listen [::]:0", "needs a bearer token"),
        ("serve --listen 127.0.0.1:0 --token-file short", "at least 16"),
        ("serve --listen 127.0.0.1:0 --token-file token --no-auth", "contradicts"),
        ("serve --listen 8080", "HOST:PORT"),
        ("serve --listen 127.0.0.1:0 --request-timeout 0s", "from 1ms"),
    ] {
        folder.run(arguments).failed(2, cause);
    }
    let (_process, client) = serve(&folder, "");
    folder.run(&format!("serve --listen {}", client.address)).failed(1, "cannot listen on");
}

#[test]
fn with_a_token_only_probes_and_the_page_are_open() {
    let folder = Folder::new();
    folder.write("token", format!("{TOKEN}\n"));
    let (process, client) = serve(&folder, "--token-file token --log debug");
    client.await_ready();
    let (right, longer) = (format!("bearer {TOKEN}"), format!("Bearer {TOKEN}0"));
    for route in
        ["POST /items", "POST /search", "DELETE /items/a", "GET /metrics", "GET /status", "GET /openapi.json"]
    {
        let ask = |shown: &str| {
            client.try_send(route, &[("authorization", shown)], item("oil").to_string()).unwrap()
        };
        ["", "Bearer", TOKEN, &longer, &right[..right.len() - 1]]
            .map(ask)
            .iter()
            .for_each(|reply| reply.fails(401, "token"));
        assert_eq!(ask(&right).status, 200, "{route}");
    }
    assert_eq!(
        ["GET /", "GET /page.js", "GET /healthz"].map(|route| client.send(route, "").status),
        [200; 3]
    );
    let finished = stop(process);
    assert!(finished.count("items") == 1 && !finished.log.contains(TOKEN));
}

#[test]
fn a_page_of_another_site_can_neither_read_nor_write() {
    let folder = Folder::new();
    let (process, client) = serve(&folder, "");
    let ask = |route, headers: &[_]| client.try_send(route, headers, item("oil").to_string()).unwrap();
    for headers in [
        &[("origin", "http://other.example")][..],
        &[("origin", "http://127.0.0.1:1")],
        &[("origin", "null")],
        &[("sec-fetch-site", "cross-site")],
        &[("sec-fetch-site", "same-site")],
        &[("host", "other.example"), ("origin", "http://other.example"), ("sec-fetch-site", "same-origin")],
        &[("host", "localhost.other.example:8080")],
    ] {
        for route in ["POST /items", "POST /search", "GET /status"] {
            let reply = ask(route, headers);
            assert!(
                reply.status == 403 && !reply.headers.contains_key("access-control-allow-origin"),
                "{headers:?}"
            );
        }
    }
    let own =
        [("host", "localhost:8080"), ("origin", "http://localhost:8080"), ("sec-fetch-site", "same-origin")];
    ask("POST /items", &own).json(200);
    let page = ask("GET /", &[("sec-fetch-site", "cross-site")]);
    assert!(
        page.status == 200
            && page.headers["content-security-policy"].to_str().unwrap().contains("frame-ancestors 'none'")
    );
    assert_eq!(stop(process).count("items"), 1);

    let (_process, client) = serve(&folder, "--no-auth");
    assert_eq!(client.try_send("GET /status", &[("host", "proxy.example")], "").unwrap().status, 200);
    assert_eq!(
        client.try_send("GET /status", &[("origin", "http://other.example")], "").unwrap().status,
        403
    );
}

#[test]
fn a_body_has_limits_that_follow_from_the_budget() {
    let folder = Folder::new();
    let (process, client) = serve(&folder, "--memory 128MiB --workers 1");
    let record = item("oil").to_string();
    let padded = |length: usize| record.clone() + &" ".repeat(length - record.len());
    client.post("/items", padded(1 << 20));
    client.send("POST /items", padded((1 << 20) + 1)).fails(413, "limit of 1 MiB");
    client.send("POST /items", "{}\n".repeat(8193)).fails(413, "limit of 8192 records");
    client.send("POST /dedup", lines(&vec![item("oil"); 1001])).fails(413, "limit of 1000 records");
    client.try_send("POST /items", &[("content-encoding", "gzip")], "{}").unwrap().fails(415, "compressed");

    client.try_send("POST /items", &[], gzip(b"{}")).unwrap().fails(415, "compressed");
    client
        .try_send("POST /items", &[("content-type", "multipart/form-data")], "{}")
        .unwrap()
        .fails(415, "in parts");

    let head = "POST /items HTTP/1.1\r\nconnection: close\r\n";
    let chunked = format!(
        "{head}transfer-encoding: chunked\r\n\r\n{}0\r\n\r\n",
        format!("10000\r\n{}\r\n", padded(1 << 16)).repeat(17)
    );
    for request in [chunked, format!("{head}expect: 100-continue\r\ncontent-length: 99999999999\r\n\r\n")] {
        assert!(read_all(client.connect(&request)).starts_with("HTTP/1.1 413"));
    }
    assert_eq!(stop(process).count("items"), 1);
}

#[test]
fn slow_clients_are_cut_off() {
    let folder = Folder::new();
    let (_process, client) = serve(&folder, "--request-timeout 100ms");
    let starts = ["", "POST /items HTTP/1.1\r\nhost:", "POST /items HTTP/1.1\r\ncontent-length: 9\r\n\r\n{"];
    let replies = starts.map(|start| client.connect(start)).map(read_all);
    assert!(replies[2].starts_with("HTTP/1.1 408") && replies[2].contains("to arrive"), "{replies:?}");

    // This client keeps sending requests, and reads no response.
    let (mut non_reader, requests) = (client.connect(""), "GET /page.js HTTP/1.1\r\n\r\n".repeat(1000));
    until(|| non_reader.write_all(requests.as_bytes()).is_err(), || "the end of the connection".into());
}

#[test]
fn a_client_behind_a_proxy_may_idle_and_half_close() {
    let folder = Folder::new();
    let (_process, client) = serve(&folder, "--request-timeout 1s");
    let search =
        |body: &str| format!("POST /search HTTP/1.1\r\ncontent-length: {}\r\n\r\n{body}", body.len());
    let mut socket = client.connect("GET /healthz HTTP/1.1\r\n\r\n");
    // By the time that this later connection is cut off for sending nothing, the first has been idle as long.
    assert!(read_all(client.connect("")).is_empty());
    socket.write_all(search(r#"{"text": "oil"}"#).as_bytes()).unwrap();
    socket.shutdown(std::net::Shutdown::Write).unwrap();
    assert!(read_all(socket).contains(r#""matches":[]"#));

    let events = client.connect(&search(r#"{"text": "oil", "standing": true}"#));
    events.shutdown(std::net::Shutdown::Write).unwrap();
    assert!(read_all(events).contains("x-accel-buffering: no"));
}

#[test]
fn a_connection_too_many_is_told_so() {
    let folder = Folder::new();
    let (_process, client) = serve(&folder, "--memory 128MiB --workers 1");
    let idle: Vec<_> = (0..256).map(|_| client.connect("")).collect();
    client.send("GET /healthz", "").fails(503, "all 256 connections");
    drop(idle);
    client.await_ready();
}

#[test]
fn overload_is_refused_and_leaves_room_for_deadlines() {
    let folder = Folder::new();
    let (cluster, clients) = serve_cluster(&folder, 2, "--memory 128MiB");
    clients[0].post("/items", item("oil"));
    assert_eq!(clients[0].find("oil"), "oil");
    cluster[1].pause();
    let filler = "filler ".repeat(20_000);
    let (writes, searches) = (lines(&vec![json!({"text": filler}); 6]), json!({"text": filler}).to_string());
    let mut waiting = Vec::new();
    for (path, body) in [("/items", writes), ("/search", searches)] {
        let (request, refusals) = (
            format!(
                "POST {path} HTTP/1.1\r\nconnection: close\r\ncontent-length: {}\r\n\r\n{body}",
                body.len()
            ),
            format!(r#"http_requests_total{{route="{path}",status="429"}}"#),
        );
        waiting.extend((0..20).map(|_| clients[0].connect(&request)));
        until(|| clients[0].metric(&refusals).is_some(), || refusals.clone());
    }
    assert_eq!(clients[0].post("/search", json!({"text": "oil", "deadline": "200ms"}))["partial"], true);

    cluster[1].signal(Signal::CONT);
    let replies: Vec<_> = waiting.into_iter().map(read_all).collect();
    let (taken, refused): (Vec<_>, Vec<_>) =
        replies.iter().partition(|reply| reply.starts_with("HTTP/1.1 200"));
    assert!(
        refused.iter().all(|reply| reply.starts_with("HTTP/1.1 429") && reply.contains("retry-after: 1"))
    );
    let accepted = taken.iter().filter(|reply| reply.contains("accepted")).count();
    let found = clients[0].post("/search", json!({"text": "filler", "top": "all"}));
    assert!(accepted > 0 && ids(&found).len() == 6 * accepted, "what was refused has had no effect");
}
