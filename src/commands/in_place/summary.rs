//! What `compress` and `adopt` say at the end.

use anyhow::Result;
use serde_json::json;

use super::boot::BootSetup;
use super::config::Config;
use super::mounted::Mounted;
use crate::commands::Exit;
use crate::commands::common::bulk::Tally;
use crate::commands::common::output::{self, count, print, quoted, saving, shell_word, size};
use crate::commands::common::screen::LeftPlain;
use crate::sys;

/// What mounts the directory after a reboot.
pub(super) enum Autostart {
    /// The systemd unit of this name.
    Unit(String),
    /// Something that the user has to set up.
    ByHand,
    Unwanted,
}

pub(super) struct Summary<'a> {
    pub mounted: &'a Mounted,
    pub config: &'a Config,
    pub autostart: Autostart,
    pub tally: Tally,
    pub left_plain: LeftPlain,
}

impl Summary<'_> {
    fn boot_setup(&self) -> Result<BootSetup> {
        let Mounted { directory, store, .. } = self.mounted;
        Ok(match &self.autostart {
            Autostart::Unit(name) => BootSetup::installed(name),
            Autostart::Unwanted => BootSetup::none(directory),
            Autostart::ByHand => BootSetup::by_hand(directory, store, &self.config.options)?,
        })
    }

    pub fn print(&self, as_json: bool) -> Result<Exit> {
        let (Mounted { directory, store, .. }, boot_setup) = (self.mounted, self.boot_setup()?);
        if !store.is_nested {
            output::complain(format_args!(
                "warning: the data lies beside the directory, in {}. `git clean` can delete it there, a backup of the parent takes it twice, and unmounted, the directory looks empty to programs and to `rsync --delete`. `pleatfs compress {}` moves the data inside, which avoids all that",
                quoted(&store.path),
                shell_word(directory)
            ));
        }
        if as_json {
            let Tally { files, changed, failed, listed, after, disk_before, disk_after, .. } =
                self.tally;
            let fields = json!({
                "store": output::with_path(&store.path, json!({})),
                "files": files + self.left_plain.total(), "changed": changed,
                "skipped": self.left_plain.total(), "failed": failed,
                "skipped_by_reason": self.left_plain.to_json(),
                "disk_before": disk_before, "disk_after": disk_after,
                "logical_size": listed, "stored_size": after,
                "boot": {"kind": boot_setup.kind, "text": boot_setup.text},
            });
            output::print_json(&output::with_path(directory, fields))?;
        } else {
            self.print_totals()?;
            self.print_differences()?;
            print(format_args!("\n{}", boot_setup.instruction))?;
            if boot_setup.is_to_paste {
                print(format_args!("\n{}", boot_setup.text))?;
            }
        }
        Ok(Exit::failed_if(self.tally.failed > 0))
    }

    fn print_totals(&self) -> Result<()> {
        let Tally { files, failed, disk_before, disk_after, .. } = self.tally;
        let state = if self.mounted.store.is_nested { "compressed" } else { "adopted" };
        let totals = format!(
            " is {state}: {}, from {} to {} on disk, a saving of {}",
            count(files - failed + self.left_plain.total(), "file"),
            size(disk_before),
            size(disk_after),
            saving(disk_before, disk_after)
        );
        output::print_named("", &self.mounted.directory, totals)?;
        self.left_plain.print()?;
        if failed > 0 {
            let files = count(failed, "file");
            print(format_args!("{files} could not be compressed; run this again to retry."))?;
        }
        Ok(())
    }

    fn print_differences(&self) -> Result<()> {
        let Mounted { store, options, .. } = self.mounted;
        if !store.is_nested {
            output::print_named("Its store is ", &store.path, ".")?;
        }
        print("\nIt is now a mount point, so:")?;
        let is_immutable = store.is_nested && sys::is_root();
        let afterwards = if is_immutable { ", nor afterwards without `chattr -i`" } else { "" };
        print(format_args!("- it cannot be removed or renamed while it is mounted{afterwards}"))?;
        print("- moving a file into or out of it makes a copy")?;
        print(
            "- backups that stay on one filesystem (rsync -x, restic -x, tar --one-file-system) skip it",
        )?;
        let has = |option: &str| options.iter().any(|word| word == option);
        Ok(print(match (has("allow_other"), has("allow_root") || sys::is_root()) {
            (true, _) if sys::is_root() => "Nobody has lost access.",
            (true, _) => "Other users and root keep their access, but cannot make new files in it.",
            (false, true) => "Other users than root have lost access; --allow-other lets them in.",
            (false, false) => {
                "Other users have lost access, and so has root: sudo, Docker and system backups.\n--allow-root or --allow-other lets them in, given user_allow_other in /etc/fuse.conf."
            }
        })?)
    }
}
