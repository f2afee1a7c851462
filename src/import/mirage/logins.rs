//! `auth` into logins. One that could never match in mirage-ecs is left out.

use super::optional::given;
use super::source::{Key, variable};
use crate::import::yaml::{Fields, Yaml, field, list, text};

const TOKEN: &str = "PREVIEWS_TOKEN";
const TOKEN_HEADER: &str = "x-mirage-token";
const SIGNER: &str = "PREVIEWS_ALB_ARN";
const COOKIE_SECRET: &str = "PREVIEWS_COOKIE_SECRET";

/// `previews.auth`, and the logins that it names.
pub fn convert(auth: &Key<'_>, needs_cookie: bool) -> Result<(Yaml, Yaml), String> {
    let [token_key, oidc, basic_key, cookie] = auth.keys(["token", "amzn_oidc", "basic", "cookie_secret"])?;
    // The order in which mirage-ecs tries them. The last also answers those who fail, so a browser asks for a password.
    let mut logins = given([("token", token(&token_key)?), ("alb", alb(&oidc)?), ("basic", basic(&basic_key)?)]);
    let members: Vec<_> = logins.iter().map(|(name, _)| name.clone()).collect();
    if !members.iter().any(|name| name == "token") {
        logins.insert(0, field("token", token_login(TOKEN_HEADER.to_owned(), variable(TOKEN))));
        let (was, what) = match (auth.is_set(), members.is_empty()) {
            (false, _) => ("not set, so the API and the page were open to all", "Both now need"),
            (true, true) => ("no login can match, so the API and the page were shut", "Both now need"),
            (true, false) => ("there is no token, so the API was shut", "It now needs"),
        };
        auth.changes(&format!(
            "{was}. {what} the header {TOKEN_HEADER} with the value of {TOKEN}, which you must set. To let in whoever \
             reaches berthgate, write `none` for `previews.auth.api` and remove the login `token`"
        ));
    }
    let page = match &members[..] {
        [] => None,
        [only] => Some(text(only)),
        several => {
            logins.push(field("page", section("any", list(several))));
            Some(text("page"))
        }
    };
    let mut secret = cookie.secret()?;
    if needs_cookie && secret.is_none() {
        cookie.changes(&format!("not set, so `require_auth_cookie` refused everyone; set {COOKIE_SECRET}"));
        secret = Some(variable(COOKIE_SECRET));
    }
    let access = given([("api", Some(text("token"))), ("page", page), ("cookie_secret", secret.map(text))]);
    Ok((Yaml::Map(access), Yaml::Map(logins)))
}

fn token(key: &Key<'_>) -> Result<Option<Yaml>, String> {
    let [header, token] = key.keys(["header", "token"])?;
    let login = header.filled()?.zip(token.secret()?).map(|(header, value)| token_login(header, value));
    Ok(noted(key, login, "a `header` and a `token`"))
}

fn token_login(header: String, value: String) -> Yaml {
    section("token", Yaml::Map(vec![field("header", text(header)), field("value", text(value))]))
}

fn basic(key: &Key<'_>) -> Result<Option<Yaml>, String> {
    let [user, password] = key.keys(["username", "password"])?;
    let login = user.filled()?.zip(password.secret()?).map(|(user, password)| {
        section("basic", Yaml::Map(vec![field("user", text(user)), field("password", text(password))]))
    });
    Ok(noted(key, login, "a `username` and a `password`"))
}

fn alb(key: &Key<'_>) -> Result<Option<Yaml>, String> {
    let [claim, matchers] = key.keys(["claim", "matchers"])?;
    let claim = claim.filled()?;
    let mut rules = Vec::new();
    for matcher in matchers.items()? {
        let [exact, suffix] = matcher.keys(["exact", "suffix"])?;
        let test = match (exact.filled()?, suffix.filled()?) {
            (Some(exact), other) => {
                if other.is_some() {
                    suffix.harmless("left out; beside `exact`, mirage-ecs ignores it too");
                }
                Some(field("exact", text(exact)))
            }
            (None, suffix) => suffix.map(|suffix| field("suffix", text(suffix))),
        };
        let test = noted(&matcher, test, "`exact` or `suffix`");
        let rule = |(claim, test)| -> Fields { vec![field("name", text(claim)), test] };
        rules.extend(claim.clone().zip(test).map(rule).map(Yaml::Map));
    }
    let login = (!rules.is_empty()).then(|| {
        key.harmless(&format!(
            "set {SIGNER} to your ALB's ARN; mirage-ecs believed any ALB, and berthgate only that one"
        ));
        let signer = section("signer", text(variable(SIGNER)));
        Yaml::Map(vec![field("alb", signer), field("allow", section("claims", Yaml::List(rules)))])
    });
    Ok(noted(key, login, "a `claim` and `matchers`"))
}

fn noted<T>(key: &Key<'_>, converted: Option<T>, needs: &str) -> Option<T> {
    if converted.is_none() && key.is_set() {
        key.harmless(&format!("left out; without {needs} it admits nobody"));
    }
    converted
}

fn section(key: &str, value: Yaml) -> Yaml {
    Yaml::Map(vec![field(key, value)])
}
