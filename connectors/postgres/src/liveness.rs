//! Tells a server that is busy from one that has gone silent, by asking it on another connection.
//!
//! TCP cannot: a proxy acknowledges what it will never pass on. Nor can a timeout, as a query may rightly take hours.

use std::{
    io::{self, ErrorKind},
    sync::{
        OnceLock,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use datakit_connector::progress::note_movement;
use futures::future::BoxFuture;
use tokio::time::{Instant, sleep_until, timeout};

/// How long a connection is quiet before the server is asked about it, and how long it has to reply.
const PATIENCE: Duration = Duration::from_secs(15);
const SILENT: &str = "the server has gone silent; check it, and the network on the way to it";
const SERVER_START: &str = "(extract(epoch FROM pg_postmaster_start_time()) * 1000)::int8";

/// Logs in to the same address, and gives the value of the query if there is one. None after any error.
pub type Probe = Box<dyn Fn(Option<String>) -> BoxFuture<'static, Option<String>> + Send + Sync>;

/// When a connection last sent or received anything.
pub type LastUse<'a> = &'a (dyn Fn() -> Option<Instant> + Sync);

/// Of one connection.
#[derive(Default)]
pub struct Liveness {
    probe: OnceLock<Probe>,
    /// There is none behind a pooler, of which it can only be asked whether it answers.
    session: OnceLock<Session>,
    is_lost: AtomicBool,
}

/// The server's process for a connection. Times are milliseconds, by the server's clock.
pub struct Session {
    process: i64,
    server_start: i64,
    /// A process of that number which started later is another.
    seen_at: i64,
}

impl Session {
    /// The expression whose value [`parse`](Self::parse) reads.
    pub fn expression() -> String {
        format!("concat_ws(' ', pg_backend_pid(), {SERVER_START}, (extract(epoch FROM now()) * 1000)::int8)")
    }

    pub fn parse(text: &str) -> Option<Session> {
        let mut numbers = text.split(' ').map(|number| number.parse().ok());
        Some(Session { process: numbers.next()??, server_start: numbers.next()??, seen_at: numbers.next()?? })
    }

    fn activity(&self) -> String {
        let Session { process, server_start, seen_at } = self;
        format!(
            "pg_stat_activity WHERE pid = {process} AND {SERVER_START} = {server_start}
               AND coalesce((extract(epoch FROM backend_start) * 1000)::int8, 0) <= {seen_at}"
        )
    }

    /// `t` if the process is gone, or waits for us as we do for it, and `l` if it waits for a lock. One address may lead
    /// to several servers, and another's word counts only if it has started since.
    fn is_not_working(&self) -> String {
        let Session { seen_at, server_start, .. } = self;
        let activity = self.activity();
        format!(
            "SELECT CASE WHEN {SERVER_START} > {seen_at} OR {SERVER_START} = {server_start}
                 AND NOT EXISTS (SELECT FROM {activity} AND wait_event_type IS DISTINCT FROM 'Client') THEN 't'
               WHEN EXISTS (SELECT FROM {activity} AND wait_event_type = 'Lock') THEN 'l' ELSE 'f' END"
        )
    }

    /// The next run would otherwise wait for its locks or its slot.
    fn end(&self) -> String {
        format!("SELECT pg_terminate_backend(pid) FROM {} AND wait_event_type = 'Client'", self.activity())
    }
}

impl Liveness {
    /// Until then, requests are waited for without end.
    pub fn start(&self, probe: Probe) {
        self.probe.get_or_init(|| probe);
    }

    pub fn identify(&self, session: Session) {
        self.session.get_or_init(|| session);
    }

    pub fn is_lost(&self) -> bool {
        self.is_lost.load(Relaxed)
    }

    /// Waits for `request` while the server is at work on it. After one failure, all fail at once.
    pub async fn guard<T>(&self, request: impl Future<Output = T>, traffic: LastUse<'_>) -> io::Result<T> {
        if !self.is_lost() {
            tokio::select! {
                biased;
                outcome = request => return Ok(outcome),
                () = async { Box::pin(self.wait_for_silence(traffic)).await } => self.is_lost.store(true, Relaxed),
            }
        }
        Err(io::Error::new(ErrorKind::TimedOut, SILENT))
    }

    /// It takes two bad replies in a row, since an answer may have been on its way during the first.
    async fn wait_for_silence(&self, traffic: LastUse<'_>) {
        let Some(probe) = self.probe.get() else { return std::future::pending().await };
        let session = self.session.get();
        let mut since = Instant::now();
        let mut was_suspect = false;
        loop {
            sleep_until(since + PATIENCE).await;
            if let Some(time) = traffic().filter(|time| *time > since) {
                since = time;
                was_suspect = false;
                continue;
            }
            since = Instant::now();
            let reply = timeout(PATIENCE, probe(session.map(Session::is_not_working))).await.ok();
            let is_suspect = reply.as_ref().is_none_or(|value| value.as_deref() == Some("t"));
            // Behind a pooler, a long statement cannot be told from one that waits.
            if reply.as_ref().is_some_and(|value| session.is_none() || value.as_deref() == Some("f")) {
                note_movement();
            }
            if was_suspect && is_suspect && traffic().is_none_or(|time| time <= since) {
                if reply.is_some() {
                    drop(timeout(PATIENCE, probe(session.map(Session::end))).await);
                }
                return;
            }
            was_suspect = is_suspect;
        }
    }
}
