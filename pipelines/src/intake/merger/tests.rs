//! The rules of ordering and waiting, on a clock that the test moves. The first tests drive a bare
//! [`Timeline`], and the others a whole merger through a [`Harness`].

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use streamlsh_connectors::handoff::call::{Caller, Reply, Request, WriteRequest};
use streamlsh_connectors::handoff::feed::{Obstacle, PartitionEnd, ReaderEvent, SplitId};
use streamlsh_connectors::record::entry::Entry;
use streamlsh_connectors::record::entry::Role::{Interests, Items, Queries};
use streamlsh_connectors::record::head::{Body, Head};
use streamlsh_connectors::source::SourceKind::{File, Pipe, Topic};
use streamlsh_core::InvalidKind;
use streamlsh_core::base::time::{Span, Time};
use streamlsh_core::record::Action;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::harness::{Harness, IDLE, WALL_START, held, record, seconds, source};
use super::timeline::{Stall, Timeline};
use super::{OrderedEntry, PIPE_START_UP, SourceOptions};
use crate::intake::calls::ReadRequest;
use crate::intake::validator::{Validated, Validator};
use crate::state::CheckpointHeader;
use crate::{Control, Endpoint, Job};

const NANOSECOND: Duration = Duration::from_nanos(1);
/// The longest jump in time that is never refused, in seconds.
const YEAR: u64 = 366 * 86_400;
const ITEMS: SplitId = SplitId { source: 0, partition: 0 };
const MORE_ITEMS: SplitId = SplitId { source: 0, partition: 1 };
const QUERIES: SplitId = SplitId { source: 1, partition: 0 };

/// A timeline whose `splits` go on from the epoch, so that their first records need not wait to be judged.
fn timeline(splits: &[SplitId]) -> Timeline {
    let sources = [Items, Queries].map(|role| (source(role, Topic).splits, None));
    let mut timeline = Timeline::new(sources.into_iter(), usize::MAX);
    for &split in splits {
        timeline.split(split).times.latest = seconds(0);
    }
    timeline
}

/// An entry whose `place` repeats its time, so that tests can tell which came out.
fn at(time: u64) -> Entry {
    let (place, time) = (time, Some(Time::from_nanos(time as i64)));
    Entry { place, ..Entry::made("".into(), time, Action::Delete) }
}

fn release(timeline: &mut Timeline, now: Instant) -> (Vec<u64>, Stall) {
    let mut places = Vec::new();
    loop {
        match timeline.next(now, None).unwrap() {
            Ok(ordered) => places.push(ordered.record.place),
            Err(stall) => return (places, stall),
        }
    }
}

#[test]
fn a_silent_split_is_waited_for_briefly_but_a_backlog_for_ever() {
    let (mut timeline, start) = (timeline(&[ITEMS, MORE_ITEMS]), Instant::now());
    timeline.split(ITEMS).receive([at(1), at(2)].map(Into::into).into(), start);
    timeline.split(ITEMS).note_drained(start);
    timeline.split(MORE_ITEMS).note_drained(start);
    assert_eq!(release(&mut timeline, start), (vec![], Stall::Until(start + IDLE)));
    assert_eq!(release(&mut timeline, start + IDLE), (vec![1, 2], Stall::Idle));

    timeline.split(ITEMS).receive([at(9)].map(Into::into).into(), start);
    timeline.split(ITEMS).end();
    timeline.split(MORE_ITEMS).receive([at(3)].map(Into::into).into(), start);
    assert_eq!(release(&mut timeline, start + 1000 * IDLE), (vec![3], Stall::Backlog));
    timeline.split(MORE_ITEMS).end();
    assert_eq!(release(&mut timeline, start + 1000 * IDLE), (vec![9], Stall::Ended));
}

#[test]
fn a_query_stamped_on_arrival_waits_for_a_backlog_but_not_for_idleness() {
    let (mut timeline, now) = (timeline(&[ITEMS, QUERIES]), Instant::now());
    timeline.split(ITEMS).receive([at(1)].map(Into::into).into(), Instant::now());
    timeline
        .split(QUERIES)
        .receive([Entry { stamped: true, ..at(5) }].map(Into::into).into(), Instant::now());
    timeline.split(QUERIES).note_drained(now);
    assert_eq!(release(&mut timeline, now), (vec![1], Stall::Backlog));
    timeline.split(ITEMS).note_drained(now);
    assert_eq!(release(&mut timeline, now).0, [5]);
}

#[test]
fn a_files_untimed_queries_outwait_an_idle_split() {
    let (mut timeline, start) = (timeline(&[ITEMS, QUERIES]), Instant::now());
    timeline.split(QUERIES).receive([Entry { time: None, ..at(7) }].map(Into::into).into(), start);
    timeline.split(QUERIES).end();
    timeline.split(ITEMS).note_drained(start);
    assert_eq!(release(&mut timeline, start + IDLE), (vec![], Stall::Idle));
    timeline.split(ITEMS).receive([at(8)].map(Into::into).into(), start);
    timeline.split(ITEMS).end();
    assert_eq!(release(&mut timeline, start + IDLE), (vec![8, 7], Stall::Ended));
}

#[test]
fn a_split_that_is_ahead_earns_no_credit() {
    let mut timeline = timeline(&[ITEMS, QUERIES]);
    (10..14)
        .for_each(|time| timeline.split(ITEMS).receive([at(time)].map(Into::into).into(), Instant::now()));
    assert_eq!(release(&mut timeline, Instant::now()), (vec![], Stall::Backlog));
    assert_eq!(timeline.earned_credits, [ITEMS]);
}

#[test]
fn many_splits_are_merged_as_sorting_would() {
    let splits: Vec<_> = (0..100).map(|partition| SplitId { source: 0, partition }).collect();
    let (mut timeline, now) = (timeline(&splits), Instant::now());
    for time in 0..5000 {
        timeline.split(splits[(time * time % 97) as usize]).receive([at(time)].map(Into::into).into(), now);
    }
    assert_eq!(release(&mut timeline, now), (vec![], Stall::Backlog));
    splits.iter().for_each(|&split| timeline.split(split).end());
    assert_eq!(release(&mut timeline, now), ((0..5000).collect(), Stall::Ended));
}

#[test]
fn a_split_that_is_never_empty_catches_up_once_its_first_backlog_is_taken() {
    let (mut timeline, now) = (timeline(&[ITEMS]), Instant::now());
    timeline.split(ITEMS).receive([at(1)].map(Into::into).into(), now);
    timeline.split(ITEMS).note_drained(now);
    timeline.split(ITEMS).receive([at(2)].map(Into::into).into(), now);
    assert!(!timeline.has_passed_backlog());
    assert_eq!(release(&mut timeline, now), (vec![1, 2], Stall::Backlog));
    assert!(timeline.has_passed_backlog());
}

fn with_lateness(mut source: SourceOptions, seconds: u32) -> SourceOptions {
    source.splits.lateness = Span::seconds(seconds);
    source
}

fn untimed(place: u64) -> Entry {
    Entry { time: None, ..record(place) }
}

#[test]
fn records_come_in_order_of_time_and_roles_break_ties() {
    let [interests, queries] = [1, 2].map(|source| SplitId { source, partition: 0 });
    let sources = [Items, Interests, Queries].map(|role| source(role, Topic));
    let mut harness = Harness::new(sources.into(), &[ITEMS, MORE_ITEMS, interests, queries]);
    for (split, times) in [(queries, [1, 5]), (interests, [5, 6]), (MORE_ITEMS, [2, 5]), (ITEMS, [5, 7])] {
        harness.send(split, &times);
        harness.end(split);
    }
    let (entries, stall) = harness.take_entries();
    let order: Vec<_> =
        entries.iter().map(|ordered| (ordered.record.place, ordered.sort_key.split)).collect();
    let ties = [(5, ITEMS), (5, MORE_ITEMS), (5, interests), (5, queries)];
    assert_eq!(order, [&[(1, queries), (2, MORE_ITEMS)], &ties[..], &[(6, interests), (7, ITEMS)]].concat());
    assert_eq!((stall, harness.merger.taken(), harness.merger.changes()), (Stall::Ended, 8, 6));
}

#[test]
fn no_record_comes_before_every_reader_has_opened_its_splits() {
    let mut harness =
        Harness::unopened(vec![SourceOptions { readers: 2, ..source(Items, Topic) }], usize::MAX);
    harness.open(vec![(ITEMS, 0)]);
    harness.send(ITEMS, &[2]);
    harness.end(ITEMS);
    assert_eq!(harness.take(), (vec![], Stall::Backlog));
    harness.open(vec![(MORE_ITEMS, 0)]);
    harness.send(MORE_ITEMS, &[1]);
    harness.end(MORE_ITEMS);
    assert_eq!(harness.take(), (vec![1, 2], Stall::Ended));
}

#[test]
fn the_order_is_that_of_a_plain_sort_however_records_are_chunked_and_whenever_they_arrive() {
    let splits = [(0, 0), (0, 1), (0, 4), (1, 0), (2, 0), (2, 1)]
        .map(|(source, partition)| SplitId { source, partition });
    for seed in 0..200 {
        let mut draws = 0_u64;
        let mut below = |limit: usize| {
            draws += 1;
            xxh3_64_with_seed(&draws.to_le_bytes(), seed) as usize % limit
        };
        // Records are up to 8 s out of order, so some are late under the first two of these.
        let lateness = [0, 3, 10][below(3)];
        let mut expected = Vec::new();
        let mut unsent = Vec::new();
        for split in splits {
            let times: Vec<_> = (0..below(60)).map(|index| (100 + index / 2 + below(9)) as u64).collect();
            let mut latest = 0;
            for (position, &time) in (1_u64..).zip(&times) {
                latest = time.max(latest);
                expected.push((seconds(time.max(latest - u64::from(lateness))), split, position));
            }
            unsent.push((split, times));
        }
        expected.sort();

        let sources = [Items, Interests, Queries].map(|role| with_lateness(source(role, Topic), lateness));
        let mut harness = Harness::new(sources.into(), &splits);
        let mut taken = Vec::new();
        while !unsent.is_empty() {
            let chosen = below(unsent.len());
            let (split, times) = &mut unsent[chosen];
            if times.is_empty() {
                harness.end(*split);
                unsent.swap_remove(chosen);
            } else {
                let chunk: Vec<_> = times.drain(..times.len().min(1 + below(12))).collect();
                harness.send(*split, &chunk);
                if below(3) == 0 {
                    harness.drain(*split);
                }
            }
            // All these steps together are shorter than `--idle`, after which arrival would matter.
            harness.advance(IDLE / 1000);
            if below(2) == 0 || unsent.is_empty() {
                taken.extend(harness.take_entries().0);
            }
        }
        let key = |ordered: &OrderedEntry| {
            (ordered.sort_key.time, ordered.sort_key.split, ordered.record.split_offset.position)
        };
        assert_eq!(taken.iter().map(key).collect::<Vec<_>>(), expected, "seed {seed}");
    }
}

#[test]
fn runs_of_held_records_come_as_whole_ones_do_one_by_one() {
    let splits =
        [(0, 0), (0, 1), (0, 5), (1, 0), (1, 1)].map(|(source, partition)| SplitId { source, partition });
    let (mut in_runs, mut early) = (0, 0);
    for seed in 0..300 {
        let mut draws = 0_u64;
        let mut below = |limit: u64| {
            draws += 1;
            xxh3_64_with_seed(&draws.to_le_bytes(), seed) % limit
        };
        // Under the longer step every record jumps. One in 40 is hours ahead of its neighbours, or late.
        let step = [10, 10_000][below(2) as usize];
        let mut time = |index: u64| match (100_000 + index * step + below(step), below(80)) {
            (time, 0) => time + 1_000_000,
            (time, 1) => time - 50_000,
            (time, _) => time,
        };
        let mut unsent: Vec<(_, Vec<_>)> =
            splits.map(|split| (split, (0..150).map(&mut time).collect())).into();
        let [mut whole, mut holding] = [(); 2].map(|()| {
            let saved = |role| SourceOptions { progress: Some(BTreeMap::new()), ..source(role, Topic) };
            Harness::new([Items, Interests].map(saved).into(), &splits)
        });
        let (mut expected, mut taken) = (Vec::new(), Vec::new());
        let describe =
            |ordered: &OrderedEntry| (ordered.sort_key, ordered.record.place, ordered.record.is_early);
        while !unsent.is_empty() {
            let chosen = below(unsent.len() as u64) as usize;
            let (split, times) = &mut unsent[chosen];
            if times.is_empty() {
                [&whole, &holding].iter().for_each(|harness| harness.end(*split));
                unsent.swap_remove(chosen);
            } else {
                let chunk: Vec<_> = times.drain(..times.len().min(1 + below(50) as usize)).collect();
                whole.send(*split, &chunk);
                let head = |time| if below(30) == 0 { Head::from(record(time)) } else { held(time) };
                holding.send_heads(*split, chunk.into_iter().map(head).collect());
            }
            expected.extend(whole.take_entries().0.iter().map(describe));
            loop {
                let mut run = Vec::new();
                holding.merger.take_run(&mut run, below(20) as usize);
                in_runs += run.len();
                taken.extend(run.iter().map(|record| (record.sort_key, record.place, false)));
                let Ok(ordered) = holding.merger.next(None).unwrap() else { break };
                assert!(!matches!(ordered.record.body, Body::Refused(..)));
                taken.push(describe(&ordered));
            }
        }
        assert_eq!((taken.len(), &taken), (750, &expected), "seed {seed}");
        early += taken.iter().filter(|&&(.., is_early)| is_early).count();
        let progress = |harness: &Harness| -> Vec<_> {
            harness.merger.timeline.splits().map(|split| (split.progress.clone(), split.last_taken)).collect()
        };
        assert_eq!(progress(&holding), progress(&whole), "seed {seed}");
    }
    assert!(in_runs > 300 * 750 / 3 && early > 1000, "{in_runs} {early}");
}

#[test]
fn lateness_holds_records_back_and_a_later_one_is_sorted_at_the_watermark() {
    let mut harness =
        Harness::new(vec![with_lateness(source(Items, File), 10)], &[ITEMS]).past_first_records();
    harness.send(ITEMS, &[20, 15, 24]);
    assert_eq!(harness.take(), (vec![], Stall::Backlog));
    harness.send(ITEMS, &[25]);
    assert_eq!(harness.take(), (vec![15], Stall::Backlog));

    harness.send(ITEMS, &[12]);
    let (late, _) = harness.take_entries();
    assert_eq!((late[0].record.time, late[0].sort_key.time), (Some(seconds(12)), seconds(15)));
    harness.end(ITEMS);
    assert_eq!(harness.take(), (vec![20, 24, 25], Stall::Ended));
}

#[test]
fn a_full_buffer_releases_records_despite_lateness() {
    let mut harness = Harness::unopened(vec![with_lateness(source(Items, File), 1000)], 2 * record(0).size());
    harness.open(vec![(ITEMS, 0)]);
    let mut harness = harness.past_first_records();
    harness.send(ITEMS, &[3, 1]);
    assert_eq!(harness.take(), (vec![], Stall::Backlog));
    harness.send(ITEMS, &[2]);
    assert_eq!(harness.take(), (vec![1], Stall::Backlog));
}

#[test]
fn a_stamped_record_counts_as_late_only_if_it_was_held_up() {
    let job = Job { items: vec!["kafka://broker/items".parse().unwrap()], ..Job::default() };
    let late_count = |stamped, millis_behind: i64, obstacle| {
        let mut harness = Harness::new(vec![source(Items, Topic)], &[ITEMS]);
        harness.report(ReaderEvent::Ends(
            0,
            vec![PartitionEnd { partition: 0, end: 2, obstacle, is_own: true }],
        ));
        let time = Some(Time::from_nanos(seconds(WALL_START).nanos() - millis_behind * 1_000_000));
        harness.send_entries(ITEMS, vec![record(WALL_START), Entry { time, stamped, ..record(0) }]);
        harness.end(ITEMS);
        let mut validator =
            Validator::new(&job, &mut CheckpointHeader::new(&job, Vec::new(), None), &Control::default());
        for ordered in harness.take_entries().0 {
            assert!(matches!(validator.validate_whole(ordered), Validated::Accepted(_)));
        }
        validator.report.late
    };
    assert_eq!([late_count(false, 0, None), late_count(false, 1, None)], [0, 1]);
    assert_eq!([late_count(true, 1000, None), late_count(true, 1001, None)], [0, 1]);
    assert_eq!(late_count(true, 1, Some(Obstacle::Unavailable)), 1);
}

#[test]
fn a_drained_split_holds_the_others_back_for_exactly_the_idle_time() {
    let mut harness = Harness::new(vec![source(Items, Topic)], &[ITEMS, MORE_ITEMS]);
    harness.send(ITEMS, &[1]);
    harness.end(ITEMS);
    harness.advance(10 * IDLE);
    harness.drain(MORE_ITEMS);
    let waiting = (vec![], Stall::Until(harness.now() + IDLE));
    assert_eq!(harness.take(), waiting);

    harness.advance(IDLE - NANOSECOND);
    // A second report of the same silence does not restart the wait.
    harness.drain(MORE_ITEMS);
    assert_eq!(harness.take(), waiting);
    harness.advance(NANOSECOND);
    assert_eq!(harness.take(), (vec![1], Stall::Idle));
}

#[test]
fn a_drained_split_that_falls_behind_is_waited_for_without_limit() {
    let mut harness = Harness::new(vec![source(Items, Topic)], &[ITEMS, MORE_ITEMS]).past_first_records();
    harness.send(ITEMS, &[2]);
    harness.drain(MORE_ITEMS);
    harness.report(ReaderEvent::Behind(MORE_ITEMS));
    harness.advance(1000 * IDLE);
    assert_eq!(harness.take(), (vec![], Stall::Backlog));
    harness.send(MORE_ITEMS, &[1, 3]);
    assert_eq!(harness.take(), (vec![1, 2], Stall::Backlog));
}

#[test]
fn a_pipe_gets_its_start_up_time_only_until_its_first_record() {
    let silent_pipe = || {
        let mut harness = Harness::new(vec![source(Items, Pipe), source(Queries, File)], &[ITEMS, QUERIES])
            .past_first_records();
        harness.send(QUERIES, &[5]);
        harness.end(QUERIES);
        harness.drain(ITEMS);
        harness
    };
    let mut harness = silent_pipe();
    let started = harness.now();
    harness.advance(PIPE_START_UP - NANOSECOND);
    assert_eq!(harness.take(), (vec![], Stall::Until(started + PIPE_START_UP)));
    harness.advance(NANOSECOND);
    assert_eq!(harness.take(), (vec![5], Stall::Idle));

    let mut harness = silent_pipe();
    harness.send(ITEMS, &[1]);
    harness.drain(ITEMS);
    assert_eq!(harness.take(), (vec![1], Stall::Until(harness.now() + IDLE)));
}

#[test]
fn untimed_queries_come_last_and_untimed_items_follow_the_item_before_them() {
    let mut harness = Harness::new(vec![source(Items, File), source(Queries, File)], &[ITEMS, QUERIES]);
    harness.send_entries(QUERIES, vec![untimed(201), record(1), untimed(202), record(7)]);
    harness.end(QUERIES);
    harness.send_entries(ITEMS, vec![untimed(101), record(5), untimed(102), record(9)]);
    harness.end(ITEMS);
    assert_eq!(harness.take(), (vec![101, 1, 5, 102, 7, 9, 201, 202], Stall::Ended));
}

#[test]
fn a_wild_jump_in_time_is_refused_but_a_real_gap_is_not() {
    let refused = |times: &[u64]| {
        let mut harness = Harness::new(vec![source(Items, File)], &[ITEMS]);
        harness.send(ITEMS, times);
        harness.end(ITEMS);
        let entries = harness.take_entries().0.into_iter().map(|ordered| ordered.record).collect::<Vec<_>>();
        assert_eq!(entries.iter().map(|entry| entry.place).collect::<Vec<_>>(), times);
        entries
            .iter()
            .filter_map(|entry| Some((entry.place, entry.entry()?.action.as_ref().err()?.kind())))
            .collect::<Vec<_>>()
    };
    assert_eq!(refused(&[1, 2 * YEAR, 2]), [(2 * YEAR, InvalidKind::Time)]);
    assert_eq!(refused(&[1, 2 * YEAR, 2 * YEAR + 1]), []);
    assert_eq!(refused(&[1, 1 + YEAR, 0]), []);
    assert_eq!(refused(&[1, 2 * YEAR]), []);
}

#[test]
fn a_jump_in_a_live_split_waits_for_the_next_record_only_for_the_idle_time() {
    let mut harness = Harness::new(vec![source(Items, Topic)], &[ITEMS]).past_first_records();
    harness.send(ITEMS, &[1, 2 * YEAR]);
    harness.drain(ITEMS);
    assert_eq!(harness.take(), (vec![1], Stall::Until(harness.now() + IDLE)));
    harness.advance(IDLE);
    assert_eq!(harness.take(), (vec![2 * YEAR], Stall::Idle));
}

#[test]
fn the_first_records_of_a_live_split_wait_only_briefly_however_long_the_idle_time() {
    let mut options = source(Items, Pipe);
    options.splits.idle = 1000 * IDLE;
    let mut harness = Harness::new(vec![options], &[ITEMS]);
    harness.send(ITEMS, &[YEAR, 1, 1]);
    harness.drain(ITEMS);
    assert_eq!(harness.take(), (vec![], Stall::Until(harness.now() + IDLE)));
    harness.advance(IDLE);
    let taken =
        harness.take_entries().0.into_iter().map(|ordered| (ordered.record.is_early, ordered.sort_key.time));
    assert_eq!(taken.collect::<Vec<_>>(), [(true, seconds(1)), (false, seconds(1)), (false, seconds(1))]);
}

#[test]
fn each_chunk_earns_one_credit_when_it_is_begun() {
    let mut harness = Harness::new(vec![source(Items, File), source(Queries, File)], &[ITEMS, QUERIES])
        .past_first_records();
    for chunk in [[1, 2], [3, 4], [5, 6]] {
        harness.send(ITEMS, &chunk);
    }
    assert_eq!(harness.take(), (vec![], Stall::Backlog));
    assert_eq!(harness.readers.credits.take(), [ITEMS]);
    harness.send(QUERIES, &[3]);
    assert_eq!(harness.take(), (vec![1, 2, 3, 3], Stall::Backlog));
    assert_eq!(harness.readers.credits.take(), [QUERIES, ITEMS]);
    harness.end(QUERIES);
    assert_eq!(harness.take(), (vec![4, 5, 6], Stall::Backlog));
    assert_eq!(harness.readers.credits.take(), [ITEMS]);
}

#[test]
fn live_queries_earn_their_credits_on_arrival_and_not_again() {
    let mut harness = Harness::new(vec![source(Items, File), source(Queries, Pipe)], &[ITEMS, QUERIES])
        .past_first_records();
    for time in 1..=3 {
        harness.send(QUERIES, &[time]);
    }
    assert_eq!(harness.take(), (vec![], Stall::Backlog));
    assert_eq!(harness.readers.credits.take(), [QUERIES; 3]);
    harness.end(ITEMS);
    assert_eq!(harness.take(), (vec![1, 2, 3], Stall::Backlog));
    assert_eq!(harness.readers.credits.take(), []);
}

#[test]
fn a_stop_waits_for_all_that_was_read_from_a_pipe() {
    let mut harness = Harness::new(vec![source(Items, Pipe)], &[ITEMS]).past_first_records();
    harness.send(ITEMS, &[1]);
    harness.merger.control.stop();
    assert_eq!(harness.take(), (vec![1], Stall::Backlog));
    assert!(harness.readers.wound_up.borrow().contains(&ITEMS.source));
    harness.send(ITEMS, &[2]);
    harness.end(ITEMS);
    assert_eq!(harness.take(), (vec![2], Stall::Ended));
    assert_eq!(harness.readers.credits.take(), [ITEMS; 2]);
}

#[test]
fn a_resumed_run_skips_the_records_that_an_earlier_run_took() {
    let times = [1, 20, 5, 14, 40];
    let resumed =
        |progress| vec![SourceOptions { progress: Some(progress), ..with_lateness(source(Items, File), 10) }];
    let mut first = Harness::new(resumed(BTreeMap::new()), &[ITEMS]).past_first_records();
    first.send(ITEMS, &times[..4]);
    assert_eq!(first.take(), (vec![1, 5], Stall::Backlog));
    let mut header =
        CheckpointHeader::new(&Job { items: vec![Endpoint::Standard], ..Job::default() }, Vec::new(), None);
    first.merger.note_progress(&mut header);

    // The reader starts again at the first record that was not taken, and so delivers 5 a second time.
    let progress = header.sources[0].splits.clone();
    assert_eq!(progress[&0].resume_point().skip, 1);
    let mut second = Harness::unopened(resumed(progress), usize::MAX);
    second.open(vec![(ITEMS, 1)]);
    second.send(ITEMS, &times[1..]);
    second.end(ITEMS);
    assert_eq!(second.take(), (vec![14, 20, 40], Stall::Ended));
    second.merger.note_progress(&mut header);
    assert_eq!(header.sources[0].splits[&0].resume_point().skip, 5);
}

#[test]
fn a_call_expires_at_its_timeout_but_a_hangup_never_does() {
    let mut harness = Harness::new(vec![source(Items, Topic)], &[ITEMS]);
    let second = Duration::from_secs(1);
    let write =
        WriteRequest { role: Items, entries: vec![record(1)], unless_similar: None, filters: Vec::new() };
    harness.call(1, Request::Search(record(1).into()), 2 * second);
    harness.call(2, Request::Write(write), second);
    harness.call(3, Request::Hangup, second);
    let mut expired_after = |time| {
        harness.advance(time);
        let replies: Vec<_> = harness.replies.try_iter().collect();
        assert!(replies.iter().all(|(_, reply)| matches!(reply, Reply::Expired)));
        replies.iter().map(|&(caller, _)| caller).collect::<Vec<_>>()
    };
    let expired = [second - NANOSECOND, NANOSECOND, second - NANOSECOND, NANOSECOND].map(&mut expired_after);
    assert_eq!(expired, [vec![], vec![2], vec![], vec![1]]);
    assert!(harness.merger.calls.take_write().is_none());
    let reads: Vec<_> = harness.merger.calls.take_reads().collect();
    assert!(matches!(reads[..], [(Caller { number: 3, .. }, ReadRequest::Hangup)]));
}

#[test]
fn a_search_without_a_time_is_asked_on_arrival_only_in_a_live_stream() {
    let time_of_search = |item_time| {
        let mut harness = Harness::new(vec![source(Items, File)], &[ITEMS]);
        harness.merger.keep_alive = Some(harness.events.clone());
        harness.send(ITEMS, &[item_time]);
        harness.end(ITEMS);
        assert_eq!(harness.take(), (vec![item_time], Stall::Idle));
        harness.call(1, Request::Search(Entry { stamped: true, ..record(WALL_START) }.into()), IDLE);
        harness.advance(Duration::ZERO);
        match harness.merger.calls.take_reads().next() {
            Some((_, ReadRequest::Search(query))) => query.time,
            _ => None,
        }
    };
    let day = 86_400;
    assert_eq!(time_of_search(WALL_START - day), Some(seconds(WALL_START)));
    assert_eq!(time_of_search(WALL_START - day - 1), Some(seconds(WALL_START - day - 1)));
    assert_eq!(time_of_search(WALL_START + 5), Some(seconds(WALL_START + 5)));
}
