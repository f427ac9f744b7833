//! Answers and refusals, each as one line of JSON without its line end.

use std::borrow::Borrow;
use std::io::{self, Write};

use serde::Serialize;
use streamlsh_core::base::score::Score;
use streamlsh_core::base::time::Time;
use streamlsh_core::index::rank::Match;

use crate::source::Origin;

fn write_string(out: &mut Vec<u8>, text: &str) -> io::Result<()> {
    Ok(serde_json::to_writer(out, text)?)
}

fn write_time(out: &mut Vec<u8>, time: Option<Time>) {
    if let Some(time) = time {
        out.extend(br#","time":""#);
        time.write(out);
        out.push(b'"');
    }
}

/// What a deadline has kept out of an answer.
#[derive(Debug, Clone, Copy)]
pub struct Shortfall {
    /// The share of the query's shards that replied.
    pub coverage: f64,
    /// If later records may be missing from their replies: the time up to which none is.
    pub as_of: Option<Time>,
}

/// Appends the answer to a query.
pub fn write_answer(
    out: &mut Vec<u8>,
    query: &str,
    time: Option<Time>,
    matches: &[impl Borrow<Match>],
    shortfall: Option<Shortfall>,
) -> io::Result<()> {
    out.extend(br#"{"query":"#);
    write_string(out, query)?;
    write_time(out, time);
    if let Some(Shortfall { coverage, as_of }) = shortfall {
        write!(out, r#","partial":true,"coverage":{:?}"#, (coverage * 1e4).round() / 1e4)?;
        as_of.map_or(Ok(()), |time| write!(out, r#","as_of":"{time}""#))?;
    }
    write_matches(out, matches)
}

/// Appends what `dedup` says of an item.
pub fn write_verdict(out: &mut Vec<u8>, id: &str, time: Option<Time>, matches: &[Match]) -> io::Result<()> {
    out.extend(br#"{"id":"#);
    write_string(out, id)?;
    write_time(out, time);
    out.extend(if matches.is_empty() { &br#","duplicate":false"#[..] } else { br#","duplicate":true"# });
    write_matches(out, matches)
}

/// Closes the object too.
fn write_matches(out: &mut Vec<u8>, matches: &[impl Borrow<Match>]) -> io::Result<()> {
    out.extend(br#","matches":["#);
    for (index, found) in matches.iter().map(Borrow::borrow).enumerate() {
        out.extend(if index == 0 { &br#"{"id":"#[..] } else { br#",{"id":"# });
        write_string(out, &found.id)?;
        out.extend(br#","score":"#);
        found.score.write(out);
        write_time(out, found.time);
        if let Some(meta) = &found.meta {
            write!(out, r#","meta":{meta}"#)?;
        }
        out.push(b'}');
    }
    out.extend(b"]}");
    Ok(())
}

/// Appends what `follow` says after event number `n` of `key`.
pub fn write_window<'a>(
    out: &mut Vec<u8>,
    key: &str,
    n: u64,
    matches: impl Iterator<Item = (&'a str, f64)>,
) -> io::Result<()> {
    out.extend(br#"{"key":"#);
    write_string(out, key)?;
    write!(out, r#","n":{n},"matches":["#)?;
    for (index, (id, score)) in matches.enumerate() {
        out.extend(if index == 0 { &br#"{"id":"#[..] } else { br#",{"id":"# });
        write_string(out, id)?;
        out.extend(br#","score":"#);
        // Only an overlap is above 1, and that is a whole number.
        if score > 1.0 {
            write!(out, "{}.0", score as u32)?;
        } else {
            Score::new(score).write(out);
        }
        out.push(b'}');
    }
    out.extend(b"]}");
    Ok(())
}

/// Appends what stands in for such an answer, if it cannot be sent.
pub fn write_window_error(out: &mut Vec<u8>, key: &str, n: u64, error: &str) -> io::Result<()> {
    Ok(serde_json::to_writer(out, &serde_json::json!({"key": key, "n": n, "error": error}))?)
}

/// Appends what stands in for the answer to a refused query.
pub fn write_query_error(out: &mut Vec<u8>, query: &str, error: &str) -> io::Result<()> {
    #[derive(Serialize)]
    struct QueryError<'a> {
        query: &'a str,
        error: &'a str,
    }
    Ok(serde_json::to_writer(out, &QueryError { query, error })?)
}

/// A refused record, as `--rejects` gets it.
#[derive(Debug, Serialize)]
pub struct RejectedRecord {
    /// Where it was.
    #[serde(flatten)]
    pub origin: Origin,
    /// Why it was refused.
    pub reason: String,
    /// The record as it was written.
    pub text: String,
}

impl RejectedRecord {
    /// Appends the refusal.
    pub fn write(&self, out: &mut Vec<u8>) -> io::Result<()> {
        Ok(serde_json::to_writer(out, self)?)
    }
}
