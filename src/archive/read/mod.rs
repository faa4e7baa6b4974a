//! Reads archives, and checks whatever it reads. `verify`, `prove`, the commands that search and the
//! viewer all rest on this.
//!
//! From the outside in: [`discover`] finds archives, [`fleet`] opens them as one trail, [`ledger`]
//! checks an archive's anchors, [`channel`] lays the files out against those, [`scan`] picks
//! segments, and [`walk`] follows the hashes through one.

mod archive;
mod channel;
mod claims;
mod discover;
mod fleet;
mod ledger;
mod objects;
mod outside;
mod scan;
mod signed_file;
mod walk;

pub use archive::Archive;
pub use channel::{Channel, Piece, Segment, Span};
pub use claims::{Claim, Root};
pub use discover::{Discovery, Selection};
pub use fleet::{Fleet, Trust};
pub use objects::check_unknown;
pub use scan::{Scan, Scanned, Wanted};
pub use walk::{Block, Status, Walk};
