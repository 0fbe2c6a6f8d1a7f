//! Input far past each limit. The kernel ends this process if refusing it takes much memory or processor time.

use fenceline_fuzz::{bus_record, event, http, resp, snapshot, template};
use rustix::process::{Resource, Rlimit, setrlimit};

/// 2^28 and 2^40, as Avro encodes them.
const LARGE: &[u8] = b"\x80\x80\x80\x80\x02";
const HUGE: &[u8] = b"\x80\x80\x80\x80\x80\x40";

#[test]
fn input_past_each_limit_is_refused_within_caps_on_memory_and_time() {
    for (resource, cap) in [(Resource::Data, 192 << 20), (Resource::Cpu, 20)] {
        setrlimit(resource, Rlimit { current: Some(cap), maximum: Some(cap) }).unwrap();
    }
    let refuses = |parser: fn(&[u8]) -> bool, parts: &[&[u8]]| {
        let input = parts.concat();
        assert!(!parser(&input), "{}", input[..input.len().min(200)].escape_ascii());
    };
    let many = |text: &str| text.repeat(1 << 20).into_bytes();

    refuses(resp, &[b"\xff*2147483647\r\n"]);
    refuses(resp, &[b"\xff*2\r\n$3\r\nGET\r\n$99999999999999999999\r\n"]);
    refuses(resp, &[b"\xffGET ", &many("k")]);
    refuses(resp, &[b"\xff", &many("*1\r\n")]);
    refuses(resp, &[b"\xff*4000\r\n$4\r\nMGET\r\n", &[b"$1000\r\n", &[b'k'; 1000][..], b"\r\n"].concat().repeat(3999)]);
    refuses(resp, &[b"\xffSCAN 0 MATCH ", &b"*a".repeat(4000), b"\r\n"]);

    let put = b"\xffPUT /v1/keys/idx:1 HTTP/1.1\r\n";
    refuses(http, &[b"\xffGET /v1/keys/", &[b'k'; 1025], b" HTTP/1.1\r\n\r\n"]);
    refuses(http, &[put, b"A: ", &many("a")]);
    refuses(http, &[put, &b"A: a\r\n".repeat(65), b"\r\n"]);
    refuses(http, &[put, b"Content-Length: 4611686018427387904\r\n\r\n"]);
    refuses(http, &[put, b"Transfer-Encoding: chunked\r\n\r\n3fffffffffffffff\r\n"]);
    refuses(http, &[put, b"Transfer-Encoding: chunked\r\n\r\n", &many("1\r\na\r\n")]);
    refuses(http, &[put, b"Transfer-Encoding: chunked\r\n\r\n1;", &many("a")]);

    let decimal = |scale: &str, base64: &[u8]| {
        let field = format!(
            r#"{{"field":"repo_id","type":"bytes","name":"org.apache.kafka.connect.data.Decimal","parameters":{{"scale":"{scale}"}}}}"#
        );
        let schema =
            format!(r#"{{"type":"struct","fields":[{{"field":"after","type":"struct","fields":[{field}]}}]}}"#);
        let start =
            format!(r#"{{"schema":{schema},"payload":{{"op":"c","source":{{}},"after":{{"name":"a","repo_id":""#);
        [b"\0", start.as_bytes(), base64, br#""}}}"#].concat()
    };
    assert!(event(&decimal("2", b"AQID")));
    for (scale, base64) in [("2147483647", &b"AQID"[..]), ("-2147483647", b"AQID"), ("2", &many("AQID"))] {
        refuses(event, &[&decimal(scale, base64)]);
    }
    refuses(event, &[b"\0", &many(r#"{"after":"#)]);
    refuses(event, &[b"\0{\"schema\":", &many("["), &many("]"), b",\"payload\":{}}"]);
    for id in 1..=8 {
        refuses(event, &[&[0, 0, 0, 0, 0, id, 2, 2], HUGE]);
    }

    refuses(template, &[&b"{lower(".repeat(100_000), b"{a}", &b")}".repeat(100_000)]);
    refuses(template, &[b"a = ", &b"[{a=".repeat(100_000)]);

    let record = b"\x02\0\0\0\0";
    for size in [LARGE, HUGE] {
        refuses(bus_record, &[record, size]);
        refuses(bus_record, &[record, b"\x02\0", size]);
        refuses(bus_record, &[record, b"\0\x02", size]);
    }

    refuses(snapshot, &[&[0; 24], b"\x03\xff\xff\xff\xff\xff\xff", &many("a")]);
    // A frame that asks for a window of 2 GiB.
    refuses(snapshot, &[b"fenceline snapshot\n\x01\0\0\0\x28\xb5\x2f\xfd\0\xa8\xc8\0\0", &[0; 25], b"\x01\0\0"]);
}
