//! What `verify` must catch, and what the sink must never sign.

use std::fs;

use crate::support::*;

/// Channel `a` has records 1 to 30, in three closed segments and an open one. Channel `b` has two.
fn sealed() -> Scratch {
    let scratch = Scratch::archiving("channel: \"{{ c }}\", rotate: {size: 1930B, every: 36500d}");
    scratch.archive(of("a", 0..30) + &of("b", 30..32));
    assert_eq!(
        (
            scratch.segments("a").len(),
            &scratch.proof()["channels"]["a"]["records"]
        ),
        (4, &json!(30))
    );
    scratch
}

fn of(channel: &str, numbers: std::ops::Range<u64>) -> String {
    events(numbers).replace("true", &format!("true,\"c\":\"{channel}\""))
}

fn edit(line: &mut String) {
    *line = line.replace("\"n\":", "\"n\":9");
}

#[test]
fn changes_to_records_are_named_by_file_and_line() {
    type Edit = fn(&mut Vec<String>);
    let cases: [(Edit, &str); 6] = [
        (
            |lines| edit(&mut lines[2]),
            "10.ndjson.zst:3: record 12 does not fit its hash",
        ),
        (
            |lines| lines.insert(2, lines[1].clone()),
            "10.ndjson.zst:3: record 12 should come here, not 11",
        ),
        (
            |lines| lines.insert(2, "{\"audit\":true}".into()),
            "10.ndjson.zst:3: record 12 should come here, but",
        ),
        (
            |lines| drop(lines.remove(2)),
            "10.ndjson.zst:3: record 12 should come here, not 13",
        ),
        (
            |lines| lines.swap(2, 3),
            "10.ndjson.zst:3: record 12 should come here, not 13",
        ),
        (
            |lines| drop(lines.pop()),
            "19.ndjson.zst: record 18 is missing before it",
        ),
    ];
    for (edit, place) in cases {
        let scratch = sealed();
        change(&scratch.segments("a")[1], edit);
        scratch.verify(&[]).expect(1).says(place);
        scratch.run(&["verify", "trail"], "").expect(1).says(place);
    }
}

#[test]
fn recomputed_hashes_do_not_help() {
    let scratch = sealed();
    reseal(&scratch, "a");
    assert!(
        scratch
            .verify(&[])
            .expect(0)
            .stdout
            .starts_with("OK: 32 records"),
        "the forger's tool is right"
    );
    change(&scratch.segments("a")[1], |lines| edit(&mut lines[2]));
    reseal(&scratch, "a");
    scratch
        .verify(&[])
        .expect(1)
        .says("10.ndjson.zst:9: records 10 to 18 are not what anchor 3 signed");
}

#[test]
fn what_is_cut_removed_or_added_is_named() {
    type Tamper = fn(&Scratch);
    let cases: [(Tamper, &str); 13] = [
        (
            |s| s.write("trail/a/more/1", ""),
            "a/more: no archive has anything of this name",
        ),
        (
            |s| change(&s.segments("a")[0], |lines| drop(lines.remove(0))),
            ":1: record 1 should come here, not 2",
        ),
        (
            |s| fs::remove_file(&s.segments("a")[0]).unwrap(),
            "records 1 to 9 are missing before it, and no signed purge",
        ),
        (
            |s| fs::remove_file(&s.segments("a")[1]).unwrap(),
            "records 10 to 18 are missing before it",
        ),
        (
            |s| change(&s.segments("a")[3], |lines| drop(lines.pop())),
            "record 30 is missing from the end",
        ),
        (
            |s| fs::remove_file(&s.segments("a")[3]).unwrap(),
            "records 28 to 30 are missing from the end",
        ),
        (
            |s| fs::remove_dir_all(s.path("trail/b")).unwrap(),
            "trail/b: records 1 to 2 are missing",
        ),
        (
            |s| s.rename("trail/b", "trail/c"),
            "trail/b: records 1 to 2 are missing",
        ),
        (
            |s| fs::remove_file(&s.anchors()[1]).unwrap(),
            "anchor 2 should come here",
        ),
        (
            |s| fs::remove_dir_all(s.path("trail/anchors")).unwrap(),
            "there are no anchors, so the key proves nothing",
        ),
        (
            |s| fs::remove_dir_all(s.path("trail")).unwrap(),
            "NOT FOUND: trail: No such file",
        ),
        (
            |s| s.write("trail/a/more.ndjson", events(0..1)),
            "more.ndjson: no archive has anything of this name",
        ),
        (
            |s| s.write("trail/a/00000000000000000001.ndjson", ""),
            "differs from its compressed copy",
        ),
    ];
    for (tamper, place) in cases {
        let scratch = sealed();
        tamper(&scratch);
        scratch.verify(&[]).expect(1).says(place);
    }
}

#[test]
fn records_cannot_be_hidden_in_a_segment_of_other_times() {
    let scratch = sealed();
    let segments = scratch.segments("a");
    change(&segments[0], |lines| {
        lines.extend(segment_text(&segments[1]).lines().map(String::from))
    });
    fs::remove_file(&segments[1]).unwrap();
    scratch
        .verify(&[])
        .expect(1)
        .says("01.ndjson.zst: it was closed at record 9");
}

#[test]
fn a_time_that_was_false_only_while_its_segment_closed_hides_nothing() {
    let scratch = Scratch::archiving("rotate: {size: 1180B, every: 36500d}");
    scratch.archive(events(0..6) + "{\"audit\":true,\"n\":6,\"time\":\"2001-01-01\"}\n");
    change(&scratch.segments("default")[1], |lines| {
        lines[0] = lines[0].replace("2001-01-01", "2099-01-01")
    });
    scratch.append("app.log", events(7..14));
    scratch.once().says("was changed by someone else");
    change(&scratch.segments("default")[1], |lines| {
        lines[0] = lines[0].replace("2099-01-01", "2001-01-01")
    });
    // Nor can a line with no end, which `verify` takes for a write under way, pass for an event.
    scratch.append(
        scratch.segments("default")[2].to_str().unwrap(),
        "{\"n\":99,\"time\":\"2001-01-01\"}",
    );
    scratch.verify(&[]).expect(0);
    assert_eq!(
        numbers(&parse(
            &scratch
                .run(&["search", "trail", "--until", "2002-01-01", "--json"], "")
                .stdout
        )),
        [6]
    );
}

#[test]
fn a_purge_by_anyone_else_is_a_forgery() {
    let scratch = sealed();
    let thief = Scratch::archiving("retention: {period: 1ms}, earlier_keys: [theirs.pub]");
    thief.write("theirs.pub", scratch.read("key.pub"));
    thief.copy_folder(scratch.path("trail"), "trail");
    thief.once();
    assert_eq!(thief.proof()["channels"]["a"]["purged"], 27);
    let first_forged = scratch.anchors().len() + 1;
    scratch.copy_folder(thief.path("trail"), "trail");
    scratch
        .verify(&[])
        .expect(1)
        .says(&format!("{first_forged}-head.json: it is signed by key"));
    refuses_to_go_on(&scratch, "which is not ours");

    let scratch = sealed();
    let close = scratch.anchors()[1].clone();
    let forged = fs::read_to_string(&close)
        .unwrap()
        .replace("\"close\"", "\"purge\"");
    fs::remove_file(&scratch.segments("a")[0]).unwrap();
    scratch.write(
        &format!(
            "trail/anchors/{:012}-purge.json",
            scratch.anchors().len() + 1
        ),
        forged,
    );
    scratch
        .verify(&[])
        .expect(1)
        .says("-purge.json: its signature does not fit");
}

#[test]
fn another_chains_anchors_and_another_key_prove_nothing() {
    let scratch = sealed();
    let other = Scratch::archiving("channel: \"{{ c }}\"");
    scratch
        .run(
            &[
                "verify",
                "trail",
                "--key",
                other.path("key.pub").to_str().unwrap(),
            ],
            "",
        )
        .expect(1)
        .says("1-head.json: it is signed by key");
    scratch
        .run(&["verify", "trail", "--key", "key"], "")
        .expect(2)
        .says("name the `.pub` file");
    other.write("key", scratch.read("key"));
    other.archive(of("a", 0..30) + &of("b", 30..32));
    scratch
        .verify(&["--anchors", other.path("trail").to_str().unwrap()])
        .expect(1)
        .says("it belongs to chain");
    fs::copy(&other.anchors()[0], &scratch.anchors()[0]).unwrap();
    scratch
        .verify(&[])
        .expect(1)
        .says("2-close.json: it belongs to chain");
    scratch.copy_folder(other.path("trail/anchors"), "trail/anchors");
    scratch
        .verify(&[])
        .expect(1)
        .says("not what anchor 2 signed");
}

#[test]
fn only_outside_anchors_show_a_roll_back() {
    let scratch = sealed();
    scratch.copy_folder(scratch.path("trail"), "earlier");
    scratch.archive(of("a", 32..34));
    scratch.copy_folder(scratch.path("trail/anchors"), "outside");
    assert!(
        scratch
            .verify(&["--anchors", "outside"])
            .expect(0)
            .stdout
            .contains("all of which agree")
    );
    scratch
        .verify(&["--anchors", "trail"])
        .expect(1)
        .says("the archive's own anchors");
    scratch
        .verify(&["--anchors", "data"])
        .expect(1)
        .says("there are no anchors of chain");
    scratch.copy_folder(scratch.path("earlier"), "trail");
    scratch.verify(&[]).expect(0);
    scratch
        .verify(&["--anchors", "outside"])
        .expect(1)
        .says("the archive was rolled back");
    refuses_to_go_on(&scratch, "is gone or replaced");

    // Someone with the key and no journal can write another future, which outside anchors still
    // show.
    fs::remove_dir_all(scratch.path("data")).unwrap();
    scratch.archive_with("");
    scratch.once();
    scratch
        .verify(&["--anchors", "outside"])
        .expect(1)
        .says("so it was rewritten");
}

/// Has every kind of file: channel `a` has two closed segments with summaries, and there is a
/// heartbeat.
fn with_every_file() -> Scratch {
    let options = "channel: a, rotate: {size: 40KiB, every: 36500d}, retention: {period: 1d}";
    let scratch = Scratch::archiving(&format!("{options}, anchor_interval: 20ms"));
    let process = scratch.start();
    wait_until("it beats", || {
        scratch.path("trail/anchors/heartbeat").exists()
    });
    process.terminate().expect(0);
    scratch.archive_with(options);
    scratch.archive(padded_events(0..25, 4000));
    assert!(scratch.path(SUMMARY).exists());
    scratch
}

const SUMMARY: &str = "trail/a/00000000000000000001.summary";

#[test]
fn every_fault_is_listed() {
    let scratch = sealed();
    change(&scratch.segments("a")[0], |lines| edit(&mut lines[2]));
    change(&scratch.segments("a")[2], |lines| edit(&mut lines[4]));
    fs::remove_file(&scratch.segments("b")[0]).unwrap();
    scratch.write("trail/a/notes.txt", "");
    let ended = scratch
        .verify(&[])
        .expect(1)
        .says("FAILED: 3 faults in 30 records, 22 signed with the given key, 8 not proved")
        .says("record 3 does not fit")
        .says("record 23 does not fit")
        .says("trail/b: records 1 to 2 are missing");
    assert!(
        ended
            .stdout
            .contains("stray, and not part of the chain: trail/a/notes.txt")
    );
}

#[test]
fn summaries_and_heartbeats_cannot_be_removed_or_swapped_to_any_effect() {
    type Tamper = fn(&Scratch);
    let cases: [(Tamper, &str); 4] = [
        (
            |s| s.remove(SUMMARY),
            "its summary, which an anchor signed, is gone",
        ),
        (
            |s| _ = fs::copy(s.path(&SUMMARY.replace("01.", "11.")), s.path(SUMMARY)).unwrap(),
            "it is not the summary that an anchor signed",
        ),
        (
            |s| {
                s.write(
                    "trail/anchors/heartbeat",
                    with_every_file().read("trail/anchors/heartbeat"),
                )
            },
            "heartbeat: it does not belong to this archive",
        ),
        (
            |s| {
                s.write(
                    "trail/anchors/heartbeat",
                    fs::read(&s.anchors()[0]).unwrap(),
                )
            },
            "this is not a whole heartbeat",
        ),
    ];
    for (tamper, fault) in cases {
        let scratch = with_every_file();
        tamper(&scratch);
        scratch.verify(&[]).expect(1).says(fault);
        let first = scratch.records("a").remove(0);
        let id = first["_seal"]["id"].as_str().unwrap();
        let found = scratch
            .run(&["search", "trail", "--json", "--id", id], "")
            .says(fault);
        assert_eq!(parse(&found.stdout), [first]);
    }
}

#[test]
fn even_the_key_cannot_sign_an_early_purge_a_false_tree_or_half_a_key_change() {
    type Forge = fn(&mut Value, &Value);
    let cases: [(Forge, &str); 4] = [
        (
            |anchor, close| {
                anchor["type"] = json!("purge");
                anchor["segment"] = close["segment"].clone();
            },
            "though the signed policy keeps them for 1d",
        ),
        (
            |anchor, close| {
                let note = close["checkpoints"]["a"].as_str().unwrap();
                anchor["checkpoints"] = json!({"a": note.replace("\n10\n", "\n11\n")});
            },
            "a checkpoint that is not valid",
        ),
        (
            |anchor, close| {
                let mut index = close["indexes"][0].clone();
                index["first"] = json!(21);
                index["last"] = json!(25);
                anchor["type"] = json!("close");
                anchor["segment"] = close["segment"].clone();
                anchor["segment"]["first"] = json!(21);
                anchor["segment"]["last"] = json!(25);
                anchor["indexes"] = json!([index]);
            },
            "do not give the Merkle tree",
        ),
        (
            |anchor, close| {
                let signature = &close["signature"];
                anchor["key_changes"] = json!([
                    {"from": close["key"], "to": close["hash"], "from_signature": signature, "to_signature": signature}
                ]);
            },
            "not signed by both keys",
        ),
    ];
    for (forge, fault) in cases {
        let scratch = with_every_file();
        add_anchor(&scratch, |_| {});
        scratch.verify(&[]).expect(0);
        let anchors = scratch
            .anchors()
            .into_iter()
            .map(|file| parse(&fs::read_to_string(file).unwrap()).remove(0));
        let close = anchors
            .into_iter()
            .find(|anchor| anchor["type"] == "close")
            .unwrap();
        add_anchor(&scratch, |anchor| forge(anchor, &close));
        scratch.verify(&[]).expect(1).says(fault);
    }
}

#[test]
fn any_one_changed_byte_fails() {
    let scratch = with_every_file();
    let mut rng = fastrand::Rng::with_seed(7);
    let mut changes_caught = 0;
    for path in files_under(&scratch.path("trail")) {
        let original = fs::read(&path).unwrap();
        let text = zstd::decode_all(&original[..]).ok();
        let ends = (0..8).chain(original.len() - 8..original.len());
        for at in ends
            .chain(std::iter::repeat_with(|| rng.usize(..original.len())).take(70))
            .collect::<Vec<_>>()
        {
            let mut bytes = original.clone();
            bytes[at] ^= *rng.choice(&[1, 0x20, rng.clone().u8(1..)]).unwrap();
            // zstd has bits that mean nothing. Changing one changes no record.
            if !zstd::decode_all(&bytes[..]).is_ok_and(|same| Some(same) == text) {
                fs::write(&path, bytes).unwrap();
                assert_eq!(
                    scratch.verify(&[]).status,
                    1,
                    "byte {at} of {}",
                    path.display()
                );
                changes_caught += 1;
            }
        }
        fs::write(&path, original).unwrap();
    }
    assert!(changes_caught > 0);
    scratch.verify(&[]).expect(0);
}

/// Killed with records 1 to 3 signed, and 4 to 6 known to the journal alone.
fn killed() -> Scratch {
    let scratch = Scratch::archiving("rotate: {every: 36500d}");
    scratch.archive(events(0..3));
    scratch.append("app.log", events(3..6));
    let process = scratch.start();
    process.wait_for_metric("events_delivered_total{component='trail'}", 3);
    wait_until("the journal has the head", || {
        scratch.read("data/cursors/trail.a").contains("seq\\\":6")
            || scratch.read("data/cursors/trail.b").contains("seq\\\":6")
    });
    drop(process);
    assert!(
        scratch
            .verify(&[])
            .expect(0)
            .stdout
            .contains("6 records, the last 3 not yet signed")
    );
    scratch
}

#[track_caller]
fn refuses_to_go_on(scratch: &Scratch, why: &str) {
    let contents = || {
        files_under(&scratch.path("trail"))
            .iter()
            .map(|file| fs::read(file).unwrap())
            .collect::<Vec<_>>()
    };
    let before = contents();
    scratch.write(
        "p.yaml",
        scratch.read("p.yaml") + "shutdown_timeout: 300ms\n",
    );
    scratch
        .run(&["run", "p.yaml", "--once", "--log-level", "error"], "")
        .expect(1)
        .says(why)
        .says("move it aside");
    assert!(contents() == before, "the evidence is untouched");
}

#[test]
fn an_edit_made_while_we_were_stopped_is_never_signed() {
    let scratch = killed();
    change(&scratch.segments("default")[0], |lines| edit(&mut lines[4]));
    refuses_to_go_on(&scratch, "record 5 is not as we wrote it");
    reseal(&scratch, "default");
    scratch.archive_with("rotate: {every: 36500d}");
    scratch.append("app.log", events(6..7));
    refuses_to_go_on(&scratch, "records 4 to 6 are not as we wrote them");

    scratch.rename("trail", "evidence");
    scratch.archive_with("");
    scratch.once();
    let records = scratch.records("default");
    assert_eq!(
        (numbers(&records), &gaps(&records)[0]["reason"]),
        (vec![6], &json!("archive_replaced"))
    );
    scratch.verify(&[]).expect(0);

    let scratch = killed();
    change(&scratch.segments("default")[0], |lines| drop(lines.pop()));
    refuses_to_go_on(&scratch, "record 6 is not as we wrote it");
}

#[test]
fn records_added_while_we_were_stopped_are_set_aside() {
    for more in [0, 2] {
        let scratch = killed();
        change(&scratch.segments("default")[0], |lines| {
            lines.push(lines[5].replace("\"n\":5", "\"n\":99"))
        });
        reseal(&scratch, "default");
        scratch.archive(events(6..6 + more));
        assert_eq!(numbers(&scratch.records("default")), range(0..6 + more));
        let aside = scratch.proof()["ignored"][0].as_str().unwrap().to_owned();
        assert_eq!(numbers(&scratch.events_in(&aside)), [99]);
    }
}

#[test]
fn without_a_journal_the_unsigned_tail_gives_way_to_a_gap() {
    let scratch = killed();
    fs::remove_dir_all(scratch.path("data")).unwrap();
    scratch.write("app.log", "");
    scratch.archive(events(6..7));
    let records = scratch.records("default");
    let proof = scratch.proof();
    assert_eq!(
        (numbers(&records), &gaps(&records)[0]["reason"]),
        (vec![0, 1, 2, 6], &json!("archive_tail"))
    );
    assert_eq!(
        numbers(&scratch.events_in(proof["ignored"][0].as_str().unwrap())),
        [3, 4, 5]
    );
}
