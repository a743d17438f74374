//! A URL or a path, as a Store and a place in it. A credential becomes a variable, and is never kept.

use std::collections::BTreeMap;

use anyhow::{Result, ensure};
use serde_json::{Map, Value};

use crate::url::{Url, percent_decode};

/// Names and values.
pub type Variables = BTreeMap<String, String>;

/// Fills in a location from one of a connector's URLs.
pub type Locate = fn(&Request, &mut Location) -> Result<()>;

/// What the user gave.
pub struct Request<'a> {
    /// As it was typed.
    pub text: &'a str,
    /// Its parts.
    pub url: Url<'a>,
    /// The user's.
    pub environment: &'a Variables,
    /// It starts the name of a variable whose usual name has another value already.
    pub prefix: &'a str,
}

/// What to write into a Store and a DataSet.
#[derive(Default, PartialEq)]
pub struct Location {
    /// A Connector's `type`.
    pub type_: &'static str,
    /// The Store's.
    pub connection: Map<String, Value>,
    /// Each key of the Store's `secrets`, and its variable.
    pub secrets: BTreeMap<&'static str, String>,
    /// The variables that the environment does not have the value of.
    pub to_export: Vec<String>,
    /// None for a database.
    pub prefix: Option<String>,
    /// Its `path` is one of this machine, so a pod needs a volume there.
    pub is_on_this_machine: bool,
}

impl Request<'_> {
    pub(crate) fn parameters(&self) -> Variables {
        self.url
            .pairs()
            .map(|(key, value)| value.map_or_else(Default::default, |it| (key.into(), percent_decode(it))))
            .collect()
    }
}

impl Location {
    pub(crate) fn new(type_: &'static str) -> Location {
        Location { type_, ..Location::default() }
    }

    /// The user's text stays text, where a Store would see a variable in it.
    pub fn set(&mut self, key: &str, text: &str) {
        self.connection.insert(key.into(), text.replace("${", "$${").into());
    }

    pub(crate) fn take_parameters(&mut self, parameters: Variables, known: &[&str]) -> Result<()> {
        for (key, value) in parameters {
            ensure!(
                known.contains(&key.as_str()),
                "the parameter {key:?} is not supported; percent-encode any ? in a password"
            );
            self.set(&key, &value);
        }
        Ok(())
    }

    /// A variable that holds the whole URL serves as it is, here and as the key of a Secret. False if there is none.
    pub(crate) fn take_whole_url(&mut self, request: &Request) -> bool {
        let holder = request.environment.iter().find(|(name, value)| *value == request.text && *name != "_");
        self.secrets.extend(holder.map(|(name, _)| ("connection_string", name.clone())));
        holder.is_some()
    }

    /// Takes a variable that has the value, if there is one, and otherwise asks for `usual` to be exported.
    pub(crate) fn set_secret(&mut self, request: &Request, key: &'static str, usual: &str, value: &str) {
        let Request { environment, prefix, .. } = request;
        let is_about_secrets = |name: &&str| ["PASS", "SECRET", "KEY"].iter().any(|word| name.contains(word));
        let mut candidates = [usual].into_iter().chain(environment.keys().map(String::as_str).filter(is_about_secrets));
        let known = candidates.find(|name| environment.get(*name).is_some_and(|it| it == value));
        let free = if environment.contains_key(usual) { format!("{prefix}{usual}") } else { usual.into() };
        self.to_export.extend(known.is_none().then(|| free.clone()));
        self.secrets.insert(key, known.map_or(free, String::from));
    }
}
