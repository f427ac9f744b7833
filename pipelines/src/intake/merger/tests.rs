//! The rules of waiting, on a clock that the test moves.

use std::time::{Duration, Instant};

use streamlsh_connectors::entry::{Entry, Role};
use streamlsh_connectors::feed::SplitId;
use streamlsh_connectors::source::SourceKind;
use streamlsh_core::base::time::{Span, Time};
use streamlsh_core::record::Action;

use super::split::SplitOptions;
use super::timeline::{Stall, Timeline};

const IDLE: Duration = Duration::from_millis(100);
const ITEMS: SplitId = SplitId { source: 0, partition: 0 };
const MORE_ITEMS: SplitId = SplitId { source: 0, partition: 1 };
const QUERIES: SplitId = SplitId { source: 1, partition: 0 };

fn timeline(splits: &[SplitId]) -> Timeline {
    let options =
        |role| SplitOptions { role, lateness: Span::ZERO, idle: IDLE, source_kind: SourceKind::Topic };
    let mut timeline =
        Timeline::new([Role::Items, Role::Queries].map(|role| (options(role), None)).into_iter(), usize::MAX);
    splits.iter().for_each(|&split| _ = timeline.split(split));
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
            Ok(ordered) => places.push(ordered.entry.place),
            Err(stall) => return (places, stall),
        }
    }
}

#[test]
fn a_silent_split_is_waited_for_briefly_but_a_backlog_for_ever() {
    let (mut timeline, start) = (timeline(&[ITEMS, MORE_ITEMS]), Instant::now());
    timeline.split(ITEMS).receive(vec![at(1), at(2)], start);
    timeline.split(ITEMS).drain(start);
    timeline.split(MORE_ITEMS).drain(start);
    assert_eq!(release(&mut timeline, start), (vec![], Stall::Until(start + IDLE)));
    assert_eq!(release(&mut timeline, start + IDLE), (vec![1, 2], Stall::Idle));

    timeline.split(ITEMS).receive(vec![at(9)], start);
    timeline.split(ITEMS).end();
    timeline.split(MORE_ITEMS).receive(vec![at(3)], start);
    assert_eq!(release(&mut timeline, start + 1000 * IDLE), (vec![3], Stall::Backlog));
    timeline.split(MORE_ITEMS).end();
    assert_eq!(release(&mut timeline, start + 1000 * IDLE), (vec![9], Stall::Ended));
}

#[test]
fn a_query_stamped_on_arrival_waits_for_a_backlog_but_not_for_idleness() {
    let (mut timeline, now) = (timeline(&[ITEMS, QUERIES]), Instant::now());
    timeline.split(ITEMS).receive(vec![at(1)], Instant::now());
    timeline.split(QUERIES).receive(vec![Entry { stamped: true, ..at(5) }], Instant::now());
    timeline.split(QUERIES).drain(now);
    assert_eq!(release(&mut timeline, now), (vec![1], Stall::Backlog));
    timeline.split(ITEMS).drain(now);
    assert_eq!(release(&mut timeline, now).0, [5]);
}

#[test]
fn a_files_untimed_queries_outwait_an_idle_split() {
    let (mut timeline, start) = (timeline(&[ITEMS, QUERIES]), Instant::now());
    timeline.split(QUERIES).receive(vec![Entry { time: None, ..at(7) }], start);
    timeline.split(QUERIES).end();
    timeline.split(ITEMS).drain(start);
    assert_eq!(release(&mut timeline, start + IDLE), (vec![], Stall::Idle));
    timeline.split(ITEMS).receive(vec![at(8)], start);
    timeline.split(ITEMS).end();
    assert_eq!(release(&mut timeline, start + IDLE), (vec![8, 7], Stall::Ended));
}

#[test]
fn a_split_that_is_ahead_earns_no_credit() {
    let mut timeline = timeline(&[ITEMS, QUERIES]);
    (10..14).for_each(|time| timeline.split(ITEMS).receive(vec![at(time)], Instant::now()));
    assert_eq!(release(&mut timeline, Instant::now()), (vec![], Stall::Backlog));
    assert_eq!(timeline.earned_credits, [ITEMS]);
}

#[test]
fn many_splits_are_merged_as_sorting_would() {
    let splits: Vec<_> = (0..100).map(|partition| SplitId { source: 0, partition }).collect();
    let (mut timeline, now) = (timeline(&splits), Instant::now());
    for time in 0..5000 {
        timeline.split(splits[(time * time % 97) as usize]).receive(vec![at(time)], now);
    }
    assert_eq!(release(&mut timeline, now), (vec![], Stall::Backlog));
    splits.iter().for_each(|&split| timeline.split(split).end());
    assert_eq!(release(&mut timeline, now), ((0..5000).collect(), Stall::Ended));
}

#[test]
fn a_split_that_is_never_empty_catches_up_once_its_first_backlog_is_taken() {
    let (mut timeline, now) = (timeline(&[ITEMS]), Instant::now());
    timeline.split(ITEMS).receive(vec![at(1)], now);
    timeline.split(ITEMS).drain(now);
    timeline.split(ITEMS).receive(vec![at(2)], now);
    assert!(!timeline.has_caught_up());
    assert_eq!(release(&mut timeline, now), (vec![1, 2], Stall::Backlog));
    assert!(timeline.has_caught_up());
}
