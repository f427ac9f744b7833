//! Fuzzes the checkpoint reader, and the job that is restored from a checkpoint.

use std::num::NonZeroUsize;

use streamlsh_pipelines::{Control, Endpoint, Error, Job, follow, run};
use xxhash_rust::xxh3::xxh3_64;

/// Saves `input` as a checkpoint with a valid checksum, resumes from it, and processes a few more records.
pub(crate) fn resume(input: &[u8]) {
    let folder = tempfile::tempdir().unwrap();
    let write = |name: &str, bytes: &[u8]| {
        std::fs::write(folder.path().join(name), bytes).unwrap();
        vec![Endpoint::Path(folder.path().join(name))]
    };
    let has = |word: &[u8]| input.windows(word.len()).any(|window| window == word);
    // A job refuses a checkpoint whose settings differ from its own, but ignores settings that it does not
    // know. Mangling every `--` makes all saved flags unknown, so that the input gets past that check.
    let mut bytes = input.to_vec();
    for at in 1..bytes.len() {
        if &bytes[at - 1..=at] == b"--" {
            bytes[at] = b'+';
        }
    }
    write("checkpoint-1", &[&bytes[..], &xxh3_64(&bytes).to_le_bytes()].concat());

    let mut job = Job::default();
    job.state = Some(folder.path().into());
    job.workers = NonZeroUsize::MIN;
    let outcome = if has(b"follow") {
        job.events = write("events", br#"{"key":"u1","token":"a"}"#);
        follow(&job, &Control::default())
    } else {
        let content = if has(b"Dense") { r#""vector":[1,2,3,4]"# } else { r#""text":"oil prices rise""# };
        let record = format!(r#"{{"id":"a","time":"2025-01-01",{content}}}"#);
        [job.items, job.interests, job.queries] =
            ["items", "interests", "queries"].map(|name| write(name, record.as_bytes()));
        run(&job, &Control::default())
    };
    if let Err(Error::Failed(cause)) = outcome {
        assert!(!cause.contains("panicked"), "{cause}");
    }
}
