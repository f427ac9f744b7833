//! Standard error: the log, and a progress bar when it is a terminal.

use std::io::{self, IsTerminal, Write};
use std::thread::JoinHandle;
use std::time::Duration;

use indicatif::{HumanCount, ProgressBar, ProgressStyle};
use streamlsh_pipelines::{Control, is_panic_reported};
use tracing::level_filters::LevelFilter;

use crate::flags::LogFormat;

const REDRAW: Duration = Duration::from_millis(200);

pub(crate) struct Terminal {
    bar: ProgressBar,
    painter: Option<JoinHandle<()>>,
}

impl Terminal {
    /// With `busy_stdout`, answers are going to standard output while the job runs.
    pub(crate) fn start(level: LevelFilter, format: LogFormat, busy_stdout: bool, control: &Control) -> Self {
        let is_terminal = format == LogFormat::Text && io::stderr().is_terminal();
        // A bar would be drawn over answers that go to the same screen.
        let shows_bar =
            is_terminal && level >= LevelFilter::INFO && !(busy_stdout && io::stdout().is_terminal());
        let bar = if shows_bar { ProgressBar::no_length() } else { ProgressBar::hidden() };
        let (above, painted, control) = (bar.clone(), bar.clone(), control.clone());
        let log = tracing_subscriber::fmt()
            .with_max_level(level)
            .with_target(false)
            .with_ansi(is_terminal && std::env::var_os("NO_COLOR").is_none())
            .log_internal_errors(false)
            .with_writer(move || AboveBar(above.clone()));
        match format {
            LogFormat::Text => log.init(),
            LogFormat::Json => log.json().flatten_event(true).init(),
        }

        let default_hook = std::panic::take_hook();
        std::panic::set_hook(Box::new(move |panic| {
            if !is_panic_reported() {
                default_hook(panic);
            }
        }));
        Self { bar, painter: shows_bar.then(|| std::thread::spawn(move || paint(&painted, &control))) }
    }

    /// Removes the bar for good.
    pub(crate) fn clear(&mut self) {
        self.bar.finish_and_clear();
        if let Some(painter) = self.painter.take() {
            painter.thread().unpark();
            let _ = painter.join();
            self.bar.finish_and_clear();
        }
    }
}

/// Says why the process fails, whatever the level of the log.
pub(crate) fn say_last(format: LogFormat, cause: &str) {
    match format {
        LogFormat::Text => _ = writeln!(io::stderr(), "error: {cause}"),
        LogFormat::Json => {
            let log = tracing_subscriber::fmt()
                .with_target(false)
                .log_internal_errors(false)
                .with_writer(io::stderr);
            tracing::subscriber::with_default(log.json().flatten_event(true).finish(), || {
                tracing::error!("{cause}")
            });
        }
    }
}

fn paint(bar: &ProgressBar, control: &Control) {
    while !bar.is_finished() {
        let progress = control.progress();
        // Topics and pipes have no size to measure against.
        let template = if progress.bytes_read < progress.bytes_total {
            "{bar:30} {percent:>3}%  {msg}  {elapsed}"
        } else {
            "{spinner} {msg}  {elapsed}"
        };
        bar.set_style(
            ProgressStyle::with_template(template).unwrap_or_else(|_| ProgressStyle::default_spinner()),
        );
        bar.update(|state| {
            state.set_len(progress.bytes_total);
            state.set_pos(progress.bytes_read);
        });
        bar.set_message(format!(
            "{} items, {} queries",
            HumanCount(progress.items),
            HumanCount(progress.queries)
        ));
        std::thread::park_timeout(REDRAW);
    }
}

struct AboveBar(ProgressBar);

impl Write for AboveBar {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        self.0.suspend(|| io::stderr().write_all(line)).map(|()| line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
