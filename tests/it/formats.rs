//! What any release stored must open, whole, in this one. A fixture is never changed once it is added.

use std::path::Path;

use crate::support::*;

/// The fixture was written by a run that read events 0 to 3 from `app.log`, then half a line. Its sink `out` took
/// all four. Its sink `hook` had 0 parked, took 1, and was down for 2 and 3.
#[test]
fn data_dir_format_1() {
    let (scratch, receiver) = (Scratch::new(), Receiver::new());
    let fixture = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/formats/data-1");
    for file in files_under(&fixture) {
        scratch
            .write(&format!("data/{}", file.strip_prefix(&fixture).unwrap().display()), std::fs::read(&file).unwrap());
    }
    // This source covers the stored path, which does not exist here, so its position shows up as a gap.
    scratch.pipeline("{type: file, paths: [/tmp/auditflow-format-1/app.log]}", &[&receiver.sink(""), FILE_SINK], "");
    scratch.once();
    assert_eq!((numbers(&receiver.accepted()), numbers(&scratch.output())), (vec![2, 3], vec![]));
    let gap = gaps(&scratch.output()).remove(0);
    assert_eq!((&gap["offset"], &gap["bytes"]), (&json!(events(0..4).len()), &json!(8)));
    let letter = scratch.parked().remove(0);
    assert_eq!(
        (&letter["sink"], &letter["reason"], &letter["event"]["n"]),
        (&json!("hook"), &json!("HTTP 413"), &json!(0))
    );
}
