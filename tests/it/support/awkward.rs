use super::json;

/// Valid events of about `size` bytes that tempt a parser or a rule into quadratic work, each with
/// a name.
pub fn awkward_events(size: usize) -> Vec<(String, String)> {
    let object = |member: &dyn Fn(usize) -> String| {
        format!(
            "{{\"audit\":true,{}}}\n",
            (0..size / 10).map(member).collect::<Vec<_>>().join(",")
        )
    };
    let array = |item: &str| {
        format!(
            "{{\"audit\":true,\"a\":[{}]}}\n",
            vec![item; size / (item.len() + 1)].join(",")
        )
    };
    let nested = (0..7).fold("x".repeat(size / 8), |text, _| {
        json!({"a": text, "password": "p"}).to_string()
    });
    let mut events: Vec<_> = [
        ("keys", object(&|n| format!("\"k{n}\":1"))),
        ("duplicate keys", object(&|_| "\"k\":1".into())),
        ("secret keys", object(&|n| format!("\"{n}token\":\"abcd\""))),
        ("secrets in keys", object(&|n| format!("\"token=a{n}\":1"))),
        (
            "dirty names",
            object(&|n| format!("\"{n}name\":\"\\u0001\"")),
        ),
        ("flags", array("\"--token\"")),
        ("zeros", array("0")),
        ("pairs", array(r#"{"name":"token","value":"x"}"#)),
        ("argv", array(r#""curl","-u""#)),
        ("changes", array(r#"{"field":"pin","old":"1234"}"#)),
        (
            "a Secret's refusal",
            format!(
                "{}\n",
                json!({"audit": true, "kind": "Secret", "message": "user \"a\" map[".repeat(size / 15)})
            ),
        ),
        (
            "JSON in strings",
            format!("{}\n", json!({"audit": true, "a": vec![nested; 8]})),
        ),
    ]
    .map(|(name, event)| (name.to_owned(), event))
    .into();
    let units = "token=|token=a |token=\"|4|4242 |\\|\\\"|%25|{\"a\":|[\"|<password>|<![CDATA[|a://b:c@|--token |mysql |eyJa.|\
        form-data; name=\"password\"|insert into t (password) values (|kind: Secret\ndata:\n|secret={|\u{200b}|\x1b]";
    let command_units = [
        "curl -u '",
        "curl $(",
        "sh -c \"",
        "sudo ",
        "echo a | ",
        "cat <<E\n",
        "['curl', ",
        "a0=curl a1=",
        "mysql\0-p\0",
        "?command=curl&command=-u",
        "net user a ",
    ];
    let place_units = [
        "\";s:9:\"password",
        "password from 'a' ",
        "/reset/",
        "cGFzc3dvcmQ9YWJj ",
        "密码",
        "<a><password><b>",
        "| password | a |\n",
        "a,password\n",
        "\n+ password: |\n- a",
        "[0] => -p\n",
        "password = ? params: [(",
        "Command 'mysql ' returned non-zero ",
        "password = <<E\n",
        "password=a(b(",
    ];
    let repeated = |unit: &str| {
        format!(
            "{}\n",
            json!({"audit": true, "msg": unit.repeat(size / unit.len())})
        )
    };
    events.extend(
        units
            .split('|')
            .chain(command_units)
            .chain(place_units)
            .map(|unit| (format!("{unit:?}"), repeated(unit))),
    );
    events
}
