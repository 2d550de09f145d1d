//! TLS that accepts what Go's does, where rustls alone is stricter for no gain in safety.

use std::sync::{Arc, LazyLock};

use rustls::{
    CertificateError, ClientConfig, DigitallySignedStruct, Error, RootCertStore, SignatureScheme,
    client::{
        Resumption,
        danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
        verify_server_cert_signed_by_trust_anchor, verify_server_name,
    },
    crypto::{CryptoProvider, WebPkiSupportedAlgorithms, ring, verify_tls12_signature, verify_tls13_signature},
    pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime, pem::PemObject},
    server::ParsedCertificate,
    sign::{CertifiedKey, SingleCertAndKey},
};

use super::p521;

static ALGORITHMS: LazyLock<WebPkiSupportedAlgorithms> =
    LazyLock::new(|| p521::added_to(provider().signature_verification_algorithms));
static SYSTEM: LazyLock<Authorities> =
    LazyLock::new(|| Authorities::new(rustls_native_certs::load_native_certs().certs));

#[allow(
    deprecated,
    reason = "ring has no post-quantum key exchange, but it is the client's provider, and one is enough"
)]
pub fn provider() -> CryptoProvider {
    ring::default_provider()
}

#[derive(Debug)]
pub struct Authorities {
    roots: RootCertStore,
    certificates: Vec<CertificateDer<'static>>,
}

impl Authorities {
    fn new(certificates: Vec<CertificateDer<'static>>) -> Self {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(certificates.iter().cloned());
        Self { roots, certificates }
    }
}

/// Whom a server's certificate must come from.
#[derive(Debug)]
pub enum Verifier {
    Given(Authorities),
    System,
    /// `insecure-skip-tls-verify`.
    Anyone,
}

impl Verifier {
    pub fn new(authority: Option<&[u8]>, insecure: bool) -> Result<Self, String> {
        match (authority.map(|pem| Authorities::new(certificates(pem))), insecure) {
            (Some(_), true) => {
                Err("it has both a certificate-authority and insecure-skip-tls-verify: remove one".into())
            }
            (Some(given), false) if given.roots.is_empty() => {
                Err("certificate-authority holds no certificate: give one in PEM".into())
            }
            (Some(given), false) => Ok(Self::Given(given)),
            (None, true) => Ok(Self::Anyone),
            (None, false) => Ok(Self::System),
        }
    }
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        leaf: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let Authorities { roots, certificates } = match self {
            Self::Given(given) => given,
            Self::System => &SYSTEM,
            Self::Anyone => return Ok(ServerCertVerified::assertion()),
        };
        let parsed = ParsedCertificate::try_from(leaf)?;
        match verify_server_cert_signed_by_trust_anchor(&parsed, roots, chain, now, ALGORITHMS.all) {
            // The server's own certificate is the authority. Its dates are checked before either of these is found.
            Err(Error::InvalidCertificate(error)) if certificates.contains(leaf) && is_about_issuer(&error) => {}
            Err(Error::InvalidCertificate(error)) if is_about_issuer(&error) => {
                let cure = "set certificate-authority to the server's authority, or to the server's own certificate";
                return Err(Error::General(format!("the server's certificate is not trusted ({error}): {cure}")));
            }
            other => other?,
        }
        verify_server_name(&parsed, name).map(|()| ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls12_signature(message, certificate, signed, &ALGORITHMS)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls13_signature(message, certificate, signed, &ALGORITHMS)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        ALGORITHMS.supported_schemes()
    }
}

fn is_about_issuer(error: &CertificateError) -> bool {
    match error {
        CertificateError::Other(other) => format!("{other:?}").contains("CaUsedAsEndEntity"),
        other => *other == CertificateError::UnknownIssuer,
    }
}

fn certificates(pem: &[u8]) -> Vec<CertificateDer<'static>> {
    CertificateDer::pem_slice_iter(pem).flatten().collect()
}

/// A client's certificate and key, from PEM. The certificate is sent unread, so it may be of any version.
pub fn certified(chain: &[u8], key: &[u8]) -> Result<Arc<CertifiedKey>, String> {
    let chain = Some(certificates(chain)).filter(|chain| !chain.is_empty());
    let chain = chain.ok_or("client-certificate holds no certificate: give one in PEM")?;
    let key =
        PrivateKeyDer::from_pem_slice(key).map_err(|_| "client-key holds no key: give one in PEM, unencrypted")?;
    let key = ring::sign::any_supported_type(&key).ok().or_else(|| p521::signing_key(&key));
    let key = key.ok_or("client-key cannot be used: use RSA of 2048 to 4096 bits, Ed25519, P-256, P-384 or P-521")?;
    Ok(Arc::new(CertifiedKey::new(chain, key)))
}

pub fn config(verifier: Arc<Verifier>, certificate: Option<Arc<CertifiedKey>>) -> Result<ClientConfig, Error> {
    let builder = ClientConfig::builder_with_provider(provider().into())
        .with_safe_default_protocol_versions()?
        .dangerous()
        .with_custom_certificate_verifier(verifier);
    let mut config = match certificate {
        Some(certificate) => builder.with_client_cert_resolver(Arc::new(SingleCertAndKey::from(certificate))),
        None => builder.with_no_client_auth(),
    };
    config.resumption = Resumption::disabled();
    Ok(config)
}
