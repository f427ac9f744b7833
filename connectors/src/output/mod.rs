//! Answers, verdicts and refusals in the formats that they are written in.

pub mod csv;
pub mod json;
