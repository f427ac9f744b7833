//! Settings from several config files and from the environment.

use serde_json::json;

use crate::harness::{Finished, Folder};

fn folder() -> Folder {
    let items: Vec<_> = (0..9).map(|id| json!({"id": id, "title": "oil", "set": ["x"]})).collect();
    let folder = Folder::with(&items, &[json!({"set": ["x"]})]);
    folder.write("first.toml", "items = 'items'\nqueries = 'queries'\ntop = 1\nstrict = true");
    folder.write("more/second.toml", "top = 2");
    folder
}

fn run(folder: &Folder, arguments: &str, variables: &[(&str, &str)]) -> Finished {
    folder.spawn_with(arguments, variables).finish()
}

#[test]
fn flags_win_over_the_environment_and_that_over_files_and_a_later_file_over_an_earlier() {
    let (folder, both) = (folder(), "--config first.toml --config more/second.toml");
    for (flags, variables, top) in [
        ("--config first.toml", &[][..], 1),
        (both, &[], 2),
        ("--config more/second.toml --config first.toml", &[], 1),
        (both, &[("STREAMLSH_TOP", "3")], 3),
        (both, &[("STREAMLSH_TOP", "")], 2),
        ("--config first.toml --top 4", &[("STREAMLSH_TOP", "3")], 4),
        ("", &[("STREAMLSH_CONFIG", r#"["first.toml", "more/second.toml"]"#)], 2),
    ] {
        let answers = run(&folder, &format!("run {flags}"), variables).succeeded().answers();
        assert_eq!(answers[0]["matches"].as_array().unwrap().len(), top, "{flags} {variables:?}");
    }
}

#[test]
fn a_later_layer_replaces_a_list_and_can_turn_a_switch_off() {
    let folder = folder();
    folder.write("more/items", "{\"set\": [\"y\"]}\njunk");
    folder.write("more/second.toml", "items = 'items'");
    let arguments = "run --config first.toml --config more/second.toml";
    run(&folder, arguments, &[]).failed(1, "--strict");
    assert_eq!(run(&folder, arguments, &[("STREAMLSH_STRICT", "false")]).succeeded().count("items"), 1);
    let variables = [("STREAMLSH_STRICT", "0"), ("STREAMLSH_ITEMS", r#"["items", "more/items"]"#)];
    assert_eq!(run(&folder, arguments, &variables).succeeded().count("items"), 10);
}

#[test]
fn a_wrong_value_names_its_variable_and_an_unknown_variable_is_warned_of() {
    let (folder, arguments) = (folder(), "run --config first.toml");
    run(&folder, arguments, &[("STREAMLSH_MEMORY", "lots")]).failed(2, "`STREAMLSH_MEMORY`");
    run(&folder, arguments, &[("STREAMLSH_MEMORY", "1MiB")]).failed(2, "--memory 1MiB is too small");
    let variables = [
        ("STREAMLSH_MEMROY", "1GiB"),
        ("STREAMLSH_KAFKA_PORT", "tcp://10.0.0.1:9092"),
        ("STREAMLSH_EMIT", "all"),
    ];
    let log = run(&folder, arguments, &variables).succeeded().log;
    assert!(
        log.contains("did you mean STREAMLSH_MEMORY?") && log.matches("STREAMLSH_").count() == 2,
        "{log}"
    );
}

#[test]
fn no_error_and_no_planned_config_shows_a_kafka_setting() {
    let folder = folder();
    for setting in ["sasl.password:opensesame", "sasl.password:opensesame=="] {
        for flag in ["--kafka", "--kafka-in", "--kafka-out"] {
            let log =
                run(&folder, &format!("run --items items {flag} {setting}"), &[]).failed(2, "KEY=VALUE").log;
            assert!(!log.contains("opensesame"), "{log}");
        }
    }
    let variables =
        ["KAFKA_SASL_PASSWORD", "KAFKA_IN_SASL_PASSWORD", "KAFKA_OUT_SASL_PASSWORD", "KAFKA_TOKEN_COMMAND"]
            .map(|name| format!("STREAMLSH_{name}"));
    let variables = variables.each_ref().map(|name| (name.as_str(), "opensesame"));
    let config =
        run(&folder, "plan --similarity 0.8 --metric angular --output -", &variables).succeeded().stdout;
    assert!(config.contains("tables") && !config.contains("opensesame"), "{config}");
}

#[cfg(feature = "kafka")]
#[test]
fn kafka_settings_add_up_over_the_layers() {
    let (broker, folder) = (crate::broker::Broker::mock(), Folder::new());
    let items = broker.topic(1);
    broker.produce(&items, &[0], &[json!({"text": "oil"})]);
    folder.write("latest.toml", "[kafka]\nauto.offset.reset = 'latest'");
    folder.write("other.toml", "[kafka]\nclient.id = 'other'");
    let earliest = [("STREAMLSH_KAFKA_AUTO_OFFSET_RESET", "earliest")];
    for (flags, variables, count) in [
        ("", &[][..], 0),
        ("", &earliest, 1),
        ("--kafka auto.offset.reset=latest", &earliest, 0),
        ("--kafka-in auto.offset.reset=earliest", &[], 1),
        ("--kafka-out auto.offset.reset=earliest", &[], 0),
    ] {
        let arguments =
            format!("run --items {} --until-end --config latest.toml --config other.toml {flags}", items.url);
        assert_eq!(
            run(&folder, &arguments, variables).succeeded().count("items"),
            count,
            "{flags} {variables:?}"
        );
    }
}
