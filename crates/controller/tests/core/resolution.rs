//! Transform -> DataSet -> Store -> Connector.

use datakit_api::{Kind, StoreSpec, names::annotation, status::READY};
use datakit_planner::{
    resolve::{Resolver, Settings},
    workload::run_spec,
};
use serde_json::{Value, json};

use crate::{
    fake::{Cluster, key},
    manifests::*,
};

fn spec_of(cluster: &Cluster) -> datakit_api::run_spec::RunSpec {
    let catalog = cluster.engine.catalog();
    run_spec(
        &Resolver::new(catalog, cluster.engine.settings()).plan(&key("t"), catalog.get(&key("t")).unwrap()).unwrap(),
    )
}

#[test]
fn the_highest_version_in_range_wins() {
    let versions = ["1.2.3", "1.2.9", "1.9.0", "v1.10.0", "2.0.0-rc.1", "2.1.0"];
    let mut cluster = Cluster::empty(Settings::default());
    cluster.apply_all(versions.map(|version| connector(&format!("pg-{version}"), "postgres", Some(version))));
    cluster.apply(connector("unversioned", "postgres", None));
    for (ranges, chosen) in [
        (&[json!("1.2.3"), json!("v1.2.3"), json!("=v1.2.3")][..], "1.2.3"),
        (
            &[json!(">=1.2 <2"), json!(">=1.2.0, <2.0.0"), json!("^1.0.0"), json!("^v1.0.0"), json!(">=v1.2 <v2")],
            "v1.10.0",
        ),
        (&[json!("~1.2 || ^2"), json!("*"), Value::Null], "2.1.0"),
        (&[json!("1.2 - 1.9.0"), json!("v1.2 - v1.9.0")], "1.9.0"),
        (&[json!("1.2.x"), json!("v1.2.x")], "1.2.9"),
        (&[json!("~2.0.0-rc.0")], "2.0.0-rc.1"),
    ] {
        for range in ranges {
            cluster.apply(store("db").with(json!({"connectorVersion": range})));
            assert_eq!(
                cluster.api.get::<StoreSpec>(&key("db")).unwrap().status.connector_version.as_deref(),
                Some(chosen),
                "{range}"
            );
        }
    }
    cluster.apply(store("db").with(json!({"connectorVersion": "^3"})));
    assert!(
        cluster
            .condition(Kind::Store, "db", READY)
            .ends_with("(have one with no version, 1.2.3, 1.2.9, 1.9.0, 1.10.0, 2.0.0-rc.1, 2.1.0)")
    );
}

#[test]
fn a_tie_is_reported_and_broken_by_name() {
    let cluster = Cluster::with([connector("another", "postgres", Some("1.0.0"))]);
    assert_eq!(
        cluster.condition(Kind::Store, "db", READY),
        "Resolved: uses connector \"another\", chosen by name: postgres has the same version"
    );
}

#[test]
fn a_message_names_the_broken_link_and_mending_it_heals() {
    let postgres = || connector("postgres", "postgres", Some("1.0.0"));
    let schema = json!({"port": {"field": "port", "default": "5432"}, "tls": {"field": "sslmode"}, "key": {"field": "token", "secret": true}});
    for (broken, fixed, message) in [
        (
            store("db").with(json!({"connectorVersion": ">=2.0.0"})),
            store("db"),
            r#"ConnectorNotFound: input "a" -> store "db": no connector "postgres" matches ">=2.0.0" (have 1.0.0)"#,
        ),
        (
            store("db").with(json!({"connectorVersion": "latest"})),
            store("db"),
            r#"InvalidSpec: input "a" -> store "db": spec.connectorVersion: "latest" is not a version range"#,
        ),
        (postgres().with(json!({"provider": "pg"})), postgres(), r#"and that of the Connector of this name is "pg""#),
        (
            postgres().with(json!({"connectionSchema": schema})),
            postgres(),
            "requires spec.secrets.token, spec.connection.sslmode;",
        ),
        (
            postgres().with(json!({"capabilities": ["source"]})),
            postgres(),
            r#"output "b" -> store "db" -> connector "postgres": it cannot be a destination"#,
        ),
        (
            postgres().with(json!({"type": "oracle", "provider": "postgres", "plugin": {"source": null}})),
            postgres(),
            "needs its spec.plugin.source (E060)",
        ),
        (
            dataset("b").with(json!({"store": "lake"})),
            dataset("b"),
            r#"StoreNotFound: output "b" -> store "lake": not found"#,
        ),
        (
            dataset("a").with(json!({"schema": "none"})),
            dataset("a"),
            r#"InvalidSpec: input "a": spec.schema: invalid type"#,
        ),
        (sync("t", "z", "b"), dataset("z"), r#"DataSetNotFound: input "z": not found in namespace "team""#),
    ] {
        let mut cluster = Cluster::with([sync("t", "a", "b"), transform("bystander", "", "", manual())]);
        let bystander = cluster.status("bystander").clone();
        cluster.apply(broken);
        assert!(cluster.ready("t").contains(message), "{}", cluster.ready("t"));
        cluster.apply(fixed);
        assert!(cluster.ready("t").starts_with("Resolved") && *cluster.status("bystander") == bystander);
    }
}

#[test]
fn objects_may_arrive_in_any_order() {
    let group = object("DataSetGroup", "all", json!({"store": "db", "datasets": ["a", "b"]}));
    let mut objects =
        [connector("postgres", "postgres", None), store("db"), dataset("a"), dataset("b"), group, sync("t", "a", "b")];
    let mut random = fastrand::Rng::with_seed(5);
    for _ in 0..30 {
        random.shuffle(&mut objects);
        let mut cluster = Cluster::empty(Settings::default());
        objects.iter().for_each(|object| cluster.apply(object.clone()));
        assert!(
            cluster
                .api
                .objects
                .values()
                .all(|stored| stored.object.conditions().get(READY).unwrap().reason == "Resolved")
        );
    }
}

#[test]
fn an_edit_wakes_only_what_depends_on_it() {
    let mut cluster = Cluster::with((0..20).map(|index| transform(&format!("t{index}"), "a", "b", manual())));
    cluster.apply_all([store("lake"), dataset("x").with(json!({"store": "lake"})), transform("t", "x", "", manual())]);
    let counts = |cluster: &Cluster| [Kind::DataSet, Kind::Transform].map(|kind| cluster.engine.reconciles(kind));
    let before = counts(&cluster);
    cluster.apply(store("lake").with(json!({"connection": {"host": "elsewhere"}})));
    assert_eq!(counts(&cluster), before.map(|count| count + 1));
}

#[test]
fn tags_select_a_live_set_within_a_version_range() {
    let tagged = |name, version| {
        dataset(name).with_metadata(
            json!({"labels": {"tier": "gold", "team": "x"}, "annotations": {annotation::VERSION: version}}),
        )
    };
    let selects = json!({"inputs": [{"tags": {"tier": "gold", "team": "x"}, "version": ">=1.0.0"}]});
    let mut cluster = Cluster::with([transform("t", "", "f", manual()).with(selects)]);
    assert!(
        cluster
            .ready("t")
            .starts_with(r#"DataSetNotFound: input tags "team=x,tier=gold": no DataSet has these labels"#)
    );
    cluster.apply_all([tagged("a", "1.0.0"), tagged("b", "0.9.0"), tagged("c", "2.0.0"), tagged("f", "1.0.0")]);
    let inputs = |cluster: &Cluster| spec_of(cluster).inputs.into_iter().map(|input| input.dataset).collect::<Vec<_>>();
    assert_eq!(inputs(&cluster), ["a", "c"]);
    cluster.apply(dataset("c"));
    assert_eq!(inputs(&cluster), ["a"]);
}

#[test]
fn an_oci_reference_matches_the_dataset_pulled_from_it() {
    let reference = "registry.test/data/users:1.0.0";
    let mut cluster = Cluster::with([transform("t", reference, "b", manual())]);
    assert!(cluster.ready("t").contains("kubectl dk apply pulls it"));
    cluster.annotate(Kind::DataSet, "c", annotation::SOURCE, reference);
    assert!(cluster.ready("t").starts_with("Resolved") && spec_of(&cluster).inputs[0].dataset == "c");
}

#[test]
fn a_cell_lends_its_store_only_to_namespaces_that_it_admits() {
    let in_cell = |allowed: Value| {
        store("db").with(json!({"allowedNamespaces": allowed})).with_metadata(json!({"namespace": "dk-east"}))
    };
    let mut cluster = Cluster::with([
        in_cell(json!(["other"])),
        sync("t", "", "b").with(json!({"inputs": [{"dataset": "a", "cell": "east"}]})),
    ]);
    assert!(cluster.ready("t").starts_with("StoreNotAllowed"));
    cluster.apply(in_cell(json!([NAMESPACE])));
    assert_eq!(spec_of(&cluster).stores.iter().map(|store| &store.name).collect::<Vec<_>>(), ["db", "east-db"]);
}

#[test]
fn outputs_are_routed_by_the_first_rule_that_applies() {
    let output = |name, spec| dataset(name).with(spec);
    let from = |fields: &[&str]| json!({"schema": fields.iter().map(|from| json!({"name": &from[2..], "type": "string", "from": from})).collect::<Vec<_>>()});
    let cluster = || {
        Cluster::with([
            output("from-b", from(&["b.id"])),
            output("joined", from(&["a.id", "b.n"])),
            output("named-b", json!({"table": "reporting.b"})),
            output("files", json!({"table": null, "prefix": "lake/"})),
        ])
    };
    let sourced = sync("t", "a b", "").with(json!({"outputs": [{"dataset": "from-b", "source": "a"}]}));
    for (transform, sources) in [
        (sourced, Some(vec![vec![0]])),
        (sync("t", "a b", "from-b c"), Some(vec![vec![1], vec![1]])),
        (sync("t", "a b", "named-b"), Some(vec![vec![1]])),
        (sync("t", "a", "c d"), Some(vec![vec![0], vec![0]])),
        (sync("t", "a b", "c d"), Some(vec![vec![0], vec![1]])),
        (sync("t", "a b", "files"), Some(vec![vec![0, 1]])),
        (sync("t", "a b", "c"), None),
        (sync("t", "a b", "joined"), None),
    ] {
        let mut cluster = cluster();
        cluster.apply(transform);
        match sources {
            Some(sources) => assert_eq!(
                spec_of(&cluster).outputs.into_iter().map(|output| output.sources).collect::<Vec<_>>(),
                sources
            ),
            None => assert!(
                cluster.ready("t").starts_with("Unroutable")
                    && cluster.ready("t").ends_with("set source on the output to one of a, b")
            ),
        }
    }
}

#[test]
fn image_variables_are_filled_or_their_absence_is_explained() {
    let unversioned = transform("t", "", "", json!(null)).with(json!({"image": "${REGISTRY}/app:${VERSION}"}));
    let mut cluster = Cluster::empty(Settings { registry: Some("registry.test".into()), ..Settings::default() });
    cluster.apply(unversioned.clone());
    assert!(cluster.ready("t").contains("spec.image: ${VERSION} has no value"));
    cluster.apply(
        unversioned
            .with_metadata(json!({"annotations": {annotation::LAST_APPLIED: r#"{"metadata":{"version":"0.2.0"}}"#}})),
    );
    assert!(json!(cluster.last("t").job).to_string().contains("\"registry.test/app:0.2.0\""));
}

#[test]
fn each_limit_has_a_clear_refusal() {
    let names = |count: usize| (0..count).map(|index| format!("x{index}")).collect::<Vec<_>>();
    let mut cluster =
        Cluster::with(names(501).iter().map(|name| dataset(name).with_metadata(json!({"labels": {"all": "yes"}}))));
    cluster.apply_all(
        names(33).iter().flat_map(|name| [store(name), dataset(&format!("in-{name}")).with(json!({"store": name}))]),
    );
    cluster.apply_all([
        store("huge").with(json!({"connection": {"note": "x".repeat(300_000)}})),
        dataset("big").with(json!({"store": "huge"})),
    ]);
    let own_stores: Vec<_> = names(33).iter().map(|name| format!("in-{name}")).collect();
    for (transform, refusal) in [
        (transform("t", &names(501).join(" "), "", manual()), "spec.inputs: the limit is 500"),
        (
            transform("t", "", "", manual()).with(json!({"inputs": [{"tags": {"all": "yes"}}]})),
            "more than 500 DataSets match",
        ),
        (transform("t", &own_stores.join(" "), "", manual()), "may use 32 Stores"),
        (transform("t", "big", "", manual()), "the limit is 200 KiB"),
        (transform("t", &names(500).join(" "), "", manual()), "Resolved"),
    ] {
        cluster.apply(transform);
        assert!(cluster.ready("t").contains(refusal), "{}", cluster.ready("t"));
    }
}

#[test]
fn a_status_that_does_not_decode_is_never_written_over() {
    let mut manifest = transform("t", "a", "b", json!(null));
    manifest["status"] = json!({"jobCount": "many"});
    let mut cluster = Cluster::with([]);
    let writes = cluster.api.writes;
    cluster.engine.take_notices();
    cluster.apply(manifest);
    assert_eq!(cluster.api.writes, writes);
    assert!(format!("{:?}", cluster.engine.take_notices()).contains("status.jobCount"));
}

#[test]
fn a_reader_of_a_shared_prefix_follows_the_producer() {
    let files = |name| object("DataSet", name, json!({"store": "lake", "prefix": "report/"}));
    let lake = object("Store", "lake", json!({"connector": "s3", "connection": {"bucket": "b"}}));
    let mut cluster =
        Cluster::with([connector("s3", "s3", None), lake, files("x"), files("y"), sync("load", "x y", "c d")]);
    assert!(cluster.ready("load").contains("no Transform writes it"));

    cluster.apply(sync("export", "a b", "x y"));
    assert!(cluster.ready("load").starts_with("Resolved"));
    cluster.apply(dataset("b").with(json!({"table": "public.a"})));
    assert!(cluster.ready("load").contains("its tables may be those of \"y\" too"));
    cluster.apply(dataset("b"));
    cluster.delete(Kind::Transform, "export");
    assert!(cluster.ready("load").contains("no Transform writes it"));
}
