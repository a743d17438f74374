//! PII and classification.

use datakit_api::{Kind, status::COMPLIANT};
use datakit_planner::resolve::Settings;
use serde_json::{Value, json};

use crate::{fake::Cluster, manifests::*};

fn pipeline(output: Value, enforce_governance: bool) -> Cluster {
    let users = json!({"classification": "confidential", "schema": [{"name": "email", "type": "string", "pii": true}]});
    let mut cluster = Cluster::empty(Settings { enforce_governance, ..Settings::default() });
    cluster.apply_all([
        connector("postgres", "postgres", None),
        store("db"),
        dataset("users").with(users),
        dataset("copy").with(output),
        sync("t", "users", "copy"),
    ]);
    cluster.request("t");
    cluster
}

#[test]
fn findings_are_reported_and_block_only_where_enforced() {
    let copy = |classification: Value, from: Value, pii| json!({"classification": classification, "schema": [{"name": "email", "type": "string", "from": from, "pii": pii}]});
    for (output, finding) in [
        (copy(Value::Null, json!("users.email"), true), "requires a classification; add one (E025)"),
        (
            copy(json!("restricted"), json!("users.email"), false),
            "spec.schema[0].pii: \"email\" is drawn from the PII field users.email",
        ),
        (copy(json!("restricted"), Value::Null, false), "\"email\" is copied from a PII field of \"users\""),
        (copy(json!("restricted"), json!("people.email"), true), "there is no DataSet \"people\""),
        (json!({"classification": "internal"}), "it is internal, but its input \"users\" is confidential"),
        (copy(json!("confidential"), json!("users.email"), true), "NoFindings"),
    ] {
        for enforce in [false, true] {
            let cluster = pipeline(output.clone(), enforce);
            assert!(cluster.condition(Kind::Transform, "t", COMPLIANT).contains(finding), "{finding}");
            assert_eq!(cluster.jobs("t"), usize::from(!enforce || finding == "NoFindings"), "{finding}");
        }
    }
}

#[test]
fn a_from_that_names_no_field_stops_a_sync_whether_or_not_findings_are_enforced() {
    let schema = json!([{"name": "email", "type": "string", "from": "users.mail", "pii": true}]);
    let cluster = pipeline(json!({"classification": "restricted", "schema": schema}), false);
    assert!(cluster.ready("t").contains("has no field \"mail\"; did you mean \"email\"?"), "{}", cluster.ready("t"));
    assert_eq!(cluster.jobs("t"), 0);
}

#[test]
fn a_finding_follows_edits_far_upstream() {
    let email = |pii: bool| json!({"classification": "restricted", "schema": [{"name": "email", "type": "string", "pii": pii}]});
    let bare = |name: &str| dataset(name).with(json!({"classification": "restricted"}));
    let mut cluster = Cluster::with([
        dataset("users").with(email(false)),
        bare("raw"),
        bare("staged"),
        dataset("report").with(email(false)),
        sync("first", "users", "raw"),
        sync("second", "raw", "staged"),
        sync("last", "staged", "report"),
    ]);
    let is_flagged = |cluster: &Cluster| {
        [(Kind::Transform, "last"), (Kind::DataSet, "report")]
            .map(|(kind, name)| cluster.condition(kind, name, COMPLIANT).contains("a PII field of \"users\""))
    };
    assert_eq!(is_flagged(&cluster), [false; 2]);
    cluster.apply(dataset("users").with(email(true)));
    assert_eq!(is_flagged(&cluster), [true; 2]);
    cluster.apply(bare("raw").with(json!({"store": "gone"})));
    cluster.edit("first", json!({"timeout": "0s"}));
    assert_eq!(is_flagged(&cluster), [true; 2]);
    cluster.delete(Kind::Transform, "second");
    assert_eq!(is_flagged(&cluster), [false; 2]);
}
