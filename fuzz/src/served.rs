//! Fuzzes the decoder of HTTP request bodies, and the replay of the write log.

use std::num::NonZeroUsize;
use std::time::Duration;

use streamlsh_connectors::handoff::call::{Call, Caller, Request};
use streamlsh_connectors::payload::bodies::Bodies;
use streamlsh_connectors::record::entry::Role;
use streamlsh_pipelines::hosting::{self, RequestChannel};
use streamlsh_pipelines::{Control, Error, Job};
use xxhash_rust::xxh3::xxh3_64;

const LOG_HEADER: &[u8] = b"streamlsh log 1\n";

/// Replays `input` as a write log if it starts like one, and otherwise decodes it as a request body.
pub(crate) fn served(input: &[u8]) {
    let mut job = Job::default();
    let Some(frames) = input.strip_prefix(LOG_HEADER) else {
        for role in [Role::Items, Role::Interests, Role::Queries] {
            assert!(
                Bodies::new(role, &job.read).decode(input.into(), 5).map_or(0, |entries| entries.len()) <= 5
            );
        }
        return;
    };
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("writes-0"), [LOG_HEADER, &with_checksums(frames)].concat()).unwrap();
    job.state = Some(folder.path().into());
    job.workers = NonZeroUsize::MIN;

    // The reply to a ping shows that the replay is done.
    let control = Control::default();
    let stopper = control.clone();
    let request_channel = RequestChannel::new(true, move |_, _| stopper.stop());
    let caller = Caller { process: 0, number: 1 };
    request_channel.submit(Call { caller, request: Request::Ping, timeout: Duration::from_secs(600) });
    if let Err(Error::Failed(cause)) = hosting::serve(&job, request_channel, &control) {
        assert!(!cause.contains("panicked"), "{cause}");
    }
}

/// Gives each frame of a write log a valid checksum, so that mutated frames reach the decoder.
fn with_checksums(frames: &[u8]) -> Vec<u8> {
    let mut fixed = frames.to_vec();
    let mut rest = &mut fixed[..];
    while let Some((head, after)) = rest.split_first_chunk_mut::<16>() {
        let length = u32::from_le_bytes([head[0], head[1], head[2], head[3]]);
        let Some((body, after)) = after.split_at_mut_checked(length as usize) else { break };
        head[8..].copy_from_slice(&xxh3_64(body).to_le_bytes());
        rest = after;
    }
    fixed
}
