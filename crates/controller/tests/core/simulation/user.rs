//! What people and GitOps tools do to a cluster.

use datakit_api::{Kind, TransformSpec, names::annotation};
use jiff::SignedDuration;
use serde_json::{Value, json};

use super::{Simulation, disruptions::is_restored};
use crate::{
    fake::{id, key},
    manifests::*,
};

const DATASETS: usize = 6;

impl Simulation {
    pub(super) fn limited_store(&self, name: &str) -> Value {
        store(name).with(json!({"maxConcurrentRuns": self.checks.store_limit.limit + usize::from(self.overbooks && self.had_strays)}))
    }

    pub(super) fn populate(&mut self) {
        let mut objects =
            vec![connector("postgres", "postgres", None), self.limited_store("db"), self.limited_store("lake")];
        objects.extend((0..DATASETS).map(|index| {
            dataset(&format!("d{index}")).with(json!({"store": if index % 2 == 0 { "db" } else { "lake" }}))
        }));
        for index in 0..self.transforms {
            objects.push(self.random_transform(index));
        }
        self.random.shuffle(&mut objects);
        objects.into_iter().for_each(|object| self.apply(object));
    }

    pub(super) fn apply(&mut self, object: Value) {
        if self.verbose {
            println!("{} apply {object}", self.now);
        }
        self.checks.note_apply(&self.api, &object, self.now);
        self.api.apply(object, self.now);
    }

    /// Data mostly flows from lower numbers to higher, which gives chains and diamonds, and now and then a cycle.
    fn random_transform(&mut self, index: usize) -> Value {
        let highest_input = if self.chance(8) { DATASETS - 1 } else { index };
        let inputs = format!("d{} d{}", self.random.usize(..=highest_input), self.random.usize(..=highest_input));
        let second_output = if self.chance(30) { self.random.usize(index + 1..DATASETS) } else { index + 1 };
        let schedule = json!({"cron": self.random.choice(["*/30 * * * *", "0 * * * *"])});
        let trigger = match self.random.u32(0..10) {
            0 => Value::Null,
            1 => manual(),
            2 | 3 => json!({"policy": "schedule", "schedule": schedule}),
            4 => json!({"policy": "composite", "policies": ["schedule", "on-change"], "schedule": schedule}),
            5 => json!({"policy": "on-change", "onChange": {"when": "all"}}),
            6 => json!({"policy": "on-change", "onChange": {"minInterval": "1m"}}),
            _ => on_change(),
        };
        // A name keeps its policy, so that the checks know whether its runs may overlap.
        let policy = ["Forbid", "Forbid", "Replace", "Forbid", "Allow"][(index + self.transforms) % 5];
        transform(&format!("t{index}"), &inputs, &format!("d{} d{second_output}", index + 1), trigger).with(json!({
            "concurrencyPolicy": policy,
            "historyLimit": self.random.choice([0, 0, 1, 2]),
            "image": if self.chance(8) { "app:missing" } else { "app:1" },
            "retry": self.chance(40).then(|| json!({"maxAttempts": 2, "minInterval": "5s"})),
        }))
    }

    pub(super) fn act_as_user(&mut self) {
        let (index, token, now) = (self.random.usize(..self.transforms), self.random.u32(..).to_string(), self.now);
        let name = format!("t{index}");
        let transform = id(Kind::Transform, &name);
        let annotate = |key: &str, value: &str| json!({"annotations": {key: value}});
        // To the second, a request at the time of a restore cannot be told from one that came back with it.
        if self.api.get::<TransformSpec>(&key(&name)).is_some_and(|it| is_restored(it) && now <= it.meta.created) {
            return;
        }
        let action = self.random.u32(0..100);
        if self.verbose {
            println!("{now} user action {action} on {name}");
        }
        match action {
            0..25 => {
                let dataset = format!("d{}", self.random.usize(..3));
                self.checks.note_signal(&dataset);
                self.api.patch(&id(Kind::DataSet, &dataset), annotate(annotation::DATA_VERSION, &token), now);
            }
            25..50 => self.api.patch(&transform, annotate(annotation::RUN_REQUESTED, &token), now),
            50..60 => {
                let edited = self.random_transform(index);
                self.apply(edited);
            }
            60..64 => self.api.patch(&transform, json!({"spec": {"suspend": self.random.u8(..10) < 4}}), now),
            64..66 => self.api.delete(&id(Kind::Store, "lake"), now),
            66..74 => self.apply(self.limited_store("lake")),
            74..76 => {
                self.checks.forget_transform(&name);
                self.api.delete(&transform, now);
            }
            76..80 => self.api.patch(
                &transform,
                annotate(
                    annotation::BACKFILL_REQUESTED,
                    &format!("{}/{now}/{token}", now - SignedDuration::from_mins(70)),
                ),
                now,
            ),
            _ => {
                // A Job that is deleted before any status has recorded it leaves no trace, so none is.
                let Some(status) = self.api.get::<TransformSpec>(&key(&name)).map(|transform| &transform.status) else {
                    return;
                };
                let Some(run) = status.active.first().or(status.last_run.as_deref()).cloned() else { return };
                self.checks.forget_job(&run.job);
                match action {
                    80..86 => {
                        self.api.patch(&transform, annotate(annotation::CANCEL_REQUESTED, &run.id), now);
                        self.checks.cancelled.insert(run.id);
                    }
                    _ => self.api.delete_job(&run.job, now),
                }
            }
        }
    }

    pub(super) fn mend_everything(&mut self) {
        self.apply(self.limited_store("lake"));
        for index in 0..self.transforms {
            self.api.patch(
                &id(Kind::Transform, &format!("t{index}")),
                json!({"spec": {"suspend": null, "image": "app:1"}}),
                self.now,
            );
        }
    }
}
