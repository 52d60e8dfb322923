//! Loads renewed certificates, under `tls-auto-reload-interval`.

use std::fs;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use super::{jobs, task};
use crate::config::Config;
use crate::order::{Needs, Order};
use crate::server::Priority;

const TICK: Duration = Duration::from_secs(1);

/// The inode, length and time of each file that can be read. A renewal may rewrite a file, or point a link at another.
pub(super) type Stamps = [Option<(u64, u64, SystemTime)>; 6];

pub(super) fn stamps(config: &Config) -> Stamps {
    let paths = [
        &config.tls_cert_file,
        &config.tls_key_file,
        &config.tls_client_cert_file,
        &config.tls_client_key_file,
        &config.tls_ca_cert_file,
        &config.tls_ca_cert_dir,
    ];
    paths.map(|path| {
        let file = fs::metadata(path.as_ref()?).ok()?;
        Some((file.ino(), file.len(), file.modified().ok()?))
    })
}

/// A server that starts without a certificate has no thread for this.
pub(super) fn start(order: &Arc<Order>) -> io::Result<()> {
    let rules = order.rules();
    if rules.config.tls_cert_file.is_some() {
        let seen = stamps(&rules.config);
        task::spawn("certificates", Priority::Low, order, async move |order| {
            task::unless_stopped(&order.server, watch(order, seen)).await;
        })?;
    }
    Ok(())
}

async fn watch(order: &Order, mut seen: Stamps) {
    let mut waited_secs = 0;
    loop {
        task::sleep(&order.server, TICK).await;
        waited_secs += 1;
        let rules = order.rules();
        if !(1..=waited_secs).contains(&u64::from(rules.config.tls_auto_reload_interval_secs)) {
            continue;
        }
        waited_secs = 0;
        let present = stamps(&rules.config);
        if present != seen && reload(order).await {
            seen = present;
        }
    }
}

/// Says whether the files have been dealt with, for good or ill.
async fn reload(order: &Order) -> bool {
    let rules = order.rules();
    let tls = match order.server.environment.load_tls(&rules.config) {
        Ok(tls) => tls,
        Err(why) => {
            tracing::warn!("The TLS files have changed, but the old certificate stays in use: {why}");
            return true;
        }
    };
    let adopted = jobs::run(order, Needs::exclusive(&order.server), move |job| {
        // Otherwise a `CONFIG SET` may have named other files meanwhile.
        let is_current = std::ptr::eq(job.rules, &*rules);
        if is_current {
            job.amend().tls = tls;
            tracing::info!("The TLS files have changed, and are loaded again");
        }
        is_current
    });
    adopted.await == Some(true)
}
