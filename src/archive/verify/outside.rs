//! Compares an archive's anchors with copies kept elsewhere, which is the only way to see that it
//! was rolled back.

use std::io;
use std::path::{Path, PathBuf};

use crate::archive::anchor::{Anchor, ChainId};
use crate::archive::corruption_error;
use crate::archive::layout::ANCHORS;
use crate::util::files::with_path;

pub enum ExternalAnchors {
    Folder(PathBuf),
    #[cfg(feature = "aws")]
    Bucket(Box<crate::net::s3::Location>),
}

#[derive(Default)]
pub struct Comparison {
    pub anchors: u64,
    pub other_chains: Vec<String>,
}

impl ExternalAnchors {
    /// Parses a folder's path, or `s3://BUCKET/PREFIX`.
    pub fn parse(location: &Path) -> Result<Self, String> {
        match location.to_str().and_then(|url| url.strip_prefix("s3://")) {
            None => Ok(Self::Folder(location.to_owned())),
            #[cfg(feature = "aws")]
            Some(rest) => crate::net::s3::Location::from_url(rest)
                .map(|location| Self::Bucket(location.into())),
            #[cfg(not(feature = "aws"))]
            Some(_) => Err(
                "this auditflow was built without the `aws` feature; copy the anchors to a folder"
                    .into(),
            ),
        }
    }

    pub(super) fn compare(&self, dir: &Path) -> io::Result<Comparison> {
        let chain = Anchor::find(dir, 1)?.map(|first| first.chain);
        let mut comparison = Comparison::default();
        let mut compare = |location: &str, anchor: Anchor| {
            comparison.anchors += 1;
            match mismatch(dir, chain, &anchor)? {
                Some(why) => Err(corruption_error(location, why)),
                None => Ok(()),
            }
        };
        let chain = chain.map(|chain| chain.to_string()).unwrap_or_default();
        let location = match self {
            Self::Folder(folder) => {
                for path in anchors_in(folder, &chain, dir)? {
                    compare(&path.to_string_lossy(), Anchor::read(&path)?)?;
                }
                folder.display().to_string()
            }
            #[cfg(feature = "aws")]
            Self::Bucket(location) => {
                comparison.other_chains =
                    crate::archive::bucket::read_anchors(location, &chain, &mut compare)?;
                location.to_string()
            }
        };
        match (comparison.anchors, comparison.other_chains.first()) {
            (0, Some(other)) => Err(corruption_error(
                location,
                format!("it has anchors of chain {other}, and none of {chain}"),
            )),
            (0, None) => Err(corruption_error(
                location,
                format!("there are no anchors of chain {chain} here"),
            )),
            _ => Ok(comparison),
        }
    }
}

/// Lists the external anchor files. `folder` may hold them directly, or be a copy of an archive or
/// of a bucket.
fn anchors_in(folder: &Path, chain: &str, dir: &Path) -> io::Result<Vec<PathBuf>> {
    let nested = [folder.join(chain).join(ANCHORS), folder.join(ANCHORS)]
        .into_iter()
        .find(|path| path.is_dir());
    let folder = nested.as_deref().unwrap_or(folder);
    if let Ok(given) = folder.canonicalize()
        && let Ok(own) = dir.join(ANCHORS).canonicalize()
        && given == own
    {
        return Err(corruption_error(
            folder.display(),
            "these are the archive's own anchors; name copies that are kept elsewhere",
        ));
    }
    let entries = std::fs::read_dir(folder)
        .map_err(with_path(folder))?
        .map(|entry| Ok(entry?.path()));
    let mut paths = entries.collect::<io::Result<Vec<_>>>()?;
    paths.retain(|path| {
        path.extension()
            .is_some_and(|extension| extension == "json")
    });
    paths.sort();
    Ok(paths)
}

/// Returns how the archive in `dir` disagrees with an external anchor, or `None` if it agrees.
fn mismatch(dir: &Path, chain: Option<ChainId>, outside: &Anchor) -> io::Result<Option<String>> {
    let Anchor {
        number,
        time,
        channel,
        seq,
        ..
    } = outside;
    if let Some(chain) = chain.filter(|chain| *chain != outside.chain) {
        return Ok(Some(format!(
            "it belongs to chain {}, and the archive is chain {chain}",
            outside.chain
        )));
    }
    Ok(match Anchor::find(dir, *number)? {
        Some(own) if own.digest == outside.digest => None,
        Some(_) => Some(format!(
            "the archive has a different anchor {number}, so it was rewritten from there on"
        )),
        None => Some(format!(
            "the archive was rolled back: it lacks anchor {number}, which at {time} signed `{channel}` up to record {seq}"
        )),
    })
}
