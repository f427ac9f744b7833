//! Calls an index directly: drops the repeats among some synthetic headlines, saves the rest, and searches
//! them.
//!
//! `cargo run --example index`

use std::error::Error;

use streamlsh_pipelines::index::{Content, Delete, Index, Item, Query};

const HEADLINES: [(&str, &str); 5] = [
    ("n1", "Oil prices top 100 dollars"),
    ("n2", "Rail strike ends after a pay deal"),
    ("n3", "OIL PRICES TOP 100 DOLLARS!"),
    ("n4", "Oil slips as platforms reopen"),
    ("n5", "Harbour town holds its first regatta"),
];

fn main() -> Result<(), Box<dyn Error>> {
    let mut index = Index::builder().build()?;
    for verdict in index.dedup(HEADLINES.map(|(id, text)| Item::new(id, Content::text(text))))? {
        let verdict = verdict?;
        // An item that comes again under its own id matches the version that it replaces.
        if let Some(earlier) = verdict.matches.iter().find(|earlier| earlier.id != verdict.id) {
            println!("{} repeats {}", verdict.id, earlier.id);
            index.delete([Delete::new(verdict.id)])?;
        }
    }

    // `streamlsh run --state` can go on from this folder too.
    let folder = tempfile::tempdir()?;
    index.save(&folder)?;
    let mut index = Index::load(&folder)?;
    println!("{} items are saved", index.len());

    for answer in index.search([Query::new("q1", Content::text("the price of oil"))])? {
        for found in answer?.matches {
            println!("{} scores {}", found.id, found.score);
        }
    }
    Ok(())
}
