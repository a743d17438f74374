//! The work queue: two priorities and timers. An object is in it at most once, and never while its request is in flight.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use datakit_planner::resolve::Id;
use jiff::Timestamp;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Priority {
    /// Bookkeeping.
    Low,
    /// May start a run.
    Urgent,
}

#[derive(Default)]
pub struct WorkQueue {
    /// May hold entries that `waiting` no longer agrees with; those are passed over.
    queues: [VecDeque<Id>; 2],
    waiting: BTreeMap<Id, Priority>,
    /// Objects with a request in flight, and the priority that each has been woken with meanwhile.
    busy: BTreeMap<Id, Option<Priority>>,
    timers: BTreeSet<(Timestamp, Id)>,
    timer_of: BTreeMap<Id, Timestamp>,
}

impl WorkQueue {
    pub fn wake(&mut self, id: &Id, priority: Priority) {
        if let Some(woken) = self.busy.get_mut(id) {
            *woken = Some(priority).max(*woken);
        } else if self.waiting.get(id).is_none_or(|queued| *queued < priority) {
            self.waiting.insert(id.clone(), priority);
            self.queues[priority as usize].push_back(id.clone());
        }
    }

    /// Replaces the object's timer.
    pub fn wake_at(&mut self, id: &Id, time: Option<Timestamp>) {
        if let Some(old) = self.timer_of.remove(id) {
            self.timers.remove(&(old, id.clone()));
        }
        if let Some(time) = time {
            self.timers.insert((time, id.clone()));
            self.timer_of.insert(id.clone(), time);
        }
    }

    pub fn pop(&mut self, now: Timestamp) -> Option<(Id, Priority)> {
        while let Some((_, id)) = self.timers.first().filter(|(time, _)| *time <= now).cloned() {
            self.wake_at(&id, None);
            self.wake(&id, Priority::Urgent);
        }
        for priority in [Priority::Urgent, Priority::Low] {
            while let Some(id) = self.queues[priority as usize].pop_front() {
                if self.waiting.get(&id) == Some(&priority) {
                    self.waiting.remove(&id);
                    return Some((id, priority));
                }
            }
            self.queues[priority as usize].shrink_to(64);
        }
        None
    }

    pub fn begin(&mut self, id: &Id) {
        self.waiting.remove(id);
        self.busy.insert(id.clone(), None);
    }

    pub fn finish(&mut self, id: &Id) {
        if let Some(priority) = self.busy.remove(id).flatten() {
            self.wake(id, priority);
        }
    }

    pub fn next_timer(&self) -> Option<Timestamp> {
        self.timers.first().map(|(time, _)| *time)
    }

    pub fn urgent_backlog(&self) -> usize {
        self.queues[Priority::Urgent as usize].len()
    }

    pub fn depth(&self) -> usize {
        self.waiting.len()
    }
}
