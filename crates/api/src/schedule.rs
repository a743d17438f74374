//! Cron slots in a time zone.

use croner::{
    Cron,
    parser::{CronParser, FixedTimeRule, Seconds, Year},
};
use jiff::{Timestamp, tz::TimeZone};

use super::ScheduleSpec;

const FIELDS: [(&str, &str); 5] = [
    ("minute", "0-59"),
    ("hour", "0-23"),
    ("day of the month", "1-31"),
    ("month", "1-12 or JAN-DEC"),
    ("day of the week", "0-7 or SUN-SAT"),
];

/// A cron expression in its time zone.
#[derive(Clone, Debug)]
pub struct Schedule {
    cron: Cron,
    zone: TimeZone,
}

/// Why a schedule is not valid.
#[derive(Clone, Debug, PartialEq)]
pub struct ScheduleError {
    /// `cron` or `timezone`.
    pub field: &'static str,
    /// What is wrong, and the fix.
    pub message: String,
}

impl Schedule {
    /// With no time zone, it is in UTC.
    pub fn parse(cron: &str, timezone: Option<&str>) -> Result<Schedule, ScheduleError> {
        let bad_cron = |why: String| ScheduleError { field: "cron", message: format!("{cron:?} {why}") };
        let fields = cron.split_whitespace().count();
        if fields != 5 && !(fields == 1 && cron.trim_start().starts_with('@')) {
            return Err(bad_cron(format!(
                "has {fields} fields; write five (minute, hour, day of month, month, day of week), or @daily and the like"
            )));
        }
        let parser = CronParser::builder()
            .seconds(Seconds::Disallowed)
            .year(Year::Disallowed)
            .sloppy_ranges(true)
            .fixed_time_rule(FixedTimeRule::NoWildcard)
            .build();
        let parsed = parser
            .parse(cron)
            .map_err(|_| bad_cron(format!("is not a cron expression: {}", mistake(&parser, cron))))?;
        let schedule = Schedule { cron: parsed, zone: zone(timezone)? };
        match schedule.names_a_real_day() {
            true => Ok(schedule),
            false => Err(bad_cron("never fires: none of its months has such a day".into())),
        }
    }

    /// Parses a Transform's `trigger.schedule`.
    pub fn from_spec(spec: &ScheduleSpec) -> Result<Schedule, ScheduleError> {
        Schedule::parse(&spec.cron, spec.timezone.as_deref())
    }

    /// The first slot later than `time`.
    pub fn after(&self, time: Timestamp) -> Option<Timestamp> {
        let from = whole_second(time).to_zoned_datetime(self.zone.clone());
        self.cron.find_next_occurrence(&from, false).ok().map(|slot| slot.timestamp())
    }

    /// The last slot at or before `time`.
    pub fn latest(&self, time: Timestamp) -> Option<Timestamp> {
        let from = whole_second(time).to_zoned_datetime(self.zone.clone());
        self.cron.find_previous_occurrence(&from, true).ok().map(|slot| slot.timestamp())
    }

    /// The last slot earlier than `time`.
    pub fn before(&self, time: Timestamp) -> Option<Timestamp> {
        self.latest(time.checked_sub(jiff::SignedDuration::from_secs(1)).ok()?)
    }

    /// The zone that it is in.
    pub fn zone(&self) -> &TimeZone {
        &self.zone
    }

    /// Every slot later than `time`, in order.
    pub fn slots_after(&self, time: Timestamp) -> impl Iterator<Item = Timestamp> + '_ {
        std::iter::successors(self.after(time), |slot| self.after(*slot))
    }

    fn names_a_real_day(&self) -> bool {
        self.after(Timestamp::UNIX_EPOCH).is_some()
    }
}

/// The parser does not say which field is wrong, so each is tried by itself.
fn mistake(parser: &CronParser, cron: &str) -> String {
    if cron.trim_start().starts_with('@') {
        return "use @hourly, @daily, @weekly, @monthly or @yearly, or write five fields".into();
    }
    let wrong = cron.split_whitespace().zip(FIELDS).enumerate().filter_map(|(index, (text, (name, range)))| {
        let mut alone = ["*"; 5];
        alone[index] = text;
        let fix = format!("use {range}, or *, a list, a rising range or a step of those");
        parser.parse(&alone.join(" ")).is_err().then(|| format!("the {name} is {text:?}; {fix}"))
    });
    Some(Vec::from_iter(wrong).join("; ")).filter(|it| !it.is_empty()).unwrap_or("its fields do not go together".into())
}

/// Drops the fraction of a second, as times in a status do.
pub fn whole_second(time: Timestamp) -> Timestamp {
    Timestamp::from_second(time.as_second()).unwrap_or(time)
}

fn zone(name: Option<&str>) -> Result<TimeZone, ScheduleError> {
    match name {
        None | Some("" | "UTC") => Ok(TimeZone::UTC),
        Some(name) => TimeZone::get(name).ok().filter(|zone| !zone.is_unknown()).ok_or_else(|| ScheduleError {
            field: "timezone",
            message: format!("{name:?} is not a time zone; use an IANA name such as Europe/Berlin"),
        }),
    }
}

#[cfg(test)]
mod tests {
    use jiff::SignedDuration;

    use super::*;

    fn slots(cron: &str, zone: &str, after: &str, before: &str) -> Vec<String> {
        let (schedule, before) = (Schedule::parse(cron, Some(zone)).unwrap(), before.parse::<Timestamp>().unwrap());
        let slots = schedule.slots_after(after.parse().unwrap()).take_while(|slot| *slot < before);
        slots.map(|slot| slot.strftime("%m-%d %H:%M").to_string()).collect()
    }

    #[test]
    fn weekdays_are_numbered_as_in_crontab() {
        let first = |cron| slots(cron, "UTC", "2026-03-07T00:00Z", "2026-03-10T00:00Z");
        assert_eq!(first("0 9 * * 1-5"), ["03-09 09:00"]);
        for sunday in ["0 9 * * 0", "0 9 * * 7", "0 9 * * SUN"] {
            assert_eq!(first(sunday), ["03-08 09:00"]);
        }
    }

    #[test]
    fn either_day_field_may_match() {
        let march = |cron| slots(cron, "UTC", "2026-02-28T23:59Z", "2026-04-01T00:00Z");
        let days: Vec<_> = march("0 0 1,15 * 1").iter().map(|slot| slot[3..5].to_string()).collect();
        assert_eq!(days, ["01", "02", "09", "15", "16", "23", "30"]);
        assert_eq!(march("0 9 */2 * 1").len(), 19);
    }

    #[test]
    fn a_fixed_time_runs_once_when_the_clocks_change() {
        let day = |cron, from, to| slots(cron, "America/New_York", from, to);
        assert_eq!(day("30 2 * * *", "2026-03-08T05:00Z", "2026-03-09T04:00Z"), ["03-08 07:00"]);
        assert_eq!(day("30 1 * * *", "2026-11-01T04:00Z", "2026-11-02T05:00Z"), ["11-01 05:30"]);
        assert_eq!(day("30 1,13 * * *", "2026-11-01T04:00Z", "2026-11-02T05:00Z"), ["11-01 05:30", "11-01 18:30"]);
        assert_eq!(day("30 * * * *", "2026-03-08T05:00Z", "2026-03-09T04:00Z").len(), 23);
        assert_eq!(day("30 * * * *", "2026-11-01T04:00Z", "2026-11-02T05:00Z").len(), 25);
    }

    #[test]
    fn cet_has_summer_time() {
        assert_eq!(slots("0 18 * * *", "CET", "2026-01-10T00:00Z", "2026-01-11T00:00Z"), ["01-10 17:00"]);
        assert_eq!(slots("0 18 * * *", "CET", "2026-07-10T00:00Z", "2026-07-11T00:00Z"), ["07-10 16:00"]);
    }

    #[test]
    fn nicknames_work() {
        for cron in ["@daily", "@midnight"] {
            assert_eq!(slots(cron, "UTC", "2026-01-10T00:00Z", "2026-01-11T01:00Z"), ["01-11 00:00"]);
        }
    }

    #[test]
    fn mistakes_name_their_field_and_cause() {
        for (cron, zone, field, cause) in [
            ("0 0 30 2 *", "UTC", "cron", "never fires"),
            ("0 0 0 * * *", "UTC", "cron", "has 6 fields"),
            ("61 * * * *", "UTC", "cron", r#"not a cron expression: the minute is "61"; use 0-59"#),
            ("0 25 * * *", "UTC", "cron", r#"the hour is "25"; use 0-23"#),
            ("0 0 0 * *", "UTC", "cron", r#"the day of the month is "0"; use 1-31"#),
            ("0 0 1 1,13 *", "UTC", "cron", r#"the month is "1,13"; use 1-12"#),
            ("*/0 0 * * FUN", "UTC", "cron", r#"step of those; the day of the week is "FUN"; use 0-7"#),
            ("@often", "UTC", "cron", "use @hourly"),
            ("0 0 * * *", "Mars/Olympus", "timezone", "not a time zone"),
        ] {
            let error = Schedule::parse(cron, Some(zone)).unwrap_err();
            assert!(error.field == field && error.message.contains(cause), "{error:?}");
        }
    }

    #[test]
    fn looking_back_finds_the_slots_that_looking_forward_does() {
        let mut random = fastrand::Rng::with_seed(3);
        for cron in ["30 2 * * *", "30 1 * * *", "*/20 * * * *", "15 1-3 * * *", "0 0 * * *", "0 */2 * * 0"] {
            for (zone, change) in [
                ("America/New_York", "2026-03-08T07:00Z"),
                ("America/New_York", "2026-11-01T06:00Z"),
                ("Australia/Lord_Howe", "2026-04-04T15:00Z"),
                ("America/Santiago", "2026-09-06T04:00Z"),
            ] {
                let (schedule, change) =
                    (Schedule::parse(cron, Some(zone)).unwrap(), change.parse::<Timestamp>().unwrap());
                let slots: Vec<_> = schedule.slots_after(change - SignedDuration::from_hours(200)).take(700).collect();
                for _ in 0..100 {
                    let now = change + SignedDuration::from_millis(random.i64(-9_000_000..9_000_000));
                    let expected = slots.iter().rfind(|slot| **slot <= now).copied();
                    assert_eq!(schedule.latest(now), expected, "{cron} in {zone} at {now}");
                }
            }
        }
    }
}
