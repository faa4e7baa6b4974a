//! Builds the tree of executions that contains a given one. Nothing here recurses, so a deep tree
//! cannot overflow the stack.

use std::borrow::Cow;
use std::collections::{HashMap, HashSet};
use std::hash::{BuildHasher, RandomState};
use std::io;

use super::query::{Query, Range};
use super::{Item, Record, Trail, too_many};
use crate::event::Field;
use crate::event::condition::{Condition, Test};
use crate::event::facts::Fact;
use crate::term::meter::Meter;

const MAX_LINKS: usize = 10_000_000;
const MAX_BYTES: usize = 256 << 20;

/// Where events keep their own execution's id, and its parent's. The first field that holds one
/// counts.
pub struct Fields {
    pub id: Vec<Field>,
    pub parent: Vec<Field>,
}

impl Default for Fields {
    fn default() -> Self {
        Self {
            id: vec![Field::Fact(Fact::ExecutionId)],
            parent: vec![Field::Fact(Fact::ParentExecutionId)],
        }
    }
}

impl Fields {
    pub fn id_of<'a>(&self, record: &'a Record) -> Option<Cow<'a, str>> {
        first_value(&self.id, record)
    }
}

fn first_value<'a>(fields: &[Field], record: &'a Record) -> Option<Cow<'a, str>> {
    fields.iter().find_map(|field| match field {
        Field::Path(path) => path.text(record.doc.root()),
        fact => fact.text(record.doc.root()),
    })
}

pub struct Execution {
    pub id: String,
    pub parent: Option<String>,
    pub depth: usize,
    /// Empty if the execution is known only as the parent of another.
    pub events: Vec<Record>,
}

impl Execution {
    /// Whether it is shown as the root only because its ancestors lead back to it.
    pub fn is_in_cycle(&self) -> bool {
        self.depth == 0 && self.parent.is_some()
    }
}

/// The executions, each before its children. Empty if `id` is unknown.
pub fn tree(
    trail: &Trail,
    range: Range,
    fields: &Fields,
    id: &str,
    meter: &Meter,
) -> io::Result<Vec<Execution>> {
    if !trail.can_be_read_again() {
        return Err(io::Error::other(
            "a tree takes two readings, which a pipe does not allow; save it to a file",
        ));
    }
    let has_id = Condition::Any(
        fields
            .id
            .iter()
            .map(|field| Condition::Field(field.clone(), Test::Exists(true)))
            .collect(),
    );
    let query = Query {
        range,
        conditions: vec![has_id],
        ..Query::default()
    };
    // The first pass holds every parent link in the trail, so it stores hashes instead of ids.
    let hashers = [RandomState::new(), RandomState::new()];
    let key = |id: &str| hashers.each_ref().map(|hasher| hasher.hash_one(id));
    let mut parents = HashMap::new();
    trail.events(&query, meter, |record| {
        if let (Some(id), Some(parent)) =
            (fields.id_of(&record), first_value(&fields.parent, &record))
        {
            parents.entry(key(&id)).or_insert(key(&parent));
        }
        if parents.len() > MAX_LINKS {
            Err(too_many("executions", MAX_LINKS))
        } else {
            Ok(true)
        }
    })?;
    let root = root_of(key(id), &parents);
    let members = members(root, &parents);

    let mut found = Vec::<Execution>::new();
    let mut indexes = HashMap::new();
    let mut bytes = 0;
    trail.merge(&query, meter, |_, item| {
        let Item::Event(record) = item else {
            return Ok(true);
        };
        let Some(id) = fields
            .id_of(&record)
            .filter(|id| members.contains(&key(id)))
        else {
            return Ok(true);
        };
        // If an execution's events name different parents, the first one wins.
        let parent = first_value(&fields.parent, &record)
            .filter(|parent| parents.get(&key(&id)) == Some(&key(parent)));
        let mut index_of = |id: &str| {
            *indexes.entry(key(id)).or_insert_with(|| {
                found.push(Execution {
                    id: id.to_owned(),
                    parent: None,
                    depth: 0,
                    events: vec![],
                });
                found.len() - 1
            })
        };
        let own = index_of(&id);
        if let Some(parent) = parent {
            index_of(&parent);
            found[own].parent = Some(parent.into_owned());
        }
        bytes += record.doc.text().len();
        found[own].events.push(record);
        if bytes > MAX_BYTES {
            Err(too_many("bytes of events in this tree", MAX_BYTES))
        } else {
            Ok(true)
        }
    })?;
    let parent_of = |execution: &Execution| indexes.get(&key(execution.parent.as_ref()?)).copied();
    Ok(indexes
        .get(&root)
        .map(|root| depth_first(found, *root, parent_of))
        .unwrap_or_default())
}

type Key = [u64; 2];

fn root_of(mut key: Key, parents: &HashMap<Key, Key>) -> Key {
    let mut visited = HashSet::new();
    while let Some(parent) = parents.get(&key) {
        let is_first_visit = visited.insert(key);
        if !is_first_visit {
            break;
        }
        key = *parent;
    }
    key
}

fn members(root: Key, parents: &HashMap<Key, Key>) -> HashSet<Key> {
    let mut links: Vec<(Key, Key)> = parents
        .iter()
        .map(|(child, parent)| (*parent, *child))
        .collect();
    links.sort_unstable();
    let mut members = HashSet::from([root]);
    let mut stack = vec![root];
    while let Some(key) = stack.pop() {
        let children = links[links.partition_point(|link| link.0 < key)..]
            .iter()
            .take_while(|link| link.0 == key);
        for &(_, child) in children {
            if members.insert(child) {
                stack.push(child);
            }
        }
    }
    members
}

/// Siblings come in the order of their first events.
fn depth_first(
    found: Vec<Execution>,
    root: usize,
    parent_of: impl Fn(&Execution) -> Option<usize>,
) -> Vec<Execution> {
    let mut children = vec![Vec::new(); found.len()];
    for (index, execution) in found.iter().enumerate() {
        if index != root
            && let Some(parent) = parent_of(execution)
        {
            children[parent].push(index);
        }
    }
    let began = |index: &usize| {
        found[*index]
            .events
            .iter()
            .filter_map(|event| event.time)
            .min()
    };
    for siblings in &mut children {
        siblings.sort_by_cached_key(began);
    }
    let mut found: Vec<_> = found.into_iter().map(Some).collect();
    let mut ordered = Vec::new();
    let mut stack = vec![(root, 0)];
    while let Some((index, depth)) = stack.pop() {
        if let Some(execution) = found[index].take() {
            ordered.push(Execution { depth, ..execution });
        }
        stack.extend(
            children[index]
                .iter()
                .rev()
                .map(|child| (*child, depth + 1)),
        );
    }
    ordered
}
