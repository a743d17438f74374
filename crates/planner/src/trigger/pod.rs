//! What a pod's status says about a run. Only the runner's own words are copied: any other container's may hold a
//! credential.

use datakit_api::{
    names::{SCHEDULING_GATE, container, label},
    run_report::{ChecksReport, RunReport},
    status::{LOG_HINT, Reason},
};
use jiff::{SignedDuration, Timestamp};
use k8s_openapi::api::core::v1::{Container, ContainerStateTerminated, ContainerStatus, Pod, PodCondition, PodStatus};

use super::metadata::{annotated, is_restored, labelled, resource_version, timestamp};

/// A pod on a lost node never reports its end. This long after its grace period, it is given up on.
const GIVE_UP_AFTER: SignedDuration = SignedDuration::from_mins(5);
/// How far a node's clock may be behind the API server's.
const CLOCK_SKEW: SignedDuration = SignedDuration::from_secs(2);

/// What is read of a pod.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct PodFacts {
    /// Its name.
    pub name: String,
    /// The name of its Job or Deployment.
    pub workload: String,
    /// The API server's version of it, as a number.
    pub resource_version: u64,
    /// Its index in a Job of several pods.
    pub shard: u32,
    /// How its main container stands.
    pub state: PodState,
    /// What keeps it from starting, or from staying up.
    pub problem: Option<String>,
    /// The end of its grace period, once it is being deleted.
    pub deleted_by: Option<Timestamp>,
    /// A pod that has ended and been removed stays here until its end is in the status.
    pub gone: bool,
    /// Of its containers.
    pub restarts: i32,
    /// Plugin images that exited before they listened, and whether each had been given `serve`.
    pub crashed_plugins: Vec<(String, bool)>,
    /// Plugin images that were started without `serve`.
    pub plugins_without_serve: Vec<String>,
    /// The main container has ended, and one that a webhook added keeps the pod running.
    pub lingers: bool,
    /// A Job's pod that a restore from backup brought back with no owner.
    pub is_restored: bool,
    /// It still has the operator's scheduling gate.
    pub is_gated: bool,
    /// Its Job is a copy that someone made under another name, and no run.
    pub is_copy: bool,
    /// The checks that last stopped a stream's worker, and when.
    pub failed_checks: Option<Box<(ChecksReport, Timestamp)>>,
    /// It is the worker of a streaming sync, whose log says what it has committed.
    pub logs_commits: bool,
}

/// The state of the main container.
#[derive(Clone, Debug, Default, PartialEq)]
pub enum PodState {
    /// It has not started.
    #[default]
    Pending,
    /// It is running.
    Running,
    /// It has ended, or never will start.
    Ended(Box<Exit>),
}

/// How a pod's work ended.
#[derive(Clone, Debug, PartialEq)]
pub struct Exit {
    /// `Completed` for a success. `Evicted` if the pod was told to stop first, since a program may exit 0 on SIGTERM.
    pub reason: Reason,
    /// The error, or the notes of a success.
    pub message: Option<String>,
    /// What the runner reported.
    pub report: Option<RunReport>,
    /// When, if the kubelet says.
    pub at: Option<Timestamp>,
}

impl Exit {
    /// Whether the runner reported an error, and was not merely stopped or killed.
    pub fn is_own_failure(&self) -> bool {
        self.report.as_ref().is_some_and(|report| report.error.is_some() && !report.is_stopped)
    }
}

impl PodFacts {
    /// Its end, once it has one.
    pub fn exit(&self) -> Option<&Exit> {
        if let PodState::Ended(exit) = &self.state { Some(exit) } else { None }
    }

    /// Whether it is doing work, or may yet. Sidecars that outlast the main container do not count.
    pub fn is_live(&self, now: Timestamp) -> bool {
        let will_never_start = self.state == PodState::Pending && self.problem.is_some() && self.deleted_by.is_some();
        self.exit().is_none() && !will_never_start && self.given_up_at().is_none_or(|time| now < time)
    }

    /// When a pod that is being deleted, and has not said that it ended, counts as gone.
    pub fn given_up_at(&self) -> Option<Timestamp> {
        self.deleted_by.map(|time| time + GIVE_UP_AFTER)
    }
}

impl From<&Pod> for PodFacts {
    fn from(pod: &Pod) -> PodFacts {
        let no_status = PodStatus::default();
        let view = View { pod, status: pod.status.as_ref().unwrap_or(&no_status) };
        let state = view.state();
        let plugin = |spec: &Container| {
            (spec.image.clone().unwrap_or_default(), spec.args.iter().flatten().any(|arg| arg == "serve"))
        };
        let crashed = |spec: &&Container| {
            state == PodState::Pending
                && view.container(&spec.name).and_then(crash).is_some_and(|end| end.exit_code < 128)
        };
        let meta = &pod.metadata;
        PodFacts {
            name: meta.name.clone().unwrap_or_default(),
            workload: labelled(meta, label::WORKLOAD).unwrap_or_default().into(),
            resource_version: resource_version(meta),
            shard: annotated(meta, "batch.kubernetes.io/job-completion-index")
                .and_then(|index| index.parse().ok())
                .unwrap_or(0),
            problem: view.problem(),
            deleted_by: meta.deletion_timestamp.as_ref().map(timestamp),
            gone: false,
            restarts: view.containers().map(|status| status.restart_count).sum(),
            crashed_plugins: view.sidecars().filter(crashed).map(plugin).collect(),
            plugins_without_serve: view
                .sidecars()
                .map(plugin)
                .filter(|(_, serve)| !serve)
                .map(|(image, _)| image)
                .collect(),
            lingers: matches!(state, PodState::Ended(_)) && view.runs_an_injected_container(),
            is_restored: is_restored(meta) && !view.restarts_always(),
            is_gated: view.gates().any(|gate| gate == SCHEDULING_GATE),
            is_copy: meta.owner_references.iter().flatten().any(|owner| {
                owner.kind == "Job" && labelled(meta, label::WORKLOAD).is_some_and(|job| job != owner.name)
            }),
            failed_checks: view.failed_checks().map(Box::new),
            logs_commits: view.restarts_always() && view.is_runner(container::MAIN),
            state,
        }
    }
}

struct View<'a> {
    pod: &'a Pod,
    status: &'a PodStatus,
}

impl View<'_> {
    fn containers(&self) -> impl Iterator<Item = &ContainerStatus> {
        self.status.init_container_statuses.iter().chain(&self.status.container_statuses).flatten()
    }

    fn container(&self, name: &str) -> Option<&ContainerStatus> {
        self.containers().find(|status| status.name == name)
    }

    fn specs(&self) -> impl Iterator<Item = &Container> {
        self.pod.spec.iter().flat_map(|spec| spec.init_containers.iter().flatten().chain(&spec.containers))
    }

    fn sidecars(&self) -> impl Iterator<Item = &Container> {
        self.specs().filter(|spec| spec.restart_policy.is_some())
    }

    fn gates(&self) -> impl Iterator<Item = &str> {
        self.pod.spec.iter().flat_map(|spec| spec.scheduling_gates.iter().flatten()).map(|gate| gate.name.as_str())
    }

    fn restarts_always(&self) -> bool {
        self.pod.spec.as_ref().is_some_and(|spec| spec.restart_policy.as_deref() == Some("Always"))
    }

    fn runs_an_injected_container(&self) -> bool {
        let is_ending = self.pod.metadata.deletion_timestamp.is_some()
            || self.pod.spec.as_ref().is_some_and(|spec| spec.active_deadline_seconds == Some(1))
            || matches!(self.status.phase.as_deref(), Some("Succeeded" | "Failed"));
        !is_ending && self.status.container_statuses.iter().flatten().any(|status| terminated(status).is_none())
    }

    fn state(&self) -> PodState {
        let main = self.container(container::MAIN);
        let is_over = matches!(self.status.phase.as_deref(), Some("Succeeded" | "Failed"));
        let restarts = self.restarts_always() && self.pod.metadata.deletion_timestamp.is_none();
        if is_over || (main.and_then(terminated).is_some() && !restarts) {
            return PodState::Ended(Box::new(self.exit()));
        }
        let has_started = |main: &ContainerStatus| {
            main.restart_count > 0
                || crash(main).is_some()
                || main.state.as_ref().is_some_and(|state| state.waiting.is_none())
        };
        if main.is_some_and(has_started) { PodState::Running } else { PodState::Pending }
    }

    fn exit(&self) -> Exit {
        let ended = |name| Some((name, terminated(self.container(name)?)?));
        let failed_first = [container::PREPARE, container::CHECK_KUBELET]
            .into_iter()
            .filter_map(ended)
            .find(|(_, end)| end.exit_code != 0);
        let last = failed_first.or_else(|| ended(container::MAIN));
        let report = last.and_then(|(name, end)| self.report(name, end));
        let at = last.and_then(|(_, end)| end.finished_at.as_ref()).map(timestamp);
        // The runner reports a success only for a whole run, even after SIGTERM. Running it again would double it.
        let is_whole = last.is_some_and(|(_, end)| end.exit_code == 0) && report.is_some() && !self.restarts_always();
        let had_ended =
            at.zip(self.interrupted_at()).is_some_and(|(end, interruption)| end + CLOCK_SKEW < interruption);
        let failed_check = report.as_ref().filter(|it| it.checks.is_some()).and_then(|it| it.error.clone());
        let (reason, message) = match (self.interruption().filter(|_| !is_whole && !had_ended), last) {
            _ if failed_check.is_some() => (Reason::CheckFailed, failed_check),
            (Some(why), _) => (Reason::Evicted, Some(why)),
            (None, Some((_, end))) if end.exit_code == 0 => (Reason::Completed, None),
            (None, Some((name, end))) => {
                let starved = self
                    .containers()
                    .filter(|status| status.name != name)
                    .find_map(|status| Some((status, crash(status).filter(|end| is_starved(end))?)));
                let (name, end) = starved.map_or((name, end), |(status, end)| (&status.name, end));
                (if is_starved(end) { Reason::OutOfMemory } else { Reason::Error }, Some(self.describe(name, end)))
            }
            (None, None) if self.status.phase.as_deref() == Some("Succeeded") => (Reason::Completed, None),
            (None, None) => (
                Reason::Error,
                Some(self.status.message.clone().unwrap_or_else(|| "the pod failed before it started".into())),
            ),
        };
        Exit { reason, message, report, at }
    }

    fn failed_checks(&self) -> Option<(ChecksReport, Timestamp)> {
        let end = crash(self.container(container::MAIN).filter(|_| self.restarts_always())?)?;
        Some((*self.report(container::MAIN, end)?.checks?, timestamp(end.finished_at.as_ref()?)))
    }

    fn disruption(&self) -> Option<&PodCondition> {
        let mut conditions = self.status.conditions.iter().flatten();
        conditions.find(|condition| condition.type_ == "DisruptionTarget" && condition.status == "True")
    }

    /// When the API server was asked to evict the pod. A kubelet notes its own evictions only after it has stopped the
    /// containers, and the time of a plain deletion is rewritten later.
    fn interrupted_at(&self) -> Option<Timestamp> {
        let is_noted_first = |it: &&PodCondition| {
            matches!(it.reason.as_deref(), Some("EvictionByEvictionAPI" | "PreemptionByScheduler"))
        };
        self.disruption().filter(is_noted_first)?.last_transition_time.as_ref().map(timestamp)
    }

    fn interruption(&self) -> Option<String> {
        if let Some(condition) = self.disruption() {
            return Some(format!("the pod was evicted: {}", condition.message.as_deref().unwrap_or("no reason given")));
        }
        // A kubelet says OutOfcpu and the like when the scheduler's picture of its node was out of date.
        let is_the_nodes_doing = |reason: &str| {
            reason.starts_with("OutOf") || ["Evicted", "Preempting", "NodeShutdown", "Terminated"].contains(&reason)
        };
        if self.status.reason.as_deref().is_some_and(is_the_nodes_doing) {
            return Some(format!(
                "the pod was evicted: {}",
                self.status.message.as_deref().unwrap_or("no reason given")
            ));
        }
        self.pod.metadata.deletion_timestamp.as_ref().map(|_| "the pod was deleted".into())
    }

    fn is_runner(&self, name: &str) -> bool {
        let program = self.specs().find(|spec| spec.name == name).and_then(|spec| spec.command.as_ref()?.first());
        program.is_some_and(|program| program.ends_with("/datakit-runner"))
    }

    fn report(&self, name: &str, end: &ContainerStateTerminated) -> Option<RunReport> {
        RunReport::decode(end.message.as_deref().filter(|_| self.is_runner(name))?)
    }

    fn describe(&self, name: &str, end: &ContainerStateTerminated) -> String {
        if is_starved(end) {
            return format!("container {name:?} ran out of memory; raise spec.resources.memory");
        }
        if let Some(error) = self.report(name, end).and_then(|report| report.error) {
            return error;
        }
        // The container runtime quotes a variable that it cannot set, value and all.
        let start_error = end
            .message
            .as_deref()
            .filter(|message| end.reason.as_deref() == Some("StartError") && !message.contains("environment"));
        let pod = self.pod.metadata.name.as_deref().unwrap_or_default();
        let flag = self.pod.metadata.namespace.as_ref().map(|namespace| format!(" -n {namespace}")).unwrap_or_default();
        match start_error {
            Some(message) => format!("container {name:?} did not start: {message}"),
            None => format!("container {name:?} exited with code {}{LOG_HINT}{pod} -c {name}{flag}", end.exit_code),
        }
    }

    fn problem(&self) -> Option<String> {
        let unscheduled = self
            .status
            .conditions
            .iter()
            .flatten()
            .find(|condition| condition.type_ == "PodScheduled" && condition.status == "False");
        // The condition outlasts the gate, until the scheduler has looked at the pod.
        let is_for_our_gate = |condition: &&PodCondition| {
            condition.reason.as_deref() == Some("SchedulingGated") && self.gates().all(|gate| gate == SCHEDULING_GATE)
        };
        if let Some(condition) = unscheduled.filter(|condition| !is_for_our_gate(condition)) {
            return Some(format!(
                "the pod is unschedulable: {}",
                condition.message.as_deref().unwrap_or("no reason given")
            ));
        }
        let stuck = self.containers().find_map(|status| {
            let waiting = status.state.as_ref()?.waiting.as_ref()?;
            let reason = waiting
                .reason
                .as_deref()
                .filter(|reason| !matches!(*reason, "ContainerCreating" | "PodInitializing" | "CrashLoopBackOff"))?;
            Some(format!(
                "container {:?}: {reason}: {}",
                status.name,
                with_secret_advice(waiting.message.as_deref().unwrap_or_default())
            ))
        });
        stuck.or_else(|| self.containers().find_map(|status| Some(self.describe(&status.name, crash(status)?))))
    }
}

/// Adds the fix to what the kubelet says of a Secret that is missing, or that lacks a key.
pub fn with_secret_advice(message: &str) -> String {
    let fix = match message {
        _ if message.starts_with("secret \"") && message.ends_with("not found") => {
            "; create it with a key for each ${VAR} of the Store, or name another in the Store's spec.secretRef"
        }
        _ if message.starts_with("couldn't find key") && message.contains(" in Secret ") => {
            "; add that key, or correct the ${VAR} in the Store"
        }
        _ => "",
    };
    format!("{message}{fix}")
}

fn terminated(status: &ContainerStatus) -> Option<&ContainerStateTerminated> {
    status.state.as_ref()?.terminated.as_ref()
}

/// How a container last ended, if that was badly.
fn crash(status: &ContainerStatus) -> Option<&ContainerStateTerminated> {
    terminated(status).or_else(|| status.last_state.as_ref()?.terminated.as_ref()).filter(|end| end.exit_code != 0)
}

fn is_starved(end: &ContainerStateTerminated) -> bool {
    end.reason.as_deref() == Some("OOMKilled")
}
