use super::reading::Input;
use super::table::{Lines, cell};
use crate::event;
use crate::event::text::quote;
use crate::runtime::Failure;
use crate::term::meter::Meter;
use crate::trail::Field;
use crate::trail::tree::{Execution, Fields, tree};

/// Deeper executions show their depth as a number, so that the output grows no faster than the
/// tree.
const MAX_INDENT: usize = 24;

/// Show the whole tree of executions around one
#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    input: Input,
    /// Any execution in the tree
    #[arg(long, value_name = "ID", allow_hyphen_values = true)]
    execution_id: String,
    #[command(flatten)]
    fields: FieldArgs,
    /// Print one JSON object for each execution, parents first
    #[arg(long)]
    json: bool,
}

#[derive(clap::Args)]
pub struct FieldArgs {
    /// Where an event keeps its execution's id, in place of `executionId` or `execution_id`
    #[arg(long, value_name = "PATH", value_parser = event::Field::parse)]
    id_field: Vec<event::Field>,
    /// Where it keeps the parent's, in place of `parentExecutionId` or `parent_execution_id`
    #[arg(long, value_name = "PATH", value_parser = event::Field::parse)]
    parent_field: Vec<event::Field>,
}

impl FieldArgs {
    pub fn or_default(self) -> Fields {
        let defaults = Fields::default();
        let or =
            |given: Vec<event::Field>, defaults| if given.is_empty() { defaults } else { given };
        Fields {
            id: or(self.id_field, defaults.id),
            parent: or(self.parent_field, defaults.parent),
        }
    }
}

pub fn run(
    Args {
        input,
        execution_id,
        fields,
        json,
    }: Args,
) -> Result<u8, Failure> {
    let (trail, range) = input.open()?;
    let fields = fields.or_default();
    let executions = tree(&trail, range, &fields, &execution_id, &Meter::on_terminal())
        .map_err(Failure::failed)?;
    if executions.is_empty() {
        input.conclude(&trail, Ok(()))?;
        let advice = match range.since.or(range.until) {
            Some(_) => "only those within `--since` and `--until` were looked at",
            None => "if its events keep it in another field, name that with `--id-field`",
        };
        return Err(Failure::failed(format!(
            "no event has the execution id `{}`; {advice}",
            cell(&execution_id)
        )));
    }
    let mut out = Lines::new();
    let written = executions.iter().try_for_each(|execution| match json {
        true => out.push_json(&as_json(execution)),
        false => out.push(&as_text(execution, execution.id == execution_id)),
    });
    input.conclude(&trail, written.and(out.flush()))
}

fn as_json(execution: &Execution) -> String {
    let Execution {
        id,
        parent,
        depth,
        events,
    } = execution;
    let id = quote(id);
    let parent = serde_json::json!(parent);
    let missing = events.is_empty();
    let cycle = execution.is_in_cycle();
    let events = events
        .iter()
        .map(|event| event.doc.text())
        .collect::<Vec<_>>()
        .join(",");
    format!(
        r#"{{"executionId":{id},"parentExecutionId":{parent},"depth":{depth},"missing":{missing},"cycle":{cycle},"events":[{events}]}}"#
    )
}

fn as_text(execution: &Execution, is_asked_for: bool) -> String {
    let Execution {
        id,
        parent,
        depth,
        events,
    } = execution;
    let indent = "  ".repeat(*depth.min(&MAX_INDENT));
    let mut text = format!("{indent}{}", cell(id));
    if *depth > MAX_INDENT {
        text += &format!("  (depth {depth})");
    }
    if events.is_empty() {
        text += "  (missing: it has no events here)";
    }
    if let Some(parent) = parent
        && execution.is_in_cycle()
    {
        text += &format!("  (cycle: its parent is {})", cell(parent));
    }
    if is_asked_for {
        text += "  (asked for)";
    }
    for event in events {
        let fields = [Field::Time]
            .into_iter()
            .chain(Field::FACTS.into_iter().take(4).map(|(_, field)| field));
        let cells: Vec<_> = fields
            .filter_map(|field| field.of(event))
            .map(|text| cell(&text))
            .collect();
        text += &format!("\n{indent}  - {}", cells.join("  "));
        if let Some(mark) = event.unverified {
            text += &format!("  ({})", mark.word());
        }
    }
    text
}
