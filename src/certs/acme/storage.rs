//! ACME's objects in `state`. One that is damaged or of a newer format is reported and left alone.

use std::sync::Arc;

use rustls::pki_types::PrivatePkcs8KeyDer;
use rustls::pki_types::pem::PemObject;

use super::ledger::Ledger;
use crate::aws::{Aws, Object};
use crate::certs::{Certificate, new_key};
use crate::config::{Acme, Location, text};

/// The first line of each PEM object. Readers of PEM skip it.
const HEADER: &str = "# berthgate format ";
const VERSION: &str = "1";

#[derive(Clone)]
pub struct Storage {
    aws: Arc<Aws>,
    state: Location,
}

impl Storage {
    pub fn new(aws: Arc<Aws>, state: Location) -> Self {
        Self { aws, state }
    }

    pub async fn certificate(&self, name: &str) -> Result<Option<Certificate>, String> {
        let location = self.location(name);
        let parse = |object: Object| open(&object.bytes).and_then(|pem| Certificate::parse(pem, pem));
        let parsed = self.read(&location).await?.map(parse).transpose();
        parsed.map_err(|cause| format!("{location} is left alone: {cause}; delete it to get a new one"))
    }

    /// The key and the chain go in one object, so that no reader sees a pair that does not match.
    pub async fn store(&self, name: &str, pem: &str) -> Result<(), String> {
        let location = self.location(name);
        let old = self.read(&location).await?;
        if self.write(&location, seal(pem).into(), old.as_ref()).await? {
            Ok(())
        } else {
            Err(format!("{location} changed while it was written"))
        }
    }

    /// The first replica to ask makes the key. The others lose the race to store theirs, and read that one.
    pub async fn account_key(&self, settings: &Acme) -> Result<PrivatePkcs8KeyDer<'static>, String> {
        let location = self.state.join("acme/account.pem");
        for _ in 0..3 {
            let stored = match settings.key_parameter() {
                Some(name) => {
                    self.aws.parameter(name).await.map_err(|error| error.to_string())?.map(String::into_bytes)
                }
                None => self.read(&location).await?.map(|object| object.bytes),
            };
            if let Some(bytes) = stored {
                let key = PrivatePkcs8KeyDer::from_pem_slice(
                    open(&bytes).map_err(|cause| format!("the account key: {cause}"))?,
                );
                return key.map_err(|_| "the account key is not PKCS#8 PEM, and is left alone".to_owned());
            }
            let pem = seal(&new_key().map_err(|error| error.to_string())?.serialize_pem());
            match settings.key_parameter() {
                Some(name) => self.aws.create_parameter(name, &pem).await.map_err(|error| error.to_string())?,
                None => _ = self.write(&location, pem.into(), None).await?,
            }
        }
        Err("the account key cannot be read back".to_owned())
    }

    /// With the object that it was read from, which a write must name.
    pub async fn ledger(&self) -> Result<(Ledger, Option<Object>), String> {
        let (ledger, object) = self.aws.load(&self.state.join(Ledger::PATH)).await?;
        Ok((ledger.unwrap_or_default(), object))
    }

    /// `false` if another replica wrote first.
    pub async fn replace_ledger(&self, ledger: &Ledger, old: Option<&Object>) -> Result<bool, String> {
        self.aws.save(&self.state.join(Ledger::PATH), ledger, old).await
    }

    fn location(&self, name: &str) -> Location {
        self.state.join(&format!("certs/{}.pem", name.replace('*', "_")))
    }

    async fn read(&self, location: &Location) -> Result<Option<Object>, String> {
        self.aws.read(location, text::MAX_FILE).await.map_err(|error| format!("{location}: {error}"))
    }

    async fn write(&self, location: &Location, bytes: Vec<u8>, old: Option<&Object>) -> Result<bool, String> {
        self.aws.write(location, bytes, old).await.map_err(|error| format!("{location}: {error}"))
    }
}

fn seal(pem: &str) -> String {
    format!("{HEADER}{VERSION}\n{pem}")
}

/// PEM without the header is taken too, so that users can bring their own.
fn open(bytes: &[u8]) -> Result<&[u8], String> {
    let version = bytes.strip_prefix(HEADER.as_bytes()).and_then(|rest| rest.split(u8::is_ascii_whitespace).next());
    if version.is_none_or(|version| version == VERSION.as_bytes()) {
        Ok(bytes)
    } else {
        Err("its format is from a newer berthgate".to_owned())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Users have stored this format. The sample is made here, so that the repository holds no private key.
    #[test]
    fn a_certificate_of_format_1_opens_and_a_newer_one_does_not() {
        let made = rcgen::generate_simple_self_signed(["*.example.com".to_owned()]).unwrap();
        let stored =
            |version| format!("# berthgate format {version}\n{}{}", made.signing_key.serialize_pem(), made.cert.pem());
        let first = stored(1);
        let pem = open(first.as_bytes()).unwrap();
        assert_eq!(Certificate::parse(pem, pem).unwrap().names, ["*.example.com"]);
        assert!(PrivatePkcs8KeyDer::from_pem_slice(pem).is_ok());
        assert!(open(stored(12).as_bytes()).is_err());
    }
}
