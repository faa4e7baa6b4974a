//! The mapping that makes every event findable, and the template that holds it.

use serde_json::{Map, Value, json};

use crate::sink::format::INDEXED_FACTS;

/// The object that holds what we add to a document.
pub const OWN: &str = "auditflow";

/// The type for an object whose keys are not to become fields.
#[derive(Clone, Copy)]
pub enum FlatType {
    Elasticsearch,
    OpenSearch,
}

/// The fields that a document in the fixed shape needs.
pub fn own_properties() -> Value {
    let mut fields: Map<String, Value> = Map::new();
    for fact in INDEXED_FACTS {
        fields.insert(fact.name().into(), json!({"type": "keyword"}));
    }
    fields.insert("original".into(), json!({"type": "text"}));
    json!({OWN: {"properties": fields}})
}

/// With `flat`, OCSF's `unmapped` is kept as one field.
pub fn mappings(flat: Option<FlatType>) -> Value {
    let mut properties = own_properties();
    properties["@timestamp"] = json!({"type": "date"});
    match flat {
        Some(FlatType::Elasticsearch) => {
            properties["unmapped"] = json!({"type": "flattened", "ignore_above": 8191})
        }
        Some(FlatType::OpenSearch) => properties["unmapped"] = json!({"type": "flat_object"}),
        None => {}
    }
    // The facts are indexed and not stored, so that a document reads back as it was.
    let excludes = INDEXED_FACTS.map(|fact| format!("{OWN}.{}", fact.name()));
    json!({"_meta": {OWN: 1}, "_source": {"excludes": excludes}, "properties": properties})
}

/// Whether `mappings` came from [`mappings`].
pub fn is_ours(mappings: &Value) -> bool {
    !mappings["_meta"][OWN].is_null()
}

/// The body for `PUT _index_template/NAME`.
pub fn index_template(pattern: &str, flat: Option<FlatType>, is_data_stream: bool) -> Value {
    // Above the templates that Elasticsearch ships with, which have 100.
    const PRIORITY: u32 = 200;
    let mut template = json!({
        "index_patterns": [pattern],
        "priority": PRIORITY,
        "template": {"mappings": mappings(flat)},
    });
    if is_data_stream {
        template["data_stream"] = json!({});
    }
    template
}
