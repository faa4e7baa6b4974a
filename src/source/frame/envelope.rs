//! Opens a shipper's envelope: the one that `unwrap` names, or an OpenTelemetry log record.

use std::ops::Range;

use super::context::Context;
use super::near_miss;
use super::output::{Envelope, Pod};
use super::stream::Stream;
use crate::event::facts::{Fact, Facts};
use crate::event::{Doc, Kind, Value, path, producer};

/// Feeds the lines at every match of the `unwrap` path to `inner`. Returns whether any of them
/// became an event or a loss, or is an incomplete line that a later envelope will continue.
pub(super) fn unwrap(envelope: Doc, inner: &mut Stream, cx: &mut Context) -> bool {
    let mut positions = Vec::new();
    for position in path::select(&cx.rules.unwrap, envelope.root()) {
        let value = envelope.at(position);
        // `unwrap: records` means the same as `unwrap: records[*]`.
        if value.kind() == Kind::Array {
            let items = value.children().filter(|item| is_line_or_object(*item));
            positions.extend(items.map(Value::position));
        } else if is_line_or_object(value) {
            positions.push(value.position());
        }
    }
    positions.sort_unstable();
    let has_wildcard = cx
        .rules
        .unwrap
        .as_ref()
        .is_some_and(path::Path::has_wildcard);
    let mut item_envelopes = Vec::new();
    if has_wildcard {
        collect_item_envelopes(envelope.root(), &positions, &mut item_envelopes);
    }
    if item_envelopes.is_empty() {
        return open_or_offer(envelope, &positions, inner, cx);
    }
    let mut cx = cx.within(describe(envelope.root(), cx, 1));
    let mut is_taken = false;
    for item in item_envelopes {
        let inside: Vec<_> = within(item, &positions)
            .iter()
            .map(|position| position - item.position())
            .collect();
        is_taken |= open_or_offer(Doc::trusted(item.raw().to_owned()), &inside, inner, &mut cx);
    }
    is_taken
}

/// Collects the array items that are envelopes of their own, for a path like `events[*].message`.
/// Items without a match are included, since they may be events that the shipper has already
/// parsed.
fn collect_item_envelopes<'a>(value: Value<'a>, positions: &[usize], items: &mut Vec<Value<'a>>) {
    let is_above_match = |child: &Value| {
        within(*child, positions)
            .first()
            .is_some_and(|at| *at != child.position())
    };
    for child in value.children().filter(is_above_match) {
        let found_before = items.len();
        collect_item_envelopes(child, positions, items);
        if items.len() == found_before && value.kind() == Kind::Array {
            let is_left = |item: &Value| {
                item.position() >= child.position() || within(*item, positions).is_empty()
            };
            return items.extend(value.children().filter(is_left));
        }
    }
}

/// Returns the part of the sorted `positions` that points at `value` or inside it.
fn within<'p>(value: Value, positions: &'p [usize]) -> &'p [usize] {
    let Range { start, end } = value.positions();
    &positions
        [positions.partition_point(|at| *at < start)..positions.partition_point(|at| *at < end)]
}

fn open_or_offer(envelope: Doc, positions: &[usize], inner: &mut Stream, cx: &mut Context) -> bool {
    if positions.is_empty() {
        return cx.within(describe(envelope.root(), cx, 0)).offer(envelope);
    }
    open(envelope, positions, false, inner, cx)
}

fn is_line_or_object(value: Value) -> bool {
    matches!(value.kind(), Kind::String | Kind::Object)
}

/// Keeps the events in the values at `positions`, or the envelope itself if that is the event.
/// `is_record` says that the envelope is an OTLP log record, which `keep: all` takes whole if it
/// holds no JSON.
pub(super) fn open(
    envelope: Doc,
    positions: &[usize],
    is_record: bool,
    inner: &mut Stream,
    cx: &mut Context,
) -> bool {
    let root = envelope.root();
    let matches_keep = cx.rules.keep.matches(root);
    if matches_keep && is_parsed_event(&envelope, positions, is_record, cx) {
        cx.within(describe(root, cx, u8::from(is_record)))
            .keep(envelope);
        return true;
    }
    let items_before = cx.out.items.len();
    let offered_before = cx.out.offered;
    let around = describe(root, cx, 1);
    for position in positions {
        inner.enveloped_text(&envelope.at(*position).to_text(), &around, cx);
    }
    if cx.out.items.len() > items_before || !inner.lanes.is_empty() {
        return true;
    }
    let holds_no_json = cx.out.offered == offered_before;
    if matches_keep && (cx.rules.is_selective() || (is_record && holds_no_json)) {
        cx.within(describe(root, cx, u8::from(is_record)))
            .keep(envelope);
        return true;
    }
    near_miss::report_object(&envelope, positions, cx);
    false
}

/// Whether the shipper has already parsed the app's line into the envelope's fields. In that case
/// `unwrap` points at the event's message, which may be user input and must not be read as an
/// event. Returns false if the shipper kept the original line beside the parsed fields.
fn is_parsed_event(envelope: &Doc, positions: &[usize], is_record: bool, cx: &Context) -> bool {
    let actor_and_action = |root: Value| {
        let facts = Facts::of(root);
        [Fact::Actor, Fact::Action].map(|fact| facts.get(fact).map(String::from))
    };
    let stated = actor_and_action(envelope.root());
    if !producer::is_marked(envelope.root()) && stated == [None, None] {
        return false;
    }
    let [position] = positions else { return true };
    let Ok(content) = Doc::parse(envelope.at(*position).to_text().as_bytes()) else {
        return true;
    };
    // An SDK adds attributes such as `user.id` to every record, and only the mark says which part
    // is the event.
    if is_record && producer::is_marked(content.root()) && !producer::is_marked(envelope.root()) {
        return false;
    }
    !cx.rules.keep.matches(content.root()) || actor_and_action(content.root()) != stated
}

/// Extracts the time and pod that `envelope` gives to the events nested `levels` deep in it.
fn describe(envelope: Value, cx: &Context, levels: u8) -> Envelope {
    let facts = Facts::of_envelope(envelope);
    let text = |fact| facts.get(fact).map(String::from);
    let pod = || {
        let pod = text(Fact::SourceNode)?;
        Some(Box::new(Pod {
            pod,
            namespace: text(Fact::Tenant),
            container: text(Fact::Component),
        }))
    };
    let own_pod = if cx.rules.adds_origin { pod() } else { None };
    Envelope {
        time: facts.time().or(cx.envelope.time),
        pod: own_pod.or_else(|| cx.envelope.pod.clone()),
        depth: cx.envelope.depth + levels,
    }
}
