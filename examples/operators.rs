//! Puts the index in your own timely dataflow: two workers find the repeats in a synthetic log.
//!
//! `cargo run --example operators`

use std::error::Error;
use std::time::{Duration, UNIX_EPOCH};

use streamlsh_pipelines::IndexOptions;
use streamlsh_pipelines::operators::{Content, Index, Item, timely};
use timely::dataflow::InputHandleVec;
use timely::dataflow::operators::vec::Map;
use timely::dataflow::operators::{Inspect, Probe};

/// Each line with its minute.
const LOG: [(u64, &str); 6] = [
    (0, "disk full on volume data"),
    (1, "certificate expires soon"),
    (2, "Disk full on volume data!"),
    (3, "backup finished"),
    (5, "the certificate expires soon"),
    (90, "disk full on volume data"),
];

fn main() -> Result<(), Box<dyn Error>> {
    let mut options = IndexOptions::default();
    options.retention = "window:1h".parse()?;
    let index = Index::builder().options(options).dedup().fit(LOG.map(|(_, line)| Content::text(line)))?;

    timely::execute(timely::Config::process(2), move |worker| {
        let mut lines = InputHandleVec::new();
        let probe = worker.dataflow(|scope| {
            let items = lines.to_stream(scope).map(|(minute, line): (u64, &str)| {
                let time = UNIX_EPOCH + Duration::from_secs(60 * minute);
                Item::new(format!("minute {minute}"), Content::text(line)).at(time)
            });
            let verdicts = index.search(items).inspect(|verdict| match verdict {
                Ok(item) => match item.matches.first() {
                    Some(earlier) => println!("{}: repeats {}", item.id, earlier.id),
                    None => println!("{}: new", item.id),
                },
                Err(refusal) => eprintln!("{refusal}"),
            });
            verdicts.probe().0
        });

        // Two lines to an epoch, one from each worker.
        for (epoch, pair) in (1..).zip(LOG.chunks(2)) {
            lines.send(pair[worker.index()]);
            lines.advance_to(epoch);
            worker.step_while(|| probe.less_than(&epoch));
        }
    })?;
    Ok(())
}
