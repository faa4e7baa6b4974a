//! The pod that a kubelet log's path names.

use std::fs;
use std::path::{Path, PathBuf};

use crate::source::frame::Pod;

/// As many links as Linux follows.
const MAX_LINKS: usize = 40;

/// Goes by the path that matched, then by each link's target, and last by where the file is now.
/// With Docker as the runtime, the kubelet's path is only a link to a file whose own path names no
/// pod.
pub(super) fn of(matched: &Path, actual: &Path) -> Option<Pod> {
    let follow = |link: &PathBuf| Some(link.parent()?.join(fs::read_link(link).ok()?));
    let links = std::iter::successors(Some(matched.to_owned()), follow).take(MAX_LINKS);
    links
        .chain([actual.to_owned()])
        .find_map(|path| in_containers(&path).or_else(|| in_pods(&path)))
}

/// `…/<namespace>_<pod>_<uid>/<container>/<restart>.log`
fn in_pods(path: &Path) -> Option<Pod> {
    let mut folders = path.iter().rev().skip(1).map(|name| name.to_str());
    let container = folders.next()??;
    let [namespace, pod, _uid] = folders.next()??.split('_').collect::<Vec<_>>()[..] else {
        return None;
    };
    Some(Pod {
        pod: pod.into(),
        namespace: Some(namespace.into()),
        container: Some(container.into()),
    })
}

/// `…/<pod>_<namespace>_<container>-<64 hex digits>.log`
fn in_containers(path: &Path) -> Option<Pod> {
    let (names, id) = path
        .file_name()?
        .to_str()?
        .strip_suffix(".log")?
        .rsplit_once('-')?;
    let [pod, namespace, container] = names.split('_').collect::<Vec<_>>()[..] else {
        return None;
    };
    let is_container_id = id.len() == 64 && id.bytes().all(|byte| byte.is_ascii_hexdigit());
    is_container_id.then(|| Pod {
        pod: pod.into(),
        namespace: Some(namespace.into()),
        container: Some(container.into()),
    })
}
