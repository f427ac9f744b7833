//! The checkpoint reader, and all that is built from what it reads.

use std::num::NonZeroUsize;

use streamlsh_pipelines::{Control, Endpoint, Error, Job, follow, run};
use xxhash_rust::xxh3::xxh3_64;

/// Resumes from `input`, which is given the right checksum, and goes on with a few records.
pub(crate) fn resume(input: &[u8]) {
    let folder = tempfile::tempdir().unwrap();
    let write = |name: &str, bytes: &[u8]| {
        std::fs::write(folder.path().join(name), bytes).unwrap();
        vec![Endpoint::Path(folder.path().join(name))]
    };
    let has = |word: &[u8]| input.windows(word.len()).any(|window| window == word);
    // A setting that only one side knows is passed over, so this keeps any from differing.
    let mut bytes = input.to_vec();
    for at in 1..bytes.len() {
        if &bytes[at - 1..=at] == b"--" {
            bytes[at] = b'+';
        }
    }
    write("checkpoint-1", &[&bytes[..], &xxh3_64(&bytes).to_le_bytes()].concat());

    let mut job = Job::default();
    (job.state, job.workers) = (Some(folder.path().into()), NonZeroUsize::MIN);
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
