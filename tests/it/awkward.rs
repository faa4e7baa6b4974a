//! Input that is meant to hurt, under a cap on memory. `benches/run awkward` measures how its cost
//! grows.

use crate::support::*;

fn capped(scratch: &Scratch, arguments: &str) -> Ended {
    let script = format!("ulimit -d 163840 && exec \"$0\" {arguments}");
    scratch
        .spawn(&mut scratch.command("sh", &["-c", &script, BINARY]))
        .finish()
}

#[test]
fn a_megabyte_of_anything_comes_through_as_one_event() {
    let scratch = Scratch::new();
    for (name, event) in awkward_events(1_000_000) {
        scratch.write("in", event);
        let ended = capped(&scratch, "run < in").expect(0);
        assert_eq!(
            (parse(&ended.stdout).len(), ended.stderr.as_str()),
            (1, ""),
            "{name}"
        );
    }
}

#[test]
fn what_is_too_much_to_search_is_masked_whole() {
    let scratch = Scratch::new();
    let secret = fake_secret();
    let text = "form-data; name=\"password\"".repeat(10_000)
        + &format!("\n--\ninsert into t (pin) values ('{secret}')");
    scratch.write("in", json!({"audit": true, "msg": text}).to_string());
    assert_eq!(
        parse(&capped(&scratch, "run < in").expect(0).stdout)[0]["msg"],
        "[REDACTED]"
    );
}

#[test]
fn a_line_with_no_end_and_a_gzip_bomb_become_gaps() {
    let scratch = Scratch::tailing();
    let bomb = [
        gzip(b"{\"audit\":true,\"a\":\""),
        gzip(&[b'x'; 1 << 20]).repeat(400),
    ]
    .concat();
    scratch.write("in", &bomb);
    capped(&scratch, "run < in")
        .expect(0)
        .says("\"reason\":\"too_large\"");
    scratch.write(
        "app.log",
        [
            bomb,
            gzip(format!("\"}}\n{}\n{}", "{}".repeat(4 << 20), events(0..1)).as_bytes()),
        ]
        .concat(),
    );
    capped(&scratch, "run p.yaml --once").expect(0);
    assert_eq!(
        (
            numbers(&scratch.output()),
            &gaps(&scratch.output())[0]["reason"]
        ),
        (vec![0], &json!("too_large"))
    );
}

#[test]
fn yaml_aliases_that_explode_are_refused() {
    let scratch = Scratch::new();
    let bomb: String = (1..30)
        .map(|n| format!("a{n}: &a{n} [*a{0}, *a{0}, *a{0}]\n", n - 1))
        .collect();
    scratch.write("p.yaml", format!("a0: &a0 x\n{bomb}"));
    capped(&scratch, "validate p.yaml")
        .expect(2)
        .says("aliases expand");
}

#[test]
fn keys_that_a_mask_makes_equal_are_numbered_and_then_left_alone() {
    let scratch = Scratch::new();
    let wanted = "{\"audit\":true,\"token=[REDACTED]\":1,\"token=[REDACTED]_2\":2}\n";
    for event in [r#"{"audit":true,"token=abc1":1,"token=abc2":2}"#, wanted] {
        assert_eq!(scratch.run(&["run"], event).expect(0).stdout, wanted);
    }
}
