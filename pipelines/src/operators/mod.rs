//! The index as an operator, for a [`timely`] dataflow of your own.
//!
//! Fit an [`Index`] once, and have every worker call [`Index::search`] on a stream of [`Record`]s. Each
//! worker is then a shard. Sources, sinks, flow control and recovery are yours, and there are no interests,
//! deadlines, `like` or standing queries.
//!
//! ```
//! use streamlsh_pipelines::operators::timely::dataflow::operators::capture::{Capture, Extract};
//! use streamlsh_pipelines::operators::timely::dataflow::operators::vec::{Map, ToStream};
//! use streamlsh_pipelines::operators::{Content, Index, Item, Query, Record, timely};
//!
//! let index = Index::builder().fit([Content::set(["a sample"])])?;
//! let records: [Record; 3] = [
//!     Item::new("u1", Content::set(["chess", "go", "tennis"])).into(),
//!     Item::new("u2", Content::set(["rowing"])).into(),
//!     Query::new("q1", Content::set(["chess", "go"])).into(),
//! ];
//! let found = timely::example(move |scope| {
//!     let answers = index.search(records.to_stream(scope)).flat_map(Result::ok);
//!     answers.flat_map(|answer| answer.matches).map(|found| format!("{} {}", found.id, found.score)).capture()
//! });
//! assert_eq!(found.extract()[0].1, ["u1 0.6667"]);
//! # Ok::<(), streamlsh_pipelines::Error>(())
//! ```

mod dataflow;
mod index;

pub use timely;

pub use self::index::{Index, IndexBuilder};
pub use crate::job::refusal::Refusal;
pub use crate::records::answer::{Answer, Match};
pub use crate::records::content::Content;
pub use crate::records::input::{Delete, Item, Query, Record};
