//! One order, from its names to its PEM.

use std::collections::BTreeMap;
use std::time::Duration;

use instant_acme::{
    AuthorizationStatus, CertificateIdentifier, ChallengeType, Error, Identifier, NewOrder, Order, OrderStatus,
    RetryPolicy,
};

use super::ca::Ca;
use super::lease::Lease;
use crate::aws::{Aws, RecordSet, Zone};
use crate::config::Acme;

const POLLING: RetryPolicy = RetryPolicy::new().backoff(1.5).timeout(Duration::from_secs(120));

/// TXT values by the name of their record.
type Proofs = BTreeMap<String, Vec<String>>;

/// Returns the new key and its chain.
pub async fn run(
    aws: &Aws,
    ca: &Ca,
    settings: &Acme,
    lease: &Lease,
    names: &[String],
    replaces: Option<CertificateIdentifier<'static>>,
) -> Result<String, String> {
    let mut order = open(ca, names, replaces).await.map_err(|error| error.to_string())?;
    let Some(zone) = settings.zone().map(|id| Zone { aws, id }) else {
        return complete(&mut order, names, ChallengeType::Http01).await;
    };

    let proofs = proofs(&mut order).await.map_err(|error| error.to_string())?;
    let own = lease.note(|ledger| {
        proofs
            .iter()
            .for_each(|(record, values)| ledger.published.entry(record.clone()).or_default().extend(values.clone()));
        ledger.published.clone()
    });
    let own = own.await?;
    let issued = match publish(&zone, &own, &proofs).await {
        Ok(()) => complete(&mut order, names, ChallengeType::Dns01).await,
        Err(cause) => Err(cause),
    };
    // What cannot be removed now stays in the ledger, and goes with the next order.
    match publish(&zone, &own, &Proofs::new()).await {
        Ok(()) => _ = lease.note(|ledger| ledger.published.clear()).await,
        Err(cause) => tracing::warn!("the challenge's TXT values stay for now: {cause}"),
    }
    issued
}

async fn open(ca: &Ca, names: &[String], replaces: Option<CertificateIdentifier<'static>>) -> Result<Order, Error> {
    let account = ca.account().await?;
    let identifiers: Vec<_> = names.iter().cloned().map(Identifier::Dns).collect();
    // A renewal that names what it replaces is exempt from rate limits. Not every CA takes that, and none twice.
    if let Some(old) = replaces {
        match account.new_order(&NewOrder::new(&identifiers).replaces(old)).await {
            Err(Error::Api(problem)) if matches!(problem.status, Some(429 | 503)) => return Err(problem.into()),
            Err(_) => {}
            order => return order,
        }
    }
    account.new_order(&NewOrder::new(&identifiers)).await
}

/// An apex and its wildcard prove themselves in the same record.
async fn proofs(order: &mut Order) -> Result<Proofs, Error> {
    let mut proofs = Proofs::new();
    let mut authorizations = order.authorizations();
    while let Some(mut authorization) = authorizations.next().await.transpose()? {
        if authorization.status == AuthorizationStatus::Pending {
            let challenge = authorization.challenge(ChallengeType::Dns01).ok_or(Error::Unsupported("dns-01"))?;
            let record = format!("_acme-challenge.{}", challenge.identifier().to_string().trim_start_matches("*."));
            proofs.entry(record).or_default().push(format!("\"{}\"", challenge.key_authorization().dns_value()));
        }
    }
    Ok(proofs)
}

/// Leaves exactly `wanted` of berthgate's `own` values in DNS, and all other values as they are.
async fn publish(zone: &Zone<'_>, own: &Proofs, wanted: &Proofs) -> Result<(), String> {
    for (record, own) in own {
        let edit = async || {
            let old = zone.set(record, "TXT").await?;
            let others = old.iter().flat_map(|old| &old.values).filter(|value| !own.contains(value));
            let values: Vec<_> = others.chain(wanted.get(record).into_iter().flatten()).cloned().collect();
            let new = RecordSet {
                name: record.clone(),
                kind: "TXT".into(),
                ttl: old.as_ref().map_or(10, |old| old.ttl),
                values,
            };
            let new = Some(new).filter(|new| !new.values.is_empty());
            if old == new { Ok(None) } else { zone.change(old.as_slice(), new.as_slice()).await.map(Some) }
        };
        // Another writer, or a busy zone, fails the whole change.
        let mut changed = edit().await;
        for pause in [1, 2, 4] {
            if changed.as_ref().is_err_and(crate::aws::Error::is_passing) {
                tokio::time::sleep(Duration::from_secs(pause)).await;
                changed = edit().await;
            }
        }
        if let Some(change) = changed.map_err(|error| error.to_string())?
            && wanted.contains_key(record)
        {
            zone.served(&change).await.map_err(|error| error.to_string())?;
        }
    }
    Ok(())
}

async fn complete(order: &mut Order, names: &[String], kind: ChallengeType) -> Result<String, String> {
    let validated = async {
        let mut authorizations = order.authorizations();
        while let Some(mut authorization) = authorizations.next().await.transpose()? {
            if authorization.status == AuthorizationStatus::Pending {
                authorization.challenge(kind.clone()).ok_or(Error::Unsupported("this challenge"))?.set_ready().await?;
            }
        }
        order.poll_ready(&POLLING).await
    };
    match validated.await {
        Ok(OrderStatus::Ready) => {}
        failed => {
            let general = failed.err().map_or_else(|| "the CA refused the order".to_owned(), |error| error.to_string());
            return Err(refusal(order).await.unwrap_or(general));
        }
    }
    let (key, request) = signing_request(names).map_err(|error| error.to_string())?;
    order.finalize_csr(request.der()).await.map_err(|error| error.to_string())?;
    Ok(key.serialize_pem() + &order.poll_certificate(&POLLING).await.map_err(|error| error.to_string())?)
}

fn signing_request(names: &[String]) -> Result<(rcgen::KeyPair, rcgen::CertificateSigningRequest), rcgen::Error> {
    let key = crate::certs::new_key()?;
    let mut parameters = rcgen::CertificateParams::new(names)?;
    // A CA refuses rcgen's default subject, which is none of the names.
    parameters.distinguished_name = rcgen::DistinguishedName::new();
    parameters.serialize_request(&key).map(|request| (key, request))
}

/// What the CA saw when it checked a name.
async fn refusal(order: &mut Order) -> Option<String> {
    let mut authorizations = order.authorizations();
    loop {
        let mut authorization = authorizations.next().await?.ok()?;
        if let Some(problem) = authorization.refresh().await.ok()?.challenges.iter().find_map(|it| it.error.as_ref()) {
            return Some(format!("validation failed: {}", problem.detail.as_deref().unwrap_or("no reason was given")));
        }
    }
}
