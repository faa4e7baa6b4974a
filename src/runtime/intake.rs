//! Joins a source to the stage graph and the journal. The stages run on the source's thread, while
//! the events are still in its cache.

use std::collections::{BTreeSet, HashMap};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use prometheus::IntCounter;

use crate::admin::tap::Taps;
use crate::config::plan::Plan;
use crate::event::Event;
use crate::journal::{Commit, Journal, Origin, Tag};
use crate::metrics;
use crate::source::{Batch, Entry, Intake};
use crate::stage::graph::{Graph, Readers, SinkSet, members};
use crate::stage::{LineRedactor, StateStore};
use crate::term::console::Stream;
use crate::util::lock;

pub fn build_graph(plan: &Plan, state_store: &mut StateStore) -> Graph {
    let stages = plan.stages.iter().map(|stage| {
        let taken: Vec<bool> = stage
            .outputs
            .iter()
            .map(|readers| !readers.is_empty())
            .collect();
        (
            stage.kind.build(&stage.name, &taken, state_store),
            stage.outputs.clone(),
        )
    });
    let for_people = plan
        .sinks
        .iter()
        .enumerate()
        .filter(|(_, sink)| sink.config.is_notification());
    let people = for_people.fold(0, |sinks, (bit, _)| sinks | 1 << bit);
    Graph::new(stages.collect(), people)
}

/// One version of the pipeline's graph.
pub struct Wiring {
    graph: Mutex<Graph>,
    /// Who reads each source, and all the sinks that lie behind them.
    sources: HashMap<String, (Readers, SinkSet)>,
    tags: Vec<Tag>,
    line_redactor: Mutex<LineRedactor>,
    passed: Vec<IntCounter>,
    taps: Arc<Taps>,
    /// The names of each stage's outputs, and of the sinks. None where a secret could show, even to
    /// a tap that was opened before a reload.
    tappable_stages: Vec<Option<Vec<String>>>,
    tappable_sinks: Vec<Option<String>>,
    /// The built-in pipeline keeps its output for the app's own events.
    gaps_to_stderr: bool,
}

impl Wiring {
    pub fn new(
        plan: &Plan,
        state_store: &mut StateStore,
        taps: Arc<Taps>,
        gaps_to_stderr: bool,
    ) -> Self {
        let graph = build_graph(plan, state_store);
        let sources = plan.sources.iter().map(|source| {
            (
                source.name.clone(),
                (source.readers.clone(), graph.reach(&source.readers)),
            )
        });
        let is_redacted = |name: &str| {
            plan.components
                .iter()
                .any(|one| one.name == name && one.is_redacted)
        };
        let stdin = plan.sources.iter().find(|source| source.config.is_stdin());
        let line_redactor = LineRedactor::new(
            stdin.map_or("", |source| &source.name),
            plan.stages.iter().map(|stage| &stage.kind),
        );
        Self {
            line_redactor: Mutex::new(line_redactor),
            sources: sources.collect(),
            graph: Mutex::new(graph),
            tags: plan.sinks.iter().map(|sink| Tag::of(&sink.name)).collect(),
            passed: plan
                .stages
                .iter()
                .map(|stage| metrics::PASSED.with_label_values(&[&stage.name]))
                .collect(),
            taps,
            tappable_stages: plan
                .stages
                .iter()
                .map(|stage| is_redacted(&stage.name).then(|| stage.output_names()))
                .collect(),
            tappable_sinks: plan
                .sinks
                .iter()
                .map(|sink| is_redacted(&sink.name).then(|| sink.name.clone()))
                .collect(),
            gaps_to_stderr,
        }
    }

    fn process(&self, source: &str, entries: impl Iterator<Item = Entry>, commit: &mut Commit) {
        let Some((readers, reach)) = self.sources.get(source) else {
            return;
        };
        let taps = self.taps.current();
        let mut tags = Vec::new();
        let mut passed = vec![0; self.passed.len()];
        let mut push = |event: &Event, sinks: SinkSet| {
            tags.clear();
            tags.extend(members(&self.tags, sinks));
            commit.push(event, &tags);
            for tap in &taps {
                members(&self.tappable_sinks, sinks)
                    .flatten()
                    .for_each(|sink| tap.offer(sink, event.doc.text()));
            }
        };
        let mut watch = |stage: usize, output: usize, event: &Event| {
            passed[stage] += 1;
            for tap in &taps {
                self.tappable_stages[stage]
                    .iter()
                    .for_each(|outputs| tap.offer(&outputs[output], event.doc.text()));
            }
        };
        let mut graph = lock(&self.graph);
        for entry in entries {
            match entry {
                Entry::Event(event) => graph
                    .run(readers, event, &mut watch)
                    .for_each(|(event, sinks)| push(&event, sinks)),
                Entry::Gap(gap) if self.gaps_to_stderr => Stream::Err.say(gap.doc.text()),
                Entry::Gap(gap) => {
                    metrics::log_gap(
                        gap.doc
                            .root()
                            .get("details")
                            .map_or("", |details| details.raw()),
                    );
                    let sinks = graph.sinks_for_gap(&gap, *reach);
                    if sinks != 0 {
                        push(&gap, sinks);
                    }
                }
            }
        }
        graph.take_changes(&mut commit.stage_state);
        for (counter, events) in self.passed.iter().zip(passed) {
            counter.inc_by(events);
        }
    }
}

/// A source's current wiring. A source that a reload removed keeps the old one until it has
/// stopped.
pub type SharedWiring = Arc<Mutex<Arc<Wiring>>>;

pub struct SourceIntake {
    pub source: String,
    pub wiring: SharedWiring,
    pub journal: Arc<Journal>,
}

impl Intake for SourceIntake {
    fn stage(&self, batch: &mut Batch, origin: Origin, parts: usize) {
        if batch.entries.is_empty() {
            return;
        }
        let lengths = batch
            .entries
            .iter()
            .map(|(Entry::Event(event) | Entry::Gap(event))| event.doc.text().len());
        let commit = batch
            .staged
            .get_or_insert_with(|| Commit::with_room(origin, lengths, parts));
        let wiring = lock(&self.wiring).clone();
        wiring.process(&self.source, batch.entries.drain(..), commit);
    }

    fn submit(&self, mut batch: Batch, origin: Origin) {
        self.stage(&mut batch, origin, 1);
        let mut commit = batch.staged.unwrap_or_else(|| Commit::new(origin));
        commit.on_durable = batch.on_durable;
        commit.never_blocks = batch.never_blocks;
        commit.may_overtake = batch.may_overtake;
        self.journal.append(commit, &self.source, batch.positions);
    }

    fn has_room(&self, timeout: Duration) -> bool {
        self.journal.has_room(timeout)
    }

    fn is_stuck(&self) -> bool {
        self.journal.is_stuck()
    }

    fn positions(&self) -> Vec<(String, Vec<u8>)> {
        self.journal.positions(&self.source)
    }

    fn adopt_positions(&self, is_wanted: &dyn Fn(&str, &[u8]) -> bool) -> BTreeSet<String> {
        let wiring = lock(&self.wiring).clone();
        self.journal
            .move_positions(&self.source, |owner, key, value| {
                !wiring.sources.contains_key(owner) && is_wanted(key, value)
            })
    }

    fn redact_line(&self, line: &[u8]) -> Option<Vec<u8>> {
        let wiring = lock(&self.wiring).clone();
        lock(&wiring.line_redactor).redact(line)
    }

    fn max_delay(&self) -> Duration {
        self.journal.max_delay()
    }

    fn acked(&self) -> u64 {
        self.journal.acked()
    }

    fn read_size(&self) -> usize {
        self.journal.batch_size()
    }
}
