//! Framing for input that comes whole, as a Kafka message or an HTTP body does.

use std::sync::Arc;

use super::decode::{Decoder, is_encoded};
use super::frame::{Framer, Item, Output, Rules};

/// A compressed message may unpack to this many times `max_event_size`.
const MOST_EVENTS_WORTH: usize = 4;

/// Each message is a stream of its own, since one topic may carry the lines of many producers.
pub fn frame(rules: &Arc<Rules>, bytes: &[u8], found: &mut Output) {
    let encoded = is_encoded(bytes);
    if !encoded && !rules.may_hold_event(bytes) {
        // Counting is several times dearer than finding that there is nothing to count.
        let inner = bytes.strip_suffix(b"\n").unwrap_or(bytes);
        let breaks =
            memchr::memchr(b'\n', inner).map_or(0, |first| memchr::memchr_iter(b'\n', &inner[first..]).count());
        found.lines += breaks as u64 + u64::from(!bytes.is_empty());
        return;
    }
    let mut framer = Framer::new(rules.clone(), 0, None);
    let fault = if encoded {
        unpack(bytes, MOST_EVENTS_WORTH * rules.max_event_size, &mut |text| framer.feed(text, found))
    } else {
        framer.feed(bytes, found);
        None
    };
    framer.finish(found);
    found
        .items
        .extend(fault.map(|reason| (0, Item::Loss { reason, offset: framer.hold(), bytes: bytes.len() as u64 })));
}

/// Returns the reason for a gap, if not all of it could be unpacked.
fn unpack(bytes: &[u8], mut room: usize, emit: &mut dyn FnMut(&[u8])) -> Option<&'static str> {
    let mut decoder = Decoder::default();
    for part in bytes.chunks(4096) {
        if room == 0 {
            return Some("too_large");
        }
        let fed = decoder.feed(part, &mut |text| {
            room = room.saturating_sub(text.len());
            emit(text);
        });
        if fed.is_err() {
            return Some("bad_gzip");
        }
    }
    decoder.finish(emit).err().map(|_| "bad_gzip")
}
