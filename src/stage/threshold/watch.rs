//! What `threshold` remembers about one key, and how that is stored.
//!
//! Each sighting is a table entry of its own, so an event costs one small change however high
//! `count` is. Times are in microseconds.

use std::collections::{HashMap, VecDeque};
use std::ops::RangeInclusive;

use crate::event::Id;
use crate::util::tables::{Changes, Table};

#[derive(Clone, Copy)]
pub struct Rule {
    pub count: usize,
    pub window: i64,
    pub cooldown: i64,
    pub is_distinct: bool,
}

impl Rule {
    /// For one key. It is more than `count`, so that stray times among a burst do not push it out.
    pub fn max_sightings(self) -> usize {
        2 * self.count + 2
    }
}

#[derive(Clone, Copy)]
pub struct Sighting {
    pub time: i64,
    pub id: Id,
    /// A digest of the `distinct` field.
    pub value: u64,
}

#[derive(Default)]
pub struct Watch {
    /// In the order that they came.
    sightings: VecDeque<Sighting>,
    /// The times that the last alert and its cooldown cover.
    quiet: Option<RangeInclusive<i64>>,
}

impl Watch {
    /// Returns the burst that `new` completes, oldest first.
    pub fn add(
        &mut self,
        key: Id,
        new: Sighting,
        rule: Rule,
        log: &mut Log,
    ) -> Option<Vec<Sighting>> {
        if self
            .quiet
            .as_ref()
            .is_some_and(|quiet| quiet.contains(&new.time))
        {
            return None;
        }
        let is_near = |old: &Sighting| old.time.abs_diff(new.time) <= rule.window as u64;
        if rule.is_distinct {
            self.remove(key, log, |old| old.value == new.value && is_near(old));
        }
        let excess = (self.sightings.len() + 1).saturating_sub(rule.max_sightings());
        for old in self.sightings.drain(..excess) {
            log.delete_sighting(key, &old);
        }
        self.sightings.reserve_exact(1);
        self.sightings.push_back(new);
        log.put_sighting(key, &new);

        let near = self.sightings.iter().copied().filter(is_near);
        if near.clone().count() < rule.count {
            return None;
        }
        let mut near: Vec<Sighting> = near.collect();
        near.sort_by_key(|sighting| sighting.time);
        let last = rule.count - 1;
        let mut runs = near.windows(rule.count);
        let burst = runs.find(|run| run[last].time - run[0].time <= rule.window)?;
        let quiet = burst[0].time..=burst[last].time + rule.cooldown;
        self.remove(key, log, |old| quiet.contains(&old.time));
        log.put_quiet(key, &quiet);
        self.quiet = Some(quiet);
        Some(burst.to_vec())
    }

    /// Deletes all that is stored for this key.
    pub fn forget(mut self, key: Id, log: &mut Log) {
        self.remove(key, log, |_| true);
        if self.quiet.is_some() {
            log.changes.delete(log.table, key.0);
        }
    }

    fn remove(&mut self, key: Id, log: &mut Log, is_unwanted: impl Fn(&Sighting) -> bool) {
        self.sightings.retain(|old| {
            let goes = is_unwanted(old);
            if goes {
                log.delete_sighting(key, old);
            }
            !goes
        });
    }

    fn last_time(&self) -> Option<i64> {
        let sighted = self.sightings.back().map(|sighting| sighting.time);
        sighted.max(self.quiet.as_ref().map(|quiet| *quiet.end()))
    }
}

/// The changes to one stage's table. A quiet period is stored under its watch's key, and a sighting
/// under that key XOR its event's id.
pub struct Log {
    table: u64,
    pub changes: Changes,
}

impl Log {
    pub fn new(table: u64) -> Self {
        Self {
            table,
            changes: Changes::default(),
        }
    }

    fn put_sighting(&mut self, key: Id, sighting: &Sighting) {
        let mut value = [0; 32];
        value[..8].copy_from_slice(&sighting.time.to_le_bytes());
        value[8..16].copy_from_slice(&sighting.value.to_le_bytes());
        value[16..].copy_from_slice(&sighting.id.0.to_le_bytes());
        self.changes.put(self.table, key.0 ^ sighting.id.0, &value);
    }

    fn delete_sighting(&mut self, key: Id, sighting: &Sighting) {
        self.changes.delete(self.table, key.0 ^ sighting.id.0);
    }

    fn put_quiet(&mut self, key: Id, quiet: &RangeInclusive<i64>) {
        let value = [quiet.start().to_le_bytes(), quiet.end().to_le_bytes()];
        self.changes.put(self.table, key.0, value.as_flattened());
    }
}

/// The watches in `table`, with the one that was active longest ago first.
pub fn load(table: Table) -> Vec<(Id, Watch)> {
    let mut watches: HashMap<Id, Watch> = HashMap::new();
    for (key, value) in table {
        let Some((time, rest)) = value.split_first_chunk() else {
            continue;
        };
        let Some((second, id)) = rest.split_first_chunk() else {
            continue;
        };
        let time = i64::from_le_bytes(*time);
        let Some(id) = id.first_chunk().map(|id| u128::from_le_bytes(*id)) else {
            watches.entry(Id(key)).or_default().quiet = Some(time..=i64::from_le_bytes(*second));
            continue;
        };
        let watch = watches.entry(Id(key ^ id)).or_default();
        watch.sightings.push_back(Sighting {
            time,
            id: Id(id),
            value: u64::from_le_bytes(*second),
        });
    }
    let mut watches: Vec<_> = watches.into_iter().collect();
    for (_, watch) in &mut watches {
        let sightings = watch.sightings.make_contiguous();
        sightings.sort_by_key(|sighting| (sighting.time, sighting.id.0));
    }
    watches.sort_by_key(|(_, watch)| watch.last_time());
    watches
}
