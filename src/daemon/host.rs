//! What a daemon holds beside its filesystem.

use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;
use rustix::io::Errno;
use serde_json::Value;

use super::handover::LOCK;
use super::standby::Standby;
use crate::client::{ReloadOrder, ReloadOutcome, ReloadRequest};
use crate::directory::Home;
use crate::error::{Error, Result};
use crate::fs::{self, Keeper};
use crate::store::StoreLock;
use crate::sys::Caller;

type BeginReload = Box<dyn Fn(u32, ReloadOrder) + Send + Sync>;

pub(super) struct Host {
    pub lock: Mutex<StoreLock>,
    pub home: Option<Home>,
    pub standby: Arc<Standby>,
    /// The last reload, by its token.
    pub reload: Mutex<Option<(u32, ReloadOutcome)>>,
    pub begin_reload: OnceLock<BeginReload>,
}

impl Host {
    /// Gives the standby the lock as it is now.
    pub fn share_lock(&self) -> Result<()> {
        let (kept, descriptors) = (self.standby.holdings().0, self.lock.lock().descriptors()?);
        kept.keys()
            .filter(|name| name.starts_with(LOCK))
            .for_each(|name| self.standby.keep(name, None));
        for (name, descriptor) in descriptors {
            self.standby.keep(&format!("{LOCK}{name}"), Some(descriptor.into()));
        }
        Ok(())
    }
}

impl fs::Host for Host {
    fn upgrade_lock(&self) -> Result<()> {
        let upgraded = self.lock.lock().upgrade();
        self.share_lock().and(upgraded)
    }

    fn ask_home(&self, request: Value) -> Result<Value> {
        self.home.as_ref().ok_or(Errno::NOTTY)?.answer(request)
    }

    fn ask_reload(&self, caller: Caller, request: Value) -> Result<Value> {
        let ReloadRequest { token, order } =
            serde_json::from_value(request).map_err(|_| Error::OtherVersion)?;
        let (mut last, failed) =
            (self.reload.lock(), |reason: &str| ReloadOutcome::Failed(reason.into()));
        let outcome = match (order, &*last) {
            (None, Some((known, outcome))) if *known == token => outcome.clone(),
            (None, _) => failed("the new daemon has ended as it started"),
            (Some(_), Some((_, ReloadOutcome::UnderWay))) => failed("another reload is under way"),
            (Some(_), _) if !caller.is_as_trusted_as_us() => {
                failed("a program in a container or a sandbox cannot choose what the daemon runs")
            }
            (Some(order), _) => {
                self.begin_reload.get().ok_or(Errno::NOTCONN)?(token, order);
                last.insert((token, ReloadOutcome::UnderWay)).1.clone()
            }
        };
        Ok(serde_json::to_value(outcome).map_err(std::io::Error::from)?)
    }
}
