//! Seeded spellings against every kind of guard, on every kind of path.

use fastrand::Rng;

use super::backends::Habits;
use crate::support::{Backend, Proxy};

/// Each refuses [`START`] with this status.
const GUARDS: [(&str, u16); 10] = [
    ("upstream: app, allow: 192.0.2.0/24", 403),
    ("upstream: app, deny: 127.0.0.0/8", 403),
    ("upstream: app, methods: GET", 405),
    ("upstream: app, deny_methods: POST", 405),
    ("upstream: app, max_body: 1", 413),
    ("upstream: app, rate_limit: {per_second: 0.001, burst: 1}", 429),
    ("upstream: app, auth: key", 401),
    ("respond: {status: 404}", 404),
    ("respond: {status: 403}, when: {method: POST}", 403),
    ("respond: {status: 403}, when: {header: {X-Debug: 'on'}}", 403),
];
const START: &str = "POST";

/// Some routes, of which one has the guard. `is_guarded` says the same of a path as a backend has read it.
struct Layout {
    guarded: &'static str,
    open: &'static [&'static str],
    samples: &'static [&'static str],
    is_guarded: fn(&[&str]) -> bool,
}

const LAYOUTS: [Layout; 5] = [
    Layout {
        guarded: "path: /admin/",
        open: &["path: /", "path: /admin/pub"],
        samples: &["/admin/x", "/admin/", "/admin/pub/x", "/admins/x"],
        is_guarded: |paths| {
            paths.iter().any(|it| it.starts_with("/admin/")) && !format!("{}/", paths[0]).starts_with("/admin/pub/")
        },
    },
    Layout {
        guarded: "path: '/v1/users:purge'",
        open: &["path: /"],
        samples: &["/v1/users:purge", "/v1/users:purge/all", "/v1/users:list"],
        is_guarded: |paths| format!("{}/", paths[0]).starts_with("/v1/users:purge/"),
    },
    Layout {
        guarded: "path_exact: /café/a@b",
        open: &["path: /"],
        samples: &["/café/a@b", "/café/a@b/c"],
        is_guarded: |paths| paths.contains(&"/café/a@b"),
    },
    Layout {
        guarded: r"path_regex: '^/api/v\d/keys%3Aall$'",
        open: &["path: /"],
        samples: &["/api/v1/keys:all", "/api/v1/keys"],
        is_guarded: |paths| paths.contains(&"/api/v1/keys:all"),
    },
    Layout {
        guarded: "path: /",
        open: &[r"path_regex: '\.css$'"],
        samples: &["/secret", "/site.css"],
        is_guarded: |paths| !paths.iter().any(|it| it.ends_with(".css")),
    },
];

#[tokio::test]
async fn no_spelling_that_a_backend_reads_as_guarded_gets_past_the_guard() {
    check_spellings("").await;
}

#[tokio::test]
async fn nor_does_one_where_paths_are_decoded() {
    check_spellings("decode_paths: true").await;
}

async fn check_spellings(option: &str) {
    let backend = Backend::echo().await;
    let mut yaml = format!(
        "{option}\naccess_log: none\nauth: {{key: {{token: {{header: X-Key, value: a-long-enough-secret}}}}}}\n\
         upstreams: {{app: {{servers: '{}'}}}}\nroutes:\n  - {{upstream: app}}\n",
        backend.address
    );
    for (host, (guard, _), layout) in sites() {
        let guarded = if option.is_empty() { layout.guarded.to_owned() } else { layout.guarded.replace("%3A", ":") };
        yaml += &format!("  - {{host: {host}, {guarded}, {guard}}}\n");
        for open in layout.open {
            yaml += &format!("  - {{host: {host}, {open}, upstream: app}}\n");
        }
    }
    let proxy = Proxy::start(&yaml).await;
    let mut client = proxy.client();
    let mut random = Rng::with_seed(12);
    let (mut refused, mut forwarded) = (0, 0);
    for (host, (guard, status), layout) in sites() {
        let host = format!("Host: {host}");
        let mut send =
            async |path: &str, debug: &str| client.send(&format!("{START} {path}"), &[&host, debug], b"xx").await;
        // This takes the one request that the rate limit allows.
        send(&escape_all(layout.samples[0], |byte| !byte.is_ascii()), "X-Debug: on").await;
        for _ in 0..40 {
            let sample = random.choice(layout.samples).unwrap();
            let path = respell(sample, &mut random);
            let debug = random.choice(["X-Debug: on", "x_debug: on", "X.DEBUG: on"]).unwrap();
            let response = send(&path, debug).await;
            if response.header("x-backend").is_none() {
                assert!([status, 400].contains(&response.status()), "{guard}: {path} got {}", response.status());
                refused += usize::from(response.status() == status);
                continue;
            }
            forwarded += 1;
            let seen = backend.last().target().to_owned();
            // Whoever sets `decode_paths` says that the backends decode slashes.
            let seen = if option.is_empty() { seen } else { seen.replace("%2F", "/").replace("%2f", "/") };
            for habits in Habits::all() {
                assert!(
                    !is_guarded_for(layout, habits, &seen),
                    "{guard} on {}: {path} passed, {habits:?}",
                    layout.guarded
                );
            }
        }
    }
    assert!(refused > 800 && forwarded > 400, "{refused} refused, {forwarded} forwarded");
}

fn is_guarded_for(layout: &Layout, habits: Habits, path: &str) -> bool {
    let read = habits.read(path);
    let other = read.strip_suffix('/').map_or(format!("{read}/"), str::to_owned);
    let paths = [read.as_str(), &other];
    (layout.is_guarded)(&paths[..if habits.ignores_final_slash { 2 } else { 1 }])
}

fn sites() -> impl Iterator<Item = (String, (&'static str, u16), &'static Layout)> {
    let pairs = GUARDS.into_iter().flat_map(|guard| LAYOUTS.iter().map(move |layout| (guard, layout)));
    pairs.enumerate().map(|(at, (guard, layout))| (format!("site{at}.test"), guard, layout))
}

/// Changes a few characters into other spellings of themselves.
fn respell(path: &str, random: &mut Rng) -> String {
    let mut out = String::from("/");
    for c in path.chars().skip(1) {
        match (c, random.u8(..12)) {
            ('/', 0..6) => {
                let slashes =
                    ["%2F", "%2f", "%5C", "\\", "//", ";a/", ";a%2Fb/", "%3Bb/", "%20/", "./", "/x/../", "/./"];
                out += random.choice(slashes).unwrap();
            }
            (_, 0) if c != '/' => out += &escape_all(&c.to_string(), |_| true),
            (_, 1) => out += &escape_all(&c.to_uppercase().to_string(), |byte| !byte.is_ascii()),
            _ => out += &escape_all(&c.to_string(), |byte| !byte.is_ascii()),
        }
    }
    out + random.choice(["", "", "", "", "/", ";a", ";a.css", "%3Ba.css", "%20", "%09", ".", "%2F"]).unwrap()
}

fn escape_all(text: &str, wanted: impl Fn(u8) -> bool) -> String {
    text.bytes().map(|byte| if wanted(byte) { format!("%{byte:02x}") } else { char::from(byte).to_string() }).collect()
}
