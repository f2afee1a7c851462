//! The answer to an HTTP-01 challenge. It follows from the token, so any replica has it.

use super::exchange::Exchange;
use super::reply::Reply;
use super::stop::Stop;
use crate::config::Config;

pub fn answer(exchange: &Exchange, config: &Config) -> Result<(), Stop> {
    match proof(exchange, config) {
        Some(proof) => Err(Reply::new(exchange, 200, proof).into()),
        None => Ok(()),
    }
}

fn proof(exchange: &Exchange, config: &Config) -> Option<String> {
    let acme = config.acme.as_ref()?;
    let token = exchange.request.path.strip_prefix("/.well-known/acme-challenge/")?;
    let is_plain = (1..=256).contains(&token.len())
        && token.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte));
    let thumbprint = exchange.shared.certificates.thumbprint.load_full()?;
    (is_plain && acme.covers(&exchange.request.host.parse().ok()?)).then(|| format!("{token}.{thumbprint}"))
}
