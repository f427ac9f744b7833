//! Small types and functions that the other modules share: time, hashes, scores, limits and memory budgets.

pub(crate) mod bits;
pub mod bounds;
pub mod budget;
pub mod choice;
pub mod clock;
pub(crate) mod hash;
pub(crate) mod invalid;
pub(crate) mod popularity;
pub mod scope;
pub mod score;
pub(crate) mod settings;
pub(crate) mod sort;
pub mod stats;
pub(crate) mod table_set;
pub mod time;
pub(crate) mod words;
