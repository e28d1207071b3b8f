//! `compress` and `uncompress`. The directory is `mnt`, and `twin` is a copy of it that stays plain.

mod access;
mod adopted;
mod attributes;
mod boot;
mod choices;
mod config;
mod frozen;
mod interruptions;
mod life;
mod neighbours;
mod refusals;
mod savings;
mod standing;
mod strays;

use super::harness::{AS_NOBODY, with_samples};
use crate::support::Scratch;

/// `refuses CAUSE COMMAND...` fails unless the command does, and names the cause.
const FUNCTIONS: &str = r#"
    compress() { pleatfs compress --no-autostart "$@" > /dev/null; }
    uncompress() { pleatfs uncompress "$@" > /dev/null; }
    refuses() {
        local said
        if said=$("${@:2}" 2>&1); then echo "${*:2} works: $said" >&2; return 1; fi
        grep -q -- "$1" <<< "$said" || { echo "${*:2} says: $said" >&2; return 1; }
    }
    is_mounted() { [ "$(stat -f -c %t "$1" 2>&1)" = 65735546 ]; }
"#;

pub const MAKE_TREE: &str = r#"
    mkdir -p mnt/deep/void; cd mnt
    cp ../text log; cp ../noise deep/noise; : > empty; ln log deep/hard; ln -s ../log deep/soft; mkfifo fifo
    printf '\x89PLEAT\r\n and more' > look-alike; printf tail | dd of=sparse bs=1 seek=20M status=none
    setfattr -n user.colour -v red . log deep; setfacl -m u:7:r log; setfacl -d -m u:7:rx .
    chmod 751 .; chmod 444 deep/noise; chmod 555 deep; chmod 2750 empty
    find . -exec touch -h -d '2001-02-03 04:05:06.789' {} +
    cd ..; cp -a mnt twin
"#;
/// Prints what differs.
pub const COMPARE: &str = "rsync -naHAXci --modify-window=-1 --delete twin/ mnt/";

pub fn with_tree() -> Scratch {
    let scratch = with_samples();
    scratch.sh(MAKE_TREE);
    scratch
}

impl Scratch {
    /// Runs `script` as root and as `nobody`, each time in a new directory that `make` has filled.
    /// It has to print `expected`.
    #[track_caller]
    fn as_both(make: impl Fn() -> Self, script: &str, expected: &str) {
        let (scratch, script) = (make(), format!("{FUNCTIONS}\n{script}"));
        assert_eq!(scratch.sh(&scratch.isolated(&script)), expected, "as root");
        let scratch = make();
        assert_eq!(scratch.sh(&scratch.unprivileged("", &script)), expected, "as nobody");
    }

    /// Runs `script` as root, in a namespace where `$NOBODY` runs a command as that user.
    #[track_caller]
    fn with_nobody(&self, script: &str) -> String {
        let nobody = format!("{AS_NOBODY} env XDG_STATE_HOME=$S/nobody");
        let prelude = format!("install -d -o 65534 nobody; NOBODY=\"{nobody}\"");
        self.sh(&self.isolated(&format!("{FUNCTIONS}\n{prelude}\n{script}")))
    }

    #[track_caller]
    fn run(&self, script: &str) -> String {
        self.sh(&format!("{FUNCTIONS}\n{script}"))
    }
}
