//! Personal data must stay marked, and data must not lose its classification on the way downstream.

pub use super::finding::{Finding, Rule};
use super::{DataUse, Key, Plan, Resolver};
use crate::api::{Classification, DataSetSpec};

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
        let mut findings = Vec::from_iter(unclassified_pii(key, spec));
        for (index, column) in spec.schema.iter().enumerate() {
            let Some((dataset, field)) = column.origin() else { continue };
            let mut report = |suffix: &str, rule, message| {
                findings.push(Finding {
                    dataset: key.name.clone(),
                    field: format!("spec.schema[{index}].{suffix}"),
                    rule,
                    message,
                });
            };
            let Some(origin) = self.get::<DataSetSpec>(&key.sibling(dataset)) else {
                report("from", Rule::UnknownDataSet, format!("there is no DataSet {dataset:?}"));
                continue;
            };
            let Ok(origin) = &origin.spec else { continue };
            match origin.schema.iter().find(|candidate| candidate.name == field) {
                Some(source) if source.pii && !column.pii => {
                    report(
                        "pii",
                        Rule::PiiUnmarked,
                        format!("{:?} is drawn from the PII field {dataset}.{field}; set pii: true", column.name),
                    );
                }
                None if !origin.schema.is_empty() => {
                    report("from", Rule::UnknownField, format!("DataSet {dataset:?} has no field {field:?}"))
                }
                _ => {}
            }
            add_downgrade(&mut findings, key, spec, dataset, origin);
        }
        findings
    }

    pub(super) fn transform_findings(&self, plan: &Plan) -> Vec<Finding> {
        let mut findings: Vec<_> =
            plan.inputs.iter().filter_map(|input| unclassified_pii(&input.key, input.spec)).collect();
        for output in &plan.outputs {
            let mut own = self.dataset_findings(&output.key, output.spec);
            let feeds = |(index, _): &(usize, &DataUse)| output.sources.is_empty() || output.sources.contains(index);
            let sources = plan.inputs.iter().enumerate().filter(feeds).map(|(_, input)| input);
            if let Some(strictest) = sources.max_by_key(|input| input.spec.classification) {
                add_downgrade(&mut own, &output.key, output.spec, &strictest.key.name, strictest.spec);
            }
            // A sync copies a column to the one of the same name, with or without `from`.
            for input in output.sources.iter().map(|index| &plan.inputs[*index]) {
                own.extend(copied_pii(input, output));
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

fn copied_pii<'a>(input: &'a DataUse, output: &'a DataUse) -> impl Iterator<Item = Finding> + 'a {
    let is_pii = |name: &str| input.spec.schema.iter().any(|source| source.pii && source.name == name);
    let columns = output.spec.schema.iter().enumerate();
    columns.filter(move |(_, column)| column.from.is_none() && !column.pii && is_pii(&column.name)).map(
        |(index, column)| Finding {
            dataset: output.key.name.clone(),
            field: format!("spec.schema[{index}].pii"),
            rule: Rule::PiiUnmarked,
            message: format!("{:?} is copied from a PII field of {:?}; set pii: true", column.name, input.key.name),
        },
    )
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
