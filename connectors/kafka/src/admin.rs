//! Makes topics, and looks at their settings. Its calls block.

use std::ffi::CString;

use anyhow::{Result, bail, ensure};
use rdkafka::{
    admin::{AdminClient, AdminOptions, NewTopic, ResourceSpecifier, TopicReplication::Fixed},
    error::RDKafkaErrorCode::{self, *},
};
use tokio::runtime::Handle;

use crate::client::{Cluster, Failures, refused};

const BROKERS_DEFAULT: i32 = -1;
/// Each run reads the segment that is not compacted yet.
const SMALL_SEGMENT: &str = "4194304";

pub struct Admin {
    client: AdminClient<Failures>,
    options: AdminOptions,
}

impl Admin {
    pub fn new(cluster: &Cluster) -> Result<Admin> {
        let client: AdminClient<_> = cluster.config.create_with_context(cluster.context()).map_err(refused)?;
        if let Some(tokens) = &cluster.tokens {
            let token = tokens.next()?;
            let (text, name) = (CString::new(token.token)?, CString::new(token.principal_name)?);
            let (native, mut why) = (client.inner().native_ptr(), [0; 256]);
            // SAFETY: the client and both strings outlive the call, which copies them, and `why` has the given length.
            #[expect(
                unsafe_code,
                reason = "the library's admin client never asks for a token, and has no call to give it one"
            )]
            let code = unsafe {
                let (end, none) = (token.lifetime_ms, std::ptr::null_mut());
                rdkafka::bindings::rd_kafka_oauthbearer_set_token(
                    native,
                    text.as_ptr(),
                    end,
                    name.as_ptr(),
                    none,
                    0,
                    why.as_mut_ptr(),
                    why.len(),
                )
            };
            ensure!(RDKafkaErrorCode::from(code) == NoError, "the Store's token is not one that OAUTHBEARER can send");
        }
        let timeout = Some(cluster.timeout);
        Ok(Admin {
            client,
            options: AdminOptions::new().operation_timeout(timeout).request_timeout(timeout.map(|it| it * 2)),
        })
    }

    /// With the broker's defaults, unless it exists.
    pub fn create(&self, topic: &str) -> Result<()> {
        self.create_first_allowed(topic, vec![NewTopic::new(topic, BROKERS_DEFAULT, Fixed(BROKERS_DEFAULT))])
    }

    /// With one partition, compacted, and on up to three of the `brokers`. A managed service may insist on its own ways.
    pub fn create_for_cursors(&self, topic: &str, brokers: usize) -> Result<()> {
        let compacted = |copies| NewTopic::new(topic, 1, Fixed(copies)).set("cleanup.policy", "compact");
        let copies = brokers.clamp(1, 3) as i32;
        let choices =
            vec![compacted(copies).set("segment.bytes", SMALL_SEGMENT), compacted(copies), compacted(BROKERS_DEFAULT)];
        self.create_first_allowed(topic, choices)
    }

    fn create_first_allowed(&self, topic: &str, choices: Vec<NewTopic>) -> Result<()> {
        let mut refusal = Unknown;
        for choice in choices {
            match Handle::current().block_on(self.client.create_topics([&choice], &self.options))?.pop() {
                Some(Err((_, code))) if code != TopicAlreadyExists => refusal = code,
                _ => return Ok(()),
            }
            if ![PolicyViolation, InvalidConfig, InvalidReplicationFactor].contains(&refusal) {
                break;
            }
        }
        bail!("cannot create the topic {topic:?}: {refusal}")
    }

    /// Whoever may not see its settings has to trust them.
    pub fn check_keeps_cursors(&self, topic: &str) -> Result<()> {
        let resources = [ResourceSpecifier::Topic(topic)];
        let described = self.client.describe_configs(&resources, &self.options);
        let Some(Ok(settings)) = Handle::current().block_on(described)?.pop() else { return Ok(()) };
        let setting = |name| settings.get(name).and_then(|entry| entry.value.as_deref());
        let is_limited = ["retention.ms", "retention.bytes"].into_iter().any(|name| setting(name) != Some("-1"));
        ensure!(
            !(is_limited && setting("cleanup.policy").is_some_and(|policy| policy.contains("delete"))),
            "the topic {topic:?} has cleanup.policy=delete, so its cursors would expire; set cleanup.policy=compact"
        );
        Ok(())
    }
}
