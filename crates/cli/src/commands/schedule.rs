//! `schedule`: the slots of a cron expression, as the operator finds them.

use anyhow::{Result, anyhow};
use clap::Args;
use datakit_api::schedule::Schedule;
use jiff::{Timestamp, civil::Time};

use crate::client::values;

#[derive(Args)]
pub struct Arguments {
    /// Five fields in quotes, or @daily and the like.
    cron: String,
    /// An IANA time zone.
    #[arg(long, default_value = "UTC", value_name = "ZONE")]
    timezone: String,
    /// Print the slots later than this. Defaults to now.
    #[arg(long, value_name = "TIME")]
    after: Option<String>,
    /// How many to print.
    #[arg(long, default_value_t = 5)]
    count: usize,
}

impl Arguments {
    pub fn run(self) -> Result<()> {
        let zone = Some(self.timezone.as_str());
        let schedule = Schedule::parse(&self.cron, zone).map_err(|error| anyhow!(error.message))?;
        let after = self.after.map_or_else(|| Ok(Timestamp::now()), |text| values::instant(&text, zone, Time::MIN))?;
        for slot in schedule.slots_after(after).take(self.count) {
            say!("{slot}");
        }
        Ok(())
    }
}
