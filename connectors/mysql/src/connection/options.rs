//! A Store's settings.

use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use datakit_connector::{Environment, Settings};
use datakit_connector_tls::{self as tls, Client, Trust};
use datakit_spec::mysql::{DEFAULT_PORT, settings_of};

const MOST_READERS_UNASKED: usize = 4;
const CONNECT_SECONDS: usize = 30;

/// One database, and how to read it.
pub struct Server {
    pub host: String,
    pub port: u16,
    pub database: String,
    pub user: String,
    pub password: String,
    /// None if it is disabled.
    pub tls: Option<Client>,
    pub requires_tls: bool,
    pub connect_timeout: Duration,
    pub readers: usize,
    pub has_zero_dates_as_null: bool,
}

impl Server {
    /// A setting of its own overrides that part of `connection_string`.
    pub fn new(given: &Settings, environment: &Environment) -> Result<Server> {
        let url = given.text(&["connection_string"]).map(|url| settings_of(&url)).transpose();
        let url = url.context("connection_string")?.unwrap_or_default();
        let mut settings = Settings(url.into_iter().map(|(key, value)| (key, value.into())).collect());
        for (key, value) in &given.0 {
            let usual = [("user", "username"), ("dbname", "database")].into_iter().find(|(other, _)| other == key);
            settings.0.insert(usual.map_or(key.as_str(), |(_, usual)| usual).into(), value.clone());
        }
        let port = settings.count(&["port"])?.unwrap_or(DEFAULT_PORT.into());
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let (tls, requires_tls) = encryption(&settings)?;
        let password = settings.text(&["password"]).or(environment.get("MYSQL_PWD").cloned());
        Ok(Server {
            host: settings.required("host")?,
            port: port.try_into().map_err(|_| anyhow!("spec.connection.port must be below 65536"))?,
            database: settings.required("database")?,
            user: settings.required("username")?,
            password: password.unwrap_or_default(),
            tls,
            requires_tls,
            connect_timeout: Duration::from_secs(
                settings.count(&["connect_timeout"])?.unwrap_or(CONNECT_SECONDS) as u64
            ),
            readers: settings.count(&["concurrency"])?.unwrap_or(cores.clamp(2, MOST_READERS_UNASKED)).clamp(1, 64),
            has_zero_dates_as_null: settings.flag(&["zero_dates_as_null"])?.unwrap_or(false),
        })
    }
}

/// `ssl_mode`, as the `mysql` client means it.
fn encryption(settings: &Settings) -> Result<(Option<Client>, bool)> {
    let pem =
        |key| settings.text(&[key]).map(|it| tls::pem(&it).with_context(|| format!("cannot read {key}"))).transpose();
    let roots = || pem("ssl_ca")?.map(|it| tls::certificates(&it).context("cannot read ssl_ca")).transpose();
    let unasked = if settings.text(&["ssl_ca"]).is_some() { "VERIFY_CA" } else { "PREFERRED" };
    let mode = settings.text(&["ssl_mode"]).map_or(unasked.into(), |mode| mode.to_uppercase());
    let trust = match mode.as_str() {
        "DISABLED" => return Ok((None, false)),
        "PREFERRED" | "REQUIRED" => Trust::Anyone,
        "VERIFY_CA" => Trust::SignedBy(
            roots()?.context("ssl_mode VERIFY_CA needs ssl_ca, the certificate of the server's authority")?,
        ),
        "VERIFY_IDENTITY" => Trust::NamedBy(roots()?.unwrap_or_else(tls::system_certificates)),
        _ => bail!("ssl_mode must be DISABLED, PREFERRED, REQUIRED, VERIFY_CA or VERIFY_IDENTITY"),
    };
    let identity = match pem("ssl_cert")? {
        Some(chain) => {
            let key =
                tls::private_key(&pem("ssl_key")?.context("ssl_cert needs ssl_key")?).context("cannot read ssl_key")?;
            Some((tls::certificates(&chain).context("cannot read ssl_cert")?, key))
        }
        None => None,
    };
    Ok((Some(Client::new(trust, identity)?), mode != "PREFERRED"))
}
