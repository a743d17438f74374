//! Drives the real engine through random pipelines, edits and faults. A seed fixes everything that happens.
//!
//! `DK_SEEDS=N` runs the first N seeds, and `DK_SEED=N` only that one, printing each request.

mod checks;
mod disruptions;
mod store_limit;
mod user;

use std::{
    collections::BTreeSet,
    sync::atomic::{AtomicU64, Ordering},
};

use datakit_api::status::Reason;
use datakit_controller::engine::{Engine, Observation, Progress, Response, Task};
use datakit_planner::{
    resolve::Settings,
    trigger::{JobState, PodState},
};
use fastrand::Rng;
use jiff::{SignedDuration, Timestamp};

use self::{checks::Checks, store_limit::Knowledge};
use crate::fake::{Api, START, check_statuses, sources, start_engine};

const ROUNDS: usize = 40;

struct Simulation {
    random: Rng,
    api: Api,
    engine: Engine,
    now: Timestamp,
    /// Requests that the API server has not seen yet.
    sent: Vec<(Task, Knowledge)>,
    /// Answers that the engine has not seen yet.
    answered: Vec<(Task, Response)>,
    /// Requests of a leader that has died, which may still land.
    strays: Vec<(Task, Knowledge)>,
    had_strays: bool,
    /// A planted bug: once a stray has landed, the engine allows one run more than the check does.
    overbooks: bool,
    /// Jobs whose pod has been made.
    scheduled: BTreeSet<String>,
    transforms: usize,
    /// Nothing fails any more.
    calm: bool,
    verbose: bool,
    checks: Checks,
}

#[test]
fn no_run_is_lost_or_doubled() {
    let setting = |name| std::env::var(name).ok().map(|value: String| value.parse::<u64>().unwrap());
    if let Some(seed) = setting("DK_SEED") {
        Simulation { verbose: true, ..Simulation::new(seed) }.play();
        return;
    }
    let (seeds, next, jobs) = (setting("DK_SEEDS").unwrap_or(100), AtomicU64::new(0), AtomicU64::new(0));
    let (evictions, restores) = (AtomicU64::new(0), AtomicU64::new(0));
    std::thread::scope(|scope| {
        for _ in 0..std::thread::available_parallelism().unwrap().get() {
            scope.spawn(|| {
                while let Some(seed) = Some(next.fetch_add(1, Ordering::Relaxed)).filter(|seed| *seed < seeds) {
                    let done = std::panic::catch_unwind(|| Simulation::new(seed).play())
                        .unwrap_or_else(|_| panic!("replay with DK_SEED={seed}"));
                    jobs.fetch_add(done.api.created.len() as u64, Ordering::Relaxed);
                    evictions.fetch_add(done.checks.disruptions.evicted.len() as u64, Ordering::Relaxed);
                    restores.fetch_add(done.checks.disruptions.restores as u64, Ordering::Relaxed);
                }
            });
        }
    });
    let [jobs, evictions, restores] = [jobs, evictions, restores].map(AtomicU64::into_inner);
    println!("{seeds} seeds made {jobs} Jobs, with {evictions} evictions and {restores} restores");
    assert!(jobs > seeds * 5 && evictions > seeds / 2 && restores > seeds / 10, "too little happened to show anything");
}

#[test]
fn a_seed_always_plays_out_the_same_way() {
    let jobs = || Simulation::new(7).play().api.created.into_iter().map(|it| it.stamp.run.job).collect::<Vec<_>>();
    assert_eq!(jobs(), jobs());
}

#[test]
#[should_panic = "is one too many for"]
fn a_store_that_is_overbooked_only_after_a_stray_request_is_caught() {
    (0..100).for_each(|seed| _ = Simulation { overbooks: true, ..Simulation::new(seed) }.play());
}

impl Simulation {
    fn new(seed: u64) -> Simulation {
        let (mut random, mut api) = (Rng::with_seed(seed), Api::default());
        Simulation {
            transforms: random.usize(2..=5),
            random,
            engine: start_engine(&mut api, Settings::default()),
            api,
            now: START.parse().unwrap(),
            sent: Vec::new(),
            answered: Vec::new(),
            strays: Vec::new(),
            had_strays: false,
            overbooks: false,
            scheduled: BTreeSet::new(),
            calm: false,
            verbose: false,
            checks: Checks::new(1 + (seed % 2) as usize),
        }
    }

    fn play(mut self) -> Simulation {
        self.populate();
        self.storm();
        self.come_to_rest();
        self
    }

    fn chance(&mut self, percent: u32) -> bool {
        !self.calm && self.random.u32(0..100) < percent
    }

    fn storm(&mut self) {
        // Each seed has its own weather, since a fault that needs a slow node never shows beside a fast one.
        let node_speed = self.random.choice([10, 30, 100]).unwrap();
        let crash_rate = self.random.choice([0, 10, 50]).unwrap();
        let drain_rate = self.random.choice([0, 5, 40]).unwrap();
        let restore_rate = self.random.choice([0, 0, 4]).unwrap();
        let mut lagging = usize::MAX;
        for _ in 0..ROUNDS {
            // One watch lags for some rounds, so the cache is stale in one kind and not in the others.
            if self.chance(25) {
                lagging = self.random.usize(0..16);
            }
            if self.chance(70) {
                self.act_as_user();
            }
            if self.chance(drain_rate) {
                self.drain();
            }
            if self.chance(restore_rate) {
                self.restore();
            }
            for _ in 0..self.random.usize(0..80) {
                match self.random.u32(0..100) {
                    0..30 => _ = self.deliver_event(lagging),
                    30..50 => _ = self.think(),
                    50..67 => _ = self.execute_one(),
                    67..84 => _ = self.answer_one(),
                    84..98 if self.chance(node_speed) => _ = self.step_node(),
                    98 if self.chance(crash_rate) => self.relist(),
                    99 if self.chance(crash_rate) => self.crash(),
                    _ => {}
                }
            }
            self.land_strays();
            let seconds = match self.random.u32(0..40) {
                0 => -90,
                1 => 7200,
                2 => 600,
                _ => self.random.i64(0..20),
            };
            self.now += SignedDuration::from_secs(seconds);
        }
    }

    fn come_to_rest(&mut self) {
        self.calm = true;
        self.mend_everything();
        // To just after a slot, and on past every retry and minInterval without reaching the next.
        self.now = Timestamp::from_second((self.now.as_second() / 1800 + 2) * 1800).unwrap();
        for _ in 0..10 {
            self.settle();
            self.now += SignedDuration::from_secs(61);
        }
        self.settle();
        check_statuses(&self.api);
        self.checks.nothing_is_left_undone(&self.api, self.now);

        let writes = self.api.writes;
        self.crash();
        self.settle();
        assert_eq!(self.api.writes, writes, "a restart at rest wrote something");
    }

    fn settle(&mut self) {
        for _ in 0..5_000 {
            let mut moved = false;
            while self.deliver_event(usize::MAX) {
                moved = true;
            }
            if !(moved | self.think() | self.execute_one() | self.answer_one() || self.step_node()) {
                return;
            }
        }
        panic!("the writes never end");
    }

    fn deliver_event(&mut self, lagging: usize) -> bool {
        let watches =
            self.api.events.values_mut().enumerate().filter(|(index, events)| *index != lagging && !events.is_empty());
        let event = self.random.choice(watches.collect::<Vec<_>>()).and_then(|(_, events)| events.pop_front());
        let Some(event) = event else { return false };
        self.checks.store_limit.note_delivery(&event);
        self.engine.observe(event);
        true
    }

    /// Lets the engine work until it sends a request.
    fn think(&mut self) -> bool {
        self.checks.latest_time = self.checks.latest_time.max(self.now);
        loop {
            match self.engine.advance(self.now) {
                Progress::Idle => return self.do_chore(),
                Progress::Worked => {}
                Progress::Send(task) => {
                    self.checks.no_run_starts_on_half_a_success(self.engine.catalog(), &task);
                    self.sent.push((*task, self.checks.store_limit.note_request()));
                    return true;
                }
            }
        }
    }

    fn do_chore(&mut self) -> bool {
        let Some(chore) = self.engine.take_chore(self.now) else { return false };
        match self.chance(10) {
            true => self.engine.put_off(chore, self.now + SignedDuration::from_secs(15)),
            false => self.api.do_chore(&chore, self.now),
        }
        true
    }

    fn execute_one(&mut self) -> bool {
        let Some((task, knowledge)) = take_any(&mut self.random, &mut self.sent) else { return false };
        let response = if self.chance(3) { Response::Failed } else { self.execute(&task, knowledge) };
        let response = if self.chance(5) { Response::Failed } else { response };
        self.answered.push((task, response));
        true
    }

    fn execute(&mut self, task: &Task, knowledge: Knowledge) -> Response {
        let jobs = self.api.created.len();
        let response = self.api.execute(task, self.now);
        if let Some(created) = self.api.created.get(jobs) {
            self.checks.store_limit.note_job(&created.stamp.run.job, knowledge);
        }
        if self.verbose {
            println!("{} {} {:?}\n  -> {response:?}", self.now, task.id, task.request);
        }
        self.checks.after_request(&self.api, task);
        response
    }

    fn answer_one(&mut self) -> bool {
        take_any(&mut self.random, &mut self.answered)
            .map(|(task, response)| self.engine.respond(task, response, self.now))
            .is_some()
    }

    fn relist(&mut self) {
        let source = self.random.choice(sources()).unwrap();
        self.engine.observe(Observation::Listing(source.clone()));
        self.api.list(&source);
    }

    /// Each request in flight is lost, lands now, or lands after the next leader has listed.
    fn crash(&mut self) {
        if self.verbose {
            println!("crash");
        }
        self.answered.clear();
        for (task, knowledge) in std::mem::take(&mut self.sent) {
            match self.random.u32(0..3) {
                0 => {}
                1 => _ = self.execute(&task, knowledge),
                _ => {
                    self.checks.store_limit.note_stray(&task);
                    self.strays.push((task, knowledge));
                }
            }
        }
        self.engine = start_engine(&mut self.api, Settings::default());
    }

    fn land_strays(&mut self) {
        for (task, knowledge) in std::mem::take(&mut self.strays) {
            self.execute(&task, knowledge);
            if !std::mem::replace(&mut self.had_strays, true) && self.overbooks {
                self.apply(self.limited_store("db"));
            }
        }
    }

    /// Moves one Job or pod a step on.
    fn step_node(&mut self) -> bool {
        // A stray request is a matter of moments, and a pod's start is not.
        self.land_strays();
        let (api, now) = (&self.api, self.now);
        let unfinished = api
            .jobs
            .iter()
            .filter(|(_, (_, job))| job.state == JobState::Active && !job.is_restored)
            .map(|(name, _)| name);
        let can_move = |name: &&String| {
            api.pods
                .get(*name)
                .is_none_or(|(_, pod)| (pod.problem.is_none() && !pod.is_gated) || pod.deleted_by.is_some())
        };
        let terminating = api.pods.iter().filter(|(_, (_, pod))| pod.deleted_by.is_some()).map(|(name, _)| name);
        let Some(name) =
            self.random.choice(unfinished.chain(terminating).filter(can_move).collect::<Vec<_>>()).cloned()
        else {
            return false;
        };
        match self.api.pods.get(&name).map(|(_, pod)| (pod.state.clone(), pod.deleted_by.is_some())) {
            None if self.scheduled.insert(name.clone()) => self.api.schedule(&name),
            None | Some((PodState::Ended(_), false)) => self.api.conclude(&name, now),
            Some((PodState::Running, true)) if self.chance(70) => {}
            Some((PodState::Running, true)) => self.api.exit(&name, Reason::Evicted, None, now),
            Some((_, true)) => self.api.remove_pod(&name),
            Some((PodState::Pending, false)) => {
                self.checks.before_pod_starts(&self.api, &name, now);
                self.api.set_pod_state(&name, PodState::Running);
            }
            Some((PodState::Running, false)) if self.chance(5) => self.evict(&name),
            Some((PodState::Running, false)) if self.chance(20) => self.api.exit(&name, Reason::Error, None, now),
            Some((PodState::Running, false)) => {
                self.checks.note_success(&self.api, &name);
                self.api.exit(&name, Reason::Completed, None, now);
            }
        }
        true
    }
}

fn take_any<T>(random: &mut Rng, items: &mut Vec<T>) -> Option<T> {
    (!items.is_empty()).then(|| items.swap_remove(random.usize(..items.len())))
}
