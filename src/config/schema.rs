//! The JSON Schema and the configuration reference, both made from the options' own doc comments.

use schemars::JsonSchema;
use schemars::generate::SchemaSettings;
use serde_json::{Map, Value, json};

use super::pipeline_test::Test;
use super::plan::Settings;
use crate::{sink, source, stage};

fn schema_of<T: JsonSchema>() -> Value {
    let settings = SchemaSettings::draft07().with(|settings| settings.inline_subschemas = true);
    let mut schema = settings
        .into_generator()
        .into_root_schema_for::<T>()
        .to_value();
    if let Some(members) = schema.as_object_mut() {
        members.retain(|key, _| key != "$schema" && key != "title");
    }
    schema
}

fn properties(schema: &Value) -> Map<String, Value> {
    schema["properties"]
        .as_object()
        .cloned()
        .unwrap_or_default()
}

/// A map of components, each one of `kinds`, with the `common` options too.
fn section(kinds: &Value, mut common: Map<String, Value>, has_inputs: bool) -> Value {
    if has_inputs {
        common.insert(
            "inputs".into(),
            json!({"description": "The sources and stages to read.", "type": "array", "items": {"type": "string"}}),
        );
    }
    let complete = |kind: &Value| {
        let mut required = kind["required"].as_array().cloned().unwrap_or_default();
        if has_inputs {
            required.push("inputs".into());
        }
        let mut options = properties(kind);
        options.extend(common.clone());
        json!({"type": "object", "required": required, "properties": options})
    };
    let variants = kinds["oneOf"].as_array().into_iter().flatten();
    let variants: Vec<_> = variants.map(complete).collect();
    json!({"type": "object", "additionalProperties": {"oneOf": variants}})
}

/// Adjusts the derived schema to what our deserializer accepts: unknown keys are errors, a list of
/// one may be written as its item, and a variable may stand for a number or a boolean.
fn adapt_to_reader(schema: &mut Value) {
    let Value::Object(members) = schema else {
        return;
    };
    for (keyword, inner) in members.iter_mut() {
        match (keyword.as_str(), inner) {
            ("properties", Value::Object(properties)) => {
                properties.values_mut().for_each(adapt_to_reader)
            }
            ("oneOf" | "anyOf", Value::Array(choices)) => {
                choices.iter_mut().for_each(adapt_to_reader)
            }
            ("items" | "additionalProperties", inner) => adapt_to_reader(inner),
            _ => {}
        }
    }
    members.retain(|keyword, _| keyword != "format" && keyword != "default");
    if members.contains_key("properties") {
        members.insert("additionalProperties".into(), false.into());
    }
    let mut types: Vec<Value> = match members.get("type") {
        Some(Value::Array(types)) => types.clone(),
        Some(one) if !members.contains_key("const") && !members.contains_key("enum") => {
            vec![one.clone()]
        }
        _ => return,
    };
    let has = |name: &str| types.contains(&name.into());
    let more: &[&str] = if has("string") {
        &["number", "boolean"]
    } else if has("object") {
        &[]
    } else {
        &["string"]
    };
    types.extend(more.iter().map(|name| Value::from(*name)));
    members.insert("type".into(), types.into());
}

pub fn pipeline() -> Value {
    let mut top = properties(&schema_of::<Settings>());
    top.insert(
        "sources".into(),
        section(
            &schema_of::<source::Kind>(),
            properties(&schema_of::<source::Common>()),
            false,
        ),
    );
    top.insert(
        "stages".into(),
        section(&schema_of::<stage::Kind>(), Map::new(), true),
    );
    top.insert(
        "sinks".into(),
        section(
            &schema_of::<sink::Kind>(),
            properties(&schema_of::<sink::Common>()),
            true,
        ),
    );
    top.insert(
        "tests".into(),
        json!({"description": "For `auditflow test`; `run` ignores them.", "type": "array", "items": schema_of::<Test>()}),
    );
    let mut schema = json!({"$schema": "http://json-schema.org/draft-07/schema#", "title": "auditflow pipeline", "type": "object", "required": ["sources", "sinks"], "properties": top});
    adapt_to_reader(&mut schema);
    schema
}

/// Appends a Markdown table row for each option under `schema`, except those already in `shown`.
fn write_rows(schema: &Value, prefix: &str, shown: &Map<String, Value>, out: &mut String) {
    for (name, option) in &properties(schema) {
        if name == "type" || shown.get(name) == Some(option) {
            continue;
        }
        let is_required = schema["required"]
            .as_array()
            .is_some_and(|required| required.contains(&name.as_str().into()));
        let meaning = option["description"]
            .as_str()
            .unwrap_or_default()
            .replace('\n', " ");
        let mut values = Vec::new();
        collect_allowed_values(option, &mut values);
        let values = if values.is_empty() {
            String::new()
        } else {
            format!(" Values: `{}`.", values.join("`, `"))
        };
        out.push_str(&format!(
            "| `{prefix}{name}`{} | {} |\n",
            if is_required { " (required)" } else { "" },
            (meaning + &values).trim()
        ));
        write_rows(option, &format!("{prefix}{name}."), &Map::new(), out);
        write_rows(
            &option["items"],
            &format!("{prefix}{name}[]."),
            &Map::new(),
            out,
        );
    }
}

fn collect_allowed_values(option: &Value, values: &mut Vec<String>) {
    let list = |keyword: &str| option[keyword].as_array().into_iter().flatten();
    values.extend(
        list("enum")
            .chain([&option["const"]])
            .filter_map(Value::as_str)
            .map(String::from),
    );
    for inner in list("oneOf")
        .chain(list("anyOf"))
        .chain(option.get("items"))
    {
        collect_allowed_values(inner, values);
    }
}

pub fn reference(schema: &Value) -> String {
    let mut out = String::from(
        "# Configuration reference\n\nMade by `auditflow schema --markdown` from the doc comments in the source. Change those, not this page.\n",
    );
    let mut table = |title: &str, schema: &Value, shown: &Map<String, Value>| {
        let mut body = String::new();
        write_rows(schema, "", shown, &mut body);
        let body = if body.is_empty() {
            "It has no options of its own.\n".into()
        } else {
            format!("| Option | Meaning |\n|---|---|\n{body}")
        };
        out.push_str(&format!("\n{title}\n\n{body}"));
    };
    let mut top = properties(schema);
    let sections = ["sources", "stages", "sinks"];
    top.retain(|name, _| !sections.contains(&name.as_str()));
    table("## Top level", &json!({ "properties": top }), &Map::new());
    for section in sections {
        let kinds = schema["properties"][section]["additionalProperties"]["oneOf"]
            .as_array()
            .cloned()
            .unwrap_or_default();
        let mut common = kinds.first().map(properties).unwrap_or_default();
        common.retain(|name, option| kinds.iter().all(|kind| kind["properties"][name] == *option));
        table(
            &format!("## All {section}"),
            &json!({ "properties": common }),
            &Map::new(),
        );
        for kind in &kinds {
            table(
                &format!(
                    "### `{}` {}",
                    kind["properties"]["type"]["const"]
                        .as_str()
                        .unwrap_or_default(),
                    section.trim_end_matches('s')
                ),
                kind,
                &common,
            );
        }
    }
    out.trim_end().to_owned()
}
