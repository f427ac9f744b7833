//! Standard error: the log, and a progress bar when it is a terminal.

use std::io::{self, IsTerminal, Write};
use std::thread::JoinHandle;
use std::time::Duration;

use indicatif::{HumanCount, ProgressBar, ProgressStyle};
use streamlsh_pipelines::{Control, is_panic_reported};
use tracing::level_filters::LevelFilter;

use crate::flags::LogFormat;

const REDRAW: Duration = Duration::from_millis(200);

/// Owns the progress bar, and the thread that redraws it.
pub(crate) struct Terminal {
    bar: ProgressBar,
    redrawer: Option<JoinHandle<()>>,
}

impl Terminal {
    /// Installs the logger and the panic hook, and shows the progress bar if there is a terminal for it.
    /// `answers_on_stdout` says whether the job writes answers to standard output while it runs.
    pub(crate) fn start(
        level: LevelFilter,
        format: LogFormat,
        answers_on_stdout: bool,
        control: &Control,
    ) -> Self {
        let is_terminal = format == LogFormat::Text && io::stderr().is_terminal();
        // A bar would be drawn over answers that go to the same screen.
        let shows_bar =
            is_terminal && level >= LevelFilter::INFO && !(answers_on_stdout && io::stdout().is_terminal());
        let bar = if shows_bar { ProgressBar::no_length() } else { ProgressBar::hidden() };
        let log_bar = bar.clone();
        let log = tracing_subscriber::fmt()
            .with_max_level(level)
            .with_target(false)
            .with_ansi(is_terminal && std::env::var_os("NO_COLOR").is_none())
            .log_internal_errors(false)
            .with_writer(move || AboveBar(log_bar.clone()));
        match format {
            LogFormat::Text => log.init(),
            LogFormat::Json => log.json().flatten_event(true).init(),
        }
        hide_reported_panics();
        let redrawer = shows_bar.then(|| {
            let (bar, control) = (bar.clone(), control.clone());
            std::thread::spawn(move || redraw_until_finished(&bar, &control))
        });
        Self { bar, redrawer }
    }

    /// Removes the progress bar, and stops redrawing it.
    pub(crate) fn clear(&mut self) {
        self.bar.finish_and_clear();
        if let Some(redrawer) = self.redrawer.take() {
            redrawer.thread().unpark();
            let _ = redrawer.join();
            self.bar.finish_and_clear();
        }
    }
}

/// Keeps the panics that a job catches, and reports as errors, from being printed a second time.
pub fn hide_reported_panics() {
    let default_hook = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        if !is_panic_reported() {
            default_hook(panic);
        }
    }));
}

/// Prints the error that ends the process, regardless of `--log`.
pub(crate) fn report_fatal(format: LogFormat, cause: &str) {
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

fn redraw_until_finished(bar: &ProgressBar, control: &Control) {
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

/// Writes log lines to standard error without garbling the progress bar.
struct AboveBar(ProgressBar);

impl Write for AboveBar {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        self.0.suspend(|| io::stderr().write_all(line)).map(|()| line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
