//! The engine against Stores in memory, with a fault at every call that it makes.
#![allow(clippy::unwrap_used)]

mod world;

use datakit_conformance::memory::{Commits, Fault};
use futures::{StreamExt, future::join_all, stream};

use self::world::{Reads, Setup, World};

const FAULTS: [Fault; 3] = [Fault::Refused, Fault::Unanswered, Fault::Death];

/// Runs `attempt` with each fault at each call, in a first run and in a later one. It is given the Stores as they were
/// before the run, and makes the checks.
async fn at_every_call(setup: Setup, attempt: impl AsyncFn(&World, Option<(usize, Fault)>, &str)) {
    let world = async |is_first_run: bool| {
        let world = World::new(setup);
        if !is_first_run {
            world.run(None).await.unwrap();
            world.change_source();
        }
        world
    };
    let mut cases = Vec::new();
    for is_first_run in [true, false] {
        let clean = world(is_first_run).await;
        clean.run(None).await.unwrap();
        clean.assert_equal("with no fault");
        let calls = clean.faults.calls();
        assert!(calls.contains(&"commit") && calls.contains(&"acknowledge"), "{setup:?}: {calls:?}");
        cases.extend(calls.into_iter().enumerate().flat_map(|call| FAULTS.map(|fault| (is_first_run, call, fault))));
    }
    let check = async |(is_first_run, (number, call), fault)| {
        let about = format!("{setup:?}, first run: {is_first_run}, {fault:?} at call {number} ({call})");
        attempt(&world(is_first_run).await, Some((number, fault)), &about).await;
    };
    // Shards wait for a dead one's lease to end, so their cases wait side by side.
    stream::iter(cases).for_each_concurrent((setup.shards == 1).then_some(1), check).await;
}

/// The run fails, no reader sees a part of it, and the next run makes the copy true.
async fn is_all_or_nothing_and_heals(world: &World, fault: Option<(usize, Fault)>, about: &str) {
    let before = world.outputs();
    assert!(world.run(fault).await.is_err(), "{about}: it succeeded");
    world.assert_whole_or(&before, about);
    world.change_source();
    world.run(None).await.unwrap_or_else(|error| panic!("{about}: the next run failed: {error:#}"));
    world.assert_equal(about);
}

#[tokio::test]
async fn a_full_sync_replaces_its_rows() {
    for commits in [Commits::WithPositions, Commits::Staged, Commits::Never] {
        at_every_call(Setup::new(Reads::Whole, &[commits]), is_all_or_nothing_and_heals).await;
    }
}

#[tokio::test]
async fn a_cursor_passes_no_row_that_was_not_committed() {
    for commits in [Commits::WithPositions, Commits::Staged, Commits::Never] {
        at_every_call(Setup::new(Reads::ByCursor, &[commits]), is_all_or_nothing_and_heals).await;
    }
}

#[tokio::test]
async fn appended_rows_come_once() {
    for commits in [Commits::WithPositions, Commits::Staged] {
        let setup = Setup { appends: true, ..Setup::new(Reads::ByCursor, &[commits]) };
        at_every_call(setup, is_all_or_nothing_and_heals).await;
    }
}

#[tokio::test]
async fn two_outputs_end_equal_though_they_commit_one_after_the_other() {
    for reads in [Reads::Whole, Reads::ByCursor, Reads::Log] {
        for outputs in [[Commits::WithPositions, Commits::WithPositions], [Commits::WithPositions, Commits::Staged]] {
            at_every_call(Setup::new(reads, &outputs), is_all_or_nothing_and_heals).await;
        }
    }
}

#[tokio::test]
async fn a_log_forgets_only_what_is_committed() {
    for is_stream in [false, true] {
        for commits in [Commits::WithPositions, Commits::Staged] {
            at_every_call(Setup { is_stream, ..Setup::new(Reads::Log, &[commits]) }, is_all_or_nothing_and_heals).await;
        }
    }
}

#[tokio::test]
async fn shards_commit_all_or_nothing_and_the_next_run_removes_their_parts() {
    let is_whole = async |world: &World, fault, about: &str| {
        let before = world.outputs();
        // The shard that is left may finish the run.
        if world.run(fault).await.is_ok() {
            world.assert_equal(about);
        }
        world.assert_whole_or(&before, about);
        world.change_source();
        world.run(None).await.unwrap_or_else(|error| panic!("{about}: the next run failed: {error:#}"));
        world.assert_equal(about);
        assert!(!world.has_parts(), "{about}");
    };
    let setup = |commits| Setup { shards: 2, ..Setup::new(Reads::Whole, &[commits]) };
    join_all([Commits::WithPositions, Commits::Staged].map(|it| at_every_call(setup(it), &is_whole))).await;
}

#[tokio::test]
async fn a_stream_commits_at_each_checkpoint_and_a_batch_run_once() {
    for (is_stream, commits) in [(false, 1), (true, 2)] {
        let world = World::new(Setup { is_stream, ..Setup::new(Reads::Log, &[Commits::WithPositions]) });
        world.run(None).await.unwrap();
        world.change_source();
        world.run(None).await.unwrap();
        let steps = Vec::from_iter(
            world
                .faults
                .calls()
                .into_iter()
                .filter(|it| ["prepare", "save_with_rows", "commit", "acknowledge"].contains(it)),
        );
        assert_eq!(steps, ["prepare", "save_with_rows", "commit", "acknowledge"].repeat(commits));
    }
}

#[tokio::test]
async fn a_broken_check_commits_nothing_and_moves_no_position() {
    let world = World::new(Setup { refuses_changes: true, ..Setup::new(Reads::ByCursor, &[Commits::WithPositions]) });
    world.run(None).await.unwrap();
    let before = world.outputs();
    world.change_source();
    for _ in 0..2 {
        let error = world.run(None).await.unwrap_err();
        assert!(error.is::<datakit_engine::ChecksFailed>(), "{error:#}");
        assert_eq!(world.outputs(), before);
    }
}
