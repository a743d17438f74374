//! The profiles in `~/.aws`, as AWS's own library reads them.

use std::{
    collections::HashMap,
    sync::Arc,
    time::{Duration, Instant, SystemTime},
};

use anyhow::{Context, Result, anyhow, ensure};
use async_trait::async_trait;
use aws_config::{Region, profile::ProfileFileCredentialsProvider, provider_config::ProviderConfig};
use aws_credential_types::provider::ProvideCredentials;
use aws_runtime::env_config::file::EnvConfigFiles;
use aws_types::os_shim_internal::{Env, Fs};
use datakit_connector::Environment;
use tokio::sync::Mutex;

use crate::loans::{Lender, Loan};

/// A profile that has none of these has no credentials, and leaves them to the machine.
const SOURCES: [&str; 5] = ["aws_access_key_id", "role_arn", "credential_process", "sso_session", "sso_start_url"];
/// For keys that do not end, since the file may be edited.
const USUAL_LIFE: Duration = Duration::from_secs(600);

#[derive(Default)]
pub struct Profile {
    pub region: Option<String>,
    pub endpoint: Option<String>,
    pub lender: Option<Arc<dyn Lender>>,
}

impl Profile {
    /// That which `AWS_PROFILE` names, or else the default one.
    pub fn load(environment: &Environment) -> Result<Profile> {
        let given = environment.iter().filter(|(_, value)| !value.is_empty());
        let env = Env::from(HashMap::from_iter(given.map(|(name, value)| (name.clone(), value.clone()))));
        // It only reads two files.
        let all =
            futures::executor::block_on(aws_config::profile::load(&Fs::real(), &env, &EnvConfigFiles::default(), None));
        let all = all.map_err(|_| {
            anyhow!("~/.aws/config or ~/.aws/credentials cannot be read; see what aws configure list says")
        })?;
        let name = all.selected_profile().to_string();
        ensure!(
            all.get_profile(&name).is_some() || env.get("AWS_PROFILE").is_err(),
            "AWS_PROFILE is {name:?}, and ~/.aws has no such profile; correct it"
        );
        let [region, endpoint] = ["region", "endpoint_url"].map(|key| all.get(key).map(String::from));
        let lender = SOURCES.iter().any(|key| all.get(key).is_some()).then(|| {
            let config =
                ProviderConfig::default().with_region(Some(Region::new(region.clone().unwrap_or("us-east-1".into()))));
            let provider = ProfileFileCredentialsProvider::builder().configure(&config).profile_name(&name).build();
            Arc::new(Credentials { name, provider, held: Mutex::default() }) as _
        });
        Ok(Profile { region, endpoint, lender })
    }
}

struct Credentials {
    name: String,
    provider: ProfileFileCredentialsProvider,
    /// With the time at which they are to be renewed.
    held: Mutex<Option<(Loan, Instant)>>,
}

#[async_trait]
impl Lender for Credentials {
    async fn lend(&self) -> Result<Loan> {
        let mut held = self.held.lock().await;
        if let Some((loan, _)) = held.as_ref().filter(|(_, until)| Instant::now() < *until) {
            return Ok(loan.clone());
        }
        let given = self.provider.provide_credentials().await;
        let given = given.with_context(|| {
            format!("the AWS profile {:?} gives no credentials; it may need aws sso login", self.name)
        })?;
        let life = given.expiry().map_or(USUAL_LIFE, |end| end.duration_since(SystemTime::now()).unwrap_or_default());
        let session = given.session_token().map(String::from);
        let loan = Loan { key_id: given.access_key_id().into(), secret: given.secret_access_key().into(), session };
        Ok(held.insert((loan, Instant::now() + life / 2)).0.clone())
    }
}
