//! The running components, and how a new plan takes over from the old.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::sync::Notify;

use super::app::Pipes;
use super::intake::{SharedWiring, SourceIntake, Wiring};
use crate::admin::state::AdminState;
use crate::config::plan::{self, Plan};
use crate::journal::{Commit, Journal, Origin};
use crate::sink::driver::{Handle, Setup};
use crate::source::{RunState, SourceContext, pipe};
use crate::stage::StateStore;
use crate::term::console::Stream;
use crate::util::{lock, spawn};

pub struct Pipeline {
    pub journal: Arc<Journal>,
    /// Every sink that has a cursor, whether or not it is still in the plan.
    pub sinks: BTreeMap<String, Handle>,
    pub admin_state: Arc<AdminState>,
    /// Told when a source ends or a sink closes.
    pub wake_supervisor: Arc<Notify>,
    /// Those that a reload has replaced stay here until they have stopped.
    sources: Vec<Source>,
    state_store: StateStore,
    once: bool,
    timeout: Duration,
    built_in: bool,
}

struct Source {
    context: Arc<SourceContext>,
    fingerprint: String,
    is_stdin: bool,
    /// Another source can take over its positions.
    is_adoptable: bool,
    is_current: bool,
    wiring: SharedWiring,
    threads: Arc<AtomicUsize>,
}

impl Source {
    fn may_be_renamed(&self) -> bool {
        self.is_adoptable && !self.is_current
    }

    fn is_running(&self) -> bool {
        self.threads.load(Ordering::Acquire) > 0
    }
}

impl Pipeline {
    pub fn new(journal: Arc<Journal>, once: bool, built_in: bool) -> Self {
        Self {
            admin_state: Arc::new(AdminState::new(journal.clone())),
            state_store: StateStore::restore(journal.take_stage_state()),
            journal,
            sinks: BTreeMap::new(),
            wake_supervisor: Arc::default(),
            sources: vec![],
            once,
            timeout: Duration::ZERO,
            built_in,
        }
    }

    /// Starts `plan`, or changes over to it. With `pipes`, an app's output takes the place of
    /// standard input. Whatever can fail is done before anything is changed.
    pub fn apply(&mut self, plan: &Plan, mut pipes: Option<Pipes>) -> Result<(), String> {
        let build = |sink: &plan::Sink| {
            sink.config
                .build()
                .map_err(|problem| format!("sink `{}`: {}", sink.name, problem.message))
        };
        let mut setups = plan
            .sinks
            .iter()
            .map(|sink| Ok((sink.name.clone(), build(sink)?)))
            .collect::<Result<BTreeMap<_, _>, String>>()?;
        let new_names: std::collections::BTreeSet<String> = self
            .journal
            .sinks()
            .into_iter()
            .chain(setups.keys().cloned())
            .filter(|name| !self.sinks.contains_key(name))
            .collect();
        let reader = |name: &String| {
            self.journal
                .reader(name)
                .map_err(|error| format!("cannot store a cursor for `{name}`: {error}"))
        };
        let readers = new_names
            .iter()
            .map(reader)
            .collect::<Result<Vec<_>, _>>()?;

        plan.settings.overrides().install();
        self.timeout = plan.settings.shutdown_timeout.0;
        self.journal.set_max_size(plan.settings.journal.max_size());
        if !self.once {
            self.journal.set_max_delay(plan.settings.max_delay.0);
        }
        for (name, handle) in &self.sinks {
            handle.replace(setups.remove(name).unwrap_or_else(Setup::removed));
        }
        for (name, reader) in new_names.into_iter().zip(readers) {
            let setup = setups.remove(&name).unwrap_or_else(Setup::removed);
            let handle = Handle::start(reader, setup, self.wake_supervisor.clone())?;
            self.admin_state.add_driver(name.clone(), handle.control());
            self.sinks.insert(name, handle);
        }
        self.admin_state.show(plan.components.clone());

        let wiring = Arc::new(Wiring::new(
            plan,
            &mut self.state_store,
            self.admin_state.taps.clone(),
            self.built_in,
        ));
        self.retire_sources(plan, &wiring);
        self.prune_stage_state();
        for source in &plan.sources {
            if !self
                .sources
                .iter()
                .any(|running| running.is_current && running.context.name == source.name)
            {
                self.start_source(
                    source,
                    wiring.clone(),
                    pipes.take_if(|_| source.config.is_stdin()),
                )?;
            }
        }
        Ok(())
    }

    fn prune_stage_state(&mut self) {
        let mut commit = Commit::new(Origin::Stored);
        commit.stage_state = self.state_store.prune();
        commit.never_blocks = true;
        if !commit.stage_state.as_bytes().is_empty() {
            self.journal.append(commit, "", vec![]);
        }
    }

    /// Stops the sources that `plan` changes or leaves out. A pipe cannot be opened again, so it
    /// only gets new rules.
    fn retire_sources(&mut self, plan: &Plan, wiring: &Arc<Wiring>) {
        self.sources
            .retain(|source| source.is_current || source.is_running());
        for source in self.sources.iter_mut().filter(|source| source.is_current) {
            let next = plan
                .sources
                .iter()
                .find(|next| next.name == source.context.name);
            if next.is_some() {
                *lock(&source.wiring) = wiring.clone();
            } else {
                crate::metrics::forget_source(&source.context.name);
            }
            match next {
                Some(next) if source.is_stdin => source.context.set_rules(next.config.rules()),
                Some(next) if next.fingerprint == source.fingerprint => {}
                _ => {
                    tracing::debug!(
                        component = source.context.name,
                        "stopping, since the reload changes or removes this source"
                    );
                    source.is_current = false;
                    source.context.set_run_state(RunState::Stop);
                }
            }
        }
    }

    fn start_source(
        &mut self,
        plan: &plan::Source,
        wiring: Arc<Wiring>,
        pipes: Option<Pipes>,
    ) -> Result<(), String> {
        let wiring = Arc::new(Mutex::new(wiring));
        let intake = SourceIntake {
            source: plan.name.clone(),
            wiring: wiring.clone(),
            journal: self.journal.clone(),
        };
        let source = Source {
            context: Arc::new(SourceContext::new(
                &plan.name,
                plan.config.rules(),
                self.once,
                self.timeout,
                Box::new(intake),
            )),
            fingerprint: plan.fingerprint.clone(),
            is_stdin: plan.config.is_stdin(),
            is_adoptable: plan.config.is_adoptable(),
            is_current: true,
            wiring,
            threads: Arc::default(),
        };
        if let Some(Pipes { stdout, stderr }) = pipes {
            self.run(&source, |context| {
                pipe::read_app(context, stdout, Stream::Out)
            })?;
            self.run(&source, |context| {
                pipe::read_app(context, stderr, Stream::Err)
            })?;
        } else {
            let earlier: Vec<_> = self
                .sources
                .iter()
                .filter(|old| old.context.name == plan.name || old.may_be_renamed())
                .map(|old| old.threads.clone())
                .collect();
            let config = plan.config.clone();
            self.run(&source, move |context| {
                // The positions are not final until any reader that this one replaces has stopped.
                while earlier
                    .iter()
                    .any(|threads| threads.load(Ordering::Acquire) > 0)
                {
                    std::thread::sleep(Duration::from_millis(10));
                }
                config.run(context);
            })?;
        }
        self.sources.push(source);
        Ok(())
    }

    fn run(
        &self,
        source: &Source,
        read: impl FnOnce(&Arc<SourceContext>) + Send + 'static,
    ) -> Result<(), String> {
        let context = source.context.clone();
        let threads = source.threads.clone();
        let wake_supervisor = self.wake_supervisor.clone();
        threads.fetch_add(1, Ordering::AcqRel);
        let work = move || {
            read(&context);
            context.write_last_gaps();
            threads.fetch_sub(1, Ordering::AcqRel);
            wake_supervisor.notify_one();
        };
        spawn("source", work).map(drop)
    }

    pub fn set_run_state(&self, run_state: RunState) {
        self.sources
            .iter()
            .for_each(|source| source.context.set_run_state(run_state));
    }

    /// Stops reading a wrapped app's pipes, which a grandchild may hold open for ever.
    pub fn stop_app_source(&self) {
        for source in self.sources.iter().filter(|source| source.is_stdin) {
            source.context.set_run_state(RunState::Stop);
        }
    }

    pub fn is_reading(&self) -> bool {
        self.sources
            .iter()
            .any(|source| source.is_running() && !source.context.has_read_all())
    }

    /// A source may outlast its reading, to tell its broker what was delivered.
    pub fn has_running_sources(&self) -> bool {
        self.sources.iter().any(Source::is_running)
    }

    pub fn current_sources(&self) -> impl Iterator<Item = &SourceContext> {
        self.sources
            .iter()
            .filter(|source| source.is_current)
            .map(|source| &*source.context)
    }

    pub fn stdin_source(&self) -> Option<&str> {
        self.sources
            .iter()
            .find(|source| source.is_stdin)
            .map(|source| source.context.name.as_str())
    }

    /// Whether nobody is left to read any of our output.
    pub fn is_output_closed(&self) -> bool {
        self.admin_state
            .sinks()
            .iter()
            .all(|name| self.sinks.get(name).is_some_and(Handle::is_closed))
    }
}
