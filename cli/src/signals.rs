//! Ctrl-C and SIGTERM.

use anyhow::Context;
use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::iterator::Signals;
use streamlsh_pipelines::Control;

/// The first signal stops the job cleanly. A second exits at once, for a sink that is stuck.
pub(crate) fn stop_on_interrupt(control: &Control) -> anyhow::Result<()> {
    let mut signals = Signals::new([SIGINT, SIGTERM]).context("cannot handle signals")?;
    let control = control.clone();
    std::thread::spawn(move || {
        let mut received = signals.forever();
        received.next();
        control.stop();
        tracing::info!("stopping; interrupt again to exit without the answers that are under way");
        received.next();
        std::process::exit(1);
    });
    Ok(())
}
