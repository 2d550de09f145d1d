//! TLS that trusts the servers that Go's does. rustls alone is stricter in some ways, for no gain in safety, and laxer
//! in others: see [`super::issuers`].

use std::{
    path::PathBuf,
    sync::{Arc, LazyLock, Mutex},
};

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

use super::{credentials::FILES_LAST, issuers, kubeconfig::read_file, p521};
use crate::machine::{Instant, lock};

static ALGORITHMS: LazyLock<WebPkiSupportedAlgorithms> =
    LazyLock::new(|| p521::added_to(provider().signature_verification_algorithms));
static SYSTEM: LazyLock<Arc<Authorities>> =
    LazyLock::new(|| Authorities::new(rustls_native_certs::load_native_certs().certs).into());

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
    /// With when they were read, and the file that they are read from again, so that they can be rotated.
    Given(Mutex<(Arc<Authorities>, Instant)>, Option<PathBuf>),
    System,
    /// `insecure-skip-tls-verify`.
    Anyone,
}

impl Verifier {
    pub fn new(authority: Option<&[u8]>, file: Option<PathBuf>, insecure: bool) -> Result<Self, String> {
        match (authority.map(|pem| Authorities::new(certificates(pem))), insecure) {
            (Some(_), true) => {
                Err("it has both a certificate-authority and insecure-skip-tls-verify: remove one".into())
            }
            (Some(given), false) if given.roots.is_empty() => {
                Err("certificate-authority holds no certificate: give one in PEM".into())
            }
            (Some(given), false) => Ok(Self::Given(Mutex::new((given.into(), Instant::now())), file)),
            (None, true) => Ok(Self::Anyone),
            (None, false) => Ok(Self::System),
        }
    }

    /// `None` if anyone will do.
    fn authorities(&self, now: Instant) -> Option<Arc<Authorities>> {
        let (mut known, file) = match self {
            Self::Given(known, file) => (lock(known), file),
            Self::System => return Some(SYSTEM.clone()),
            Self::Anyone => return None,
        };
        if let Some(file) = file.as_ref().filter(|_| now > known.1 + FILES_LAST) {
            let fresh = read_file(file).ok().map(|pem| Authorities::new(certificates(&pem)));
            *known = (fresh.filter(|it| !it.roots.is_empty()).map_or_else(|| known.0.clone(), Arc::new), now);
        }
        Some(known.0.clone())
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
        let Some(authorities) = self.authorities(Instant::now()) else { return Ok(ServerCertVerified::assertion()) };
        let Authorities { roots, certificates } = &*authorities;
        let parsed = ParsedCertificate::try_from(leaf)?;
        match verify_server_cert_signed_by_trust_anchor(&parsed, roots, chain, now, ALGORITHMS.all) {
            // The server's own certificate is the authority. Its dates are checked before either of these is found.
            Err(Error::InvalidCertificate(error)) if certificates.contains(leaf) && is_about_issuer(&error) => {
                issuers::check_pinned(leaf).map_err(not_trusted)?;
            }
            Err(Error::InvalidCertificate(error)) if is_about_issuer(&error) => {
                let cure = "set certificate-authority to the server's authority, or to the server's own certificate";
                return Err(Error::General(format!("the server's certificate is not trusted ({error}): {cure}")));
            }
            Err(error) => return Err(error),
            // A certificate that is pinned is its own chain, whoever has signed it.
            Ok(()) if certificates.contains(leaf) => {}
            Ok(()) => {
                issuers::check_chain(leaf, chain, &roots.roots, certificates, now, ALGORITHMS.all)
                    .map_err(not_trusted)?;
            }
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

fn not_trusted(why: String) -> Error {
    Error::General(format!("the server's certificate is not trusted: {why}"))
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

/// A client's certificate and key, from PEM. The certificate may be of any version.
pub fn certified(chain: &[u8], key: &[u8]) -> Result<Arc<CertifiedKey>, String> {
    let chain = Some(certificates(chain)).filter(|chain| !chain.is_empty());
    let chain = chain.ok_or("client-certificate holds no certificate: give one in PEM")?;
    let key =
        PrivateKeyDer::from_pem_slice(key).map_err(|_| "client-key holds no key: give one in PEM, unencrypted")?;
    let key = ring::sign::any_supported_type(&key).ok().or_else(|| p521::signing_key(&key));
    let key = key.ok_or("client-key cannot be used: use RSA of 2048 to 4096 bits, Ed25519, P-256, P-384 or P-521")?;
    let certified = CertifiedKey::new(chain, key);
    if certified.keys_match() == Err(rustls::InconsistentKeys::KeyMismatch.into()) {
        return Err("client-key is not the key of client-certificate: give the two that go together".into());
    }
    Ok(Arc::new(certified))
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_authority_file_is_read_again_and_one_that_is_empty_changes_nothing() {
        let [old, new] = [(); 2].map(|()| rcgen::generate_simple_self_signed(["a".to_owned()]).unwrap().cert);
        let file = tempfile::NamedTempFile::new().unwrap();
        let verifier = Verifier::new(Some(old.pem().as_bytes()), Some(file.path().into()), false).unwrap();
        let after = |turns| verifier.authorities(Instant::now() + FILES_LAST * turns).unwrap().certificates[0].clone();
        assert_eq!(after(2), *old.der());
        std::fs::write(&file, new.pem()).unwrap();
        assert_eq!((after(2), after(4)), (old.der().clone(), new.der().clone()));
    }
}
