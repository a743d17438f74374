//! Manifests from files, with the conditions that the operator would give them.

use datakit_api::status::{Conditions, TransformStatus};
use datakit_planner::{
    reconcile::{self, Request},
    resolve::{AnyObject, AnyStatus, Catalog, Id, Plan, Resolver, Settings},
    workload,
};
use jiff::Timestamp;

use super::model::{Model, Source};

pub fn with_statuses(mut catalog: Catalog) -> Catalog {
    for (id, status) in statuses(&catalog) {
        catalog.set_status(&id, status, 0);
    }
    catalog
}

/// Files that have stopped being valid leave the last good ones on show.
pub fn read_again(model: &Model) {
    let Source::Files(load) = &model.source else { return };
    let mut notices = model.notices.borrow_mut();
    match load() {
        Ok(catalog) => {
            model.catalog.replace(with_statuses(catalog));
            notices.clear();
        }
        Err(error) => drop(notices.insert("the files".into(), format!("{error:#}"))),
    }
    model.changed();
}

fn statuses(catalog: &Catalog) -> Vec<(Id, AnyStatus)> {
    // A file has no creation time, so at this instant no data is overdue.
    let (settings, now) = (Settings::default(), Timestamp::UNIX_EPOCH);
    let resolver = || Resolver::new(catalog, &settings);
    let plans = workload::plan_all(catalog, &settings);
    let status = |id: &Id, object: &AnyObject| {
        let step = match object {
            AnyObject::Connector(connector) => reconcile::connector(catalog, connector, now),
            AnyObject::Store(store) => reconcile::store(&resolver(), &id.key, store, now),
            AnyObject::DataSet(dataset) => reconcile::dataset(catalog, &resolver(), &id.key, dataset, now),
            AnyObject::DataSetGroup(group) => reconcile::group(&resolver(), &id.key, group, now),
            AnyObject::Transform(_) => {
                let plan = plans[&id.key].as_ref();
                let none = Conditions::default();
                let mut conditions = none.revise(0, now);
                conditions.ready(plan.map(Plan::remark).as_deref().map_err(|fault| *fault));
                plan.iter().for_each(|plan| reconcile::compliance(&mut conditions, &plan.findings));
                let status = TransformStatus { conditions: conditions.finish(), ..TransformStatus::default() };
                return Some(AnyStatus::Transform(Box::new(status)));
            }
        };
        if let Some(Request::WriteStatus(status)) = step.request { Some(status) } else { None }
    };
    catalog.iter().filter_map(|(id, object)| Some((id.clone(), status(id, object)?))).collect()
}
