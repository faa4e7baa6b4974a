//! Runs given lines through the real framing and graph, and notes what is seen where.

use std::collections::BTreeMap;

use serde_json::Value as Json;

use super::intake::build_graph;
use crate::config::plan::Plan;
use crate::event::Event;
use crate::options::suggest;
use crate::source::Entry;
use crate::stage::StateStore;
use crate::stage::graph::members;

/// The events at each source, stage output and sink, by the name that `inputs` would use.
pub fn run_test(
    plan: &Plan,
    given: &BTreeMap<String, Vec<Json>>,
) -> Result<BTreeMap<String, Vec<Event>>, String> {
    let outputs: Vec<Vec<String>> = plan
        .stages
        .iter()
        .map(|stage| stage.output_names())
        .collect();
    let names = plan
        .sources
        .iter()
        .map(|source| &source.name)
        .chain(outputs.iter().flatten())
        .chain(plan.sinks.iter().map(|sink| &sink.name));
    let mut seen: BTreeMap<String, Vec<Event>> = names.map(|name| (name.clone(), vec![])).collect();
    let mut note =
        |name: &str, event: &Event| seen.entry(name.to_owned()).or_default().push(event.clone());
    plan.settings.overrides().install();
    let mut graph = build_graph(plan, &mut StateStore::default());
    for (name, lines) in given {
        let source = plan.sources.iter().find(|source| source.name == *name);
        let source = source.ok_or_else(|| {
            format!(
                "there is no source `{name}`; {}",
                suggest(name, plan.sources.iter().map(|source| &source.name))
            )
        })?;
        let text: String = lines
            .iter()
            .map(|line| {
                line.as_str()
                    .map_or_else(|| line.to_string(), str::to_owned)
                    + "\n"
            })
            .collect();
        for entry in source.config.run_test(name, text.as_bytes()) {
            let (Entry::Event(event) | Entry::Gap(event)) = &entry;
            note(name, event);
            let arrivals: Vec<_> = match entry {
                Entry::Gap(gap) => {
                    let sinks = graph.sinks_for_gap(&gap, graph.reach(&source.readers));
                    vec![(gap, sinks)]
                }
                Entry::Event(event) => graph
                    .run(&source.readers, event, &mut |stage, output, event| {
                        note(&outputs[stage][output], event)
                    })
                    .collect(),
            };
            for (event, sinks) in arrivals {
                members(&plan.sinks, sinks).for_each(|sink| note(&sink.name, &event));
            }
        }
    }
    Ok(seen)
}
