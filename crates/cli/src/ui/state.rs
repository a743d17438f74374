//! An object's status, boiled down to a colour and a sentence.

use datakit_api::{
    DataSetSpec, TransformSpec,
    status::{AVAILABLE, CHECKS_PASSED, COMMITTING, COMPLIANT, FRESH, Phase, READY, Truth, VERIFIED, WATCHED},
};
use datakit_planner::resolve::{AnyObject, Catalog, Id, Object};
use serde::Serialize;

use crate::client::chain;

/// The most pressing comes first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum State {
    Failed,
    /// Not Ready.
    Broken,
    /// Referred to, but not there.
    Missing,
    /// The pod of its run cannot start.
    Stuck,
    /// Nothing moves in its stream.
    Stalled,
    /// Its last verification found a difference, or could not be done.
    Unverified,
    Stale,
    /// Governance has a finding.
    Flagged,
    Retrying,
    Running,
    Suspended,
    Ok,
    Idle,
}

impl State {
    pub fn needs_attention(self) -> bool {
        self <= State::Retrying
    }
}

/// An object wherever the page names one.
#[derive(Clone, Serialize)]
pub struct Item {
    pub id: String,
    /// That of an object, or `Tags`.
    pub kind: &'static str,
    pub namespace: String,
    pub name: String,
    pub state: State,
    pub message: String,
}

impl Item {
    pub fn of(catalog: &Catalog, id: &Id) -> Item {
        let (kind, absence) = match chain::is_tags(id) {
            true => ("Tags", "no DataSet has these labels"),
            false => (id.kind.name(), "it does not exist"),
        };
        let (state, message) = catalog.any(id).map_or((State::Missing, absence.into()), judge);
        let (namespace, name) = (id.key.namespace.to_string(), id.key.name.to_string());
        Item { id: format!("{}/{namespace}/{name}", id.kind), kind, namespace, name, state, message }
    }
}

fn judge(object: &AnyObject) -> (State, String) {
    let conditions = object.conditions();
    let failing = |type_, state| {
        conditions.get(type_).filter(|it| it.status == Truth::False).map(|it| (state, it.message.clone()))
    };
    let Some(ready) = conditions.get(READY) else { return (State::Idle, "the operator has not seen it yet".into()) };
    let (state, message) = match object {
        AnyObject::Transform(transform) => activity(transform),
        AnyObject::DataSet(dataset) => data(dataset),
        _ => (State::Ok, None),
    };
    let usual = (state, message.unwrap_or_else(|| ready.message.clone()));
    let at_rest = matches!(state, State::Ok | State::Idle);
    let finding = || failing(COMPLIANT, State::Flagged).filter(|_| at_rest);
    failing(READY, State::Broken)
        .or_else(|| failing(CHECKS_PASSED, State::Failed))
        .or_else(|| failing(WATCHED, State::Failed))
        .or_else(|| failing(FRESH, State::Stale))
        .or_else(|| failing(COMMITTING, State::Stalled).filter(|_| state != State::Failed))
        .or_else(|| failing(VERIFIED, State::Unverified).filter(|_| state > State::Unverified))
        .or_else(finding)
        .unwrap_or(usual)
}

fn activity(Object { spec, status, .. }: &Object<TransformSpec>) -> (State, Option<String>) {
    let is_suspended = spec.as_ref().is_ok_and(|spec| spec.suspend);
    let state = match (&status.stream, status.last_run.as_ref().map(|run| run.phase)) {
        _ if status.active.iter().any(|run| run.phase == Phase::Starting && run.message.is_some()) => State::Stuck,
        _ if status.active.iter().any(|run| run.phase != Phase::Retrying) => State::Running,
        (None, Some(Phase::Failed)) if is_suspended => State::Failed,
        _ if is_suspended => State::Suspended,
        _ if !status.active.is_empty() => State::Retrying,
        (Some(_), _) if status.conditions.is(AVAILABLE, Truth::True) => State::Running,
        (Some(stream), _) if stream.restarts > 0 => State::Failed,
        (Some(_), _) => State::Retrying,
        (None, Some(Phase::Failed)) => State::Failed,
        (None, Some(Phase::Succeeded)) => State::Ok,
        (None, _) => State::Idle,
    };
    (state, status.summary.clone())
}

fn data(Object { status, .. }: &Object<DataSetSpec>) -> (State, Option<String>) {
    match status.revision {
        0 => (State::Idle, Some("no update has been recorded".into())),
        revision => (State::Ok, Some(format!("revision {revision}"))),
    }
}

#[cfg(test)]
mod tests {
    use datakit_api::Kind;
    use datakit_planner::resolve::RawObject;
    use serde_json::{Value, json};

    use super::*;

    #[test]
    fn the_most_useful_fact_wins() {
        let at = "2026-01-01T00:00:00Z";
        let run = |phase| json!({"id": "r", "job": "r", "number": 1, "attempt": 1, "cause": "manual", "phase": phase, "startedAt": at});
        let stream = |restarts| json!({"replicas": 1, "readyReplicas": 0, "restarts": restarts});
        let cases: [(&str, bool, Value, State); 14] = [
            ("", false, json!({}), State::Idle),
            ("", false, json!({"lastRun": run("Succeeded")}), State::Ok),
            (COMPLIANT, false, json!({"lastRun": run("Succeeded")}), State::Flagged),
            (COMPLIANT, false, json!({"lastRun": run("Failed")}), State::Failed),
            ("", false, json!({"lastRun": run("Failed"), "active": [run("Starting")]}), State::Running),
            ("", false, json!({"active": [run("Retrying")]}), State::Retrying),
            ("", true, json!({"lastRun": run("Failed")}), State::Failed),
            ("", true, json!({"lastRun": run("Succeeded")}), State::Suspended),
            (VERIFIED, false, json!({"lastRun": run("Succeeded")}), State::Unverified),
            (VERIFIED, false, json!({"lastRun": run("Failed")}), State::Failed),
            (COMMITTING, false, json!({"stream": stream(0)}), State::Stalled),
            (READY, true, json!({"active": [run("Running")]}), State::Broken),
            (AVAILABLE, false, json!({"stream": stream(3)}), State::Failed),
            (AVAILABLE, false, json!({"stream": stream(0)}), State::Retrying),
        ];
        for (failing, suspend, mut status, expected) in cases {
            let condition = |type_| json!({"type": type_, "status": if type_ == failing { "False" } else { "True" }, "reason": "R", "lastTransitionTime": at});
            status["conditions"] = json!([READY, COMPLIANT, AVAILABLE, COMMITTING, VERIFIED].map(condition));
            let spec = json!({"runtime": "dbt", "image": "i", "inputs": [{"dataset": "a"}], "outputs": [{"dataset": "b"}], "suspend": suspend});
            let raw = json!({"metadata": {"name": "t"}, "spec": spec, "status": status});
            let (_, object) = serde_json::from_value::<RawObject>(raw).unwrap().decode(Kind::Transform);
            assert_eq!(judge(&object).0, expected, "{status}");
        }
    }
}
