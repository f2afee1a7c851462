use super::*;

const FILE: &str = "\
# café
upstreams:
  web: {servers: 192.0.2.1:80, balance: round_robin}
routes:
  - host: app.example.com
    methods: [GET, POST]
    upstream: web
";

fn read(bytes: impl AsRef<[u8]>) -> Result<Config, Fault> {
    let environment = |name: &str| (name == "SET").then(|| "a: b\n- c".to_owned());
    load(bytes.as_ref(), &Overrides::default(), &environment)
}

fn utf16(text: &str, unit: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(unit).collect()
}

#[test]
fn a_file_means_the_same_however_it_was_saved() {
    let clean = read(FILE).unwrap();
    let marked = format!("\u{feff}{FILE}");
    let cased =
        FILE.replace("upstream", "Upstream").replace("app.example.com", "App.Example.COM.").replace("GET", "get");
    let saved = [
        marked.clone().into_bytes(),
        FILE.replace('\n', "\r\n").into_bytes(),
        FILE.replace('\n', "\r").into_bytes(),
        FILE.replace('\n', "  \n").into_bytes(),
        cased.replace("round_robin", "ROUND_ROBIN").into_bytes(),
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(FILE, u16::to_le_bytes),
    ];
    for (at, bytes) in saved.iter().enumerate() {
        assert_eq!(read(bytes).as_ref(), Ok(&clean), "variant {at}");
    }
}

#[test]
fn a_fault_names_its_line_and_the_fix() {
    let route = |option: &str| format!("{FILE}    {option}\n").into_bytes();
    let cases = [
        (route("max_bdy: 1MiB"), 8, "did you mean `max_body`"),
        (route("allow: [10.0.0.0/33]"), 8, "like 10.0.0.0/8"),
        (route("path_regex: '('"), 8, "not a regular expression"),
        (route("request_headers: {set: {a: \"x\\ny\"}}"), 8, "line break"),
        (route("timeouts: {idle: 5}"), 8, "a number and a unit"),
        (route("rewrite: /{paht}"), 8, "did you mean `path`"),
        (route("name: ${UNSET}"), 8, "UNSET"),
        (route("upstream: web"), 8, "twice"),
        (FILE.replace("upstream: web", "upstream: wbe").into_bytes(), 7, "did you mean `web`"),
        (FILE.replace("upstream: web", "split: [{upstream: web, weight: 0}]").into_bytes(), 7, "every weight is zero"),
        (format!("```yaml\n{FILE}```\n").into_bytes(), 1, "Markdown"),
        (b"threads: 1\n# caf\xe9\n".to_vec(), 2, "save the file as UTF-8"),
        (b"threads: 1\n\0routes: []\n".to_vec(), 2, "control character"),
    ];
    for (bytes, line, fix) in cases {
        let fault = read(&bytes).unwrap_err();
        assert!(fault.line == Some(line) && fault.message.contains(fix), "{fix}: {fault:?}");
    }
}

#[test]
fn further_faults_are_found_and_their_consequences_are_not() {
    let cases: [(&str, &[usize]); 13] = [
        ("state: ${A}\nthreads: ${B}\nthreads: 1\nexpres: true\nroutes: {upstream: '${C}'}", &[1, 2, 3, 4, 5]),
        ("routes:\n- upstrem: a\n  allow: [x]\n  timeouts: {idle: 5}", &[2, 3, 4]),
        ("routes:\n- {host: a, upstream: b}\n- {host: b}\n- 5\n- {host: c, upstream: b}", &[2, 3, 4, 5]),
        ("upstreams:\n  a.b: {servers: 'x y'}\n  c: {}\nroutes: {upstream: a.b}", &[2, 3]),
        ("upstrems:\n  a: {url: 'http://a'}\nroutes: {upstream: a}", &[1]),
        ("routes:\n- {host: '!', respond: {}}\n- {respond: {}}", &[2]),
        ("routes:\n- {respond: {}}\n- {host: '!', respond: {}}", &[3]),
        ("routes:\n- {path_regex: '(', respond: {body: '{1}'}}", &[2]),
        ("routes:\n- redirect: {too: /}\n- {path: /a, split: [{upstream: a}]}", &[2, 3]),
        ("stat: /tmp\nacme: {domains: a.test}", &[1]),
        ("auth:\n  a: {tokn: {header: a, value: b}}\nroutes: {auth: a, respond: {}}", &[2]),
        ("defaults: {max_body: x}\nroutes:\n- {respond: {}}\n- {path: a, respond: {}}", &[1, 4]),
        ("discovery:\n  owners:\n    a.test: [web]\n    b.test: [prod/web, 'a/b, c/d']\n    c!: []", &[3, 4, 5]),
    ];
    for (text, lines) in cases {
        let report = read(text).unwrap_err().in_file("");
        let found: Vec<usize> = report.lines().map(|line| line.split(':').nth(1).unwrap().parse().unwrap()).collect();
        assert_eq!(found, lines, "{report}");
    }
}

#[test]
fn a_host_has_one_entry_in_owners() {
    let fault = read("discovery: {owners: {a.test: prod/a, a.test.: prod/b}}").unwrap_err();
    assert!(fault.message.contains("a.test is listed twice"), "{fault}");
}

#[test]
fn a_variable_is_text_and_never_yaml() {
    let config = read("routes: {respond: {body: '${SET} ${UNSET:-else}'}}").unwrap();
    let body = config.routes[0].respond.clone().and_then(|respond| respond.body);
    assert_eq!(body, Some(Template(vec![Piece::Text("a: b\n- c else".to_owned())])));
}

#[test]
fn input_that_would_take_without_bound_is_refused() {
    let aliases = (1..12).map(|at| format!("a{at}: &a{at} [{}]\n", format!("*a{},", at - 1).repeat(9)));
    let bomb = format!("a0: &a0 [x]\n{}", aliases.collect::<String>());
    let deep = format!("routes: {}{}", "[".repeat(200), "]".repeat(200));
    for text in [bomb, deep, "#".repeat(text::MAX_FILE + 1)] {
        let fault = read(&text).unwrap_err();
        assert!(fault.message.contains("limit"), "{fault}");
    }
}

#[test]
fn a_secret_is_in_no_message() {
    let config = read("admin: {token: hunter2}\nsticky_secret: hunter2").unwrap();
    assert!(!format!("{config:?}").contains("hunter2"));
    assert!(
        !read("upstreams: {a: {url: 'https://me:hunter2@example.com'}}").unwrap_err().to_string().contains("hunter2")
    );
}
