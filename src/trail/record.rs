//! An event that was read back, and the fields that can be asked of it.

use std::borrow::Cow;
use std::sync::Arc;

use jiff::Timestamp;

use crate::archive::SEAL_KEY;
use crate::event::facts::{Fact, Facts};
use crate::event::path::Path;
use crate::event::{self, Doc, Edits, Kind, Value, rfc3339, voice};

pub struct Record {
    pub doc: Doc,
    pub time: Option<Timestamp>,
    pub channel: Option<Arc<str>>,
    /// If this is set, `doc` says so too.
    pub unverified: Option<Unverified>,
}

/// Why no signature covers an event.
#[derive(Clone, Copy, PartialEq, Debug)]
pub enum Unverified {
    /// It comes after its archive's newest anchor.
    Unsigned,
    /// It is changed or added, or the chain breaks between it and the next signature.
    Broken,
    /// It is from a plain file, beside archives or where a key was given.
    Unsealed,
}

impl Unverified {
    pub fn word(self) -> &'static str {
        match self {
            Self::Unsigned => "unsigned",
            Self::Broken => "broken",
            Self::Unsealed => "unsealed",
        }
    }

    /// Puts the mark in the event itself, so that it survives any output format and any pipe.
    pub(super) fn mark(self, doc: &Doc) -> Doc {
        let mut edits = Edits::default();
        edits.put(
            doc.root(),
            voice::UNVERIFIED,
            format!("\"{}\"", self.word()),
        );
        doc.edited(edits)
    }
}

impl Record {
    pub fn facts(&self) -> Facts<'_> {
        Facts::of(self.doc.root())
    }

    /// The values of [`Field::FACTS`].
    pub fn columns(&self) -> [Option<Cow<'_, str>>; 7] {
        let facts = self.facts();
        Field::FACTS.map(|(_, field)| match field {
            Field::Fact(fact) => facts.get(fact),
            other => other.of(self),
        })
    }

    pub fn seal(&self, key: &str) -> Option<Value<'_>> {
        self.doc.root().get(SEAL_KEY)?.get(key)
    }
}

#[derive(Clone, Debug)]
pub enum Field {
    Time,
    /// The first this many characters of the UTC timestamp, which give its month, day or hour.
    Period(usize),
    Fact(Fact),
    Mark,
    Channel,
    Path(Path),
}

impl Field {
    /// The facts that tables and exports show after the time, by their names.
    pub const FACTS: [(&str, Self); 7] = [
        ("actor", Self::Fact(Fact::Actor)),
        ("action", Self::Fact(Fact::Action)),
        ("outcome", Self::Fact(Fact::Outcome)),
        ("resource", Self::Fact(Fact::Resource)),
        ("tenant", Self::Fact(Fact::Tenant)),
        ("address", Self::Fact(Fact::Address)),
        ("request_id", Self::Fact(Fact::RequestId)),
    ];

    /// Parses a fact's name, `month`, `day`, `hour` or `channel`. Anything else is a path.
    pub fn parse(name: &str) -> Result<Self, String> {
        let fact = Self::FACTS
            .into_iter()
            .find(|(known, _)| *known == name.replace('-', "_"));
        Ok(match (name, fact) {
            (_, Some((_, fact))) => fact,
            ("month", _) => Self::Period("2026-01".len()),
            ("day", _) => Self::Period("2026-01-02".len()),
            ("hour", _) => Self::Period("2026-01-02T03".len()),
            ("channel", _) => Self::Channel,
            _ => match event::Field::parse(name)? {
                event::Field::Fact(Fact::Time) => Self::Time,
                event::Field::Fact(fact) => Self::Fact(fact),
                event::Field::Mark => Self::Mark,
                event::Field::Path(path) => Self::Path(path),
            },
        })
    }

    /// Returns the field's distinct values. Only a path with wildcards can have several. A missing
    /// field gives one `None`, so the result is never empty.
    pub fn all_of(&self, record: &Record) -> Vec<Option<String>> {
        let mut values = Vec::new();
        match self {
            Self::Path(path) if path.has_wildcard() => path.each(record.doc.root(), |value| {
                values.push((value.kind() != Kind::Null).then(|| value.to_text().into_owned()));
            }),
            _ => return vec![self.of(record).map(Into::into)],
        }
        values.sort_unstable();
        values.dedup();
        if values.is_empty() {
            vec![None]
        } else {
            values
        }
    }

    pub fn of<'a>(&self, record: &'a Record) -> Option<Cow<'a, str>> {
        let root = record.doc.root();
        match self {
            Self::Time => record.time.map(|time| rfc3339(time).into()),
            Self::Period(length) => record
                .time
                .map(|time| rfc3339(time)[..*length].to_owned().into()),
            Self::Fact(fact) => Facts::of(root).get(*fact),
            Self::Mark => event::Field::Mark.text(root),
            Self::Channel => record.channel.as_deref().map(Cow::from),
            Self::Path(path) => path
                .get(root)
                .filter(|value| value.kind() != Kind::Null)
                .map(Value::to_text),
        }
    }
}
