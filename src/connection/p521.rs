//! The curve P-521, which Go has and ring does not.

use std::sync::Arc;

use p521::{
    SecretKey,
    ecdsa::{
        Signature, SigningKey, VerifyingKey,
        signature::{Signer as _, hazmat::PrehashVerifier},
    },
    pkcs8::DecodePrivateKey,
};
use ring::digest::{self, SHA256, SHA384, SHA512};
use rustls::{
    SignatureAlgorithm, SignatureScheme,
    crypto::WebPkiSupportedAlgorithms,
    pki_types::{AlgorithmIdentifier, InvalidSignature, PrivateKeyDer, SignatureVerificationAlgorithm, alg_id},
    sign,
};

const SCHEME: SignatureScheme = SignatureScheme::ECDSA_NISTP521_SHA512;
static CHECKS: [&dyn SignatureVerificationAlgorithm; 3] = [
    &Check(&SHA512, alg_id::ECDSA_SHA512),
    &Check(&SHA384, alg_id::ECDSA_SHA384),
    &Check(&SHA256, alg_id::ECDSA_SHA256),
];

/// Call it once: what it makes is never freed.
pub fn added_to(others: WebPkiSupportedAlgorithms) -> WebPkiSupportedAlgorithms {
    WebPkiSupportedAlgorithms {
        all: [others.all, &CHECKS].concat().leak(),
        mapping: [others.mapping, &[(SCHEME, &CHECKS[..1])]].concat().leak(),
    }
}

#[derive(Debug)]
struct Check(&'static digest::Algorithm, AlgorithmIdentifier);

impl SignatureVerificationAlgorithm for Check {
    fn verify_signature(&self, key: &[u8], message: &[u8], signature: &[u8]) -> Result<(), InvalidSignature> {
        // As a number it is the same, and a short one might be refused.
        let hash = digest::digest(self.0, message);
        let padded = [&vec![0; SHA512.output_len() - self.0.output_len()], hash.as_ref()].concat();
        let key = VerifyingKey::from_sec1_bytes(key).map_err(|_| InvalidSignature)?;
        Signature::from_der(signature).and_then(|it| key.verify_prehash(&padded, &it)).map_err(|_| InvalidSignature)
    }

    fn public_key_alg_id(&self) -> AlgorithmIdentifier {
        alg_id::ECDSA_P521
    }

    fn signature_alg_id(&self) -> AlgorithmIdentifier {
        self.1
    }
}

#[derive(Clone, Debug)]
struct Key(SigningKey);

pub fn signing_key(key: &PrivateKeyDer) -> Option<Arc<dyn sign::SigningKey>> {
    let der = key.secret_der();
    let secret = SecretKey::from_pkcs8_der(der).ok().or_else(|| SecretKey::from_sec1_der(der).ok())?;
    Some(Arc::new(Key(secret.into())))
}

impl sign::SigningKey for Key {
    fn choose_scheme(&self, offered: &[SignatureScheme]) -> Option<Box<dyn sign::Signer>> {
        offered.contains(&SCHEME).then(|| Box::new(self.clone()) as Box<dyn sign::Signer>)
    }

    fn algorithm(&self) -> SignatureAlgorithm {
        SignatureAlgorithm::ECDSA
    }
}

impl sign::Signer for Key {
    fn sign(&self, message: &[u8]) -> Result<Vec<u8>, rustls::Error> {
        let signature: Signature =
            self.0.try_sign(message).map_err(|error| rustls::Error::General(error.to_string()))?;
        Ok(signature.to_der().as_bytes().into())
    }

    fn scheme(&self) -> SignatureScheme {
        SCHEME
    }
}
