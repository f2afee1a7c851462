//! Request targets that HTTP libraries disagree about.

use crate::support::{Pairing, Protocol};

across!([h1_to_h1, h1_to_h2, http10, h1_to_h1_pingora, h1_to_h2_pingora]:
    a_query_may_hold_characters_that_a_uri_may_not,
    a_fragment_is_dropped_before_routing,
);
across!([h2_to_h1, h2_to_h2, h2_to_h1_pingora]: paths_are_checked_as_on_http1);

async fn a_query_may_hold_characters_that_a_uri_may_not(pairing: Pairing) {
    let backend = pairing.echo().await;
    for options in ["", "compress: true"] {
        let proxy = pairing.start(&[backend.address], "", options).await;
        for (sent, encoded) in [(r#"/s?q={"a":1}"#, "/s?q={%22a%22:1}"), ("/s?q=a<b", "/s?q=a%3Cb")] {
            let mut call = proxy.client().begin(&format!("GET {sent}"), &["Connection: close"]).await;
            assert_eq!(call.finish().await.outcome(), (200, ""), "{sent} {options}");
            // No second response follows.
            call.wait_until_abandoned().await;
            let forwarded = if pairing.backend == Protocol::Http2 { encoded } else { sent };
            assert_eq!(backend.last().target(), forwarded, "{options}");
        }
    }
}

async fn a_fragment_is_dropped_before_routing(pairing: Pairing) {
    let backend = pairing.echo().await;
    let proxy = pairing.start(&[backend.address], "", "path_exact: /a").await;
    for (sent, forwarded) in [("/a#f", "/a"), ("/a?q=1#f", "/a?q=1"), ("/a#f?q=1", "/a"), ("/a#/../b", "/a")] {
        assert_eq!(proxy.client().get(sent).await.outcome(), (200, ""), "{sent}");
        assert_eq!(backend.last().target(), forwarded, "{sent}");
    }
    assert_eq!(proxy.client().get("/b#/../a").await.status(), 404);
}

async fn paths_are_checked_as_on_http1(pairing: Pairing) {
    let backend = pairing.echo().await;
    let proxy = pairing.start(&[backend.address], "", "path: /in").await;
    let mut client = proxy.client();
    for (path, status) in [("/in/../out", 404), ("/in/..%2fout", 400), ("/out/%2e%2e/in", 200)] {
        assert_eq!(client.get(path).await.status(), status, "{path}");
    }
    assert_eq!((backend.count(), backend.last().target()), (1, "/in"));
}
