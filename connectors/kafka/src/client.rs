//! From a Store's settings to clients, and from their errors to causes. Their calls block.

use std::{
    collections::BTreeMap,
    ops::{Deref, Range},
    sync::{Arc, Mutex, PoisonError},
    time::{Duration, Instant},
};

use anyhow::{Context, Result, anyhow, bail, ensure};
use datakit_connector::{Cause, Environment, Settings};
use rdkafka::{
    ClientConfig, ClientContext, Message, Offset, TopicPartitionList,
    client::OAuthToken,
    config::RDKafkaLogLevel,
    consumer::{BaseConsumer, Consumer as _, ConsumerContext},
    error::{KafkaError, RDKafkaErrorCode},
    message::{BorrowedMessage, DeliveryResult},
    producer::ProducerContext,
};

use crate::auth::{self, Tokens};

const CONNECT_SECONDS: usize = 15;
/// The most that a broker allows unless it is told otherwise.
const TRANSACTION_SECONDS: usize = 900;
pub const POLL: Duration = Duration::from_millis(50);
/// After so long with no message, a read asks whether any is left.
pub const QUIET: Duration = Duration::from_secs(1);
/// A read that gets nowhere for this long fails.
pub const STALL: Duration = Duration::from_secs(45);

pub async fn blocking<T: Send + 'static>(work: impl FnOnce() -> Result<T> + Send + 'static) -> Result<T> {
    tokio::task::spawn_blocking(work).await?
}

pub struct Cluster {
    pub config: ClientConfig,
    brokers: String,
    pub timeout: Duration,
    pub transaction_timeout: Duration,
    pub compression: String,
    pub tokens: Option<Arc<Tokens>>,
}

impl Cluster {
    pub fn new(settings: &Settings, environment: &Environment) -> Result<Cluster> {
        let listed =
            settings.text(&["brokers", "bootstrapServers"]).map_or_else(|| settings.required("brokers"), Ok)?;
        let brokers = serde_json::from_str::<Vec<String>>(&listed).map_or(listed, |brokers| brokers.join(","));
        let mut config = ClientConfig::new();
        config.set("bootstrap.servers", &brokers).set("client.id", "datakit").set("enable.metrics.push", "false");
        config.set("socket.keepalive.enable", "true").set("allow.auto.create.topics", "false");
        config.set("isolation.level", "read_committed");
        // A setting is the PEM text itself, which a Secret can give with no volume, or names a file.
        let mut has_pem = false;
        for (key, property) in [("tls_ca", "ssl.ca"), ("tls_cert", "ssl.certificate"), ("tls_key", "ssl.key")] {
            if let Some(value) = settings.text(&[key]) {
                config.set(
                    format!("{property}.{}", if value.contains("-----BEGIN") { "pem" } else { "location" }),
                    value,
                );
                has_pem = true;
            }
        }
        let mechanism = settings.text(&["sasl_mechanism"]).map_or("PLAIN".into(), |it| it.to_uppercase());
        let tokens = Tokens::new(&mechanism, settings, environment)?.map(Arc::new);
        let is_encrypted = settings.flag(&["tls"])?.unwrap_or(has_pem || tokens.is_some());
        if is_encrypted && settings.text(&["tls_ca"]).is_none() {
            config.set("ssl.ca.location", environment.get("SSL_CERT_FILE").map_or("probe", String::as_str));
        }
        ensure!(
            cfg!(feature = "tls") || !is_encrypted,
            "this build has no TLS for Kafka; build with the feature kafka-tls"
        );
        let user = settings.text(&["username", "sasl_username"]);
        if tokens.is_some() {
            config.set("sasl.mechanism", auth::OAUTH);
        } else if let Some(user) = &user {
            ensure!(
                ["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512"].contains(&mechanism.as_str()),
                "spec.connection.sasl_mechanism must be PLAIN, SCRAM-SHA-256, SCRAM-SHA-512, OAUTHBEARER or AWS_MSK_IAM"
            );
            let password = settings.text(&["password", "sasl_password"]);
            let password = password.context("spec.secrets.password is missing; add it to the Store")?;
            config.set("sasl.mechanism", mechanism).set("sasl.username", user).set("sasl.password", password);
        }
        let protocol = if is_encrypted { "ssl" } else { "plaintext" };
        config.set(
            "security.protocol",
            format!("{}{protocol}", if user.is_some() || tokens.is_some() { "sasl_" } else { "" }),
        );
        let seconds =
            |key, usual| anyhow::Ok(Duration::from_secs(settings.count(&[key])?.unwrap_or(usual).max(1) as u64));
        Ok(Cluster {
            config,
            brokers,
            tokens,
            timeout: seconds("connect_timeout", CONNECT_SECONDS)?,
            transaction_timeout: seconds("transaction_timeout", TRANSACTION_SECONDS)?,
            compression: settings.text(&["compression"]).unwrap_or("lz4".into()),
        })
    }

    /// It is in no group and commits nothing, and sees only committed messages.
    pub fn consumer(self: &Arc<Self>) -> Result<Consumer> {
        self.consumer_with(self.config.clone())
    }

    /// One for [`Consumer::next_before`].
    pub fn probe(self: &Arc<Self>) -> Result<Consumer> {
        let mut config = self.config.clone();
        config.set("enable.partition.eof", "true");
        self.consumer_with(config)
    }

    pub fn context(&self) -> Failures {
        Failures { tokens: self.tokens.clone(), ..Failures::default() }
    }

    pub fn consumer_with(self: &Arc<Self>, mut config: ClientConfig) -> Result<Consumer> {
        // The library assigns partitions only to a consumer that names a group. The group is never joined.
        config.set("group.id", "datakit").set("enable.auto.commit", "false").set("enable.auto.offset.store", "false");
        config.set("auto.offset.reset", "error").set("check.crcs", "true");
        config
            .set("fetch.wait.max.ms", "100")
            .set("fetch.queue.backoff.ms", "10")
            .set("queued.max.messages.kbytes", "8192");
        // A connection that goes silent is made anew before the read is given up.
        config.set("socket.timeout.ms", self.timeout.max(STALL / 3).as_millis().min(300_000).to_string());
        let inner: BaseConsumer<_> = config.create_with_context(self.context()).map_err(refused)?;
        if let Some(tokens) = &self.tokens {
            // Its error says more than the library's would. The library asks for the token when it is polled.
            tokens.next()?;
            drop(inner.poll(Duration::ZERO));
        }
        Ok(Consumer { inner, cluster: self.clone() })
    }
}

/// The library's error would quote the value, which may be a credential.
pub fn refused(error: KafkaError) -> anyhow::Error {
    match error {
        KafkaError::ClientConfig(_, _, property, _) => anyhow!("the setting for {property} is not valid"),
        KafkaError::ClientCreation(why) => anyhow!("the settings are not valid: {why}"),
        other => other.into(),
    }
}

/// What the library reports on the side, which is where the causes are.
#[derive(Default)]
pub struct Failures {
    connection: Mutex<Option<(RDKafkaErrorCode, String)>>,
    delivery: Mutex<Option<String>>,
    tokens: Option<Arc<Tokens>>,
}

impl Failures {
    fn connection(&self) -> Option<(RDKafkaErrorCode, String)> {
        self.connection.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }

    pub fn check_deliveries(&self) -> Result<()> {
        self.delivery.lock().unwrap_or_else(PoisonError::into_inner).clone().map_or(Ok(()), |why| Err(anyhow!(why)))
    }
}

impl ClientContext for Failures {
    const ENABLE_REFRESH_OAUTH_TOKEN: bool = true;

    fn generate_oauth_token(&self, _: Option<&str>) -> Result<OAuthToken, Box<dyn std::error::Error>> {
        Ok(self.tokens.as_ref().ok_or("the Store has no token")?.next().map_err(|error| format!("{error:#}"))?)
    }

    fn log(&self, _: RDKafkaLogLevel, _: &str, _: &str) {}

    fn error(&self, error: KafkaError, reason: &str) {
        if let Some(code) = error.rdkafka_error_code().filter(|code| *code != RDKafkaErrorCode::AllBrokersDown) {
            *self.connection.lock().unwrap_or_else(PoisonError::into_inner) = Some((code, reason.into()));
        }
    }
}

impl ConsumerContext for Failures {}

impl ProducerContext for Failures {
    type DeliveryOpaque = ();

    fn delivery(&self, result: &DeliveryResult, (): ()) {
        if let Err((error, message)) = result {
            let why = format!("topic {:?} did not take a message: {error}", message.topic());
            self.delivery.lock().unwrap_or_else(PoisonError::into_inner).get_or_insert(why);
        }
    }
}

pub struct Consumer {
    inner: BaseConsumer<Failures>,
    cluster: Arc<Cluster>,
}

impl Deref for Consumer {
    type Target = BaseConsumer<Failures>;

    fn deref(&self) -> &Self::Target {
        &self.inner
    }
}

impl Consumer {
    /// Every topic, and its number of partitions.
    pub fn topics(&self) -> Result<BTreeMap<String, i32>> {
        let deadline = Instant::now() + self.cluster.timeout;
        let mut patience = Duration::from_millis(500);
        loop {
            let error = match self.fetch_metadata(None, patience) {
                Ok(found) => {
                    return Ok(found
                        .topics()
                        .iter()
                        .map(|it| (it.name().into(), it.partitions().len() as i32))
                        .collect());
                }
                Err(error) => error,
            };
            patience = (patience * 2).min(deadline.saturating_duration_since(Instant::now()));
            // Polling takes in what went wrong, and would take in messages too.
            if self.assignment()?.count() == 0 {
                (0..100).for_each(|_| drop(self.poll(Duration::ZERO)));
            }
            let (code, why) = self.context().connection().unwrap_or((RDKafkaErrorCode::Unknown, error.to_string()));
            let (cause, fix) = match code {
                RDKafkaErrorCode::Authentication if self.cluster.tokens.is_some() => (Cause::Denied, "credentials"),
                RDKafkaErrorCode::Authentication => (Cause::Login, "username, password and sasl_mechanism"),
                RDKafkaErrorCode::SSL => (Cause::Tls, "tls and tls_ca"),
                _ if !patience.is_zero() => continue,
                _ => (Cause::Address, "brokers, tls and username"),
            };
            let brokers = &self.cluster.brokers;
            bail!(cause.with(format!("cannot connect to Kafka at {brokers} (check the Store's {fix}): {why}")));
        }
    }

    /// For each partition: from its first offset to the one past its last that is committed.
    pub fn bounds(&self, topic: &str, partitions: i32) -> Result<Vec<Range<i64>>> {
        let deadline = Instant::now() + self.cluster.timeout;
        let of = |partition| loop {
            match self.fetch_watermarks(topic, partition, self.cluster.timeout) {
                Ok((low, high)) => return Ok(low..high),
                // A new partition, or one of a broker that has just started, has no leader for a moment.
                Err(error) if Instant::now() < deadline && !is_forbidden(&error) => std::thread::sleep(POLL),
                Err(error) => bail!("cannot read the offsets of topic {topic:?}, partition {partition}: {error}"),
            }
        };
        (0..partitions).map(of).collect()
    }

    /// Those of all its partitions.
    pub fn bounds_of(&self, topic: &str) -> Result<Vec<Range<i64>>> {
        self.bounds(topic, *self.topics()?.get(topic).with_context(|| format!("topic {topic:?} is gone"))?)
    }

    /// Fails unless the leader of each partition that is read answers. Other brokers may, while it does not.
    pub fn check_leaders(&self) -> Result<()> {
        let deadline = Instant::now() + STALL - self.cluster.timeout.min(STALL);
        loop {
            let mut ends = self.assignment()?;
            if ends.count() == 0 {
                return Ok(());
            }
            ends.set_all_offsets(Offset::End)?;
            match self.offsets_for_times(ends, self.cluster.timeout) {
                Ok(_) => return Ok(()),
                Err(_) if Instant::now() < deadline => std::thread::sleep(POLL),
                Err(_) => return Err(self.stalled()),
            }
        }
    }

    pub fn start_at<'a>(&self, starts: impl Iterator<Item = (&'a str, i32, i64)>) -> Result<()> {
        let mut list = TopicPartitionList::new();
        for (topic, partition, offset) in starts {
            list.add_partition_offset(topic, partition, Offset::Offset(offset))?;
        }
        Ok(self.assign(&list)?)
    }

    /// None if no message comes for a moment. The library connects again by itself.
    pub fn next(&self) -> Result<Option<BorrowedMessage<'_>>> {
        use RDKafkaErrorCode::*;
        match self.poll(POLL).transpose() {
            Err(KafkaError::MessageConsumption(
                AllBrokersDown | BrokerTransportFailure | Resolve | OperationTimedOut | GroupAuthorizationFailed,
            )) => Ok(None),
            Err(KafkaError::MessageConsumption(AutoOffsetReset)) => {
                bail!("the broker no longer has the messages that come next")
            }
            other => Ok(other?),
        }
    }

    /// For a [probe](Cluster::probe) of one partition: its next message, unless no committed one is left before `end`.
    pub fn next_before(&self, end: i64) -> Result<Option<BorrowedMessage<'_>>> {
        let started = Instant::now();
        loop {
            match self.next() {
                Ok(None) => ensure!(started.elapsed() < STALL, self.stalled()),
                Err(error) if matches!(error.downcast_ref(), Some(KafkaError::PartitionEOF(_))) => return Ok(None),
                next => return Ok(next?.filter(|message| message.offset() < end)),
            }
        }
    }

    /// Whether no committed message has one of these offsets. Aborted ones move no position, and the marker that would
    /// may be behind a transaction that is still open.
    pub fn has_none_in(&self, topic: &str, partition: i32, offsets: Range<i64>) -> Result<bool> {
        let probe = self.cluster.probe()?;
        probe.start_at([(topic, partition, offsets.start)].into_iter())?;
        Ok(probe.next_before(offsets.end)?.is_none())
    }

    /// The offset that comes next in each partition that has been read. Markers and aborted messages use some up.
    pub fn positions(&self) -> Result<Vec<(String, i32, i64)>> {
        let list = self.position()?;
        let known = list.elements().into_iter().filter_map(|it| match it.offset() {
            Offset::Offset(offset) => Some((it.topic().into(), it.partition(), offset)),
            _ => None,
        });
        Ok(known.collect())
    }

    pub fn stalled(&self) -> anyhow::Error {
        let why = self.context().connection().map(|(_, why)| format!(": {why}")).unwrap_or_default();
        anyhow!("Kafka at {} has sent nothing for {} s{why}", self.cluster.brokers, STALL.as_secs())
    }
}

fn is_forbidden(error: &KafkaError) -> bool {
    error.rdkafka_error_code() == Some(RDKafkaErrorCode::TopicAuthorizationFailed)
}
