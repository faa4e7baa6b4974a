//! The pod that a kubelet log's path names.

use std::path::Path;

use crate::event::Edits;
use crate::source::frame::Item;

/// Sets `_kubernetes` on each event, replacing any that the app wrote itself.
pub(super) fn stamp(path: &Path, items: &mut [(u128, Item)]) {
    let Some(json) = (!items.is_empty()).then(|| describe(path)).flatten() else { return };
    for (_, item) in items {
        if let Item::Event(doc) = item {
            let mut edits = Edits::default();
            edits.put(doc.root(), "_kubernetes", json.clone());
            *doc = doc.edited(edits);
        }
    }
}

/// `…/<namespace>_<pod>_<uid>/<container>/<restart>.log`
fn describe(path: &Path) -> Option<String> {
    let mut folders = path.iter().rev().skip(1).map(|name| name.to_str());
    let (container, pod) = (folders.next()??, folders.next()??);
    let [namespace, pod, _uid] = pod.split('_').collect::<Vec<_>>()[..] else { return None };
    Some(serde_json::json!({"namespace": namespace, "pod": pod, "container": container}).to_string())
}
