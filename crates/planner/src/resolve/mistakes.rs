//! What a plan asks for that a run would pass over in silence. Each stops the Transform, and `lint` shows them all.

use datakit_api::{
    Column, DataSetSpec, Kind, Role, Runtime,
    status::{Fault, Reason},
};
use datakit_spec::names::loose;

use super::{DataUse, Id, Plan, Resolver, finding::Rule, flow::Field, prefix::literal_prefix, row_rules, unread_keys};

/// One wrong field, of the Transform or of an object that it uses.
#[derive(Clone, Debug, PartialEq)]
pub struct Mistake {
    /// The object to change.
    pub object: Id,
    /// The field of it to change.
    pub field: String,
    /// What is wrong, and the fix.
    pub message: String,
}

impl Mistake {
    /// As the reason why the Transform is not Ready.
    pub fn fault(&self) -> Fault {
        let fault = Fault::new(Reason::InvalidSpec, format!("{}: {}", self.field, self.message));
        match self.object.kind {
            Kind::Transform => fault,
            kind => fault.at(&kind.name().to_lowercase(), &self.object.key.name),
        }
    }
}

impl Resolver<'_> {
    /// Those of a [draft](Resolver::draft).
    pub fn mistakes(&self, plan: &Plan) -> Vec<Mistake> {
        let is_sync = plan.spec.runtime == Runtime::Cloudquery;
        let mut found = Vec::new();
        let inputs = plan.inputs.iter().map(|input| (input, Role::Source));
        for (data, role) in inputs.chain(plan.outputs.iter().map(|output| (output, Role::Destination))) {
            let message = literal_prefix(data.spec, plan.stores[data.store].store.connector, is_sync.then_some(role));
            found.extend(message.map(|message| in_dataset(data, "spec.prefix".into(), message)));
        }
        found.extend(
            row_rules::mistakes(plan).into_iter().map(|(data, field, message)| in_dataset(data, field, message)),
        );
        if !is_sync {
            return found;
        }
        let unread = unread_keys::of_sync(plan).into_iter();
        found.extend(unread.map(|(object, key)| Mistake { object, field: key.field, message: key.message }));
        found.extend(plan.findings.iter().filter(|finding| finding.rule == Rule::UnknownField).map(|finding| {
            Mistake {
                object: Id::new(Kind::DataSet, &plan.key.sibling(&finding.dataset)),
                field: finding.field.clone(),
                message: finding.message.clone(),
            }
        }));
        for output in &plan.outputs {
            for (index, column) in output.spec.schema.iter().enumerate() {
                let mistake = (self.filled_from_elsewhere(plan, output, column))
                    .map(|message| in_dataset(output, format!("spec.schema[{index}].from"), message));
                let is_new = |new: &Mistake| !found.iter().any(|it| it.object == new.object && it.field == new.field);
                let mistake = mistake.filter(is_new);
                found.extend(mistake);
            }
        }
        found
    }

    /// A `from` that names no source of the output renames nothing: the column is copied by its own name. That is
    /// right only if the field has taken that name on its way to the source.
    fn filled_from_elsewhere(&self, plan: &Plan, output: &DataUse, column: &Column) -> Option<String> {
        let (dataset, field) = column.origin()?;
        let sources = Vec::from_iter(output.sources.iter().map(|index| &plan.inputs[*index].key));
        if loose(field) == loose(&column.name) || sources.iter().any(|source| source.name == dataset) {
            return None;
        }
        let origin = Field::new(&output.key.sibling(dataset), field);
        let spec = self.get::<DataSetSpec>(&origin.dataset).and_then(|origin| origin.written_spec());
        let is_declared = spec.is_some_and(|spec| spec.schema.iter().any(|it| loose(&it.name) == loose(field)));
        let is_input = plan.inputs.iter().any(|input| input.key == origin.dataset);
        let copies = self.upstream(sources.iter().copied().cloned()).copies_of(origin);
        let copies = Vec::from_iter(copies.iter().filter(|copy| sources.contains(&&copy.dataset)));
        // The user's own program may have renamed it, which no manifest shows.
        let is_plausible = copies.is_empty() && is_declared && !is_input;
        if is_plausible || copies.iter().any(|copy| loose(&copy.name) == loose(&column.name)) {
            return None;
        }
        let source = &sources.first()?.name;
        let (name, likely) = (&column.name, copies.first().map_or(field, |copy| copy.name.as_str()));
        Some(format!(
            "the Transform {:?} takes these rows from {source:?}, so {name:?} would be filled from {source}.{name} and \
             not from {dataset}.{field}; name a field of that input, such as {source}.{likely}",
            plan.key.name
        ))
    }
}

fn in_dataset(data: &DataUse, field: String, message: String) -> Mistake {
    Mistake { object: Id::new(Kind::DataSet, &data.key), field, message }
}
