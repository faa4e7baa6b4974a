//! Redacts a line of a wrapped app's ordinary output, by the rules of the pipeline's `redact`
//! stages.

use jiff::Timestamp;

use super::redact::{Config, Redact};
use super::{Kind, Stage};
use crate::event::text::quote;
use crate::event::{Doc, Event, Id};

/// Text is redacted as the value of this key, which says nothing about it.
const TEXT_KEY: &str = "message";

pub struct LineRedactor {
    source: String,
    configs: Vec<Config>,
    /// Built at the first line, since most pipelines never have one.
    stages: Vec<Redact>,
}

impl LineRedactor {
    /// Redactions are counted under the name of `source`. With no `redact` among `stages`, the
    /// default rules apply.
    pub fn new<'a>(source: &str, stages: impl Iterator<Item = &'a Kind>) -> Self {
        let mut configs = Vec::new();
        for stage in stages {
            if let Kind::Redact(config) = stage {
                configs.push(config.clone());
            }
        }
        if configs.is_empty() {
            configs.push(Config::default());
        }
        Self {
            source: source.to_owned(),
            configs,
            stages: Vec::new(),
        }
    }

    /// `line` has no line ending. Returns `None` if it holds no secret.
    pub fn redact(&mut self, line: &[u8]) -> Option<Vec<u8>> {
        if line.trim_ascii_start().starts_with(b"{")
            && let Ok(doc) = Doc::parse(line)
        {
            return self.run(doc).map(|event| event.doc.text().into());
        }
        let text = quote(&String::from_utf8_lossy(line));
        let event = self.run(Doc::trusted(format!(r#"{{"{TEXT_KEY}":{text}}}"#)))?;
        let text = event.doc.root().get(TEXT_KEY).map(|text| text.to_text());
        Some(text.unwrap_or_default().as_bytes().to_vec())
    }

    /// Returns `None` if nothing changed.
    fn run(&mut self, doc: Doc) -> Option<Event> {
        if self.stages.is_empty() {
            let build = |config| Redact::new(&self.source, config);
            self.stages = self.configs.iter().map(build).collect();
        }
        let mut event = Event::new(doc, Id(0), Timestamp::UNIX_EPOCH);
        let before = event.doc.clone();
        for stage in &mut self.stages {
            stage.process(event.clone(), &mut |_, redacted| event = redacted);
        }
        (event.doc.text() != before.text()).then_some(event)
    }
}
