//! From a reference (a name, an OCI reference, tags or a group) to DataSets.

use datakit_api::{
    DataSetGroupSpec, DataSetRef, DataSetSpec, Labels, limits,
    names::annotation,
    status::{Fault, Reason},
    version::Range,
};

use super::{IndexKey, Key, Object, Resolver, prefix::literal_prefix};

pub type Found<'a> = (Key, &'a Object<DataSetSpec>);

impl<'a> Resolver<'a> {
    /// Whether the DataSet is valid and its Store resolves.
    pub fn dataset(&self, key: &Key) -> Result<(), Fault> {
        let spec = self.named(key)?.1.spec()?;
        let store = self.store(&key.sibling(&spec.store)).map_err(|fault| fault.at("store", &spec.store))?;
        match literal_prefix(spec, store.connector, None) {
            Some(message) => Err(Fault::new(Reason::InvalidSpec, format!("spec.prefix: {message}"))),
            None => Ok(()),
        }
    }

    /// The members of a group that exist in its Store, and what is wrong if that is not all of them.
    pub fn group_members(&self, key: &Key, spec: &DataSetGroupSpec) -> (Vec<Found<'a>>, Option<Fault>) {
        let (mut members, mut missing, mut elsewhere) = (Vec::new(), Vec::new(), Vec::new());
        for name in &spec.datasets {
            match self.named(&key.sibling(name)) {
                Ok((_, dataset)) if dataset.spec.as_ref().is_ok_and(|member| member.store != spec.store) => {
                    elsewhere.push(name)
                }
                Ok(member) => members.push(member),
                Err(_) => missing.push(name),
            }
        }
        let fault = if !elsewhere.is_empty() {
            let names = limits::brief_list(elsewhere);
            Some(Fault::new(
                Reason::InvalidSpec,
                format!("spec.datasets: {names} not in store {:?}; a group has one Store", spec.store),
            ))
        } else if !missing.is_empty() {
            Some(Fault::new(
                Reason::GroupIncomplete,
                format!("spec.datasets: {} not found; apply the DataSets", limits::brief_list(missing)),
            ))
        } else {
            None
        };
        (members, fault)
    }

    /// The DataSets that one of a Transform's references selects. `side` is `input` or `output`. Tags pass over the
    /// DataSets that `skip` admits.
    pub fn select(
        &self,
        from: &Key,
        side: &str,
        reference: &DataSetRef,
        skip: impl Fn(&Key) -> bool,
    ) -> Result<Vec<Found<'a>>, Fault> {
        let wanted = reference.version.as_deref().filter(|text| !text.trim().is_empty());
        let range = wanted.and_then(|text| Range::parse(text).ok());
        let in_range =
            |(_, dataset): &Found| range.as_ref().is_none_or(|range| range.admits(dataset.meta.version().as_ref()));
        if let Some(tags) = &reference.tags {
            let tagged = self.tagged(from, tags).filter(|found| in_range(found) && !skip(&found.0));
            let found: Vec<_> = tagged.take(limits::DATASETS + 1).collect();
            return check_matches(found, wanted).map_err(|fault| {
                let tags: Vec<_> = tags.iter().map(|(key, value)| format!("{key}={value}")).collect();
                fault.at(&format!("{side} tags"), &tags.join(","))
            });
        }
        let found = match (&reference.group, reference.dataset.as_deref().unwrap_or_default()) {
            (Some(group), _) => {
                self.whole_group(&from.sibling(group)).map_err(|fault| fault.at(&format!("{side} group"), group))?
            }
            (None, name) if name.contains(['/', ':', '@']) => {
                vec![self.pulled(from, name).map_err(|fault| fault.at(side, name))?]
            }
            (None, name) => vec![self.named(&from.sibling(name)).map_err(|fault| fault.at(side, name))?],
        };
        match found.iter().find(|found| !in_range(found)) {
            None => Ok(found),
            Some((key, dataset)) => {
                let have = dataset.meta.annotation(annotation::VERSION).unwrap_or("no version");
                let message = format!("the DataSet does not match {:?} (have {have})", wanted.unwrap_or_default());
                Err(Fault::new(Reason::DataSetNotFound, message).at(side, &key.name))
            }
        }
    }

    fn named(&self, key: &Key) -> Result<Found<'a>, Fault> {
        let missing = || {
            Fault::new(
                Reason::DataSetNotFound,
                format!("not found in namespace {:?}; apply the DataSet", key.namespace),
            )
        };
        Ok((key.clone(), self.get(key).ok_or_else(missing)?))
    }

    fn pulled(&self, from: &Key, reference: &str) -> Result<Found<'a>, Fault> {
        let mut found = self.find::<DataSetSpec>(IndexKey::source(&from.namespace, reference));
        let (key, dataset) = found
            .find(|(key, dataset)| {
                key.namespace == from.namespace && dataset.meta.annotation(annotation::SOURCE) == Some(reference)
            })
            .ok_or_else(|| {
                let message =
                    format!("no DataSet has this as its annotation {}; kubectl dk apply pulls it", annotation::SOURCE);
                Fault::new(Reason::DataSetNotFound, message)
            })?;
        Ok((key.clone(), dataset))
    }

    fn tagged<'t>(&self, from: &'t Key, tags: &'t Labels) -> impl Iterator<Item = Found<'a>> + use<'a, 't> {
        let by_first = tags
            .iter()
            .next()
            .map(|(key, value)| self.find::<DataSetSpec>(IndexKey::label(&from.namespace, key, value)));
        let has_all = move |(key, dataset): &(&Key, &Object<DataSetSpec>)| {
            key.namespace == from.namespace && tags.iter().all(|(name, value)| dataset.meta.label(name) == Some(value))
        };
        by_first.into_iter().flatten().filter(has_all).map(|(key, dataset)| (key.clone(), dataset))
    }

    fn whole_group(&self, key: &Key) -> Result<Vec<Found<'a>>, Fault> {
        let missing = || {
            Fault::new(
                Reason::GroupNotFound,
                format!("not found in namespace {:?}; apply the DataSetGroup", key.namespace),
            )
        };
        let (members, fault) = self.group_members(key, self.get::<DataSetGroupSpec>(key).ok_or_else(missing)?.spec()?);
        fault.map_or(Ok(members), Err)
    }
}

fn check_matches<'a>(found: Vec<Found<'a>>, range: Option<&str>) -> Result<Vec<Found<'a>>, Fault> {
    if found.len() > limits::DATASETS {
        let message = format!("more than {} DataSets match; narrow the tags", limits::DATASETS);
        return Err(Fault::new(Reason::LimitExceeded, message));
    }
    if found.is_empty() {
        let version = range.map(|range| format!(" and a version in {range:?}")).unwrap_or_default();
        return Err(Fault::new(Reason::DataSetNotFound, format!("no DataSet has these labels{version}; label one")));
    }
    Ok(found)
}
