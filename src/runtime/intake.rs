//! Joins a source to the stage graph and the journal. The stages run on the source's thread, while the events are
//! still in its cache.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use crate::common::console::Stream;
use crate::common::lock;
use crate::config::plan::Plan;
use crate::journal::{Commit, Journal, Origin, Tag};
use crate::metrics;
use crate::source::{Batch, Entry, Intake};
use crate::stage::Memory;
use crate::stage::graph::{Graph, Readers, SinkSet};

pub fn build_graph(plan: &Plan, memory: &mut Memory) -> Graph {
    let stages = plan.stages.iter().map(|stage| {
        let taken: Vec<bool> = stage.outputs.iter().map(|readers| !readers.is_empty()).collect();
        (stage.kind.build(&stage.name, &taken, memory), stage.outputs.clone())
    });
    Graph::new(stages.collect())
}

/// One version of the pipeline's graph.
pub struct Wiring {
    graph: Mutex<Graph>,
    /// Who reads each source, and all the sinks that lie behind them.
    sources: HashMap<String, (Readers, SinkSet)>,
    tags: Vec<Tag>,
    /// The built-in pipeline keeps its output for the app's own events.
    gaps_to_stderr: bool,
}

impl Wiring {
    pub fn new(plan: &Plan, memory: &mut Memory, gaps_to_stderr: bool) -> Self {
        let graph = build_graph(plan, memory);
        let sources = plan
            .sources
            .iter()
            .map(|source| (source.name.clone(), (source.readers.clone(), graph.reach(&source.readers))));
        let tags = plan.sinks.iter().map(|sink| Tag::of(&sink.name)).collect();
        Self { sources: sources.collect(), graph: Mutex::new(graph), tags, gaps_to_stderr }
    }

    fn process(&self, source: &str, entries: Vec<Entry>, commit: &mut Commit) {
        let Some((readers, reach)) = self.sources.get(source) else { return };
        let length = |(Entry::Event(event) | Entry::Gap(event)): &Entry| event.doc.text().len();
        commit.reserve(entries.len(), entries.iter().map(length).sum());
        let mut tags = Vec::new();
        let mut push = |event: &_, sinks: SinkSet| {
            tags.clear();
            tags.extend(self.tags.iter().enumerate().filter(|(bit, _)| sinks >> bit & 1 == 1).map(|(_, tag)| *tag));
            commit.push(event, &tags);
        };
        let mut graph = lock(&self.graph);
        for entry in entries {
            match entry {
                Entry::Event(event) => {
                    graph.run(readers, event, &mut |_, _, _| {}).for_each(|(event, sinks)| push(&event, sinks))
                }
                Entry::Gap(gap) if self.gaps_to_stderr => Stream::Err.say(gap.doc.text()),
                Entry::Gap(gap) => {
                    metrics::log_gap(gap.doc.root().get("details").map_or("", |details| details.raw()));
                    push(&gap, *reach);
                }
            }
        }
    }
}

/// A source's current wiring. A source that a reload removed keeps the old one until it has stopped.
pub type SharedWiring = Arc<Mutex<Arc<Wiring>>>;

pub struct SourceIntake {
    pub source: String,
    pub wiring: SharedWiring,
    pub journal: Arc<Journal>,
}

impl Intake for SourceIntake {
    fn submit(&self, batch: Batch, origin: Origin) {
        let mut commit = Commit::new(origin);
        commit.on_durable = batch.on_durable;
        let wiring = lock(&self.wiring).clone();
        wiring.process(&self.source, batch.entries, &mut commit);
        self.journal.append(commit, &self.source, batch.positions);
    }

    fn has_room(&self, patience: Duration) -> bool {
        self.journal.has_room(patience)
    }

    fn is_stuck(&self) -> bool {
        self.journal.is_stuck()
    }

    fn positions(&self) -> Vec<(String, Vec<u8>)> {
        self.journal.positions(&self.source)
    }

    fn settled(&self) -> u64 {
        self.journal.settled()
    }

    fn read_size(&self) -> usize {
        self.journal.batch_size()
    }
}
