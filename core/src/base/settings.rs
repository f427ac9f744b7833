//! Lists a run's settings as text, to compare them with those of another run.

/// Lists settings by name, as text, so that a difference between two runs can be named.
#[macro_export]
macro_rules! settings {
    ($($name:literal: $value:expr,)*) => { vec![$((String::from($name), $value.to_string())),*] };
}

/// The text of a setting that may be left unset.
pub fn or_unset(value: Option<impl ToString>) -> String {
    value.map_or("unset".into(), |value| value.to_string())
}
