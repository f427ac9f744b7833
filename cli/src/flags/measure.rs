//! The flags of `eval` and `plan`.

use std::path::PathBuf;

use clap::{Args, Parser, ValueHint};
use streamlsh_pipelines::eval::{Equal, Eval, Scenario};

use super::RunFlags;
use super::follow::FollowFlags;
use super::help::choice;
use super::index::{IndexFlags, ProbingFlags};

#[derive(Debug, Args)]
pub(crate) struct EvalFlags {
    /// Print one JSON object in place of the table
    #[arg(long)]
    pub(crate) json: bool,
    /// Without --queries, ask about this many of the items as they arrive
    #[arg(long, value_name = "N", default_value_t = Eval::default().samples)]
    pub(crate) samples: u64,
    /// Also measure the index with these flags changed, such as "--retention threshold:45000"; repeatable
    #[arg(long, value_name = "FLAGS", allow_hyphen_values = true, value_parser = index_flags)]
    pub(crate) compare: Vec<String>,
    /// Scale the retention of each --compare to the first index's size; repeatable
    #[arg(long, value_name = "SIZE", value_parser = choice::<Equal>())]
    pub(crate) equal: Vec<Equal>,
    /// Draw recall by each radius as SVG files in this folder
    #[arg(long, value_name = "DIR", value_hint = ValueHint::DirPath)]
    pub(crate) plots: Option<PathBuf>,
    /// Lose each shard's reply with this probability, as if it had missed a deadline
    #[arg(long, value_name = "F", default_value_t)]
    pub(super) drop_rate: f64,
    #[command(flatten)]
    pub(super) run: RunFlags,
}

/// Checks that the value of a `--compare` holds only index and probing flags.
fn index_flags(text: &str) -> Result<String, String> {
    #[derive(Parser)]
    #[command(no_binary_name = true, disable_help_flag = true)]
    struct Change {
        #[command(flatten)]
        index: IndexFlags,
        #[command(flatten)]
        probing: ProbingFlags,
    }
    match Change::try_parse_from(text.split_whitespace()) {
        Ok(change) if change.index.idf.is_none() => Ok(text.into()),
        Ok(_) => Err("all indexes have the same --idf".into()),
        Err(error) => {
            let error = error.to_string();
            Err(format!(
                "it takes index and probing flags: {}",
                error.lines().next().unwrap_or("").trim_start_matches("error: ")
            ))
        }
    }
}

#[derive(Debug, Args)]
pub(crate) struct EvalFollowFlags {
    /// Print one JSON object in place of the table
    #[arg(long)]
    pub(crate) json: bool,
    #[command(flatten)]
    pub(super) follow: FollowFlags,
}

#[derive(Debug, Args)]
pub(crate) struct PlanFlags {
    /// Print one JSON object in place of the table
    #[arg(long)]
    pub(crate) json: bool,
    /// With --items and without --queries, ask about this many of the items as they arrive
    #[arg(long, value_name = "N", default_value_t = 2 * Eval::default().samples)]
    pub(crate) samples: u64,
    #[command(flatten)]
    scenario: ScenarioFlags,
    #[command(flatten)]
    pub(super) run: RunFlags,
}

#[derive(Debug, Args)]
#[command(next_help_heading = "Formulas, without --items")]
#[group(conflicts_with = "items")]
struct ScenarioFlags {
    /// Without --items: the similarity of the pair to find, by --metric
    #[arg(long, value_name = "S", allow_negative_numbers = true)]
    similarity: Option<f64>,
    /// Without --items: the item's age [default: 0; with --popularity, any great age]
    #[arg(long, value_name = "TICKS")]
    age: Option<f64>,
    /// The item's quality
    #[arg(long, value_name = "Z", default_value_t = Scenario::default().quality)]
    quality: f64,
    /// The share of ticks in which the item gets an interest
    #[arg(long, value_name = "P", default_value_t)]
    popularity: f64,
    /// Without --items: the number of items per tick
    #[arg(long, value_name = "ITEMS_PER_TICK")]
    rate: Option<f64>,
    /// The mean quality of the stream's items [default: --quality]
    #[arg(long, value_name = "Z")]
    mean_quality: Option<f64>,
    /// The size of an item's content: 8 bytes a term, or 2 a dimension
    #[arg(long, value_name = "N", default_value_t = Scenario::default().item_bytes)]
    item_bytes: u32,
}

impl PlanFlags {
    pub(crate) fn scenario(&self) -> Scenario {
        let flags = &self.scenario;
        let mut scenario = Scenario::default();
        scenario.similarity = flags.similarity;
        scenario.age = flags.age;
        scenario.quality = flags.quality;
        scenario.popularity = flags.popularity;
        scenario.rate = flags.rate;
        scenario.mean_quality = flags.mean_quality;
        scenario.item_bytes = flags.item_bytes;
        scenario
    }
}
