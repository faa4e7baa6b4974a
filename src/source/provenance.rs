//! Where an event came from, and what follows from that: whether it may speak as auditflow,
//! `_origin` and `_kubernetes`.

use std::fmt::Display;

use serde_json::{Map, Value as Json, json};

use super::frame::{Envelope, Pod, Rules};
use crate::event::{Doc, Edits, voice};

const ORIGIN: &str = "_origin";
const KUBERNETES: &str = "_kubernetes";

/// What a source knows about a stream or a message.
pub struct Provenance<'a> {
    /// The file, stream or partition, for gaps and warnings.
    pub place: &'a dyn Display,
    /// Its headers say that another auditflow sent it.
    pub is_relayed: bool,
    /// The members of `_origin`. A source needs to fill it only if its rules add that.
    pub origin: Map<String, Json>,
    /// With `pod_metadata`: the pod that the path names, if it names one.
    pub pod_metadata: Option<Option<Pod>>,
}

/// An event as it enters the stages.
pub struct Admitted {
    pub doc: Doc,
    pub is_trusted: bool,
    pub was_demoted: bool,
}

impl<'a> Provenance<'a> {
    pub fn at(place: &'a dyn Display) -> Self {
        Self {
            place,
            is_relayed: false,
            origin: Map::new(),
            pod_metadata: None,
        }
    }

    /// With one member in `_origin`, which has the place as its value.
    pub fn named(key: &str, place: &'a dyn Display, rules: &Rules) -> Self {
        let mut provenance = Self::at(place);
        if rules.adds_origin {
            provenance
                .origin
                .insert(key.into(), place.to_string().into());
        }
        provenance
    }

    #[inline]
    pub fn admit(&self, mut doc: Doc, envelope: &Envelope, rules: &Rules) -> Admitted {
        if self.pod_metadata.is_some() {
            doc = without(doc, KUBERNETES);
        }
        // The upstream has vouched for its own events, not for what an app nested inside one.
        let is_trusted = rules
            .trusted
            .unwrap_or(self.is_relayed && envelope.depth == 0);
        let demoted = if is_trusted {
            None
        } else {
            voice::demote(&doc)
        };
        let was_demoted = demoted.is_some();
        let mut doc = demoted.unwrap_or(doc);
        let mut edits = Edits::default();
        if let Some(Some(pod)) = &self.pod_metadata {
            edits.put(doc.root(), KUBERNETES, json!(pod).to_string());
        }
        if rules.adds_origin {
            edits.put(doc.root(), ORIGIN, self.origin_of(&doc, envelope));
        }
        if !edits.is_empty() {
            doc = doc.edited(edits);
        }
        Admitted {
            doc,
            is_trusted,
            was_demoted,
        }
    }

    fn origin_of(&self, doc: &Doc, envelope: &Envelope) -> String {
        let mut origin = self.origin.clone();
        if let Some(Json::Object(pod)) = envelope.pod.as_ref().map(|pod| json!(pod)) {
            origin.extend(pod);
        }
        let origin = Doc::trusted(Json::Object(origin).to_string());
        // Only a trusted event still has one of its own.
        let Some(upstream) = doc.root().get(ORIGIN) else {
            return origin.text().to_owned();
        };
        let mut edits = Edits::default();
        edits.put(origin.root(), "upstream", upstream.raw().to_owned());
        origin.edited(edits).text().to_owned()
    }
}

fn without(doc: Doc, key: &str) -> Doc {
    let Some(member) = doc.root().get(key) else {
        return doc;
    };
    let mut edits = Edits::default();
    edits.remove(member);
    doc.edited(edits)
}
