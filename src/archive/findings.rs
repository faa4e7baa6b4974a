//! What reading an archive found out, other than its records.

use std::fmt::Display;
use std::io;

use serde::Serialize;

use super::place::is_damage;

/// Each list stops at this length.
const MAX_EACH: usize = 1000;

#[derive(Clone, Default, Serialize)]
pub struct Findings {
    /// Where the trail is not as it was written.
    pub faults: Vec<String>,
    /// What could not be read for reasons that say nothing about the trail, such as an outage.
    pub unchecked: Vec<String>,
    /// What an auditor should know, though nothing was changed.
    pub warnings: Vec<String>,
    pub notes: Vec<String>,
    /// Files that are no part of any chain, and that no reader shows.
    pub ignored: Vec<String>,
    /// Whether a list was full, so that there is more than it says.
    pub is_cut_short: bool,
}

impl Findings {
    pub fn fault(&mut self, place: impl Display, what: impl Display) {
        self.add(|all| &mut all.faults, format!("{place}: {what}"));
    }

    pub fn could_not_check(&mut self, what: impl ToString) {
        self.add(|all| &mut all.unchecked, what.to_string());
    }

    pub fn warn(&mut self, what: String) {
        self.add(|all| &mut all.warnings, what);
    }

    pub fn note(&mut self, what: String) {
        self.add(|all| &mut all.notes, what);
    }

    pub fn ignore(&mut self, file: impl ToString) {
        self.add(|all| &mut all.ignored, file.to_string());
    }

    /// Files an error that names its place as a fault, or as something that was not checked.
    pub fn failed(&mut self, error: &io::Error) {
        if is_damage(error) {
            self.add(|all| &mut all.faults, error.to_string());
        } else {
            self.could_not_check(error);
        }
    }

    pub fn extend(&mut self, more: Self) {
        let lists: [(List, _); 5] = [
            (|all| &mut all.faults, more.faults),
            (|all| &mut all.unchecked, more.unchecked),
            (|all| &mut all.warnings, more.warnings),
            (|all| &mut all.notes, more.notes),
            (|all| &mut all.ignored, more.ignored),
        ];
        for (list, texts) in lists {
            texts.into_iter().for_each(|text| self.add(list, text));
        }
        self.is_cut_short |= more.is_cut_short;
    }

    /// Whether everything was checked, and found as it was written.
    pub fn is_sound(&self) -> bool {
        self.faults.is_empty() && self.unchecked.is_empty()
    }

    /// A part that is read twice is reported once.
    fn add(&mut self, list: List, text: String) {
        let list = list(self);
        if list.len() == MAX_EACH {
            self.is_cut_short = true;
        } else if !list.contains(&text) {
            list.push(text);
        }
    }
}

type List = fn(&mut Findings) -> &mut Vec<String>;
