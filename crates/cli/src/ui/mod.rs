//! The page of `kubectl dk ui`. It draws what this side has worked out.

mod access;
mod actions;
mod backfill;
mod detail;
mod files;
mod health;
mod layout;
mod live;
mod model;
mod overview;
mod picture;
mod server;
mod state;
mod timeline;

use std::{net::SocketAddr, rc::Rc};

use anyhow::Result;
use datakit_planner::resolve::{Catalog, Settings};
use tokio::{net::TcpListener, task::LocalSet};

use self::{
    live::Watches,
    model::{Model, Source},
};
use crate::client::cluster::Cluster;

pub struct Page {
    model: Rc<Model>,
    watches: Option<Watches>,
}

impl Page {
    /// Returns once everything has been listed.
    pub async fn of_cluster(cluster: Cluster, all_namespaces: bool, allows_actions: bool) -> Result<Page> {
        let settings = cluster.settings().await.unwrap_or_default();
        let mut model =
            Model::new(Source::Cluster(cluster.clone()), settings, Catalog::default(), access::new_token()?);
        model.allows_actions = allows_actions;
        let watches = Some(Watches::start(&model, cluster, all_namespaces).await?);
        Ok(Page { model: Rc::new(model), watches })
    }

    /// `load` is called now, and again at each reload of the page.
    pub fn of_files(load: impl Fn() -> Result<Catalog> + 'static) -> Result<Page> {
        let catalog = files::with_statuses(load()?);
        let model = Model::new(Source::Files(Box::new(load)), Settings::default(), catalog, access::new_token()?);
        Ok(Page { model: Rc::new(model), watches: None })
    }

    /// The token is in the fragment, which a browser sends to no server.
    pub fn address(&self, listening_on: SocketAddr) -> String {
        format!("http://{listening_on}/#token={}", self.model.token)
    }

    /// Never returns.
    pub async fn serve(self, listener: TcpListener) {
        let follow = futures::future::OptionFuture::from(self.watches.map(|watches| watches.follow(&self.model)));
        LocalSet::new().run_until(futures::future::join(follow, server::serve(listener, self.model.clone()))).await;
    }
}
