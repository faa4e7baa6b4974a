//! The main loop: signals, reloads, and deciding when we are done.

use std::time::{Duration, Instant};

use rustix::process::Signal;

use super::app::App;
use super::pipeline::Pipeline;
use super::progress::Progress;
use super::reload::Reloader;
use super::signals::{Received, Signals};
use crate::config::plan::{Settings, Storage};
use crate::metrics;
use crate::sink::driver::Handle;
use crate::source::RunState;
use crate::util::count;

const WATCHING: Duration = Duration::from_millis(500);
const READING_ONCE: Duration = Duration::from_millis(100);
const ENDING: Duration = Duration::from_millis(2);
/// The part of `shutdown_timeout` that sources may use. The rest is for delivering what they read
/// last.
const READING_SHARE: f64 = 0.6;
/// The part after which sinks that have had every event finish without waiting for the others.
const WAITING_SHARE: f64 = 0.7;
/// For the journal's last write, once the time is up.
const LAST_WRITE: Duration = Duration::from_secs(2);

pub struct Supervisor {
    pub pipeline: Pipeline,
    pub settings: Settings,
    pub signals: Signals,
    pub app: Option<App>,
    pub reloader: Option<Reloader>,
    pub progress: Option<Progress>,
    pub once: bool,
}

/// Why and since when we are stopping.
#[derive(Default)]
struct Ending {
    /// When `shutdown_timeout` began to run. Only a signal starts it.
    told_at: Option<Instant>,
    app_exited_at: Option<Instant>,
    /// The last SIGTERM or SIGINT that was the app's to act on.
    forwarded_stop: Option<(Signal, Instant)>,
    by_signal: bool,
    /// A second Ctrl-C.
    now: bool,
    /// How many events had been acked, and since when no more have.
    stalled: Option<(u64, Instant)>,
}

impl Ending {
    fn has_begun(&self) -> bool {
        self.told_at.is_some() || self.app_exited_at.is_some()
    }
}

impl Supervisor {
    /// Returns the exit status.
    pub async fn run(mut self) -> u8 {
        let mut ending = Ending::default();
        while !self.is_over(&mut ending) {
            let is_ending = ending.has_begun() || !self.pipeline.is_reading();
            let tick = if is_ending {
                ENDING
            } else if self.once {
                READING_ONCE
            } else {
                WATCHING
            };
            tokio::select! {
                signal = self.signals.next() => self.on_signal(signal, &mut ending),
                () = self.pipeline.wake_supervisor.notified() => {}
                () = tokio::time::sleep(tick) => {
                    if !is_ending && self.reloader.as_mut().is_some_and(Reloader::is_due) {
                        self.reload();
                    }
                }
            }
            self.progress.iter_mut().for_each(Progress::draw);
        }
        self.conclude(&ending)
    }

    fn on_signal(&mut self, received: Received, ending: &mut Ending) {
        let signal = received.signal;
        let means_stop = signal == Signal::TERM || signal == Signal::INT;
        match &mut self.app {
            Some(app) if signal == Signal::CHILD => app.reap(),
            Some(app) if app.status.is_none() => {
                app.forward(received);
                if means_stop {
                    ending.forwarded_stop = Some((signal, Instant::now()));
                }
            }
            _ if means_stop => {
                ending.now |= signal == Signal::INT && ending.has_begun();
                ending.by_signal = true;
                ending.told_at.get_or_insert_with(Instant::now);
                self.begin_ending(match signal {
                    Signal::INT => RunState::Stop,
                    _ => RunState::Drain,
                });
            }
            _ => {}
        }
        let has_exited = self.app.as_ref().is_some_and(|app| app.status.is_some());
        if has_exited && ending.app_exited_at.is_none() {
            self.on_app_exit(ending);
        }
        if signal == Signal::HUP && !ending.has_begun() && self.pipeline.is_reading() {
            self.reload();
        }
    }

    fn on_app_exit(&self, ending: &mut Ending) {
        ending.app_exited_at = Some(Instant::now());
        // An interactive app may take a Ctrl-C and run on for days.
        let was_told = ending.forwarded_stop.is_some_and(|(signal, at)| {
            signal == Signal::TERM || at.elapsed() < self.settings.shutdown_timeout.0
        });
        if was_told {
            ending.told_at = ending.app_exited_at;
        }
        self.begin_ending(RunState::Drain);
    }

    fn begin_ending(&self, run_state: RunState) {
        self.pipeline.journal.set_max_delay(Duration::ZERO);
        self.pipeline.set_run_state(run_state);
        for sink in self.pipeline.sinks.values() {
            sink.begin_shutdown();
        }
    }

    fn reload(&mut self) {
        if let Some(reloader) = &mut self.reloader {
            reloader.reload(&mut self.pipeline, &mut self.settings);
        }
    }

    fn is_over(&self, ending: &mut Ending) -> bool {
        // An app may close its output and run on.
        if self.app.as_ref().is_some_and(|app| app.status.is_none()) {
            return false;
        }
        let pipeline = &self.pipeline;
        let timeout = self.settings.shutdown_timeout.0;
        let reading = pipeline.is_reading();
        if !reading {
            pipeline.journal.set_max_delay(Duration::ZERO);
            pipeline.sinks.values().for_each(Handle::begin_shutdown);
        }
        // A stuck sink must not keep the others from their last work, such as an archive's statement.
        let waiting_since = ending.told_at.or(ending.stalled.map(|(_, since)| since));
        let is_late =
            waiting_since.is_some_and(|at| at.elapsed() >= timeout.mul_f64(WAITING_SHARE));
        let has_all = pipeline.journal.is_drained() || (is_late && pipeline.journal.is_idle());
        if !pipeline.has_running_sources() && has_all {
            pipeline.sinks.values().for_each(Handle::finish);
        }
        if ending.now
            || pipeline.sinks.values().all(Handle::has_finished)
            || (pipeline.is_output_closed() && (self.app.is_none() || !reading))
        {
            return true;
        }
        if let Some(told_at) = ending.told_at {
            if told_at.elapsed() >= timeout.mul_f64(READING_SHARE) {
                pipeline.set_run_state(RunState::Stop);
            }
            return told_at.elapsed() >= timeout;
        }
        let reading_time = timeout.mul_f64(READING_SHARE);
        if ending
            .app_exited_at
            .is_some_and(|at| at.elapsed() >= reading_time)
        {
            pipeline.stop_app_source();
        }
        // Input has ended, or cannot go on: slow sinks get all the time they need, and stuck ones
        // get the timeout.
        let waits_for_sinks = !reading
            || ending.app_exited_at.is_some()
            || (self.once && !pipeline.journal.has_room(Duration::ZERO));
        let acked = if waits_for_sinks {
            [&metrics::DELIVERED, &metrics::PARKED, &metrics::COPIED]
                .map(|counter| metrics::total(counter))
                .iter()
                .sum()
        } else {
            0
        };
        let since = ending
            .stalled
            .filter(|(before, _)| *before == acked)
            .map_or_else(Instant::now, |(_, since)| since);
        ending.stalled = waits_for_sinks.then_some((acked, since));
        since.elapsed() >= timeout
    }

    fn conclude(self, ending: &Ending) -> u8 {
        let pipeline = &self.pipeline;
        let was_cut_short = pipeline.is_reading();
        pipeline.set_run_state(RunState::Stop);
        // After a signal they have had their time already.
        let began = Instant::now();
        while ending.told_at.is_none()
            && !pipeline.is_output_closed()
            && pipeline.has_running_sources()
            && began.elapsed() < LAST_WRITE
        {
            std::thread::sleep(ENDING);
        }
        let written = pipeline.journal.close(LAST_WRITE);
        let app_status = self.app.as_ref().and_then(|app| app.status);
        if pipeline.is_output_closed() && self.settings.journal.storage == Storage::Memory {
            return app_status.unwrap_or(0);
        }
        if !written {
            tracing::error!(
                "the journal could not be written in time; events read from a pipe since it failed are lost"
            );
        }
        if was_cut_short && !pipeline.is_output_closed() {
            tracing::error!(
                "the time was up before the end of the input was reached; what is unread in a file waits for the next run"
            );
        }
        let delivered = self.report_backlogs();
        if !ending.by_signal
            && (metrics::total(&metrics::DELIVERED) == 0
                || metrics::total(&metrics::LINES_READ) > 0)
        {
            self.say_if_nothing_kept();
        }
        let failed = !written
            || was_cut_short
            || !delivered
            || pipeline.current_sources().any(|context| context.failed());
        let status = app_status.unwrap_or((failed && !pipeline.is_output_closed()).into());
        self.progress.into_iter().for_each(Progress::finish);
        status
    }

    /// Returns whether everything was delivered.
    fn report_backlogs(&self) -> bool {
        let in_memory = self.settings.journal.storage == Storage::Memory;
        let fate = if in_memory {
            "they are lost, since the journal is in memory"
        } else {
            "they stay in the journal for the next run"
        };
        let mut delivered = true;
        for backlog in self.pipeline.journal.backlogs() {
            let handle = self.pipeline.sinks.get(&backlog.sink);
            let is_down = metrics::of(&*metrics::SINK_UP, &backlog.sink) == Some(0.0);
            let cause = metrics::last_fault(&backlog.sink).filter(|_| is_down);
            let cause = cause
                .map(|fault| format!("; the last error: {}", fault.message))
                .unwrap_or_default();
            if backlog.events > 0 && !self.pipeline.is_output_closed() {
                tracing::error!(
                    each = true,
                    component = backlog.sink,
                    "{} not delivered; {fate}{cause}",
                    count(backlog.events, "event")
                );
            } else if let Some(what) = handle.and_then(Handle::unfinished_work) {
                tracing::error!(each = true, component = backlog.sink, "{what}{cause}");
                delivered = false;
            }
            delivered &= backlog.events == 0;
        }
        let parked = metrics::total(&metrics::PARKED);
        if in_memory && parked > 0 {
            tracing::error!(
                "{} lost with the journal, which is in memory",
                count(parked, "parked event")
            );
        }
        delivered
    }

    fn say_if_nothing_kept(&self) {
        for (name, lines) in self
            .pipeline
            .current_sources()
            .filter_map(|context| Some((&context.name, context.lines_if_none_kept()?)))
        {
            let advice = "by default an event is a JSON line with the field `\"audit\": true`";
            match lines {
                0 => tracing::warn!(
                    component = name,
                    "kept nothing: there were no new lines for `keep` to match"
                ),
                _ => tracing::warn!(
                    component = name,
                    "kept nothing: none of {} matched `keep`; {advice}, and `keep: all` in a pipeline file takes every one",
                    count(lines, "line")
                ),
            }
        }
    }
}
