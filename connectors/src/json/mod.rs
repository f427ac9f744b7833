//! Records in, and answers out, as JSON.

mod content;
mod decode;
mod object;
mod write;

pub(crate) use decode::Decoder;
pub use decode::Fields;
pub use write::{
    Refusal, Shortfall, write_answer, write_query_error, write_verdict, write_window, write_window_error,
};
