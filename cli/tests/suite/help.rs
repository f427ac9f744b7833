//! Help, the version and completions.

use std::process::Command;

fn print(arguments: &str) -> String {
    let output = Command::new(env!("CARGO_BIN_EXE_streamlsh")).args(arguments.split(' ')).output().unwrap();
    assert!(output.status.success(), "{arguments}: {output:?}");
    String::from_utf8(output.stdout).unwrap()
}

#[test]
fn each_command_shows_an_example_and_then_its_common_flags() {
    for command in ["run", "dedup", "follow", "serve", "eval", "plan", "idf"] {
        let (short, long) = (print(&format!("{command} -h")), print(&format!("{command} --help")));
        let places =
            [&format!("\n  streamlsh {command} --"), "--config <", "--strict"].map(|text| long.find(text));
        assert!(places[0].is_some() && places.is_sorted(), "{long}");
        assert!(short.contains("--config <") && !short.contains("--strict"), "{short}");
    }
}

#[test]
fn the_version_is_the_crates() {
    assert_eq!(print("--version"), concat!("streamlsh ", env!("CARGO_PKG_VERSION"), "\n"));
}

#[test]
fn bash_completes_commands_flags_and_values() {
    let script = print("completions bash");
    for (typed, expected) in [("e", "eval"), ("dedup --refr", "--refresh"), ("run --metric j", "jaccard")] {
        let call = format!(
            r#"COMP_WORDS=(streamlsh {typed}); COMP_CWORD=$((${{#COMP_WORDS[@]}} - 1))
            _streamlsh streamlsh "${{COMP_WORDS[COMP_CWORD]}}" "${{COMP_WORDS[COMP_CWORD - 1]}}"; echo "${{COMPREPLY[*]}}""#
        );
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, format!("{script}\n{call}")).unwrap();
        let output = Command::new("bash").arg(file.path()).output().unwrap();
        assert_eq!(String::from_utf8_lossy(&output.stdout).trim(), expected, "{output:?}");
    }
    for shell in ["zsh", "fish", "elvish", "powershell"] {
        assert!(print(&format!("completions {shell}")).contains("min-similarity"), "{shell}");
    }
}

#[test]
fn the_page_of_flags_is_current() {
    let page = std::fs::read_to_string(concat!(env!("CARGO_MANIFEST_DIR"), "/../docs/flags.md")).unwrap();
    assert!(print("internal-manual") == page, "run `cargo run -- internal-manual > docs/flags.md`");
}
