//! What the manifests declare of the columns of files and messages, which have no schema of their own.

use datakit_api::{OnFailure, run_spec::DataSetBinding};
use datakit_spec::{names, scalar};

use super::Connectors;

impl<'a> Connectors<'a> {
    /// The input's own columns, and those that its outputs want of it. Where outputs disagree, text suits both best.
    pub(super) fn declared(&self, input: &DataSetBinding) -> Vec<(String, String)> {
        let mut declared: Vec<_> =
            input.schema.iter().map(|column| (column.name.clone(), column.type_.clone())).collect();
        let own = declared.len();
        let is_text = |type_: &str| scalar::type_name(type_) == "string";
        for output in self.outputs_of(input) {
            let copied = Vec::from_iter(output.schema.iter().filter(|column| column.expr.is_none()));
            let wanted = Vec::from_iter(copied.iter().map(|column| column.name_in(&input.dataset)));
            let known = Vec::from_iter(declared.iter().map(|(name, _)| name.as_str()));
            // An ambiguous name is refused where it meets the source's columns.
            let alike = names::find_each(&wanted, &known).unwrap_or_else(|_| vec![None; wanted.len()]);
            for ((column, name), alike) in copied.into_iter().zip(wanted).zip(alike) {
                match alike.or_else(|| declared.iter().position(|(known, _)| known == name)) {
                    None => declared.push((name.into(), column.type_.clone())),
                    Some(index) if index >= own && is_text(&column.type_) => declared[index].1 = column.type_.clone(),
                    Some(_) => {}
                }
            }
        }
        declared
    }

    /// The columns of the input that it requires, or that an output's check would fail without.
    pub(super) fn required(&self, input: &DataSetBinding) -> Vec<String> {
        let only_warns = |output: &DataSetBinding| {
            output.checks.as_ref().and_then(|checks| checks.on_failure) == Some(OnFailure::Warn)
        };
        let outputs = self.outputs_of(input).into_iter().filter(|output| !only_warns(output));
        let wanted =
            outputs.flat_map(|output| &output.schema).filter(|column| column.required && column.expr.is_none());
        let own = input.schema.iter().filter(|column| column.required).map(|column| column.name.clone());
        own.chain(wanted.map(|column| column.name_in(&input.dataset).to_string())).collect()
    }

    fn outputs_of(&self, input: &DataSetBinding) -> Vec<&'a DataSetBinding> {
        let spec = self.spec;
        spec.outputs.iter().filter(|output| output.sources.iter().any(|index| spec.inputs[*index] == *input)).collect()
    }
}
