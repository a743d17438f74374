//! Personal data must stay marked, and data must not lose its classification on the way downstream.

use std::collections::BTreeMap;

use datakit_api::{Classification, Column, DataSetSpec, Runtime};
use datakit_spec::names::loose;

pub use super::finding::{Finding, Rule};
use super::{DataUse, Key, Plan, Resolver, flow::Field, suggestion::suggestion};

/// The first ten, as the message of a condition.
pub fn summary(findings: &[Finding]) -> String {
    let line = |finding: &Finding| {
        let code = if finding.rule == Rule::PiiUnclassified { " (E025)" } else { "" };
        format!("dataset {:?}: {}: {}{code}", finding.dataset, finding.field, finding.message)
    };
    findings.iter().take(10).map(line).collect::<Vec<_>>().join("; ")
}

impl Resolver<'_> {
    /// Those that a DataSet has whoever writes it.
    pub fn dataset_findings(&self, key: &Key, spec: &DataSetSpec) -> Vec<Finding> {
        let has_unmarked = spec.schema.iter().any(|column| !column.pii);
        let personal = if has_unmarked { self.personal(&key.namespace, [key.clone()]) } else { BTreeMap::new() };
        self.findings_given(key, spec, &personal)
    }

    /// Sets a plan's findings, and what its inputs get of personal data.
    pub(super) fn govern(&self, plan: &mut Plan) {
        let datasets = plan.inputs.iter().chain(&plan.outputs).map(|data| data.key.clone());
        let personal = self.personal(&plan.key.namespace, datasets);
        plan.findings = self.transform_findings(plan, &personal);
        if plan.spec.runtime == Runtime::Cloudquery {
            for input in &mut plan.inputs {
                let onwards = personal.range(Field::new(&input.key, "")..).map(|(field, _)| field);
                let names = onwards.take_while(|field| field.dataset == input.key).map(|field| field.name.clone());
                let is_marked = |name: &String| input.spec.schema.iter().any(|it| it.pii && it.name == *name);
                input.personal = names.filter(|name| !is_marked(name)).collect();
            }
        }
    }

    fn findings_given(&self, key: &Key, spec: &DataSetSpec, personal: &BTreeMap<Field, Field>) -> Vec<Finding> {
        let mut findings = Vec::from_iter(unclassified_pii(key, spec));
        for (index, column) in spec.schema.iter().enumerate() {
            let finding = |suffix: &str, rule: Rule, message: String| Finding {
                dataset: key.name.clone(),
                field: format!("spec.schema[{index}].{suffix}"),
                rule,
                message,
            };
            if let Some(origin) = personal.get(&Field::new(key, &column.name)).filter(|_| !column.pii) {
                findings.push(finding("pii", Rule::PiiUnmarked, unmarked(column, origin)));
            }
            let Some((dataset, field)) = column.origin() else { continue };
            let Some(origin) = self.get::<DataSetSpec>(&key.sibling(dataset)) else {
                findings.push(finding("from", Rule::UnknownDataSet, format!("there is no DataSet {dataset:?}")));
                continue;
            };
            let Ok(origin) = &origin.spec else { continue };
            let fields = || origin.schema.iter().map(|candidate| candidate.name.as_str());
            // Connectors add columns such as `_offset`, which a schema need not declare.
            if !origin.schema.is_empty() && !field.starts_with('_') && !fields().any(|name| loose(name) == loose(field))
            {
                let hint = Some(suggestion(field, fields())).filter(|hint| !hint.is_empty());
                let hint = hint.as_deref().unwrap_or("; name one of its schema, or add it there");
                let message = format!("DataSet {dataset:?} has no field {field:?}{hint}");
                findings.push(finding("from", Rule::UnknownField, message));
            }
            add_downgrade(&mut findings, key, spec, dataset, origin);
        }
        findings
    }

    fn transform_findings(&self, plan: &Plan, personal: &BTreeMap<Field, Field>) -> Vec<Finding> {
        let mut findings: Vec<_> =
            plan.inputs.iter().filter_map(|input| unclassified_pii(&input.key, input.spec)).collect();
        for output in &plan.outputs {
            let mut own = self.findings_given(&output.key, output.spec, personal);
            let feeds = |(index, _): &(usize, &DataUse)| output.sources.is_empty() || output.sources.contains(index);
            let sources = plan.inputs.iter().enumerate().filter(feeds).map(|(_, input)| input);
            if let Some(strictest) = sources.max_by_key(|input| input.spec.classification) {
                add_downgrade(&mut own, &output.key, output.spec, &strictest.key.name, strictest.spec);
            }
            findings.append(&mut own);
        }
        findings
    }
}

fn unclassified_pii(key: &Key, spec: &DataSetSpec) -> Option<Finding> {
    let column = spec.schema.iter().find(|column| column.pii).filter(|_| spec.classification.is_none())?;
    let message = format!("{:?} is PII, which requires a classification; add one", column.name);
    Some(Finding {
        dataset: key.name.clone(),
        field: "spec.classification".into(),
        rule: Rule::PiiUnclassified,
        message,
    })
}

fn unmarked(column: &Column, origin: &Field) -> String {
    let Field { dataset: Key { name: dataset, .. }, name: field } = origin;
    match column.from.is_none() && column.name == *field {
        true => format!("{:?} is copied from a PII field of {dataset:?}; set pii: true", column.name),
        false => format!("{:?} is drawn from the PII field {dataset}.{field}; set pii: true", column.name),
    }
}

/// Reports a DataSet at most once. One with no classification counts as public.
fn add_downgrade(findings: &mut Vec<Finding>, key: &Key, spec: &DataSetSpec, origin_name: &str, origin: &DataSetSpec) {
    let level = |spec: &DataSetSpec| spec.classification.unwrap_or(Classification::Public);
    if level(spec) < level(origin) && !findings.iter().any(|finding| finding.rule == Rule::Downgraded) {
        let (ours, theirs) = (spec.classification.map_or("unclassified", Classification::name), level(origin).name());
        let message = format!("it is {ours}, but its input {origin_name:?} is {theirs}; raise it");
        findings.push(Finding {
            dataset: key.name.clone(),
            field: "spec.classification".into(),
            rule: Rule::Downgraded,
            message,
        });
    }
}
