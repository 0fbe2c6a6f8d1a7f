//! Good inputs for each target to start from.

use base64::{Engine, engine::general_purpose::STANDARD};
use serde_json::Value;

use crate::parsers;

/// A parser to fuzz, with its seeds.
pub struct Target {
    pub name: &'static str,
    pub run: fn(&[u8]) -> bool,
    pub seeds: Vec<Vec<u8>>,
}

/// Sessions of Redis commands, which are separated by commas.
const COMMANDS: [&str; 17] = [
    "fl.map 1,set idx:1 a,fl.get idx:1,fl.seen abcd 12345678,fl.del idx:1",
    "get ref:1,set ref:1 a ex 9 nx,get ref:1,del ref:1",
    "fl.lookup fetch 1800000000000 - ref:1 idx:1,fl.get ref:1 since 5 receipt,fl.describe a,fl.position,fl.write a 1 keep",
    "fl.fill a 1 AAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA earlier 5 uses 1 AAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA ends 1 b receipt",
    "fl.get ref:1 minversion 2 after 0000000000000001-7,fl.peek ref:1,fl.del ref:1",
    "fl.set ref:1 a version 3 px 900 lease AAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA absent",
    "hello 3 auth a b setname c,client tracking on bcast prefix ref:,client caching yes,client setinfo lib-name a",
    "multi,mset idx:1 a idx:2 b,mget idx:1 idx:2,exec,discard,watch a,unwatch",
    "scan 0 match r[e-f]*:? count 9 type string,keys *,dbsize,randomkey",
    "setex idx:1 9 a,psetex idx:1 9 a,setnx idx:1 a,msetnx idx:3 a,getset idx:1 b,getdel idx:1",
    "set idx:1 abc,getex idx:1 pxat 1900000000000,getrange idx:1 -2 7,strlen idx:1",
    "expire idx:1 9 gt,pexpire idx:1 9,expireat idx:1 9,persist idx:1,ttl idx:1,pttl idx:1,expiretime idx:1",
    "exists idx:1,type idx:1,unlink idx:1,flushdb async",
    "info memory,config get max*,slowlog get 1,command docs,cluster slots",
    "ping,echo a,select 0,auth a,readonly,quit",
    "set idx:1 a keepttl get xx",
    "get obj:e69de29bb2d1d6434b8b29ae775ad8c2e48c5391,set obj:e69de29bb2d1d6434b8b29ae775ad8c2e48c5391 a",
];

const REQUESTS: [&str; 6] = [
    "GET /v1/keys/ref:1%2Fmain HTTP/1.1\nFenceline-Min-Version: 2\nFenceline-After: 0000000000000001-7\n\n",
    "PUT /v1/keys/idx:1 HTTP/1.1\nContent-Length: 3\nFenceline-Version: 3\nFenceline-TTL: 5s\n\nabcGET /v1/keys/idx:1 HTTP/1.0\n\n",
    "PUT /v1/keys/ref:1 HTTP/1.1\nTransfer-Encoding: chunked\nExpect: 100-continue\n\n3\nabc\n0\n\n",
    "PUT http://pod/v1/keys/ref:1 HTTP/1.1\nFenceline-Absent: true\nFenceline-Lease: AAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA\n\n",
    "DELETE /v1/keys/ref:1 HTTP/1.1\n\nDELETE /v1/prefixes/ref: HTTP/1.1\nConnection: close\n\n",
    "GET /v1/status HTTP/1.1\n\nHEAD /v1/hot HTTP/1.1\n\nPOST /v1/reload HTTP/1.1\n\n",
];

const CAPTURES: [&str; 5] = [
    include_str!("../../captures/postgres-avro.jsonl"),
    include_str!("../../captures/postgres-cloudevents.jsonl"),
    include_str!("../../captures/postgres-json-schema.jsonl"),
    include_str!("../../captures/postgres-json.jsonl"),
    include_str!("../../captures/postgres-unwrapped.jsonl"),
];

/// Encodes a command as a RESP array.
fn resp_array(command: &str) -> String {
    command.split(' ').fold(format!("*{}\r\n", command.split(' ').count()), |text, word| {
        format!("{text}${}\r\n{word}\r\n", word.len())
    })
}

/// Turns a line of a capture into an input for `parsers::event`.
fn event_input(line: &str) -> Option<Vec<u8>> {
    let record: Value = serde_json::from_str(line).ok()?;
    let [key, value] = ["key", "value"].map(|side| match (record[format!("{side}_base64")].as_str(), &record[side]) {
        (Some(text), _) => STANDARD.decode(text).expect("it is base64"),
        (_, Value::Null) => Vec::new(),
        (_, Value::String(text)) => text.clone().into(),
        (_, json) => json.to_string().into(),
    });
    Some([vec![key.len().try_into().ok()?], key, value].concat())
}

pub fn targets() -> [Target; 7] {
    let commands =
        COMMANDS.iter().flat_map(|line| [line.split(',').map(resp_array).collect(), line.replace(',', "\n") + "\n"]);
    let snapshot = include_bytes!("../../../sidecar/core/golden/snapshot.v1.bin");
    let templates = [
        "ref:{repo_id}/{name}",
        "c:{sha256({id}:{lower({name})})}{{}}",
        include_str!("../../../compose/fenceline.toml"),
        include_str!("../../../presets/gitea.toml"),
    ];
    [
        Target { name: "resp", run: parsers::resp, seeds: commands.map(|text| format!("\x04{text}").into()).collect() },
        Target {
            name: "http",
            run: parsers::http,
            seeds: REQUESTS.map(|text| format!("\x04{}", text.replace('\n', "\r\n")).into()).into(),
        },
        Target {
            name: "event",
            run: parsers::event,
            seeds: CAPTURES.iter().flat_map(|capture| capture.lines()).filter_map(event_input).collect(),
        },
        Target { name: "map", run: parsers::map, seeds: vec![include_bytes!("../../../clients/map.v2.bin").into()] },
        Target { name: "template", run: parsers::template, seeds: templates.map(Vec::from).into() },
        Target {
            name: "bus_record",
            run: parsers::bus_record,
            seeds: vec![
                include_bytes!("../../../schemas/golden/bus-record.v1.bin").into(),
                include_bytes!("../../../schemas/golden/tier-entry.v1.bin").into(),
                include_bytes!("../../../schemas/golden/tier-entry.v2.bin").into(),
                include_bytes!("../../../schemas/golden/coverage-header.v1.json").into(),
            ],
        },
        Target {
            name: "snapshot",
            run: parsers::snapshot,
            seeds: vec![
                snapshot.into(),
                zstd::decode_all(&snapshot[parsers::SNAPSHOT_START.len()..]).expect("it is whole"),
            ],
        },
    ]
}
