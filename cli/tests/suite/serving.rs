//! Writes and searches over HTTP.

use std::collections::HashSet;

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::client::{Client, item, serve, serve_cluster, stop};
use crate::harness::{Folder, ids, lines, parse, until};
use crate::synthetic::{Shape, flood, interests, stream};

#[test]
fn posted_records_get_the_answers_that_files_do() {
    for (shape, processes) in [(Shape::Text, 1), (Shape::Dense, 2), (Shape::Set, 3)] {
        let (items, queries) = stream(shape, 1500, 60);
        let (folder, interests) = (Folder::with(&items, &queries), interests(&items));
        folder.write("interests", lines(&interests));
        let mut flags = "--retention smooth:0.7".to_owned();
        if matches!(shape, Shape::Text) {
            folder.run("idf --items items --output idf").succeeded();
            flags += " --idf idf";
        }
        let expected = folder.search(&format!("--interests interests {flags}")).stdout;

        let roles = [("/items", &items), ("/interests", &interests), ("/search", &queries)];
        let mut records: Vec<_> =
            roles.iter().flat_map(|(path, all)| all.iter().map(|each| (*path, each))).collect();
        records.sort_by_key(|(_, record)| record["time"].as_u64());
        let (_cluster, clients) = serve_cluster(&folder, processes, &flags);
        let mut answers = String::new();
        for (group, client) in
            records.chunk_by(|a, b| a.0 == b.0 && a.0 != "/search").zip(clients.iter().cycle())
        {
            let (path, body) =
                (group[0].0, group.iter().map(|(_, record)| format!("{record}\n")).collect::<String>());
            let reply = client.send(&format!("POST {path}"), body);
            assert_eq!(reply.status, 200, "{}", reply.text);
            answers.extend((path == "/search").then_some(reply.text));
        }
        answers.lines().zip(expected.lines()).for_each(|(answer, expected)| assert_eq!(answer, expected));
        assert_eq!(answers.len(), expected.len());
        assert!(expected.matches("score").count() > 100, "{expected}");
    }
}

#[test]
fn weights_are_fitted_on_the_first_write_as_on_a_file() {
    let (items, mut queries) = stream(Shape::Text, 3000, 20);
    queries.iter_mut().for_each(|query| query["time"] = items[2999]["time"].clone());
    let folder = Folder::with(&items, &queries);
    let (_process, client) = serve(&folder, "");
    assert_eq!(client.post("/items", json!(items))["accepted"], 3000);
    let answers: Vec<_> = queries.iter().map(|query| client.post("/search", query)).collect();
    assert_eq!(answers, folder.search("").answers());
}

#[test]
fn a_search_sees_every_write_that_any_process_has_acknowledged() {
    let folder = Folder::new();
    let (cluster, clients) = serve_cluster(&folder, 2, "--state state");
    std::thread::scope(|scope| {
        for user in 0..4 {
            let (writer, reader) = (&clients[user % 2], &clients[user / 2]);
            scope.spawn(move || {
                for word in (0..40).map(|number| format!("u{user}n{number}")) {
                    writer.post("/items", item(&word));
                    assert_eq!(reader.find(&word), word);
                    assert_eq!(
                        writer.send(&format!("DELETE /items/{word}"), "").json(200)["ids"],
                        json!([word])
                    );
                    assert_eq!(reader.find(&word), "");
                }
            });
        }
    });
    cluster[1].signal(Signal::TERM);
    let finished: Vec<_> = cluster.into_iter().map(|process| process.wait().succeeded()).collect();
    assert_eq!(["items", "deletes", "queries"].map(|name| finished[0].count(name)), [160, 160, 320]);
    assert_eq!(finished[0].stdout, "");
}

#[test]
fn a_body_is_one_record_or_an_array_or_lines_and_each_refusal_is_named() {
    let folder = Folder::new();
    let (process, client) = serve(&folder, "--rejects rejects --strict");
    assert_eq!(client.post("/search", json!({"vector": [1, 2]}))["matches"], json!([]));
    assert_eq!(
        client.post("/items", "\u{feff}{\r\n \"id\": \"a/b c\",\r\n \"vector\": [1,0,0,0]\r\n}")["ids"],
        json!(["a/b c"])
    );
    assert_eq!(client.post("/items", "{\n\"id\": 8, \"delete\": true\n}\n".repeat(2))["accepted"], 2);
    assert_eq!(client.post("/items", "[]"), json!({"accepted": 0, "ids": [], "refused": []}));

    let vectors =
        json!([{"vector": [0, 1, 0, 0]}, {"id": 7, "vector": [1, 2, 3]}, 5, {"vector": [0, 0, 1, 0]}]);
    let receipt = client.post("/items", vectors);
    let reason = "found a vector of length 3, but the run's first item was a vector of length 4";
    assert_eq!((&receipt["accepted"], &receipt["ids"]), (&json!(2), &json!(["http:1", "http:2"])));
    assert_eq!(receipt["refused"][0], json!({"index": 1, "line": 1, "id": "7", "reason": reason}));
    assert_eq!(receipt["refused"][1]["index"], 2);

    let good = br#"{"vector":[0,0,0,1]}"#;
    let body = [good, &br#"{"vector":[1,"#[..], good, b"", b"{\"id\":\"\xff\"}", good].join(&b'\n');
    let receipt = client.try_send("POST /items", &[], body).unwrap().json(200);
    let places = receipt["refused"]
        .as_array()
        .unwrap()
        .iter()
        .map(|refused| json!([refused["index"], refused["line"]]));
    assert_eq!((&receipt["accepted"], places.collect()), (&json!(3), json!([[1, 2], [3, 5]])));

    for (route, body, status, cause) in [
        ("POST /items", r#"{"vector": [1,2,3,4,5]}"#, 400, "length 5"),
        ("POST /items", r#"{"vector": []}"#, 400, "length 0"),
        ("POST /items", r#"{"vector": [1,1,1,1], "time": "2200-01-01"}"#, 400, "in the future"),
        ("POST /items", r#"[{"vector": [1,1,1,1]},"#, 400, "cut off"),
        ("POST /items", " ", 400, "empty"),
        ("POST /interests", "{}", 400, "no `id`"),
        ("POST /search", r#"{"text": "oil"}"#, 400, "found text"),
        ("POST /search", r#"{"like": "a/b c", "top": 0}"#, 400, "`top`"),
        ("POST /search", r#"{"like": "7"}"#, 422, "holds no item"),
        ("POST /search", r#"{"id": "q", "delete": true}"#, 400, "close its connection"),
        ("POST /search", r#"[{"like": "7"}, {"like": "7"}]"#, 400, "one record"),
        ("POST /search", "[]", 400, "no query"),
        ("POST /dedup?min_similarity=2", "[]", 400, "outside -1 to 1"),
        ("POST /dedup?top=2", "[]", 400, "the only parameter"),
        ("POST /search?top=2", "{}", 400, "no URL parameters"),
        ("DELETE /items/%ff", "", 400, "UTF-8"),
        ("GET /search", "", 405, "another method"),
        ("POST /item", "{}", 404, "no such route"),
    ] {
        client.send(route, body).fails(status, cause);
    }
    assert_eq!(client.send("GET /search", "").headers["allow"], "POST");
    client.send("DELETE /items/a%2Fb%20c", "").json(200);
    let finished = stop(process);
    assert_eq!(["live_items", "rejected"].map(|name| finished.count(name)), [5, 11]);
    assert_eq!(parse(&folder.read("rejects"))[0]["text"], r#"{"id":7,"vector":[1,2,3]}"#);
}

#[test]
fn it_serves_beside_files_and_waits_for_their_backlog() {
    let (items, queries) = stream(Shape::Text, 20_000, 10);
    let folder = Folder::with(&items, &queries);
    let expected = folder.search("--retention window:1d");
    let (process, client) = serve(&folder, "--items items --queries queries --retention window:1d");
    assert_eq!(client.post("/search", &queries[9]), expected.answers()[9]);
    client.send("DELETE /items/unknown", "").json(200);
    assert_eq!(client.post("/search", &queries[9]), expected.answers()[9], "a delete moves no clock");
    let mut untimed = queries[9].clone();
    untimed["time"].take();
    assert_eq!(client.post("/search", untimed), expected.answers()[9], "nor does a search of the past");
    let finished = stop(process);
    assert!(finished.stdout == expected.stdout && finished.count("late") == 0);

    folder.write("barren", "{}");
    folder.run("serve --listen 127.0.0.1:0 --items barren").failed(1, "every record of a source was refused");
}

#[test]
fn a_served_file_may_begin_with_many_refused_records() {
    let folder = Folder::with(&[vec![json!({"text": "?"}); 1000], vec![item("oil"); 100]].concat(), &[]);
    let (process, client) = serve(&folder, "--items items");
    assert_eq!(client.find("oil"), "oil");
    assert_eq!(stop(process).count("rejected"), 1000);
}

#[test]
fn a_search_without_a_time_is_asked_in_the_present_only_in_a_live_stream() {
    let now = std::time::UNIX_EPOCH.elapsed().unwrap().as_secs();
    for (hours_ago, expected) in [(2, ""), (48, "oil")] {
        let (folder, flags) = (Folder::new(), "--state state --retention window:1h");
        let (process, client) = serve(&folder, flags);
        assert_eq!(client.find("oil"), "");
        client.post("/items", json!({"id": "oil", "text": "oil", "time": now - 3600 * hours_ago}));
        assert_eq!(stop(process).count("live_items"), 1);
        let (process, client) = serve(&folder, flags);
        assert_eq!(client.find("oil"), expected);
        assert_eq!(stop(process).count("live_items"), 1);
    }
}

#[test]
fn a_first_write_that_the_flags_do_not_suit_is_only_refused() {
    let (folder, dense) = (Folder::new(), json!({"id": "a", "vector": [1, 2]}));
    let (_process, client) = serve(&folder, "--metric jaccard");
    ["POST /items", "POST /interests", "POST /dedup"]
        .into_iter()
        .for_each(|route| client.send(route, &dense).fails(400, "flags"));
    assert_eq!(client.post("/items", json!([dense, item("oil"), item("gas")]))["accepted"], 2);
    assert_eq!(client.find("oil"), "oil");
}

#[test]
fn a_probe_does_not_settle_the_weights_of_a_pipe_that_has_not_begun() {
    let (items, queries) = stream(Shape::Text, 20, 1);
    let folder = Folder::with(&items, &queries);
    let (mut process, client) = serve(&folder, "--items - --idle 500ms");
    client.await_ready();
    // This sleep is the stimulus: the pipe stays silent for longer than the second that it gets to start up.
    // That second began before the first probe was answered, so a slow machine cannot make the silence too
    // short.
    std::thread::sleep(std::time::Duration::from_millis(1200));
    client.await_ready();
    std::io::Write::write_all(&mut process.input.take().unwrap(), lines(&items).as_bytes()).unwrap();
    client.await_metric("items_total", 20.0);
    assert_eq!(client.post("/search", &queries[0]), folder.search("").answers()[0]);
}

#[test]
fn interests_can_be_turned_off() {
    let folder = Folder::with(&[], &[]);
    let (process, client) = serve(&folder, "--no-interests");
    client.post("/items", item("oil"));
    client.send("POST /interests", json!({"id": "oil"})).fails(409, "--no-interests");
    let finished = stop(process);
    assert_eq!(["live_items", "catalogue"].map(|name| finished.count(name)), [1, 0]);
    folder.run("serve --listen 127.0.0.1:0 --no-interests --interests items").failed(2, "contradicts");
}

#[test]
fn of_equal_items_only_one_is_ever_new() {
    let folder = Folder::new();
    let (_cluster, clients) = serve_cluster(&folder, 2, "");
    let offer = |user: usize| {
        let items =
            (0..30).map(|number| json!({"id": format!("{user}-{number}"), "text": format!("story{number}")}));
        clients[user % 2].post("/dedup", items.collect::<Value>())
    };
    let receipts: Vec<_> = std::thread::scope(|scope| {
        (0..4)
            .map(|user| scope.spawn(move || offer(user)))
            .collect::<Vec<_>>()
            .into_iter()
            .map(|user| user.join().unwrap())
            .collect()
    });
    let new: HashSet<_> = receipts.iter().flat_map(|receipt| receipt["ids"].as_array().unwrap()).collect();
    assert_eq!(new.len(), 30);
    for verdict in receipts.iter().flat_map(|receipt| receipt["verdicts"].as_array().unwrap()) {
        assert_eq!(verdict["duplicate"], !new.contains(&verdict["id"]));
        assert!(new.contains(&verdict["id"]) || new.contains(&verdict["matches"][0]["id"]));
    }
    assert_eq!(clients[0].find("story7").split(' ').count(), 1);
}

#[test]
fn an_item_is_new_unless_a_kept_one_is_within_the_radius() {
    let (mut items, _) = stream(Shape::Set, 400, 1);
    let originals = items.clone();
    flood(&mut items, &originals);
    (0..)
        .zip(&mut items)
        .for_each(|(id, item): (u32, _)| (item["id"], item["quality"]) = (id.to_string().into(), 1.into()));
    let mut kept: Vec<(&Value, HashSet<&Value>)> = Vec::new();
    for item in &items {
        let set: HashSet<_> = item["set"].as_array().unwrap().iter().collect();
        if kept.iter().all(|(_, other)| 4 * set.intersection(other).count() < set.union(other).count()) {
            kept.push((&item["id"], set));
        }
    }
    let folder = Folder::new();
    let (_process, client) = serve(&folder, "");
    let receipt = client.post("/dedup?min_similarity=0.25", lines(&items));
    assert!(receipt["ids"].as_array().unwrap().iter().eq(kept.iter().map(|kept| kept.0)) && kept.len() < 260);
}

#[test]
fn a_standing_query_is_a_stream_of_events_until_its_client_goes() {
    let folder = Folder::new();
    let (cluster, clients) = serve_cluster(&folder, 2, "--state state");
    let query = |text| json!({"id": "same", "text": text, "top": 1});
    let (mut oil, mut gas) = (clients[1].watch(query("oil")), clients[0].watch(query("gas")));
    let next = |events: &mut dyn Iterator<Item = Value>| ids(&events.next().unwrap()).join(" ");
    assert_eq!([next(&mut oil), next(&mut gas)], ["", ""]);
    clients[0].post("/items", json!([{"id": "both", "text": "oil gas"}, item("oil")]));
    clients[0].send("DELETE /items/oil", "").json(200);
    assert_eq!(
        [next(&mut gas), next(&mut oil), next(&mut oil), next(&mut oil)],
        ["both", "both", "oil", "both"]
    );

    drop(oil);
    let is_unwatched = || {
        let before = clients[0].metric("revisions_total");
        clients[0].post("/items", item("oil"));
        assert_eq!(clients[0].find("oil"), "oil both");
        clients[0].await_ready();
        clients[0].metric("revisions_total") == before
    };
    until(is_unwatched, || "the end of the standing query".into());

    cluster[0].signal(Signal::TERM);
    assert!(gas.next().unwrap()["error"].is_string() && gas.next().is_none());
    cluster.into_iter().for_each(|process| _ = process.wait().succeeded());
    folder.write("more", lines(&[item("gas")]));
    assert_eq!(folder.run("run --items more --state state").succeeded().stdout, "", "it is not saved");
}

#[test]
fn a_standing_query_hears_of_an_expiry_while_nothing_comes() {
    let folder = Folder::new();
    let (_process, client) = serve(&folder, "--retention window:300ms");
    let events = client.watch(json!({"text": "oil"}));
    client.post("/items", item("oil"));
    assert_eq!(events.take(3).map(|event| ids(&event).len()).collect::<Vec<_>>(), [0, 1, 0]);
}

#[test]
fn deadlines_hold_and_other_requests_time_out_while_a_process_is_paused() {
    let folder = Folder::new();
    let (cluster, mut clients) = serve_cluster(&folder, 3, "--request-timeout 3s");
    clients.iter().for_each(|client| client.await_ready());
    // The items are dated an hour from now, as if the writer's clock were ahead.
    let time = std::time::UNIX_EPOCH.elapsed().unwrap().as_secs() + 3600;
    let items = (0..60).map(|number| json!({"id": number, "text": format!("oil w{number}"), "time": time}));
    clients[1].post("/items", items.collect::<Value>());
    let (plain, with_deadline) =
        (json!({"text": "oil", "top": "all"}), json!({"text": "oil", "top": "all", "deadline": "2s"}));
    assert_eq!(ids(&clients[2].post("/search", &with_deadline)).len(), 60);

    cluster[2].pause();
    for client in &clients[..2] {
        client.send("POST /search", &plain).fails(504, "timed out after 3s");
        let answer = client.post("/search", &with_deadline);
        assert!(
            answer["partial"] == true
                && answer["coverage"] == 0.6667
                && (20..60).contains(&ids(&answer).len()),
            "{answer}"
        );
        client.send("GET /readyz", "").fails(503, "held up");
        client.send("GET /healthz", "").json(200);
    }
    assert_eq!(clients[0].metric("partial_answers_total"), Some(2.0));
    cluster[2].signal(Signal::CONT);
    // On resuming, the server closes the connection that was idle during the pause, so use a new one.
    clients[2] = Client::of(&cluster[2]);
    clients[2].await_ready();

    cluster[0].pause();
    let answer = clients[1].post("/search", &with_deadline);
    assert_eq!((&answer["partial"], &answer["coverage"]), (&json!(true), &json!(0.0)));
    clients[2].send("POST /items", item("gas")).fails(504, "may yet take effect");
    let quick = json!({"text": "oil", "deadline": "1ms"});
    assert!(
        (0..600).all(|_| clients[1].post("/search", &quick)["coverage"] == 0.0),
        "more than it has room for"
    );
    cluster[0].signal(Signal::CONT);
    clients[1].await_ready();
    assert_eq!(ids(&clients[1].post("/search", &plain)).len(), 60);
}
