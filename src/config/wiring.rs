//! Resolves each component's `inputs`, checks the resulting graph, and sorts the stages.

use super::node::Node;
use super::plan::{Component, Role, output_name};
use super::report::{Location, Report};
use crate::options::{closest_match, suggest};
use crate::stage::graph::Readers;

/// What the graph needs to know about a component. This is available even if the component's other
/// options are invalid.
pub struct Part<'a> {
    pub role: Role,
    pub name: &'a str,
    pub location: Location,
    pub node: &'a Node,
    /// The names of its outputs. `None` for a sink, and for a stage whose options could not be
    /// read.
    pub outputs: Option<Vec<String>>,
    pub redacts: bool,
    /// Whether it may truncate values, which can hide a secret from a later `redact` stage.
    pub truncates: bool,
}

struct Edge {
    from: usize,
    output: usize,
    to: usize,
}

pub struct Wiring {
    /// The indexes of the parts that are stages, sorted so that each comes after its inputs.
    pub stage_order: Vec<usize>,
    /// For each part, who reads each of its outputs.
    pub readers: Vec<Vec<Readers>>,
    pub components: Vec<Component>,
}

pub fn wire(parts: &[Part], report: &mut Report) -> Wiring {
    let mut edges = Vec::new();
    let mut all_resolved = true;
    for (to, part) in parts.iter().enumerate() {
        if part.role == Role::Source {
            continue;
        }
        let inputs = part.node.get("inputs").map_or(&[][..], Node::items);
        if inputs.is_empty() {
            report.error(
                part.location,
                format!(
                    "{} `{}` reads nothing; add `inputs: [NAME]`",
                    part.role.noun(),
                    part.name
                ),
            );
        }
        all_resolved &= !inputs.is_empty();
        for input in inputs {
            match resolve(input, parts) {
                Ok((from, output)) => edges.push(Edge { from, output, to }),
                Err(message) => {
                    report.error(input.location, message);
                    all_resolved = false;
                }
            }
        }
    }
    let stage_order = sort_stages(parts, &edges, report);
    // A misspelt input has been reported already. Do not also report that the component it was
    // meant to name has no reader.
    let is_misspelt = |part: &Part| !all_resolved && resembles_an_input(part, parts);
    for (index, part) in parts.iter().enumerate() {
        let has_reader = edges.iter().any(|edge| edge.from == index);
        if part.role != Role::Sink && !has_reader && !is_misspelt(part) {
            let role = part.role.noun();
            let name = part.name;
            report.error(
                part.location,
                format!("{role} `{name}` leads nowhere; add it to the `inputs` of a stage or sink, or remove it"),
            );
        }
    }
    let unredacted_from = trace_unredacted(parts, &edges, &stage_order, report);
    let components = parts
        .iter()
        .zip(unredacted_from)
        .map(|(part, unredacted_from)| describe(part, unredacted_from.is_none()))
        .collect();
    Wiring {
        readers: readers(parts, &edges, &stage_order),
        stage_order,
        components,
    }
}

fn describe(part: &Part, is_redacted: bool) -> Component {
    let texts = |key| {
        part.node
            .get(key)
            .map_or(&[][..], Node::items)
            .iter()
            .filter_map(Node::text)
            .map(str::to_owned)
    };
    Component {
        name: part.name.to_owned(),
        role: part.role,
        kind: texts("type").collect(),
        inputs: texts("inputs").collect(),
        outputs: part
            .outputs
            .iter()
            .flatten()
            .map(|output| output_name(part.name, output))
            .collect(),
        is_redacted,
    }
}

fn resembles_an_input(part: &Part, parts: &[Part]) -> bool {
    let inputs = parts
        .iter()
        .filter_map(|other| other.node.get("inputs"))
        .flat_map(Node::items)
        .filter_map(Node::text);
    inputs
        .filter_map(|input| input.split('.').next())
        .any(|input| closest_match(input, [part.name]).is_some())
}

/// Returns the index of the part that `input` names, and the index of its output.
fn resolve(input: &Node, parts: &[Part]) -> Result<(usize, usize), String> {
    let text = input
        .text()
        .ok_or("an input is the name of a source or stage")?;
    let shown = input.unexpanded_text().unwrap_or(text);
    let (name, output) = text.split_once('.').unwrap_or((text, ""));
    let Some((index, part)) = parts.iter().enumerate().find(|(_, part)| part.name == name) else {
        let names = parts
            .iter()
            .filter(|part| part.role != Role::Sink)
            .map(|part| part.name);
        return Err(format!("unknown input `{shown}`; {}", suggest(name, names)));
    };
    if part.role == Role::Sink {
        return Err(format!(
            "`{name}` is a sink, so nothing comes out of it; read what it reads"
        ));
    }
    let Some(outputs) = &part.outputs else {
        return Ok((index, 0));
    };
    if let Some(position) = outputs.iter().position(|known| known == output) {
        return Ok((index, position));
    }
    let names = outputs.iter().map(|output| output_name(name, output));
    Err(format!("unknown input `{shown}`; {}", suggest(text, names)))
}

/// Sorts the stages topologically, and reports any cycle.
fn sort_stages(parts: &[Part], edges: &[Edge], report: &mut Report) -> Vec<usize> {
    let mut waiting: Vec<usize> = (0..parts.len())
        .filter(|index| parts[*index].role == Role::Stage)
        .collect();
    let mut ordered = Vec::new();
    while let Some(&first) = waiting.first() {
        let blocker = |stage: usize| {
            edges
                .iter()
                .find(|edge| edge.to == stage && waiting.contains(&edge.from))
                .map(|edge| edge.from)
        };
        // Walk upstream until a stage has no unsorted input. Reaching a stage twice means a cycle.
        let mut visited = vec![first];
        let ready = loop {
            let last = visited[visited.len() - 1];
            let Some(next) = blocker(last) else {
                break last;
            };
            if let Some(start) = visited.iter().position(|stage| *stage == next) {
                let names: Vec<_> = [next]
                    .iter()
                    .chain(visited[start..].iter().rev())
                    .map(|stage| parts[*stage].name)
                    .collect();
                report.error(
                    parts[next].location,
                    format!(
                        "these stages form a cycle: {}; remove one of the inputs",
                        names.join(" -> ")
                    ),
                );
                break next;
            }
            visited.push(next);
        };
        waiting.retain(|stage| *stage != ready);
        ordered.push(ready);
    }
    ordered
}

/// For each part, names a source whose events pass through it unredacted, if there is one. Warns if
/// such events reach a sink, or a stage that truncates values.
fn trace_unredacted<'a>(
    parts: &[Part<'a>],
    edges: &[Edge],
    stage_order: &[usize],
    report: &mut Report,
) -> Vec<Option<&'a str>> {
    let mut unredacted_from: Vec<Option<&str>> = parts
        .iter()
        .map(|part| (part.role == Role::Source).then_some(part.name))
        .collect();
    let sinks = (0..parts.len()).filter(|index| parts[*index].role == Role::Sink);
    for index in stage_order.iter().copied().chain(sinks) {
        let part = &parts[index];
        unredacted_from[index] = edges
            .iter()
            .filter(|edge| edge.to == index && !part.redacts)
            .find_map(|edge| unredacted_from[edge.from]);
        if part.truncates && unredacted_from[index].is_some() {
            report.warn(
                part.location,
                format!(
                    "`{}` comes before `redact`, and a cut can hide a secret from its rule; put it after",
                    part.name
                ),
            );
        }
        if let (Role::Sink, Some(source)) = (part.role, unredacted_from[index]) {
            let path = format!(
                "events go from `{source}` to `{}` with no `redact` stage between",
                part.name
            );
            report.warn(
                part.location,
                format!("{path}, so their secrets are stored and sent; add one"),
            );
        }
    }
    unredacted_from
}

fn readers(parts: &[Part], edges: &[Edge], stage_order: &[usize]) -> Vec<Vec<Readers>> {
    let outputs = |part: &Part| vec![Readers::default(); part.outputs.as_ref().map_or(1, Vec::len)];
    let mut readers: Vec<Vec<Readers>> = parts.iter().map(outputs).collect();
    for edge in edges {
        let readers = &mut readers[edge.from][edge.output];
        match stage_order.iter().position(|stage| *stage == edge.to) {
            Some(stage) => readers.stages.push(stage),
            None => {
                let sink = parts[..edge.to]
                    .iter()
                    .filter(|part| part.role == Role::Sink)
                    .count();
                readers.sinks |= 1u64.checked_shl(sink as u32).unwrap_or(0);
            }
        }
    }
    readers
}
