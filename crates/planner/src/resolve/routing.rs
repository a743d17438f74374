//! Which input each output of a sync takes its rows from.

use datakit_api::{
    limits,
    status::{Fault, Reason},
};

use super::DataUse;

pub fn route(inputs: &[DataUse], outputs: &[DataUse], position: usize) -> Result<Vec<usize>, Fault> {
    let output = &outputs[position];
    let those = |matches: &dyn Fn(&DataUse) -> bool| {
        (0..inputs.len()).filter(|index| matches(&inputs[*index])).collect::<Vec<_>>()
    };
    let unroutable = |why: String| {
        let fix = format!(
            "set source on the output to one of {}",
            limits::brief_list(inputs.iter().map(|input| &input.key.name))
        );
        Err(Fault::new(Reason::Unroutable, format!("{why}; {fix}")).at("output", &output.key.name))
    };
    if let Some(source) = output.named_source {
        let named = those(&|input| input.key.name == source);
        return if named.is_empty() { unroutable(format!("its source {source:?} is not an input")) } else { Ok(named) };
    }
    let drawn_from = those(&|input| {
        output.spec.schema.iter().filter_map(|column| column.origin()).any(|(dataset, _)| input.key.name == dataset)
    });
    if let Some(first) = drawn_from.first() {
        // One DataSet read from several cells is several inputs, and is no join.
        return match drawn_from.iter().all(|index| inputs[*index].key == inputs[*first].key) {
            true => Ok(drawn_from),
            false => unroutable("its columns come from several inputs, and a sync cannot join".into()),
        };
    }
    if let Some(table) = &output.spec.table {
        let exact = those(&|input| input.spec.table.as_ref() == Some(table));
        let unqualified =
            those(&|input| input.spec.table.as_deref().map(without_schema) == Some(without_schema(table)));
        if let Some(only) = [exact, unqualified].into_iter().find(|matches| matches.len() == 1) {
            return Ok(only);
        }
    }
    match (inputs.len(), outputs.len()) {
        (1, _) => Ok(vec![0]),
        (sources, destinations) if sources == destinations => Ok(vec![position]),
        (sources, 1) if output.spec.prefix.is_some() => Ok((0..sources).collect()),
        _ => unroutable("nothing says which input it takes its rows from".into()),
    }
}

fn without_schema(table: &str) -> &str {
    table.rsplit('.').next().unwrap_or(table)
}
