//! Fuzzes the parsers of flag values, of dates under each `--time-format`, and of IDF files.

use std::fmt::Display;
use std::str::FromStr;

use streamlsh_connectors::idf_file;
use streamlsh_connectors::payload::message::Messages;
use streamlsh_connectors::record::entry::Role;
use streamlsh_core::text::TermWeights;
use streamlsh_pipelines::{
    Encoding, Endpoint, Flips, KafkaSetting, MissRate, Probe, ReadOptions, Retention, Span, Tick, Top,
};

/// Checks that a parsed value prints as text that parses to the same value. The log shows settings as flags,
/// which users must be able to pass again.
fn reads_back<T: FromStr + Display>(text: &str) {
    if let Ok(value) = text.parse::<T>() {
        assert_eq!(
            value.to_string().parse::<T>().ok().map(|again| again.to_string()),
            Some(value.to_string())
        );
    }
}

/// Decodes `input` as an IDF file, and then as three lines: a value, a time format and a time zone.
pub(crate) fn values(input: &[u8]) {
    if let Ok(frequencies) = idf_file::decode(input) {
        TermWeights::new(&frequencies, true);
    }
    let text = String::from_utf8_lossy(input);
    let mut lines = text.split('\n');
    let [first, format, zone] = [(); 3].map(|()| lines.next().unwrap_or_default());
    let checks = [
        reads_back::<Span>,
        reads_back::<Tick>,
        reads_back::<Retention>,
        reads_back::<Probe>,
        reads_back::<Flips>,
        reads_back::<MissRate>,
        reads_back::<Endpoint>,
        reads_back::<Encoding>,
    ];
    for check in checks {
        check(first);
    }
    let _ = (first.parse::<Top>(), first.parse::<KafkaSetting>());

    let mut options = ReadOptions::default();
    (options.fields.time_format, options.fields.time_zone) = (format.parse().ok(), zone.parse().ok());
    let mut messages = Messages::new(&crate::files::source("-", Role::Items), &options).unwrap();
    for key in ["time", "quality", "vector", "sparse", "set"] {
        messages.decode(0, None, format!(r#"{{"{key}":"{first}"}}"#).as_bytes());
    }
}
