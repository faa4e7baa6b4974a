use std::collections::HashSet;
use std::path::PathBuf;

use crate::config::pipeline_test::{PipelineTest, test};
use crate::config::plan::Plan;
use crate::runtime::Failure;
use crate::stage::graph::{Readers, members};
use crate::term::console::{Stream, printable};

/// Print a pipeline's graph
#[derive(clap::Args)]
pub struct Args {
    /// The pipeline file
    pipeline: PathBuf,
    #[arg(long, default_value = "text")]
    format: Format,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Format {
    Text,
    Mermaid,
    Dot,
}

struct Edge<'a> {
    from: &'a str,
    /// Empty for a component's main output.
    output: String,
    to: &'a str,
}

pub fn run(args: &Args) -> Result<u8, Failure> {
    let loaded =
        test(&args.pipeline).map_err(|report| Failure::usage(report.lines().join("\n")))?;
    let plan = &loaded.plan;
    let edges = edges(&loaded.plan);
    let names: Vec<&str> = (plan.sources.iter().map(|source| &source.name))
        .chain(plan.stages.iter().map(|stage| &stage.name))
        .chain(plan.sinks.iter().map(|sink| &sink.name))
        .map(String::as_str)
        .collect();
    let mut lines = Vec::new();
    // Mermaid nodes get numeric ids, because a name such as `end` is a keyword there.
    let id = |name: &str| names.iter().position(|known| *known == name).unwrap_or(0);
    match args.format {
        Format::Text => {
            let mut shown = HashSet::new();
            for source in &plan.sources {
                tree(
                    &loaded,
                    &edges,
                    (&source.name, ""),
                    0,
                    &mut shown,
                    &mut lines,
                );
            }
        }
        Format::Mermaid => {
            lines.push("flowchart LR".into());
            lines.extend(
                names
                    .iter()
                    .map(|name| format!("  n{}[\"{}\"]", id(name), label(&loaded, name))),
            );
            let arrow = |output: &str| {
                if output.is_empty() {
                    "-->".into()
                } else {
                    format!("-->|\"{}\"|", output.replace('"', "'"))
                }
            };
            lines.extend(edges.iter().map(|edge| {
                format!(
                    "  n{} {} n{}",
                    id(edge.from),
                    arrow(&edge.output),
                    id(edge.to)
                )
            }));
        }
        Format::Dot => {
            lines.push("digraph pipeline {\n  rankdir=LR;".into());
            lines.extend(
                names.iter().map(|name| {
                    format!("  {name:?} [shape=box, label={:?}];", label(&loaded, name))
                }),
            );
            lines.extend(edges.iter().map(|edge| {
                format!(
                    "  {:?} -> {:?} [label={:?}];",
                    edge.from, edge.to, edge.output
                )
            }));
            lines.push("}".into());
        }
    }
    for line in lines.iter().flat_map(|text| text.lines()) {
        Stream::Out.say(printable(line));
    }
    Ok(0)
}

fn label(loaded: &PipelineTest, name: &str) -> String {
    format!(
        "{name} ({})",
        loaded
            .types
            .get(name)
            .map_or("", String::as_str)
            .replace('"', "")
    )
}

fn edges(plan: &Plan) -> Vec<Edge<'_>> {
    let mut outputs: Vec<(&str, String, &Readers)> = Vec::new();
    for source in &plan.sources {
        outputs.push((&source.name, String::new(), &source.readers));
    }
    for stage in &plan.stages {
        for (output, readers) in stage.kind.outputs().into_iter().zip(&stage.outputs) {
            outputs.push((&stage.name, output, readers));
        }
    }
    let mut edges = Vec::new();
    for (from, output, readers) in outputs {
        let sinks = members(&plan.sinks, readers.sinks).map(|sink| sink.name.as_str());
        let stages = readers
            .stages
            .iter()
            .map(|stage| plan.stages[*stage].name.as_str());
        for to in sinks.chain(stages) {
            edges.push(Edge {
                from,
                output: output.clone(),
                to,
            });
        }
    }
    edges
}

/// Appends the lines for a component and everything downstream of it. A component that is reached
/// by several paths is expanded only the first time.
fn tree<'a>(
    loaded: &PipelineTest,
    edges: &'a [Edge],
    (name, via): (&'a str, &str),
    depth: usize,
    shown: &mut HashSet<&'a str>,
    lines: &mut Vec<String>,
) {
    let is_first = shown.insert(name);
    let mut next = edges.iter().filter(|edge| edge.from == name).peekable();
    let via = if via.is_empty() {
        String::new()
    } else {
        format!("{via}: ")
    };
    let again = if is_first || next.peek().is_none() {
        ""
    } else {
        ", as above"
    };
    lines.push(format!(
        "{}{via}{}{again}",
        "  ".repeat(depth),
        label(loaded, name)
    ));
    if !is_first {
        return;
    }
    for edge in next {
        tree(
            loaded,
            edges,
            (edge.to, &edge.output),
            depth + 1,
            shown,
            lines,
        );
    }
}
