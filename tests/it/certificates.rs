//! `certificates`: which one is served, the forms its files may take, and what happens when they change.

use std::time::UNIX_EPOCH;

use rcgen::KeyPair;
use rustls::version::{TLS12, TLS13};
use tokio::process::Command;

use crate::support::{Authority, Finished, Issued, Proxy, Setup, TlsClient, command, eventually, finish};

fn yaml(entries: &[String]) -> String {
    let rest = "listeners: [{address: '127.0.0.1:0', tls: true}]\nroutes: [{respond: {status: 200}}]";
    format!("certificates: [{}]\n{rest}", entries.join(", "))
}

async fn check(entry: String) -> Finished {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, yaml(&[entry])).unwrap();
    finish(command(&["check", "-c"]).arg(file.path()), b"").await
}

/// Whether a client that is new, and so resumes nothing, gets this certificate for `app.test`.
async fn serves(proxy: &Proxy, authority: &Authority, issued: &Issued) -> bool {
    TlsClient::new(authority).connect(proxy.address, "app.test").await.chain[0] == issued.der
}

async fn assert_usable(authority: &Authority, issued: &Issued, entry: String, case: &str) {
    let checked = check(entry.clone()).await;
    assert!(checked.success, "{case}: {checked:?}");
    let proxy = Setup::new(&yaml(&[entry])).start().await;
    for version in [&TLS12, &TLS13] {
        let mut tls = TlsClient::with_versions(authority, &[version]).connect(proxy.address, "app.test").await;
        assert!(tls.chain == [issued.der.clone(), authority.der()], "{case}: the chain differs");
        assert_eq!(tls.wire.get("/").await.status(), 200, "{case}");
    }
}

#[tokio::test]
async fn sni_chooses_the_exact_name_then_the_wildcard_then_the_first() {
    let (authority, files) = (Authority::generate(), tempfile::tempdir().unwrap());
    let all = ["first.test", "*.site.test", "app.site.test"].map(|name| authority.issue(name));
    let entries: Vec<_> = all.iter().enumerate().map(|(at, issued)| issued.save(&files, &at.to_string())).collect();
    let proxy = Setup::new(&yaml(&entries)).start().await;
    for (name, at) in [("app.site.test", 2), ("APP.Site.test", 2), ("other.site.test", 1), ("first.test", 0)] {
        assert!(TlsClient::new(&authority).connect(proxy.address, name).await.chain[0] == all[at].der, "{name}");
    }
    // The client refuses these, and says which names it was shown. For an address it sends no SNI.
    for name in ["unknown.test", "site.test", "two.labels.site.test", "127.0.0.1"] {
        let refusal = TlsClient::new(&authority).try_connect(proxy.address, name).await.err();
        assert!(format!("{refusal:?}").contains("first.test"), "{name}: {refusal:?}");
    }
}

#[tokio::test]
async fn swapped_files_are_served_and_open_connections_stay() {
    let (authority, files) = (Authority::generate(), tempfile::tempdir().unwrap());
    let proxy = Setup::new(&yaml(&[authority.issue("app.test").save(&files, "app")])).start().await;
    let mut kept = TlsClient::new(&authority).connect(proxy.address, "app.test").await.wire;
    for _ in 0..2 {
        let next = authority.issue("app.test");
        next.save(&files, "app");
        eventually("the new certificate is served", async || serves(&proxy, &authority, &next).await).await;
        assert_eq!(kept.get("/").await.status(), 200);
    }
}

#[tokio::test]
async fn a_broken_swap_is_a_problem_and_keeps_the_old_certificate() {
    let (authority, files) = (Authority::generate(), tempfile::tempdir().unwrap());
    let [old, new] = [(); 2].map(|()| authority.issue("app.test"));
    let proxy = Setup::new(&yaml(&[old.save(&files, "app")])).start().await;
    let problems = async || proxy.routes().await["problems"].to_string();
    for (broken, words) in [
        (Some(Issued { key: old.key.clone(), ..new.clone() }), "does not match"),
        (Some(authority.issue_with("app.test", &KeyPair::generate().unwrap(), 2020)), "expired"),
        (Some(Issued { chain: String::new(), ..new.clone() }), "no certificate"),
        (None, "cannot read"),
    ] {
        match broken {
            Some(broken) => drop(broken.save(&files, "app")),
            None => std::fs::remove_file(files.path().join("app.crt")).unwrap(),
        }
        eventually(&format!("a problem says {words:?}"), async || problems().await.contains(words)).await;
        assert!(problems().await.contains("app.crt") && serves(&proxy, &authority, &old).await, "{words}");
    }
    new.save(&files, "app");
    eventually("the problem is over", async || problems().await == "[]").await;
    assert!(serves(&proxy, &authority, &new).await);
}

#[tokio::test]
async fn pem_is_read_as_people_save_it() {
    let (authority, files) = (Authority::generate(), tempfile::tempdir().unwrap());
    let issued = authority.issue("app.test");
    let Issued { chain, key, .. } = &issued;
    for (case, chain, key) in [
        ("CRLF", chain.replace('\n', "\r\n"), Some(key.replace('\n', "\r\n"))),
        ("BOM", format!("\u{feff}{chain}"), Some(format!("\u{feff}{key}"))),
        ("text before the blocks", format!("Bag Attributes\n{chain}"), Some(format!("Key Attributes\n{key}"))),
        ("key after the chain", format!("{chain}{key}"), None),
        ("key before the chain", format!("{key}{chain}"), None),
        ("joined with no line break", format!("{}{key}", chain.trim_end()), None),
    ] {
        let both = Issued { chain, key: key.clone().unwrap_or_default(), ..issued.clone() }.save(&files, "app");
        let entry = if key.is_some() { both } else { format!("{{cert_file: {:?}}}", files.path().join("app.crt")) };
        assert_usable(&authority, &issued, entry, case).await;
    }
}

#[tokio::test]
#[ignore = "needs openssl"]
async fn rsa_and_ecdsa_keys_are_read_in_each_encoding() {
    let openssl = async |args: &str, input: &str| {
        let ran = finish(Command::new("openssl").args(args.split(' ')), input.as_bytes()).await;
        assert!(ran.success, "openssl {args}: {}", ran.stderr);
        ran.stdout
    };
    let (authority, files) = (Authority::generate(), tempfile::tempdir().unwrap());
    for (generate, label) in [
        ("genrsa -traditional 2048", "BEGIN RSA PRIVATE KEY"),
        ("ecparam -genkey -name prime256v1", "BEGIN EC PRIVATE KEY"),
        ("ecparam -genkey -noout -name secp384r1", "BEGIN EC PRIVATE KEY"),
    ] {
        let traditional = openssl(generate, "").await;
        let pkcs8 = openssl("pkey", &traditional).await;
        let issued = authority.issue_with("app.test", &KeyPair::from_pem(&pkcs8).unwrap(), 2100);
        for (key, label) in [(traditional, label), (pkcs8, "BEGIN PRIVATE KEY")] {
            assert!(key.contains(label), "{generate} wrote no {label}");
            let entry = Issued { key, ..issued.clone() }.save(&files, "app");
            assert_usable(&authority, &issued, entry, &format!("{generate} as {label}")).await;
        }
    }
}

#[tokio::test]
async fn check_names_the_file_and_the_fault_but_not_the_key() {
    let (authority, files) = (Authority::generate(), tempfile::tempdir().unwrap());
    let good = authority.issue("app.test");
    for (faulty, words) in [
        (Issued { key: authority.issue("app.test").key, ..good.clone() }, "does not match"),
        (authority.issue_with("app.test", &KeyPair::generate().unwrap(), 2020), "expired"),
        (Issued { chain: good.key.clone(), ..good.clone() }, "no certificate"),
        (Issued { key: good.chain.clone(), ..good.clone() }, "no private key"),
    ] {
        let checked = check(faulty.save(&files, "shop")).await;
        assert!(
            !checked.success && checked.stderr.contains(words) && checked.stderr.contains("shop.crt"),
            "{checked:?}"
        );
        assert!(!checked.stderr.contains(faulty.key.lines().nth(1).unwrap()), "{checked:?}");
    }
}

#[tokio::test]
async fn the_time_left_is_a_metric_and_in_the_api() {
    let (authority, files) = (Authority::generate(), tempfile::tempdir().unwrap());
    let all = [("app.test", 2100, 4_102_444_800.0), ("*.site.test", 2090, 3_786_912_000.0)];
    let issue = |name, year| authority.issue_with(name, &KeyPair::generate().unwrap(), year);
    let entries = all.map(|(name, year, _)| issue(name, year).save(&files, &year.to_string()));
    let proxy = Setup::new(&yaml(&entries)).start().await;
    let (metrics, routes) = (proxy.metrics().await, proxy.routes().await);
    for (name, _, end) in all {
        let listed = routes["certificates"].as_array().unwrap().iter().find(|it| it["name"] == name).expect(name);
        assert_eq!(listed["source"], "file");
        let gauge = metrics.sum("berthgate_certificate_expiry_seconds", &[("name", name)]);
        for left in [gauge, listed["expires_in_seconds"].as_f64().unwrap()] {
            assert!((end - left - UNIX_EPOCH.elapsed().unwrap().as_secs_f64()).abs() < 60.0, "{name}: {left}");
        }
    }
}

#[tokio::test]
async fn tls_min_version_holds_for_its_own_listener() {
    let (authority, files) = (Authority::generate(), tempfile::tempdir().unwrap());
    let entry = authority.issue("app.test").save(&files, "app");
    let listeners = "[{address: '127.0.0.1:0', tls: true, tls_min_version: 1.3}, {address: '127.0.0.1:0', tls: true}]";
    let proxy = Proxy::start(&format!("certificates: [{entry}]\nlisteners: {listeners}")).await;
    for (listener, version, is_accepted) in
        [(0, &TLS12, false), (0, &TLS13, true), (1, &TLS12, true), (1, &TLS13, true)]
    {
        let client = TlsClient::with_versions(&authority, &[version]);
        let handshake = client.try_connect(proxy.listeners[listener], "app.test").await;
        assert_eq!(handshake.is_ok(), is_accepted, "{listener} {version:?}");
    }
}
