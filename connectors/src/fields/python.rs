//! Translates what Python writes into JSON: the `NaN` of `json.dumps`, and the `repr` of a dict or a list.

use std::fmt::Write;
use std::str::Chars;

/// Returns `text` as JSON, which need not be valid. `None` if it has something that neither Python nor JSON has.
///
/// NaN becomes `null`, since it is how pandas says that a value is missing. An infinity becomes a string, which no
/// field takes for a number.
pub(crate) fn to_json(text: &str) -> Option<String> {
    let (mut json, mut rest) = (String::with_capacity(text.len()), text.chars());
    // For each open parenthesis, what its end becomes. A tuple is an array, and `np.float32(1)` only its value.
    let mut ends = Vec::new();
    loop {
        let here = rest.as_str();
        let Some(next) = rest.next() else { return Some(json) };
        match next {
            '"' | '\'' => string(next, &mut rest, &mut json)?,
            '(' => {
                json.push('[');
                ends.push("]");
            }
            ')' => {
                json.truncate(json.trim_end_matches([',', ' ']).len());
                json.push_str(ends.pop()?);
            }
            // A letter after a digit is an exponent's.
            'A'..='Z' | 'a'..='z' if !json.ends_with(|last: char| last.is_ascii_digit()) => {
                let is_in_word = |c: char| c.is_ascii_alphanumeric() || matches!(c, '.' | '_');
                let (word, after) = here.split_at(here.find(|c| !is_in_word(c)).unwrap_or(here.len()));
                rest = after.chars();
                if word.starts_with("np.") && after.starts_with('(') {
                    rest.next();
                    ends.push("");
                } else {
                    constant(word, &mut json)?;
                }
            }
            _ => json.push(next),
        }
    }
}

fn constant(word: &str, json: &mut String) -> Option<()> {
    let constant = match word {
        "true" | "True" | "np.True_" => "true",
        "false" | "False" | "np.False_" => "false",
        "null" | "None" | "NaN" | "nan" => "null",
        "Infinity" | "inf" if json.ends_with('-') => {
            json.pop();
            r#""-inf""#
        }
        "Infinity" | "inf" => r#""inf""#,
        _ => return None,
    };
    json.push_str(constant);
    Some(())
}

/// Translates the `rest` of a string that has begun with this `quote`.
fn string(quote: char, rest: &mut Chars<'_>, json: &mut String) -> Option<()> {
    json.push('"');
    loop {
        match rest.next()? {
            end if end == quote => break,
            '"' => json.push_str("\\\""),
            '\\' => match rest.next()? {
                '\'' => json.push('\''),
                kind @ ('x' | 'U') => {
                    let (digits, after) = rest.as_str().split_at_checked(if kind == 'x' { 2 } else { 8 })?;
                    *rest = after.chars();
                    let character = char::from_u32(u32::from_str_radix(digits, 16).ok()?)?;
                    for unit in character.encode_utf16(&mut [0; 2]) {
                        write!(json, "\\u{unit:04x}").ok()?;
                    }
                }
                escaped => json.extend(['\\', escaped]),
            },
            other => json.push(other),
        }
    }
    json.push('"');
    Some(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn python_values_become_their_json() {
        for (python, json) in [
            (r#"{"a": NaN, "NaN": [-Infinity, 1e-5, 2E3]}"#, r#"{"a": null, "NaN": ["-inf", 1e-5, 2E3]}"#),
            (
                r#"{'a': 'it\'s "x"', 'b': "it's", 'c': None}"#,
                r#"{"a": "it's \"x\"", "b": "it's", "c": null}"#,
            ),
            (r"['\xa0\U0001f600\n', (1,), True]", r#"["\u00a0\ud83d\ude00\n", [1], true]"#),
            ("[np.float32(0.5), np.str_('a'), np.float64(nan)]", r#"[0.5, "a", null]"#),
        ] {
            assert_eq!(to_json(python).as_deref(), Some(json));
        }
        for other in ["{'a': open", "{'a", "1)", r"'\xZZ'", r"'\U99999999'"] {
            assert_eq!(to_json(other), None, "{other}");
        }
    }
}
