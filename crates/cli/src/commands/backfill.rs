//! `backfill`: run the past slots of a schedule, one at a time.

use std::time::Duration;

use anyhow::{Result, ensure};
use clap::Args;
use datakit_api::{
    Kind, TransformSpec,
    names::annotation,
    status::{BackfillPhase, BackfillStatus},
};

use super::{
    output::print_reply,
    target::Target,
    watch::{self, Progress, Watch},
};
use crate::client::{
    cluster::{self, Cluster},
    requests::Requests,
    values,
};

#[derive(Args)]
pub struct Arguments {
    /// The Transform.
    name: String,
    /// The start of the range, included: an RFC 3339 time, or a date in the schedule's time zone.
    #[arg(long, required_unless_present = "stop", value_name = "TIME")]
    from: Option<String>,
    /// The end of the range, included; a date means all of that day. Defaults to now.
    #[arg(long, value_name = "TIME")]
    to: Option<String>,
    /// Count the slots, and run none.
    #[arg(long, conflicts_with = "wait")]
    dry_run: bool,
    /// Start no more slots of the backfill under way.
    #[arg(long, conflicts_with_all = ["from", "to", "dry_run", "wait"])]
    stop: bool,
    /// Follow the backfill, and exit with 1 unless every slot succeeds.
    #[arg(long)]
    wait: bool,
    /// How long to wait. By default there is no limit.
    #[arg(long, requires = "wait", value_parser = values::duration)]
    timeout: Option<Duration>,
}

impl Arguments {
    pub async fn run(self, target: &Target) -> Result<()> {
        let (cluster, name) = (target.connect().await?, &self.name);
        let requests = Requests::to(&cluster, name).await?;
        let Some(from) = &self.from else { return print_reply(requests.stop_backfill().await?) };
        let planned = requests.plan_backfill(from, self.to.as_deref()).await?;
        if self.dry_run {
            say!("would run {}", planned.summary);
            return Ok(());
        }
        requests.start_backfill(&planned).await?;
        say!("requested {}", planned.summary);
        if self.wait {
            let ended =
                watch::within(self.timeout, "the backfill goes on", follow(&cluster, name, &planned.request)).await?;
            ensure!(ended.phase == BackfillPhase::Completed && ended.failed == 0, "backfill {ended}");
            say!("{ended}");
        }
        Ok(())
    }
}

async fn follow(cluster: &Cluster, name: &str, request: &str) -> Result<BackfillStatus> {
    let mut watch = Watch::new(cluster.api(Kind::Transform, Some(&cluster.namespace)), name);
    let mut progress = Progress::default();
    loop {
        let transform = cluster::typed::<TransformSpec>(watch.next().await?)?;
        let is_wanted = transform.meta.annotation(annotation::BACKFILL_REQUESTED) == Some(request);
        match transform.status.backfill.filter(|backfill| backfill.request == request) {
            Some(backfill) if backfill.phase != BackfillPhase::Running => return Ok(*backfill),
            Some(backfill) => progress.show(backfill.to_string()),
            None => ensure!(is_wanted, "the request was withdrawn or replaced"),
        }
    }
}
