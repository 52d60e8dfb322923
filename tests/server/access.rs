//! Passwords, users and their rights, and the guards on dangerous commands.

use std::fs;

use support::{Client, Server};

fn logged_in(server: &Server, admin: &mut Client, rules: &str) -> Client {
    admin.check(format!("ACL SETUSER app on >pw {rules}"), "OK");
    let mut client = server.client();
    client.check("AUTH app pw", "OK");
    client
}

#[test]
fn rules_are_read_shown_and_enforced_as_in_redis() {
    let rule_lists = [
        "on >a >b <a ~k* %R~r* %W~w* %W~r* &c* +@string -set +config|get",
        "+@all -@dangerous +INFO -config +config|get -config ~* &*",
        "nopass >a skip-sanitize-payload allkeys resetkeys allchannels +select|1 +get -get +get",
        "(+get ~k*) '(+mset %W~w*)' (&c1 +@read %R~*) ()",
        "on nopass ~k +get (+set) reset",
        "(+get) clearselectors allcommands %RW~k* %~x",
        "~* ~k",
        "&* &c",
        "'~a b'",
        "<missing",
        "#abc",
        "+nosuch",
        "+config|nosuch",
        "+config|get|x",
        "-select|1",
        "+get|",
        "(+get",
        "(on)",
        "((+get))",
    ];
    let requests = [
        "GET k1",
        "GET r1",
        "GET w1",
        "SET w1 v",
        "SET w1 v GET",
        "MSET w1 v w2 v",
        "MGET k1 r1 z",
        "EXISTS w1",
        "RENAME r1 w1",
        "SELECT 1",
        "SELECT 2",
        "CONFIG GET x",
        "CONFIG SET x y",
        "CONFIG",
        "AUTH x",
        "GET",
        "NOSUCH",
    ];
    let servers = [Server::percore().start(), Server::redis().start()];
    let [mut ours, mut theirs] = servers.each_ref().map(Server::resp3_client);
    for rules in rule_lists {
        let changes = ["DELUSER u".into(), format!("SETUSER u {rules}"), "GETUSER u".into(), "LIST".into()];
        for line in changes.into_iter().chain(requests.map(|request| format!("DRYRUN u {request}"))) {
            let line = format!("ACL {line}");
            assert_eq!(ours.call(&*line).to_string(), theirs.call(&*line).to_string(), "{line} after {rules}");
        }
    }
}

#[test]
fn requirepass_guards_every_command() {
    let server = Server::percore().set("requirepass", "secret").start();
    let mut client = server.client();
    client.check("GET k", "-NOAUTH Authentication required.");
    client.check("AUTH wrong", "-WRONGPASS invalid username-password pair or user is disabled.");
    client.check("HELLO 3 AUTH default wrong", "-WRONGPASS...");
    client.check("AUTH secret", "OK");
    client.check("CONFIG SET requirepass other", "OK");
    client.check("GET k", "nil");
    client.check("RESET", "RESET");
    client.check("AUTH secret", "-WRONGPASS...");
    client.check("GET k", "-NOAUTH...");
    client.check("AUTH other", "OK");
    assert!(!server.log().contains("secret") && !server.log().contains("other"));
}

#[test]
fn hello_and_reset_change_the_user() {
    let server = Server::percore().start();
    let mut client = server.client();
    client.check("ACL SETUSER app on >pw +acl|whoami", "OK");
    assert!(!client.call("HELLO 2 AUTH app pw").is_error());
    client.check("ACL WHOAMI", r#""app""#);
    client.check("GET k", "-NOPERM User app has no permissions to run the 'get' command");
    client.check("RESET", "RESET");
    client.check("GET k", "nil");
}

#[test]
fn a_login_holds_for_the_rest_of_its_pipeline() {
    let server = Server::percore().start();
    let replies = server.client().pipeline(["ACL SETUSER app on nopass", "GET k", "AUTH app x", "GET k"]);
    assert_eq!(replies.iter().map(|reply| reply.is_error()).collect::<Vec<_>>(), [false, false, false, true]);
}

#[test]
fn a_revoked_right_has_ended_on_every_core_by_the_reply() {
    let server = Server::percore().start();
    let mut admin = server.client();
    let mut clients: Vec<_> = (0..6).map(|_| logged_in(&server, &mut admin, "+@all ~* &*")).collect();
    for _ in 0..20 {
        for (rule, reply) in [("resetkeys", "-NOPERM No permissions to access a key"), ("allkeys", "nil")] {
            admin.check(format!("ACL SETUSER app {rule}"), "OK");
            clients.iter_mut().for_each(|client| client.check("GET k", reply));
        }
    }
}

#[test]
fn deleting_a_user_closes_its_connections() {
    let server = Server::percore().start();
    let mut admin = server.client();
    let [mut other, mut deleter] = [(); 2].map(|()| logged_in(&server, &mut admin, "+@all"));
    deleter.check("ACL DELUSER app nosuch", "1");
    assert_eq!((deleter.read_until_closed(), other.read_until_closed()), (vec![], vec![]));
    admin.check("ACL USERS", r#"["default"]"#);
}

#[test]
fn a_transaction_is_checked_when_queued_and_when_run() {
    let server = Server::percore().start();
    let mut admin = server.client();
    let mut client = logged_in(&server, &mut admin, "+@all ~a ~b");
    client.pipeline(["MULTI", "INCR a", "INCR z"]);
    client.check("EXEC", "-EXECABORT...");
    client.pipeline(["MULTI", "INCR a", "INCR b"]);
    admin.check("ACL SETUSER app resetkeys ~a", "OK");
    client.check("EXEC", "[1, -NOPERM ACLs rules changed between the moment...");
    assert_eq!(admin.call("ACL LOG").items()[0].field("context").text(), "multi");
}

#[test]
fn a_change_of_rights_in_a_transaction_holds_for_the_rest_of_it() {
    for server in [Server::percore().start(), Server::redis().start()] {
        server.client().check("ACL SETUSER other on >word ~* +@all -mset -exec", "OK");
        for change in ["ACL SETUSER app -mset", "AUTH other word", "HELLO 2 AUTH other word"] {
            let mut client = logged_in(&server, &mut server.client(), "+@all ~*");
            client.pipeline(["MULTI", "MSET a 1 b 1", change, "MSET a 2 b 2", "MGET a b"]);
            let replies = client.call("EXEC");
            assert!(replies.items()[2].to_string().starts_with("-NOPERM ACLs rules changed"), "{replies}");
            assert_eq!(replies.items()[3].to_string(), r#"["1", "1"]"#);
            client.check("MSET a 3", "-NOPERM User...");
        }
    }
}

#[test]
fn changes_in_a_transaction_add_up() {
    let server = Server::percore().start();
    let mut client = server.client();
    client.pipeline(["MULTI", "ACL SETUSER a", "ACL SETUSER b +nosuch", "ACL SETUSER c", "CONFIG SET timeout 77"]);
    client.pipeline(["CONFIG SET slowlog-max-len 5", "ACL USERS"]);
    assert_eq!(client.call("EXEC").items()[5].to_string(), r#"["a", "c", "default"]"#);
    client.check("CONFIG GET timeout slowlog-max-len", r#"["slowlog-max-len", "5", "timeout", "77"]"#);
}

#[test]
fn the_log_groups_repeats_and_keeps_to_its_length() {
    let server = Server::percore().set("acllog-max-len", 2).start();
    let mut admin = server.client();
    logged_in(&server, &mut admin, "+get").pipeline(["PING", "GET k", "AUTH app hunter2", "GET k"]);
    let log = admin.call("ACL LOG");
    let summary =
        |at: usize| ["count", "reason", "object"].map(|name| log.items()[at].field(name).to_string()).join(" ");
    assert_eq!([summary(0), summary(1)], [r#"2 "key" "k""#, r#"1 "auth" "AUTH""#]);
    assert!(log.items().len() == 2 && !log.to_string().contains("hunter2"));
    admin.check("ACL LOG RESET", "OK");
    admin.check("ACL LOG", "[]");
}

#[test]
fn the_acl_file_is_loaded_whole_or_not_at_all() {
    let launch = Server::percore().file("users.acl", "user app on >pw +get ~*\r\n");
    let mut server = launch.set("aclfile", "users.acl").start();
    let mut admin = server.client();
    let mut app = server.client();
    let path = server.dir().join("users.acl");
    app.check("AUTH app pw", "OK");

    fs::write(&path, "user app on >pw\nuser other +nosuch").unwrap();
    assert!(admin.call("ACL LOAD").to_string().contains("users.acl:2: Error in applying operation '+nosuch'"));
    app.check("GET k", "nil");

    fs::write(&path, "user app on >pw").unwrap();
    admin.check("ACL LOAD", "OK");
    app.check("GET k", "-NOPERM...");

    admin.check("ACL SETUSER other on >x (+get %R~k*)", "OK");
    admin.check("ACL SAVE", "OK");
    let before = admin.call("ACL LIST").to_string();
    server.kill();
    server.restart(&[]);
    server.client().check("ACL LIST", &before);
}

#[test]
fn users_in_the_settings_survive_a_rewrite() {
    let mut server = Server::percore().config("user app on >pw ~k* (+get ~r*)\nrequirepass admin").start();
    let mut admin = server.client();
    admin.pipeline(["AUTH admin", r#"ACL SETUSER other ~"q\"\xff" +get"#]);
    admin.check("CONFIG REWRITE", "OK");
    let before = admin.call("ACL LIST").to_string();
    server.kill();
    server.restart(&[]);
    assert_eq!(server.client().pipeline(["AUTH admin", "ACL LIST"])[1].to_string(), before);
}

#[test]
fn bad_users_stop_the_start() {
    assert!(Server::percore().config("\nuser app +nosuch").refusal().contains("redis.conf:2: Error in applying"));
    assert!(Server::percore().config("user app\naclfile users.acl").refusal().contains("not in both"));
    assert!(Server::percore().set("aclfile", "missing.acl").refusal().contains("missing.acl"));
}

#[test]
fn a_renamed_command_keeps_its_rights() {
    let server = Server::percore().config("rename-command CONFIG tune\nrename-command mget ''").start();
    let mut admin = server.client();
    admin.check("CONFIG GET timeout", "-ERR unknown command...");
    admin.check("MGET k", "-ERR unknown command...");
    admin.check("TUNE GET timeout", r#"["timeout", "0"]"#);
    logged_in(&server, &mut admin, "+@all -config").check("TUNE GET timeout", "-NOPERM...");
    assert!(Server::percore().config("rename-command get mget").refusal().contains("redis.conf:1: Target command"));
}

#[test]
fn errors_point_to_the_help_of_a_renamed_command() {
    let server = Server::percore().config("rename-command SLOWLOG slow").start();
    let mut client = server.client();
    client.check("slow nosuch", "-ERR unknown subcommand 'nosuch'. Try SLOW HELP.");
    client.check("slow get 1 2", "-ERR unknown subcommand or wrong number of arguments for 'get'. Try SLOW HELP.");
}

#[test]
fn protected_settings_need_their_switch() {
    let closed = Server::percore().start();
    for name in ["dir", "dbfilename", "logfile"] {
        let refusal =
            format!("-ERR CONFIG SET failed (possibly related to argument '{name}') - can't set protected config");
        closed.client().check(format!("CONFIG SET {name} x"), &refusal);
    }
    Server::percore().set("enable-protected-configs", "local").start().client().check("CONFIG SET dbfilename x", "OK");
}

#[test]
fn generated_passwords_have_the_bits_asked_for() {
    let server = Server::percore().start();
    let mut client = server.client();
    let [first, second, short] = ["", "", "5"].map(|bits| client.call(format!("ACL GENPASS {bits}")).text());
    assert!(first != second && first.len() == 64 && short.len() == 2);
    client.check("ACL GENPASS 4097", "-ERR ACL GENPASS argument must be...");
}

#[test]
fn many_users_and_many_rules_keep_their_order_and_their_effect() {
    let server = Server::percore().start();
    let mut admin = server.resp3_client();
    admin.pipeline((0..500).map(|number| format!("ACL SETUSER u{number} on >word ~u{number}:* +get")));
    admin.pipeline((0..500).rev().map(|number| format!("ACL SETUSER u7 %R~{number} (+set ~{number})")));
    let mut client = server.client();
    client.check("AUTH u7 word", "OK");
    admin
        .check(format!("ACL DELUSER {}", Vec::from_iter((8..500).map(|number| format!("u{number}"))).join(" ")), "492");
    client.check("GET 250", "nil");
    client.check("SET 250 value", "OK");
    client.check("GET u8:key", "-NOPERM...");
    assert!(admin.call("ACL GETUSER u7").field("keys").text().starts_with("~u7:* %R~499 %R~498 "));
    assert_eq!(admin.call("ACL USERS").items().len(), 9);
}

#[test]
fn a_user_is_kept_to_its_databases_in_transactions_and_scripts() {
    let server = Server::percore().start();
    let mut admin = server.client();
    let mut client = logged_in(&server, &mut admin, "~* +@all db=1,99");
    // There is no database 99, so the transaction stays in database 0.
    let replies = client.pipeline(["MULTI", "SELECT 99", "SET key 1", "SELECT 1", "SET key 2", "EXEC"]);
    assert!(replies[5].items()[1].to_string().contains("no permission to access the database"), "{}", replies[5]);
    client.check("GET key", r#""2""#);
    client.check(
        "EVAL \"redis.call('select', 0)\" 0",
        "-ERR ACL failure in script: No permissions to access database...",
    );
    client.check("COPY key key REPLACE DB 0", "-NOPERM No permissions to access database");
    admin.check("EXISTS key", "0");
    admin.check("SET key 0", "OK");
    admin.check("ACL DRYRUN app MOVE key 1", r#""User app has no permissions to access database 0""#);
    assert_eq!(admin.call("ACL LOG 1").items()[0].field("reason").text(), "database");
    assert_eq!(admin.call("ACL GETUSER app").field("databases").text(), "db=1,99");
}

#[test]
fn rules_for_what_percore_lacks_are_saved_as_they_were_given() {
    let line = "user app on nopass sanitize-payload ~* resetchannels db=0,2 +@all -module|load -@search +json.get";
    let file = format!("{line}\nuser other alldbs");
    let server = Server::percore().file("users.acl", file).set("aclfile", "users.acl").start();
    server.client().check("ACL SAVE", "OK");
    let saved = fs::read_to_string(server.dir().join("users.acl")).unwrap();
    assert!(saved.lines().any(|saved| saved == line) && !saved.contains("alldbs"), "{saved}");
}
