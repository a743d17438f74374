//! The JSON of a run event.

use std::collections::BTreeSet;

use datakit_api::{
    Check, CheckFailure, Column, DataSetSpec, JsonMap, names,
    status::{Phase, Run, TransformStatus},
};
use datakit_planner::{
    resolve::{Catalog, DataUse, Key, Plan, Resolver, Settings},
    workload::store_access,
};
use jiff::Timestamp;
use serde_json::{Value, json};
use uuid::Uuid;

use super::naming::dataset_name;

const PRODUCER: &str = concat!("https://datakit.infoblox.dev/operator/", env!("CARGO_PKG_VERSION"));
const VERSION: &str = env!("CARGO_PKG_VERSION");
const SPEC: &str = "https://openlineage.io/spec";

fn facet(name: &str, version: &str, mut fields: Value) -> Value {
    fields["_producer"] = PRODUCER.into();
    fields["_schemaURL"] = format!("{SPEC}/facets/{version}/{name}.json#/$defs/{name}").into();
    fields
}

/// What all events of one attempt, or one stretch of a stream, have in common.
pub struct Subject {
    common: Value,
    /// One for each entry of `outputs`.
    outputs: Vec<Output>,
}

struct Output {
    dataset: String,
    /// Each with its column.
    checks: Vec<(Check, Option<String>)>,
}

impl Output {
    fn assertions(&self, failures: &[CheckFailure], is_incomplete: bool) -> Value {
        let assertions = self.checks.iter().filter_map(|(check, column)| {
            let success = !failures.iter().any(|it| (it.check, &it.column) == (*check, column));
            let mut assertion = json!({"assertion": check.name(), "success": success});
            column.iter().for_each(|column| assertion["column"] = json!(column));
            (!success || !is_incomplete).then_some(assertion)
        });
        facet("DataQualityAssertionsDatasetFacet", "1-1-0", json!({"assertions": Vec::from_iter(assertions)}))
    }

    /// `required` counts nulls.
    fn metrics(&self, failures: &[CheckFailure], rows: i64) -> Value {
        let required = self.checks.iter().filter(|(check, _)| *check == Check::Required);
        let columns = required.filter_map(|(check, column)| {
            let nulls = failures.iter().filter(|it| (it.check, &it.column) == (*check, column)).map(|it| it.rows);
            Some((column.clone()?, json!({"nullCount": nulls.sum::<u64>()})))
        });
        facet(
            "DataQualityMetricsDatasetFacet",
            "1-0-1",
            json!({"rowCount": rows, "columnMetrics": JsonMap::from_iter(columns)}),
        )
    }
}

impl Subject {
    /// `instance` is the Job's name, or the time at which the stream started.
    pub fn new(
        catalog: &Catalog,
        settings: &Settings,
        plan: &Plan,
        instance: &str,
        slot: Option<Timestamp>,
    ) -> Subject {
        // Derived, so that another leader goes on with the same id.
        let run_id = Uuid::new_v5(&Uuid::NAMESPACE_OID, format!("{}/{instance}", plan.meta.uid).as_bytes());
        let mut run_facets = JsonMap::new();
        // DataHub answers 500 to an event without it.
        let engine = json!({"name": names::OPERATOR, "version": VERSION, "openlineageAdapterVersion": VERSION});
        run_facets.insert("processing_engine".into(), facet("ProcessingEngineRunFacet", "1-1-1", engine));
        if let Some(slot) = slot {
            run_facets
                .insert("nominalTime".into(), facet("NominalTimeRunFacet", "1-0-1", json!({"nominalStartTime": slot})));
        }
        let processing = if plan.spec.is_streaming() { "STREAMING" } else { "BATCH" };
        let job_type = json!({"processingType": processing, "integration": "DATAKIT", "jobType": plan.spec.runtime.name().to_uppercase()});
        let namespace =
            plan.spec.lineage.as_ref().and_then(|lineage| lineage.namespace.as_deref()).unwrap_or(&plan.key.namespace);
        let names = Names { catalog, settings, plan };
        let common = json!({
            "producer": PRODUCER,
            "schemaURL": format!("{SPEC}/2-0-2/OpenLineage.json#/$defs/RunEvent"),
            "run": {"runId": run_id.to_string(), "facets": run_facets},
            "job": {"namespace": namespace, "name": plan.key.name, "facets": {"jobType": facet("JobTypeJobFacet", "2-0-3", job_type)}},
            "inputs": plan.inputs.iter().map(|input| names.dataset(input, false)).collect::<Vec<_>>(),
            "outputs": plan.outputs.iter().map(|output| names.dataset(output, true)).collect::<Vec<_>>(),
        });
        let outputs = plan.outputs.iter().map(|output| Output {
            dataset: output.key.name.to_string(),
            checks: output.spec.all_checks().map(|(check, column)| (check, column.map(|it| it.name.clone()))).collect(),
        });
        Subject { common, outputs: outputs.collect() }
    }

    pub fn event(&self, type_: &str, time: Timestamp) -> Value {
        let mut event = self.common.clone();
        (event["eventType"], event["eventTime"]) = (type_.into(), json!(time));
        event
    }

    /// `status` is the Transform's, with the end of `run` in it.
    pub fn end(&self, run: &Run, time: Timestamp, status: Option<&TransformStatus>) -> Value {
        let mut event = match run.phase {
            Phase::Succeeded => self.event("COMPLETE", time),
            Phase::Failed => self.event("FAIL", time),
            _ => return self.event("ABORT", time),
        };
        let rows =
            |dataset: &str| status?.produced.get(dataset).filter(|it| Some(it.synced_at) == run.finished_at)?.rows;
        for (index, output) in self.outputs.iter().enumerate() {
            let result = status.and_then(|status| status.checked.get(&output.dataset));
            if let Some(result) = result.filter(|it| it.run == run.id && Some(it.at) == run.finished_at) {
                let facets = &mut event["outputs"][index]["facets"];
                facets["dataQualityAssertions"] = output.assertions(&result.failures, result.incomplete);
                if let Some(rows) =
                    rows(&output.dataset).filter(|_| run.phase == Phase::Succeeded && !result.incomplete)
                {
                    facets["dataQualityMetrics"] = output.metrics(&result.failures, rows);
                }
            }
        }
        if run.phase == Phase::Failed {
            let error =
                json!({"message": run.message.as_ref().or(run.reason.as_ref()), "programmingLanguage": "unknown"});
            event["run"]["facets"]["errorMessage"] = facet("ErrorMessageRunFacet", "1-0-1", error);
            return event;
        }
        for (index, count) in
            self.outputs.iter().enumerate().filter_map(|(index, output)| Some((index, rows(&output.dataset)?)))
        {
            let mut statistics = json!({"rowCount": count});
            if let Some(bytes) = run.bytes.filter(|_| self.outputs.len() == 1) {
                statistics["size"] = bytes.into();
            }
            event["outputs"][index]["outputFacets"] =
                json!({"outputStatistics": facet("OutputStatisticsOutputDatasetFacet", "1-0-2", statistics)});
        }
        event
    }
}

struct Names<'a> {
    catalog: &'a Catalog,
    settings: &'a Settings,
    plan: &'a Plan<'a>,
}

impl Names<'_> {
    fn of(&self, data: &DataUse) -> (String, String) {
        let used = &self.plan.stores[data.store];
        dataset_name(&used.store.key, &store_access(data.store, used), data.spec)
    }

    /// A `from` usually names an input, but may name any DataSet of the namespace.
    fn of_origin(&self, key: &Key) -> Option<(String, String)> {
        if let Some(input) = self.plan.inputs.iter().find(|input| input.key == *key) {
            return Some(self.of(input));
        }
        let spec = self.catalog.get::<DataSetSpec>(key)?.spec.as_ref().ok()?;
        let store = Resolver::new(self.catalog, self.settings).store(&key.sibling(&spec.store)).ok()?;
        let used = datakit_planner::resolve::StoreUse { store, cell: None, alias: spec.store.clone() };
        Some(dataset_name(&used.store.key, &store_access(0, &used), spec))
    }

    /// What `from` names, or what a sync makes the column from.
    fn input_fields(&self, output: &DataUse, column: &Column) -> Vec<Value> {
        let is_made = column.expr.is_some() || column.mask.is_some();
        let origins = match column.origin() {
            Some((dataset, field)) => vec![(output.key.sibling(dataset), field.to_string())],
            None => {
                let inputs = output.sources.iter().filter(|_| is_made).map(|index| &self.plan.inputs[*index].key);
                inputs
                    .flat_map(|key| column.sources_in(&key.name).into_iter().map(|field| (key.clone(), field)))
                    .collect()
            }
        };
        let described = BTreeSet::from_iter(origins).into_iter().filter_map(|(key, field)| {
            let (namespace, name) = self.of_origin(&key)?;
            let mut input = json!({"namespace": namespace, "name": name, "field": field});
            if is_made {
                input["transformations"] =
                    json!([{"type": "DIRECT", "subtype": "TRANSFORMATION", "masking": column.mask.is_some()}]);
            }
            Some(input)
        });
        described.collect()
    }

    fn dataset(&self, data: &DataUse, is_output: bool) -> Value {
        let (namespace, name) = self.of(data);
        let mut facets = JsonMap::new();
        let fields: Vec<_> =
            data.spec.schema.iter().map(|column| json!({"name": column.name, "type": column.type_})).collect();
        if !fields.is_empty() {
            facets.insert("schema".into(), facet("SchemaDatasetFacet", "1-1-1", json!({"fields": fields})));
        }
        let drawn = data.spec.schema.iter().filter(|_| is_output).filter_map(|column| {
            let fields = self.input_fields(data, column);
            (!fields.is_empty()).then(|| (column.name.clone(), json!({"inputFields": fields})))
        });
        let drawn: JsonMap = drawn.collect();
        if !drawn.is_empty() {
            facets
                .insert("columnLineage".into(), facet("ColumnLineageDatasetFacet", "1-2-0", json!({"fields": drawn})));
        }
        json!({"namespace": namespace, "name": name, "facets": facets})
    }
}
