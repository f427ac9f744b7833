//! The `sets` format: tokens on a line, as FIMI and SPMF publish them.

use streamlsh_core::record::{Action, Content, Limits, Question, Term};
use streamlsh_core::{Invalid, invalid};

use crate::entry::Role;

/// SPMF ends each itemset with the first, and each sequence with the second.
const SPMF_MARKERS: [&str; 2] = ["-1", "-2"];
const SPMF_HEADERS: [&str; 2] = ["@CONVERTED_FROM_", "@ITEM="];

pub(crate) fn is_header(line: &[u8]) -> bool {
    SPMF_HEADERS.iter().any(|header| line.starts_with(header.as_bytes()))
}

pub(crate) fn decode(line: &str, role: Role, limits: Limits) -> Result<Action, Invalid> {
    // Anywhere else, -1 is a token like any other.
    let is_marked = line.split_whitespace().next_back().is_some_and(|last| SPMF_MARKERS.contains(&last));
    let tokens = line.split_whitespace().filter(|token| !(is_marked && SPMF_MARKERS.contains(token)));
    let tokens: Vec<_> = tokens.map(Term::new).collect();
    match role {
        Role::Objects | Role::Events => Action::tokens(tokens),
        Role::Items => {
            Content::set(tokens).map(|content| Action::Insert { content, quality: 1.0, meta: None })
        }
        Role::Queries => Content::set(tokens).map(|content| {
            let question = Question { limits, ..Question::default() }.into();
            Action::Query { content: Some(content), question, standing: false }
        }),
        Role::Interests => {
            Err(invalid!("an interest needs the `id` of its item, which the sets format lacks"))
        }
    }
}
