//! Handles Ctrl-C and SIGTERM.

use std::time::Duration;

use anyhow::Context;
use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::iterator::Signals;
use streamlsh_pipelines::Control;

use crate::flags::LogFormat;
use crate::terminal;

/// How long a job has to stop cleanly. Kubernetes kills a process 30 s after SIGTERM by default.
const GRACE: Duration = Duration::from_secs(25);

/// Makes the first signal stop the job cleanly. The process exits at once on a second signal, or when
/// [`GRACE`] has passed.
pub(crate) fn stop_on_interrupt(control: &Control, format: LogFormat) -> anyhow::Result<()> {
    let mut signals = Signals::new([SIGINT, SIGTERM]).context("cannot handle signals")?;
    let control = control.clone();
    std::thread::spawn(move || {
        let mut received = signals.forever();
        received.next();
        control.stop();
        tracing::info!("stopping; interrupt again to exit without the answers that are under way");
        std::thread::spawn(move || {
            std::thread::sleep(GRACE);
            let cause = format!(
                "still not stopped after {GRACE:?}; output may be unsent, and any last checkpoint stands"
            );
            terminal::report_fatal(format, &cause);
            std::process::exit(1);
        });
        received.next();
        std::process::exit(1);
    });
    Ok(())
}
