//! The keys that come from `session_secret`, so that every replica has them without sharing anything else.

use base64::Engine;
use base64::engine::general_purpose::{STANDARD, URL_SAFE, URL_SAFE_NO_PAD};
use p256::elliptic_curve::sec1::ToEncodedPoint;
use ring::aead::{AES_256_GCM, Aad, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use ring::rand::{SecureRandom, SystemRandom};
use ring::signature::{ECDSA_P256_SHA256_FIXED_SIGNING, EcdsaKeyPair, KeyPair};
use ring::{digest, hkdf};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

/// The DER that goes before a P-256 point to make a SubjectPublicKeyInfo.
const P256_INFO: &[u8] =
    b"\x30\x59\x30\x13\x06\x07\x2a\x86\x48\xce\x3d\x02\x01\x06\x08\x2a\x86\x48\xce\x3d\x03\x01\x07\x03\x42\x00";

/// One for each secret. The first seals and signs; all open, and all are published.
pub struct Keys(Vec<Key>);

pub struct Key {
    sealing: LessSafeKey,
    signing: EcdsaKeyPair,
    /// Shaped as a UUID, as an ALB's is.
    pub id: String,
}

impl Keys {
    /// `scope` keeps two logins with one secret apart.
    pub fn derive<'a>(secrets: impl Iterator<Item = &'a str>, scope: &str) -> Option<Self> {
        let keys = secrets.map(|secret| {
            let root = hkdf::Salt::new(hkdf::HKDF_SHA256, b"berthgate auth 1").extract(secret.as_bytes());
            let derive = |purpose: &str| {
                let mut bytes = [0; 32];
                root.expand(&[purpose.as_bytes(), scope.as_bytes()], hkdf::HKDF_SHA256)
                    .ok()?
                    .fill(&mut bytes)
                    .ok()
                    .map(|()| bytes)
            };
            let scalar = derive("sign")?;
            let point = p256::SecretKey::from_slice(&scalar).ok()?.public_key().to_encoded_point(false);
            let signing = EcdsaKeyPair::from_private_key_and_public_key(
                &ECDSA_P256_SHA256_FIXED_SIGNING,
                &scalar,
                point.as_bytes(),
                &SystemRandom::new(),
            );
            let id: String = digest::digest(&digest::SHA256, point.as_bytes())
                .as_ref()
                .iter()
                .map(|byte| format!("{byte:02x}"))
                .collect();
            Some(Key {
                sealing: LessSafeKey::new(UnboundKey::new(&AES_256_GCM, &derive("seal")?).ok()?),
                signing: signing.ok()?,
                id: format!("{}-{}-4{}-8{}-{}", &id[..8], &id[8..12], &id[12..15], &id[15..18], &id[18..30]),
            })
        });
        keys.collect::<Option<Vec<_>>>().filter(|keys| !keys.is_empty()).map(Self)
    }

    pub fn all(&self) -> &[Key] {
        &self.0
    }

    /// It opens only for the same `purpose`.
    pub fn seal(&self, purpose: &str, value: &impl Serialize) -> Option<String> {
        let mut nonce = [0; NONCE_LEN];
        let mut bytes = serde_json::to_vec(value).ok()?;
        SystemRandom::new().fill(&mut nonce).ok()?;
        self.0[0]
            .sealing
            .seal_in_place_append_tag(Nonce::assume_unique_for_key(nonce), Aad::from(purpose), &mut bytes)
            .ok()?;
        Some(URL_SAFE_NO_PAD.encode([&nonce[..], &bytes].concat()))
    }

    /// Also says whether it was sealed with an older secret.
    pub fn open<T: DeserializeOwned>(&self, purpose: &str, sealed: &[u8]) -> Option<(T, bool)> {
        let bytes = URL_SAFE_NO_PAD.decode(sealed).ok()?;
        let (nonce, rest) = bytes.split_first_chunk()?;
        self.0.iter().enumerate().find_map(|(at, key)| {
            let mut copy = rest.to_vec();
            let plain =
                key.sealing.open_in_place(Nonce::assume_unique_for_key(*nonce), Aad::from(purpose), &mut copy).ok()?;
            Some((serde_json::from_slice(plain).ok()?, at > 0))
        })
    }

    /// A JWT in the ALB's form, which keeps base64's padding.
    pub fn sign(&self, mut header: Value, claims: &impl Serialize) -> Option<String> {
        let key = &self.0[0];
        header["typ"] = "JWT".into();
        header["alg"] = "ES256".into();
        header["kid"] = key.id.as_str().into();
        let signed =
            format!("{}.{}", URL_SAFE.encode(header.to_string()), URL_SAFE.encode(serde_json::to_vec(claims).ok()?));
        let signature = key.signing.sign(&SystemRandom::new(), signed.as_bytes()).ok()?;
        Some(format!("{signed}.{}", URL_SAFE.encode(signature)))
    }
}

impl Key {
    pub fn pem(&self) -> String {
        let text = STANDARD.encode([P256_INFO, self.signing.public_key().as_ref()].concat());
        format!("-----BEGIN PUBLIC KEY-----\n{}\n{}\n-----END PUBLIC KEY-----\n", &text[..64], &text[64..])
    }

    pub fn jwk(&self) -> Value {
        let (x, y) = self.signing.public_key().as_ref()[1..].split_at(32);
        let x = URL_SAFE_NO_PAD.encode(x);
        let y = URL_SAFE_NO_PAD.encode(y);
        json!({"kty": "EC", "crv": "P-256", "alg": "ES256", "use": "sig", "kid": self.id, "x": x, "y": y})
    }
}
