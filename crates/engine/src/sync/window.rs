//! `window`: the range of time that a run of a scheduled sync copies and replaces.

use std::{cmp::Ordering, collections::BTreeMap};

use anyhow::{Context, Result, anyhow, bail, ensure};
use arrow_schema::{DataType, Field};
use datakit_api::{duration, names::env, schedule::Schedule};
use datakit_connector::{Environment, Literal, Restriction, Window, types};
use datakit_spec::names;
use jiff::{SignedDuration, Timestamp};

use super::{Run, plan::Plan, route::Route};

const DAY_SECONDS: i64 = 86_400;
/// Plain files have one file for each.
const MOST_SLOTS: usize = 50_000;

/// The slot that a run is for.
pub struct Slot {
    schedule: Schedule,
    /// The slot before it, or an earlier one if some were missed.
    start: Timestamp,
    end: Timestamp,
    /// For `verify`: all that the runs up to this one should have copied.
    pub takes_the_past: bool,
}

/// What a column's values are.
#[derive(Clone, Copy, PartialEq)]
enum Clock {
    Instant,
    NoZone,
    Date,
}

impl Slot {
    /// A run that is not for a slot is for the latest one.
    pub fn of(spec: &datakit_api::ScheduleSpec, environment: &Environment) -> Result<Slot> {
        let schedule = Schedule::from_spec(spec).map_err(|error| anyhow!(error.message))?;
        let time = |name: &str| {
            environment
                .get(name)
                .map(|text| text.parse::<Timestamp>().with_context(|| format!("{name} is not an RFC 3339 instant")))
                .transpose()
        };
        let end = schedule.latest(time(env::SCHEDULED_TIME)?.unwrap_or_else(Timestamp::now));
        let (start, end) =
            end.and_then(|end| Some((schedule.before(end)?, end))).context("the schedule has had no two slots")?;
        let start = time(env::COPIED_UNTIL)?.map_or(start, |until| until.min(start));
        Ok(Slot { schedule, start, end, takes_the_past: false })
    }

    /// With `by_slot`, it starts at a slot and has every one as a bound.
    fn bounds(&self, lookback: SignedDuration, clock: Clock, by_slot: bool) -> Result<Vec<i64>> {
        if self.takes_the_past {
            return Ok(vec![i64::MIN, self.second(self.end, clock)]);
        }
        let mut times = vec![self.start.checked_sub(lookback)?];
        if by_slot {
            times[0] = self.schedule.latest(times[0]).unwrap_or(times[0]);
            times.extend(self.schedule.slots_after(times[0]).take_while(|slot| *slot < self.end).take(MOST_SLOTS));
            ensure!(
                times.len() <= MOST_SLOTS,
                "its window has over {MOST_SLOTS} slots, each of them a file; shorten the lookback, or write a table"
            );
        }
        let mut bounds = vec![self.second(times[0], clock)];
        for time in times.into_iter().chain([self.end]) {
            // A time of day may come twice, and several slots may be on one date.
            let second = self.second(time, clock);
            bounds.extend((second > bounds[bounds.len() - 1]).then_some(second));
        }
        bounds.resize(bounds.len().max(2), bounds[0]);
        Ok(bounds)
    }

    /// No bound is later than the rows that exist at its time, or those that came afterwards would be missed.
    fn second(&self, time: Timestamp, clock: Clock) -> i64 {
        let local = time.as_second() + i64::from(self.schedule.zone().to_offset(time).seconds());
        match clock {
            Clock::Instant => time.as_second(),
            // It may be in UTC or in the schedule's zone.
            Clock::NoZone => local.min(time.as_second()),
            Clock::Date => local - local.rem_euclid(DAY_SECONDS),
        }
    }
}

impl Clock {
    fn of(field: &Field) -> Option<Clock> {
        match field.data_type() {
            DataType::Timestamp(_, Some(_)) => Some(Clock::Instant),
            DataType::Timestamp(_, None) => Some(Clock::NoZone),
            DataType::Date32 | DataType::Date64 => Some(Clock::Date),
            _ => None,
        }
    }
}

impl Plan {
    /// Once the routes' contracts have been checked.
    pub(super) fn apply_windows(&mut self, run: &Run) -> Result<()> {
        let Some(slot) = &run.slot else { return Ok(()) };
        let mut windows = BTreeMap::new();
        for index in 0..self.routes.len() {
            let route = &self.routes[index];
            if route.is_left_out {
                continue;
            }
            let about =
                || format!("input {:?}: spec.window: table {:?}", run.spec.inputs[route.input].dataset, route.table);
            let (window, restrictions) = self.window_of(run, slot, route).with_context(about)?.unzip();
            ensure!(
                *windows.entry(route.place()).or_insert_with(|| window.clone()) == window,
                "the inputs of {} have different windows; give them all the same",
                route.output_name(run)
            );
            let route = &mut self.routes[index];
            route.target.replaces_rows &= window.is_none();
            route.target.sends_all_columns &= window.is_none();
            route.target.window = window;
            route.request.restrictions.extend(restrictions.into_iter().flatten());
        }
        Ok(())
    }

    fn window_of(&self, run: &Run, slot: &Slot, route: &Route) -> Result<Option<(Window, Vec<Restriction>)>> {
        let Some(wanted) = &run.spec.inputs[route.input].window else { return Ok(None) };
        let source = &self.catalogs[route.source].0[&route.table];
        let columns = Vec::from_iter(source.fields().iter().map(|field| field.name().as_str()));
        let name = &wanted.column;
        let read = source
            .field(names::find(name, &columns)?.with_context(|| format!("there is no column {name:?}; correct it"))?);
        let mapping = route.mapping(run, source)?;
        let (index, _) = mapping
            .copy_of(read.name())
            .with_context(|| format!("the output lacks the column {name:?}; add it there"))?;
        let written = mapping.schema.field(index);
        let Some(clock) = Clock::of(written) else {
            bail!("the column {name:?} is {}; name a timestamp or a date", types::name(written))
        };
        let lookback = duration::optional(wanted.lookback.as_ref()).unwrap_or_default();
        let by_slot = run.connectors.writes_plain_files(&self.destinations[route.destination]);
        let window = Window { column: written.name().clone(), bounds: slot.bounds(lookback, clock, by_slot)? };
        let limits = [(vec![Ordering::Equal, Ordering::Greater], window.start()), (vec![Ordering::Less], window.end())];
        let restrictions = limits.map(|(orderings, second)| Restriction {
            column: read.name().clone(),
            orderings,
            values: vec![Literal::Nanoseconds(i128::from(second) * 1_000_000_000)],
        });
        Ok(Some((window, restrictions.into_iter().filter(|_| Clock::of(read).is_some()).collect())))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn bounds(cron: &str, zone: &str, slot: &str, lookback_hours: i64, clock: Clock, by_slot: bool) -> String {
        let schedule = Schedule::parse(cron, Some(zone)).unwrap();
        let end = slot.parse().unwrap();
        let slot = Slot { start: schedule.before(end).unwrap(), end, schedule, takes_the_past: false };
        let bounds = slot.bounds(SignedDuration::from_hours(lookback_hours), clock, by_slot).unwrap();
        Vec::from_iter(bounds.into_iter().map(|it| Timestamp::from_second(it).unwrap().strftime("%dT%H").to_string()))
            .join(" ")
    }

    #[test]
    fn a_window_follows_the_zone_and_never_reaches_past_its_slot() {
        let (oslo, york) = ("Europe/Oslo", "America/New_York");
        for (cron, zone, slot, lookback, clock, by_slot, expected) in [
            ("@daily", oslo, "2026-03-29T22:00:00Z", 0, Clock::Instant, false, "28T23 29T22"),
            ("@daily", oslo, "2026-10-25T23:00:00Z", 0, Clock::Instant, false, "24T22 25T23"),
            ("@daily", oslo, "2026-03-29T22:00:00Z", 1, Clock::Instant, false, "28T22 29T22"),
            ("@daily", oslo, "2026-03-29T22:00:00Z", 1, Clock::Instant, true, "27T23 28T23 29T22"),
            ("@daily", oslo, "2026-03-29T22:00:00Z", 0, Clock::Date, false, "29T00 30T00"),
            ("@daily", oslo, "2026-03-29T22:00:00Z", 0, Clock::NoZone, false, "28T23 29T22"),
            ("@daily", york, "2026-01-10T05:00:00Z", 0, Clock::NoZone, false, "09T00 10T00"),
            ("0 2 * * *", york, "2026-01-10T07:00:00Z", 0, Clock::Date, false, "09T00 10T00"),
            ("@hourly", york, "2026-01-10T07:00:00Z", 0, Clock::Date, true, "10T00 10T00"),
        ] {
            assert_eq!(bounds(cron, zone, slot, lookback, clock, by_slot), expected, "{cron} {zone} {slot}");
        }
    }
}
