//! A fast path for [`super::json::object`]: it splits the usual JSON object into its members in one pass.
//!
//! It accepts nothing that serde_json would refuse. It gives up on all that is unusual, and leaves it to that to say
//! what is wrong.

use std::borrow::Cow;

use super::Value;

/// Deeper values are left to the general path, which checks the limit on nesting.
const DEEPEST: usize = 8;

/// The members of the object in `text`. `None` if it is malformed, has over `limit` members, is nested deeply, or has
/// an escape in one of its own keys.
pub(super) fn members(text: &str, limit: usize) -> Option<Vec<(Cow<'_, str>, Value<'_>)>> {
    let (bytes, mut members) = (text.as_bytes(), Vec::with_capacity(8));
    let end = sequence(bytes, after(bytes, skip_space(bytes, 0), b'{')?, b'}', |at| {
        let key_start = after(bytes, at, b'"')?;
        let key_end = next_special(bytes, key_start)?;
        let start = value_start(bytes, after(bytes, key_end, b'"')?)?;
        let end = value(bytes, start, 1)?;
        members.push((Cow::Borrowed(text.get(key_start..key_end)?), Value::Json(text.get(start..end)?)));
        (members.len() <= limit).then_some(end)
    })?;
    (skip_space(bytes, end) == bytes.len()).then_some(members)
}

/// Calls `visit` with each member of a well-formed array that has only strings without escapes. Returns `None`, perhaps
/// after some calls, for any other value.
#[inline]
pub(super) fn for_each_plain_string<'a>(json: &'a str, mut visit: impl FnMut(&'a str)) -> Option<()> {
    let bytes = json.as_bytes();
    let string = |at| {
        let start = after(bytes, at, b'"')?;
        let end = next_special(bytes, start)?;
        visit(json.get(start..end)?);
        after(bytes, end, b'"')
    };
    sequence(bytes, after(bytes, 0, b'[')?, b']', string).map(drop)
}

// Each function below reads one thing at the position `at`, and returns the position after it.

#[inline(always)]
fn after(bytes: &[u8], at: usize, expected: u8) -> Option<usize> {
    (*bytes.get(at)? == expected).then_some(at + 1)
}

#[inline(always)]
fn skip_space(bytes: &[u8], mut at: usize) -> usize {
    while bytes.get(at).is_some_and(|&byte| byte <= b' ' && matches!(byte, b' ' | b'\t' | b'\n' | b'\r')) {
        at += 1;
    }
    at
}

/// Reads the colon after a key, with the space around it.
#[inline(always)]
fn value_start(bytes: &[u8], at: usize) -> Option<usize> {
    match bytes.get(at..)? {
        [b':', b' ', b'!'..=u8::MAX, ..] => Some(at + 2),
        _ => Some(skip_space(bytes, after(bytes, skip_space(bytes, at), b':')?)),
    }
}

/// Reads each `member` of an array or an object, and the bracket that is to `close` it.
#[inline(always)]
fn sequence(
    bytes: &[u8],
    at: usize,
    close: u8,
    mut member: impl FnMut(usize) -> Option<usize>,
) -> Option<usize> {
    let mut at = skip_space(bytes, at);
    if *bytes.get(at)? == close {
        return Some(at + 1);
    }
    loop {
        at = member(at)?;
        at = match bytes.get(at..)? {
            [b',', b' ', b'!'..=u8::MAX, ..] => at + 2,
            [b',', b'!'..=u8::MAX, ..] => at + 1,
            _ => match after(bytes, skip_space(bytes, at), b',') {
                Some(next) => skip_space(bytes, next),
                None => return after(bytes, skip_space(bytes, at), close),
            },
        };
    }
}

/// The position of the next quote, backslash or control character. Eight bytes are tested at once.
#[inline(always)]
fn next_special(bytes: &[u8], mut at: usize) -> Option<usize> {
    const ONES: u64 = u64::MAX / 0xff;
    while let Some(word) = bytes.get(at..)?.first_chunk().copied().map(u64::from_le_bytes) {
        // A borrow can mark a byte wrongly, but only after one that is marked rightly.
        let below = |word: u64, limit: u8| word.wrapping_sub(ONES * u64::from(limit)) & !word;
        let equal = |byte: u8| below(word ^ (ONES * u64::from(byte)), 1);
        let special = (below(word, b' ') | equal(b'"') | equal(b'\\')) & (ONES << 7);
        if special != 0 {
            return Some(at + special.trailing_zeros() as usize / 8);
        }
        at += 8;
    }
    Some(at + bytes[at..].iter().position(|byte| matches!(byte, ..b' ' | b'"' | b'\\'))?)
}

#[inline(always)]
fn string(bytes: &[u8], at: usize) -> Option<usize> {
    let mut at = after(bytes, at, b'"')?;
    loop {
        at = next_special(bytes, at)?;
        at += match &bytes[at..] {
            [b'"', ..] => return Some(at + 1),
            [b'\\', b'"' | b'\\' | b'/' | b'b' | b'f' | b'n' | b'r' | b't', ..] => 2,
            [b'\\', b'u', rest @ ..] if rest.get(..4)?.iter().all(u8::is_ascii_hexdigit) => 6,
            _ => return None,
        };
    }
}

#[inline(always)]
fn digits(bytes: &[u8], at: usize) -> Option<usize> {
    let count = bytes.get(at..)?.iter().take_while(|byte| byte.is_ascii_digit()).count();
    (count > 0).then_some(at + count)
}

fn number(bytes: &[u8], at: usize) -> Option<usize> {
    let at = after(bytes, at, b'-').unwrap_or(at);
    let mut at = after(bytes, at, b'0').or_else(|| digits(bytes, at))?;
    if let Some(fraction) = after(bytes, at, b'.') {
        at = digits(bytes, fraction)?;
    }
    match bytes[at..] {
        [b'e' | b'E', b'+' | b'-', ..] => digits(bytes, at + 2),
        [b'e' | b'E', ..] => digits(bytes, at + 1),
        _ => Some(at),
    }
}

#[inline(always)]
fn value(bytes: &[u8], at: usize, depth: usize) -> Option<usize> {
    match bytes.get(at)? {
        b'"' => string(bytes, at),
        b'-' | b'0'..=b'9' => number(bytes, at),
        _ => other_value(bytes, at, depth),
    }
}

fn other_value(bytes: &[u8], at: usize, depth: usize) -> Option<usize> {
    match &bytes[at..] {
        [b'[', ..] if depth < DEEPEST => sequence(bytes, at + 1, b']', |at| value(bytes, at, depth + 1)),
        [b'{', ..] if depth < DEEPEST => sequence(bytes, at + 1, b'}', |at| {
            value(bytes, value_start(bytes, string(bytes, at)?)?, depth + 1)
        }),
        rest => {
            let word =
                ["null", "true", "false"].into_iter().find(|word| rest.starts_with(word.as_bytes()))?;
            Some(at + word.len())
        }
    }
}
