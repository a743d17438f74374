//! Asking the operator for something. Each request is an annotation or a field, written with the user's own rights.

use anyhow::{Result, anyhow, bail, ensure};
use datakit_api::{
    Kind, Runtime, TransformSpec,
    names::annotation,
    schedule::whole_second,
    status::{BackfillPhase, STALLED, Truth, VERIFIED},
};
use datakit_planner::{
    resolve::{Key, Object, Resolver},
    trigger::backfill,
};
use jiff::{Timestamp, civil::Time};
use serde_json::json;

use super::{cluster::Cluster, runs::is_run_requested, values};

/// One Transform, as it was just read.
pub struct Requests<'a> {
    cluster: &'a Cluster,
    name: &'a str,
    transform: Object<TransformSpec>,
}

/// What was done, and what else the user should know.
pub struct Reply {
    pub done: String,
    pub notes: Vec<String>,
}

/// A backfill that has been counted, and not yet asked for.
pub struct Backfill {
    /// The value of the annotation.
    pub request: String,
    /// How many slots of what, from when to when.
    pub summary: String,
    pub slots: usize,
    /// The time that they were counted up to.
    pub until: Timestamp,
}

impl<'a> Requests<'a> {
    pub async fn to(cluster: &'a Cluster, name: &'a str) -> Result<Requests<'a>> {
        Ok(Requests { cluster, name, transform: cluster.get(name).await? })
    }

    /// Gives the token by which the run is known.
    pub async fn run(&self) -> Result<String> {
        self.check_runnable()?;
        let token = values::token();
        self.annotate(annotation::RUN_REQUESTED, Some(&token)).await.map(|()| token)
    }

    /// Takes back the request for a run that has not started. Says whether there was one.
    pub async fn withdraw(&self) -> Result<bool> {
        if !is_run_requested(&self.transform) {
            return Ok(false);
        }
        self.annotate(annotation::RUN_REQUESTED, None).await.map(|()| true)
    }

    /// Cancels the run that has this id or Job, or all that are under way. Gives their ids too.
    pub async fn cancel(&self, only: Option<&str>) -> Result<(Vec<String>, Reply)> {
        let (name, status) = (self.name, &self.transform.status);
        let chosen = status.active.iter().filter(|run| only.is_none_or(|id| id == run.id || id == run.job));
        let ids = Vec::from_iter(chosen.map(|run| run.id.clone()));
        if ids.is_empty() {
            ensure!(only.is_none(), "{name} has no such run under way; see {}", self.command("status"));
            return Ok((ids, Reply { done: format!("{name} has no run under way"), notes: Vec::new() }));
        }
        // The operator may not have seen an earlier request yet.
        let earlier = self.transform.meta.annotation(annotation::CANCEL_REQUESTED).unwrap_or_default().split(',');
        let pending =
            earlier.map(String::from).filter(|id| !ids.contains(id) && status.active.iter().any(|run| run.id == *id));
        let all = Vec::from_iter(pending.chain(ids.clone()));
        self.annotate(annotation::CANCEL_REQUESTED, Some(&all.join(","))).await?;
        let backfill = status.backfill.iter().filter(|backfill| backfill.phase == BackfillPhase::Running);
        let notes =
            backfill.map(|_| format!("its backfill goes on; stop that with {}", self.command("backfill --stop")));
        let reply = Reply { done: format!("cancelling {}", ids.join(", ")), notes: notes.collect() };
        Ok((ids, reply))
    }

    /// Has the operator compare again, if its last comparison still says that something is wrong.
    pub async fn verify_again(&self) -> Result<()> {
        if !self.transform.status.conditions.is(VERIFIED, Truth::False) {
            return Ok(());
        }
        self.annotate(annotation::VERIFY_REQUESTED, Some(&values::token())).await
    }

    pub async fn suspend(&self, suspend: bool) -> Result<Reply> {
        // Resuming removes the field, so that no later apply conflicts with it.
        self.cluster.patch(Kind::Transform, self.name, json!({"spec": {"suspend": suspend.then_some(true)}})).await?;
        let (Object { spec, status, .. }, mut notes) = (&self.transform, Vec::new());
        if suspend && !status.active.is_empty() {
            notes.push(format!("a run is under way and will finish; stop it with {}", self.command("cancel")));
        }
        if !suspend && spec.as_ref().is_ok_and(|spec| spec.schedule().is_some_and(|schedule| schedule.suspend)) {
            notes.push("spec.trigger.schedule.suspend still holds its scheduled runs".into());
        }
        Ok(Reply { done: format!("{} {}", self.name, if suspend { "suspended" } else { "resumed" }), notes })
    }

    /// Counts the slots from one time or date to another, or to now.
    pub async fn plan_backfill(&self, from: &str, to: Option<&str>) -> Result<Backfill> {
        let (name, now) = (self.name, whole_second(Timestamp::now()));
        let spec = self.transform.spec().map_err(|fault| anyhow!(fault.message))?;
        let zone = spec.trigger.as_ref().and_then(|trigger| trigger.schedule.as_ref()?.timezone.as_deref());
        let from = values::instant(from, zone, Time::MIN)?;
        let to = to.map_or(Ok(now), |to| values::instant(to, zone, Time::MAX).map(whole_second))?;
        let request = format!("{from}/{to}/{}", values::token());
        let slots = backfill::Request::parse(&request).and_then(|it| it.count(spec, now));
        let slots = slots.map_err(|why| anyhow!("{name}: {why}"))?;
        let summary = format!("{slots} slot{} of {name}, from {from} to {to}", if slots == 1 { "" } else { "s" });
        if spec.runtime == Runtime::Cloudquery {
            self.check_window().await?;
        }
        Ok(Backfill { request, summary, slots, until: to.min(now) })
    }

    /// The operator refuses too, where this user cannot see what the Transform resolves to.
    async fn check_window(&self) -> Result<()> {
        let Requests { cluster, name, transform } = self;
        let settings = cluster.settings().await.unwrap_or_default();
        let Ok(catalog) = cluster.catalog(Some(&cluster.namespace), &settings).await else { return Ok(()) };
        let plan = Resolver::new(&catalog, &settings).plan(&Key::new(&cluster.namespace, name), transform);
        plan.map_or(Ok(()), |plan| backfill::check(&plan)).map_err(|why| anyhow!("{name}: {why}"))
    }

    pub async fn start_backfill(&self, planned: &Backfill) -> Result<()> {
        self.check_runnable()?;
        let Object { meta, status, .. } = &self.transform;
        let under_way = status.backfill.as_deref().filter(|backfill| backfill.phase == BackfillPhase::Running);
        if let Some(other) = under_way.filter(|_| meta.annotation(annotation::BACKFILL_REQUESTED).is_some()) {
            let stop = self.command("backfill --stop");
            bail!("{} has a backfill under way ({other}); wait for it, or end it with {stop}", self.name);
        }
        self.annotate(annotation::BACKFILL_REQUESTED, Some(&planned.request)).await
    }

    pub async fn stop_backfill(&self) -> Result<Reply> {
        self.annotate(annotation::BACKFILL_REQUESTED, None).await?;
        Ok(Reply { done: format!("{} will start no more backfill slots", self.name), notes: Vec::new() })
    }

    /// Refuses a request that would only start a run at some later, surprising time.
    fn check_runnable(&self) -> Result<()> {
        let (name, transform) = (self.name, &self.transform);
        let spec = transform.spec().map_err(|fault| anyhow!("{name} is invalid: {}", fault.message))?;
        ensure!(!spec.is_streaming(), "{name} is a stream, which has no runs");
        ensure!(!spec.suspend, "{name} is suspended; first run: {}", self.command("resume"));
        let stalled = transform.status.conditions.get(STALLED);
        match stalled.filter(|it| it.status == Truth::True && it.observed_generation == transform.meta.generation) {
            Some(stalled) => bail!("{name} is not Ready: {}", stalled.message),
            None => Ok(()),
        }
    }

    fn command(&self, words: &str) -> String {
        self.cluster.command(&format!("{words} {}", self.name))
    }

    async fn annotate(&self, key: &str, value: Option<&str>) -> Result<()> {
        self.cluster.annotate(Kind::Transform, self.name, key, value).await
    }
}
