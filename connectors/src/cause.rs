//! Sorts the reasons for refusals into a few causes, to count them by.

/// Each cause, with words that only its reasons have. The first that fits is taken.
const SIGNS: [(&str, &[&str]); 6] = [
    ("limit", &["over the limit"]),
    ("kind", &["the run's first item"]),
    ("time", &["its time, ", "`time`: ", "--time-"]),
    ("content", &["no features", "no direction", "it has both", "it has no `"]),
    ("value", &["`: ", " radius "]),
    ("syntax", &["JSON", "--encoding", "the row has", "a quote opens"]),
];

/// The number of causes.
pub const CAUSES: usize = SIGNS.len() + 1;

/// The number of the cause of a refusal for this `reason`.
pub fn of(reason: &str) -> usize {
    SIGNS.iter().position(|(_, signs)| signs.iter().any(|sign| reason.contains(sign))).unwrap_or(SIGNS.len())
}

/// By number.
pub fn names() -> impl Iterator<Item = &'static str> {
    SIGNS.iter().map(|&(name, _)| name).chain(["other"])
}
