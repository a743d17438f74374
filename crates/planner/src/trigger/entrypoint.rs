//! Finds out whether a plugin image wants the argument `serve`, or has it in its entrypoint and refuses a second.
//!
//! A plugin's log may hold credentials, so it is not read. An image that exits before it listens is tried once without
//! `serve`, and if it exits again, `serve` is put back.

use std::collections::BTreeMap;

use datakit_api::status::Entrypoint;

use super::{PodFacts, PodState};
use crate::resolve::Plan;

/// Notes what the starting pods show of whether their plugin images take the argument `serve`.
pub fn learn<'a>(known: &mut BTreeMap<String, Entrypoint>, plan: &Plan, pods: impl Iterator<Item = &'a PodFacts>) {
    let is_ours_to_find =
        |image: &String| plan.plugins.iter().any(|plugin| plugin.image == *image && plugin.args.is_none());
    known.retain(|image, _| is_ours_to_find(image));
    for pod in pods {
        for (image, had_serve) in pod.crashed_plugins.iter().filter(|(image, _)| is_ours_to_find(image)) {
            match (known.get(image), had_serve) {
                (None, true) => known.insert(image.clone(), Entrypoint::Trying),
                (Some(Entrypoint::Trying), false) => known.insert(image.clone(), Entrypoint::Crashes),
                _ => None,
            };
        }
        let all_listened = pod.state == PodState::Running || pod.exit().is_some_and(|exit| exit.report.is_some());
        for image in pod.plugins_without_serve.iter().filter(|_| all_listened) {
            if let Some(state @ Entrypoint::Trying) = known.get_mut(image) {
                *state = Entrypoint::Serves;
            }
        }
    }
}

/// Lets a later run try again.
pub fn forget_crashes(known: &mut BTreeMap<String, Entrypoint>) {
    known.retain(|_, state| *state == Entrypoint::Serves);
}
