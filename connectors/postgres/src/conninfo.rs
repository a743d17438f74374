//! A connection URL, with libpq's parameters and its environment variables.

use std::collections::BTreeMap;

use anyhow::{Context, Result, bail, ensure};
use datakit_connector::Environment;
use datakit_spec::url::{Url, percent_decode};

/// The parameters that are honoured, and the variables that stand in for them.
const PARAMETERS: [(&str, &str); 15] = [
    ("host", "PGHOST"),
    ("port", "PGPORT"),
    ("dbname", "PGDATABASE"),
    ("user", "PGUSER"),
    ("password", "PGPASSWORD"),
    ("sslmode", "PGSSLMODE"),
    ("sslrootcert", "PGSSLROOTCERT"),
    ("sslcert", "PGSSLCERT"),
    ("sslkey", "PGSSLKEY"),
    ("channel_binding", "PGCHANNELBINDING"),
    ("application_name", "PGAPPNAME"),
    ("options", "PGOPTIONS"),
    ("connect_timeout", "PGCONNECT_TIMEOUT"),
    ("target_session_attrs", "PGTARGETSESSIONATTRS"),
    ("search_path", ""),
];
/// The starts of those that other clients' URLs often carry, and that change nothing here.
const WITHOUT_EFFECT: [&str; 6] = ["keepalives", "pool_", "pgbouncer", "client_encoding", "tcp_user_timeout", "sslsni"];

#[derive(Clone)]
pub struct ConnectionInfo(BTreeMap<String, String>);

impl ConnectionInfo {
    /// Errors quote no part of the URL but the name of a parameter.
    pub fn parse(url: &str, environment: &Environment) -> Result<ConnectionInfo> {
        let url = Url::parse(url.trim()).filter(|url| ["postgresql", "postgres"].contains(&url.scheme));
        let url =
            url.context("connection_string is neither a postgresql:// URL nor a list such as host=db dbname=app")?;
        let (hosts, ports): (Vec<_>, Vec<_>) = url.addresses().map(|(host, port)| (host, port.unwrap_or(""))).unzip();
        let [hosts, ports] = [hosts, ports].map(|list| list.join(","));
        let dbname = url.path.unwrap_or_default();
        let mut given = vec![
            ("user", url.user),
            ("password", url.password),
            ("host", &hosts),
            ("port", &ports),
            ("dbname", dbname),
        ];
        for (key, value) in url.pairs() {
            let value = value.context("connection_string has a stray ? or &; percent-encode it")?;
            match key {
                _ if PARAMETERS.iter().any(|(known, _)| *known == key) => given.push((key, value)),
                _ if WITHOUT_EFFECT.iter().any(|start| key.starts_with(start))
                    || [("gssencmode", "disable"), ("schema", "public")].contains(&(key, value)) => {}
                _ => bail!("connection_string has the parameter {key:?}, which is not supported; remove it"),
            }
        }
        let inherited =
            PARAMETERS.iter().filter_map(|(key, name)| Some((key.to_string(), environment.get(*name)?.clone())));
        let given = given.into_iter().map(|(key, value)| (key.into(), percent_decode(value)));
        Ok(ConnectionInfo(inherited.chain(given).filter(|(_, value): &(_, String)| !value.is_empty()).collect()))
    }

    pub fn get(&self, key: &str) -> Option<&str> {
        self.0.get(key).map(String::as_str)
    }

    /// A host that starts with `/` is the directory of a socket.
    pub fn addresses(&self) -> Result<Vec<(String, u16)>> {
        let hosts: Vec<_> = self.get("host").unwrap_or("localhost").split(',').collect();
        let ports: Vec<_> = self.get("port").unwrap_or_default().split(',').collect();
        ensure!(ports.len() == 1 || ports.len() == hosts.len(), "give one port, or one for each host");
        let address = |(host, port): (&str, &str)| {
            Ok((
                host.into(),
                if port.is_empty() { 5432 } else { port.parse().context("the port is not a number up to 65535")? },
            ))
        };
        hosts.into_iter().zip(ports.into_iter().cycle()).map(address).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_url_wins_over_the_environment() {
        let environment =
            Environment::new([("PGUSER", "env"), ("PGPASSWORD", "kept")].map(|(a, b)| (a.into(), b.into())).into());
        let info =
            ConnectionInfo::parse("postgres://u%40@[::1]:1,b/app?sslmode=require&pool_size=2", &environment).unwrap();
        assert_eq!(["user", "password", "sslmode"].map(|key| info.get(key).unwrap()), ["u@", "kept", "require"]);
        assert_eq!(info.addresses().unwrap(), [("::1".into(), 1), ("b".into(), 5432)]);
        let error = ConnectionInfo::parse("postgres://h?sslmdoe=require", &environment).err().unwrap();
        assert!(error.to_string().contains("\"sslmdoe\""));
    }
}
