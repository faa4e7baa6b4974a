//! Stages: plain functions on events. They do no I/O, and the only clock they see is an event's own.

mod filter;
pub mod graph;
mod redact;
mod route;
mod sanitize;

use serde::Deserialize;

use crate::common::Problem;
use crate::event::Event;

/// Takes an event for the stage's output with this index.
pub type Emit<'a> = &'a mut dyn FnMut(usize, Event);

pub trait Stage: Send {
    fn process(&mut self, event: Event, emit: Emit);
}

#[derive(Clone, Debug, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Kind {
    Sanitize(sanitize::Config),
    Redact(redact::Config),
    Filter(filter::Config),
    Route(route::Config),
}

impl Kind {
    pub fn problems(&self) -> Vec<Problem> {
        match self {
            Self::Sanitize(_) | Self::Filter(_) => vec![],
            Self::Redact(config) => config.problems(),
            Self::Route(config) => config.problems(),
        }
    }

    /// The names of its outputs, in order. The empty name is the one that `inputs` gives as just the stage's.
    pub fn outputs(&self) -> Vec<String> {
        match self {
            Self::Route(config) => config.outputs(),
            _ => vec![String::new()],
        }
    }

    pub fn redacts(&self) -> bool {
        matches!(self, Self::Redact(_))
    }

    /// `taken` says, for each output, whether anything reads it.
    pub fn build(&self, name: &str, taken: &[bool]) -> Box<dyn Stage> {
        match self {
            Self::Sanitize(config) => Box::new(sanitize::Sanitize::new(name, config)),
            Self::Redact(config) => Box::new(redact::Redact::new(name, config)),
            Self::Filter(config) => Box::new(filter::Filter::new(name, config)),
            Self::Route(config) => Box::new(route::Route::new(name, config, taken)),
        }
    }
}
