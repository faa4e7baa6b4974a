//! What the user has told us about their own producer, with a pipeline's `facts` or a reader's
//! `--fact`.
//!
//! This is one setting for the whole process. Every condition, template, stage and sink must agree
//! on who the actor is, and a process runs one pipeline or answers one question.

use std::collections::BTreeMap;
use std::sync::{Arc, PoisonError, RwLock};

use jiff::tz::TimeZone;

use crate::event::fact::Fact;
use crate::event::path::Path;

static CURRENT: RwLock<Option<Arc<Overrides>>> = RwLock::new(None);

#[derive(Clone, Default, Debug)]
pub struct Overrides {
    /// These are tried before the table's paths.
    pub paths: BTreeMap<Fact, Vec<Path>>,
    /// The zone that commands which read an archive assume for times that have none.
    pub zone: Option<TimeZone>,
}

impl Overrides {
    /// Takes effect for every event that is looked at from now on.
    pub fn install(self) {
        let is_empty = self.paths.is_empty() && self.zone.is_none();
        let current = if is_empty { None } else { Some(Arc::new(self)) };
        *CURRENT.write().unwrap_or_else(PoisonError::into_inner) = current;
    }

    pub fn current() -> Option<Arc<Self>> {
        CURRENT
            .read()
            .unwrap_or_else(PoisonError::into_inner)
            .clone()
    }

    /// Whether an event's time may differ from what the table alone gives.
    pub fn affects_time(&self) -> bool {
        self.zone.is_some() || self.paths.contains_key(&Fact::Time)
    }
}
