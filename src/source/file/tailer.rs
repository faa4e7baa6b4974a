//! The loop of a `file` source: scan when something changes, read every file in turn, and wait.

use std::time::{Duration, Instant};

use prometheus::IntGauge;

use super::family::Family;
use super::generation::Generation;
use super::listing::Listing;
use super::rotation::Families;
use super::session::Session;
use super::watch::{Changes, WakeOn, Watch};
use super::{Config, deleted, rotation, start};
use crate::metrics;
use crate::source::context::{RunState, SourceContext};
use crate::util::beat::Beat;

const SCAN_WATCHED: Duration = Duration::from_secs(2);
const TICK: Duration = Duration::from_millis(250);
const IDLE_AFTER: Duration = Duration::from_secs(3);
/// Lets the lines that an app writes together arrive, so that they take one turn of the beat.
const GATHER: Duration = Duration::from_millis(2);
/// A file that has not grown for this many beats is no longer read on the beat.
const BEATS_UNTIL_QUIET: u32 = 2;
/// The beat of a source whose logs get truncated with no copy that we can read.
const WARY_BEAT: Duration = Duration::from_millis(4);
/// An app that got SIGTERM when we did may have last words. So we follow its files until they have
/// been quiet for this long.
const LAST_WORDS_QUIET: Duration = Duration::from_secs(1);
const MAX_LAST_WORDS: Duration = Duration::from_secs(5);

pub(super) struct Tailer<'a> {
    families: Families,
    session: Session<'a>,
    watch: Watch,
    /// Paces the reading of files that are being written.
    beat: Beat,
    rescan: bool,
    scanned_at: Instant,
    scan_took: Duration,
    maintained_at: Instant,
    /// When we were told to drain.
    told_at: Option<Instant>,
    lag: IntGauge,
}

impl<'a> Tailer<'a> {
    pub fn new(config: &'a Config, source: &'a SourceContext) -> Self {
        let mut session = Session::new(config, source);
        Self {
            families: start::load(&mut session),
            session,
            told_at: None,
            watch: Watch::new(!source.once && !config.poll),
            beat: Beat::default(),
            rescan: false,
            scanned_at: Instant::now(),
            scan_took: Duration::ZERO,
            maintained_at: Instant::now(),
            lag: metrics::SOURCE_LAG.with_label_values(&[&source.name]),
        }
    }

    pub fn run(mut self) {
        let source = self.session.source;
        source.on_run_state_change(self.watch.waker());
        self.session.draining = source.once;
        self.scan();
        self.say_if_nothing_matches();
        while source.run_state() != RunState::Stop {
            if source.run_state() == RunState::Drain
                && !self.session.draining
                && self.has_heard_last_words()
            {
                self.session.draining = true;
                self.scan();
            }
            if self.scan_is_due() {
                self.scan();
            }
            let busy = self.read_round();
            let has_pending_rotation = self.families.values().any(Family::needs_scan);
            if self.session.draining
                && !busy
                && !has_pending_rotation
                && !self.families.values().any(Family::has_unread)
            {
                return self.maintain(true);
            }
            if self.maintained_at.elapsed() >= TICK {
                self.maintain(false);
            }
            let timeout = match (busy, has_pending_rotation || self.rescan) {
                (true, _) => Duration::ZERO,
                (false, true) => Duration::from_millis(1),
                (false, false) if self.told_at.is_some() => TICK / 10,
                (false, false) if self.is_idle() => SCAN_WATCHED
                    .saturating_sub(self.scanned_at.elapsed())
                    .max(TICK),
                (false, false) => TICK,
            };
            self.wait(timeout);
        }
        self.save_all();
    }

    fn has_heard_last_words(&mut self) -> bool {
        let told_at = *self.told_at.get_or_insert_with(Instant::now);
        // Most of `shutdown_timeout` is left for reading to the end and delivering.
        let limit = MAX_LAST_WORDS.min(self.session.source.timeout.mul_f64(0.4));
        told_at.max(self.session.read_at).elapsed() >= LAST_WORDS_QUIET
            || told_at.elapsed() >= limit
    }

    /// Whether every file has been idle so long that no timeout is pending. We can then sleep until
    /// the next scan, which matters because waking is most of what an idle process costs.
    fn is_idle(&self) -> bool {
        let mut generations = self
            .families
            .values()
            .flat_map(|family| &family.generations);
        self.watch.complete
            && !self.session.draining
            && generations.all(|one| one.quiet_for(IDLE_AFTER))
    }

    fn scan_is_due(&self) -> bool {
        let since = self.scanned_at.elapsed();
        let asked = (self.rescan && !self.session.draining)
            || self.families.values().any(Family::needs_scan)
            || (since >= TICK && self.families.values().any(Family::has_deferred_file));
        let regular = !self.session.draining
            && since
                >= if self.watch.complete {
                    SCAN_WATCHED
                } else {
                    TICK
                };
        // However many files there are, scanning takes at most a fifth of the time.
        (asked || regular) && since >= self.scan_took * 4
    }

    pub fn scan(&mut self) {
        let started = Instant::now();
        // If the listing has changed, take a second one at once, since two must agree before we
        // act on it.
        for _ in 0..2 {
            let mut listing =
                Listing::take(&self.session.config.paths, &self.session.config.exclude);
            for (name, family) in &self.families {
                for (folder, since) in family.rotation_folders(name) {
                    listing.add_moved_siblings(folder, name, since, &self.session.config.exclude);
                }
            }
            if let Some(path) = &listing.unreadable_copy {
                self.session.warn_of_compression(path);
            }
            for (path, cause) in &listing.problems {
                self.session.unreadable(path, cause);
            }
            rotation::reconcile(&mut self.families, &mut listing, &mut self.session);
            deleted::enforce_limit(&mut self.families, &mut self.session);
            self.watch.cover(&listing.folders);
            if !self
                .families
                .values()
                .any(|family| family.has_pending_rotation)
            {
                break;
            }
        }
        self.rescan = false;
        self.scanned_at = Instant::now();
        self.scan_took = started.elapsed().min(TICK);
    }

    fn say_if_nothing_matches(&self) {
        if self
            .families
            .values()
            .all(|family| family.listed.is_empty())
        {
            let globs: Vec<_> = self
                .session
                .config
                .paths
                .iter()
                .map(|glob| glob.text.as_str())
                .collect();
            let next = if self.session.source.once {
                "check `paths`"
            } else {
                "waiting for one"
            };
            tracing::warn!(
                component = self.session.source.name,
                "no file matches {}; {next}",
                globs.join(", ")
            );
        }
    }

    /// Gives each family one turn. Returns whether there may be more to read.
    fn read_round(&mut self) -> bool {
        let mut busy = false;
        for family in self
            .families
            .values_mut()
            .filter(|family| family.has_unread())
        {
            // Never wait long for the journal: scans must go on, to get hold of files before they
            // are rotated away.
            if !self
                .session
                .source
                .intake
                .has_room(Duration::from_millis(20))
            {
                busy = true;
                break;
            }
            busy |= family.read_some(&mut self.session) && family.has_unread();
        }
        self.session.submit();
        busy
    }

    fn wait(&mut self, timeout: Duration) {
        let mut period = self.session.source.intake.max_delay();
        if self.session.has_lost_to_truncation {
            period = period.min(WARY_BEAT);
        }
        let is_following = timeout >= TICK;
        let rest = if is_following {
            self.beat.wait(period, Instant::now())
        } else {
            Duration::ZERO
        };
        let Changes { written, rescan } = if rest.is_zero() {
            self.watch.take(timeout, WakeOn::NamesAndWrites)
        } else {
            self.set_alarms(period * BEATS_UNTIL_QUIET);
            self.watch.take(rest, WakeOn::Names)
        };
        self.rescan |= rescan;
        if written.is_empty() || self.session.draining {
            return;
        }
        if is_following && rest.is_zero() && !rescan {
            std::thread::sleep(GATHER.min(period));
        }
        if !timeout.is_zero() {
            self.beat.take_turn(period, Instant::now());
        }
        let generations = self
            .families
            .values_mut()
            .flat_map(|family| &mut family.generations);
        for generation in generations.filter(|generation| written.contains(&generation.path)) {
            generation.at_end = None;
        }
    }

    /// A quiet file is read at once, however busy the others are.
    fn set_alarms(&mut self, quiet_after: Duration) {
        let generations = self
            .families
            .values()
            .flat_map(|family| &family.generations);
        for generation in generations {
            if generation.checkpoint.live && generation.quiet_for(quiet_after) {
                self.watch.set_alarm(&generation.path);
            }
        }
    }

    fn maintain(&mut self, last: bool) {
        self.maintained_at = Instant::now();
        let generations = self
            .families
            .values()
            .flat_map(|family| &family.generations);
        self.lag
            .set(i64::try_from(generations.map(Generation::lag).sum::<u64>()).unwrap_or(i64::MAX));
        // Every scan retries an unreadable file. If two have passed without an error, the source
        // is healthy again.
        self.session.source.set_healthy(
            self.session
                .unreadable_at
                .is_none_or(|at| at.elapsed() > 2 * SCAN_WATCHED),
        );
        let generations = self
            .families
            .values()
            .flat_map(|family| &family.generations);
        self.session.held_bytes = generations.map(|generation| generation.held_bytes).sum();
        deleted::enforce_limit(&mut self.families, &mut self.session);
        if !last && !self.session.source.intake.has_room(Duration::ZERO) {
            for family in self.families.values_mut() {
                family.retire_unlinked(false, &mut self.session);
            }
            return;
        }
        self.session.source.write_due_gaps();
        for family in self.families.values_mut() {
            family.maintain(last, &mut self.session);
        }
        if last || self.session.lazy_save_is_due() {
            self.save_all();
        }
        if last {
            self.say_what_waits();
        }
    }

    fn say_what_waits(&self) {
        for Generation { checkpoint, .. } in self
            .families
            .values()
            .flat_map(|family| &family.generations)
        {
            if checkpoint.resume_offset < checkpoint.fingerprint.length && self.session.source.once
            {
                let path = crate::term::console::printable(&checkpoint.path);
                tracing::warn!(
                    "{path} ends in an unfinished line at byte {}, which waits for its end",
                    checkpoint.resume_offset
                );
            }
        }
    }

    pub fn save_all(&mut self) {
        for family in self.families.values_mut() {
            self.session.save(&mut family.generations);
        }
        self.session.submit();
    }
}
