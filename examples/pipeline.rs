//! Runs a pipeline from your own code: it indexes a file, and answers the queries that the program writes.
//!
//! `cargo run --example pipeline`

use std::error::Error;
use std::io::{self, BufRead, BufReader, Write};

use streamlsh_pipelines::{Control, Endpoint, Job, Top, run};

fn main() -> Result<(), Box<dyn Error>> {
    let ((queries, mut questions), (answers, output)) = (io::pipe()?, io::pipe()?);
    let mut job = Job::default();
    job.items.push(concat!(env!("CARGO_MANIFEST_DIR"), "/news.jsonl").parse()?);
    job.queries.push(Endpoint::pipe("queries", queries));
    job.output = Some(Endpoint::pipe("answers", output));
    job.read.limits.top = Top::ONE;
    job.read.fields.keep.push("text".into());
    let running = std::thread::spawn(move || run(&job, &Control::default()));

    let mut answers = BufReader::new(answers).lines();
    for topic in ["rail strike", "interest rates"] {
        writeln!(questions, r#"{{"id": "{topic}", "time": "2024-03-11", "text": "{topic}"}}"#)?;
        // If there is none, the job has failed, and says why below.
        let Some(answer) = answers.next() else { break };
        println!("{}", answer?);
    }

    // A job ends with its sources, or when its `Control` stops it.
    drop(questions);
    let report = running.join().map_err(|_| "the job panicked")??;
    println!("{} items, {} queries", report.items, report.queries);
    Ok(())
}
