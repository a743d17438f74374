//! The connectors that are part of the runner. A Connector of one of their types uses it for each role that has no image.

pub mod kafka;
pub mod mysql;
pub mod objects;
pub mod postgres;

use anyhow::{Result, bail, ensure};

use crate::{
    Descriptor, Holds,
    location::{Location, Request, Variables},
    url::Url,
};

/// Every one.
pub const BUILT_IN: &[&Descriptor] =
    &[&postgres::POSTGRES, &mysql::MYSQL, &objects::S3, &objects::GCS, &objects::AZURE, &objects::FILE, &kafka::KAFKA];

/// From a Connector's `type`. What it says of the Store holds also where a plugin reads or writes that.
pub fn describe(type_: &str) -> Option<&'static Descriptor> {
    BUILT_IN.iter().copied().find(|descriptor| descriptor.is(type_))
}

/// For a message: the titles of those that can do something.
pub fn titles_of(can: impl Fn(&Descriptor) -> bool) -> String {
    alternatives(BUILT_IN.iter().filter(|it| can(it)).map(|it| it.title))
}

/// Whether a Connector's `type` is one of object storage or of a file system.
pub fn holds_files(type_: &str) -> bool {
    describe(type_).is_some_and(|it| it.holds == Holds::Files)
}

/// Whether a plugin for a Store of this `type` has no way to change or delete a row.
pub fn only_appends(type_: &str) -> bool {
    describe(type_).is_some_and(|it| it.holds != Holds::Tables)
}

/// The Store that a URL or a path means. `prefix` starts the name of a variable whose usual name has another value.
pub fn locate(text: &str, environment: &Variables, prefix: &str) -> Result<Location> {
    let Some(url) = Url::parse(text) else {
        ensure!(!text.is_empty(), "it is empty; is its variable exported?");
        ensure!(!text.contains("password=") && !text.contains("dbname="), "write a database as a postgresql:// URL");
        let mut location = Location::new(objects::FILE.types[0]);
        return objects::locate_path(text, &mut location).map(|()| location);
    };
    let takers = || BUILT_IN.iter().filter_map(|descriptor| Some((*descriptor, descriptor.urls?)));
    let Some((descriptor, (_, read))) = takers().find(|(_, (schemes, _))| schemes.contains(&url.scheme)) else {
        let remote = takers().map(|(_, (schemes, _))| schemes[0]).filter(|scheme| *scheme != "file");
        let known = alternatives(remote.map(|scheme| format!("{scheme}://")));
        bail!("{}:// is not supported; give a {known} URL, or a path", url.scheme)
    };
    let mut location = Location::new(descriptor.types[0]);
    read(&Request { text, url, environment, prefix }, &mut location).map(|()| location)
}

/// `a, b or c`.
pub fn alternatives(items: impl IntoIterator<Item = impl ToString>) -> String {
    let mut items = Vec::from_iter(items.into_iter().map(|item| item.to_string()));
    let last = items.pop().unwrap_or_default();
    if items.is_empty() { last } else { format!("{} or {last}", items.join(", ")) }
}
