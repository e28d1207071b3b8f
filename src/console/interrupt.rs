//! Ctrl-C and SIGTERM, for a command that stops in good order and says how far it got.

use std::io;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Arc, LazyLock};

use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::flag;

/// The signal that has come, or 0.
static SIGNAL: LazyLock<Arc<AtomicUsize>> = LazyLock::new(Arc::default);
static IS_WATCHING: AtomicBool = AtomicBool::new(false);

/// From now on the first signal only asks to stop. A second one ends the process.
pub(crate) fn watch() -> io::Result<()> {
    if IS_WATCHING.swap(true, SeqCst) {
        return Ok(());
    }
    let has_asked = Arc::<AtomicBool>::default();
    for signal in [SIGINT, SIGTERM] {
        flag::register_conditional_default(signal, has_asked.clone())?;
        flag::register(signal, has_asked.clone())?;
        flag::register_usize(signal, SIGNAL.clone(), signal as usize)?;
    }
    Ok(())
}

pub(crate) fn has_come() -> bool {
    SIGNAL.load(SeqCst) != 0
}

pub(crate) fn check() -> io::Result<()> {
    if has_come() { Err(io::ErrorKind::Interrupted.into()) } else { Ok(()) }
}

/// Re-raises the signal that has come, if any, so that a shell loop around this command stops too.
pub(crate) fn pass_on() {
    if has_come() {
        _ = signal_hook::low_level::emulate_default_handler(SIGNAL.load(SeqCst) as i32);
    }
}
