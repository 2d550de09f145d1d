//! What Go asks of the certificates that vouch for a server, and rustls does not.
//!
//! To rustls a root is only a name and a key. So a pinned server certificate would be an authority for every host, and
//! an authority would never expire. Nor does it read the key usage of an intermediate.

use std::{cell::RefCell, time::Duration};

use rustls::pki_types::{CertificateDer, SignatureVerificationAlgorithm, TrustAnchor, UnixTime};
use webpki::{EndEntityCert, VerifiedPath};
use x509_cert::{
    Version,
    certificate::{CertificateInner, Raw},
    der::{
        Decode,
        oid::{AssociatedOid, ObjectIdentifier, db::rfc5280},
    },
    ext::pkix::{BasicConstraints, ExtendedKeyUsage, KeyUsage},
};

/// Go takes a serial number of any length.
type Certificate = CertificateInner<Raw>;

/// The extensions that Go reads. It refuses a certificate in which any other is critical.
const UNDERSTOOD: [ObjectIdentifier; 10] = [
    rfc5280::ID_CE_KEY_USAGE,
    rfc5280::ID_CE_BASIC_CONSTRAINTS,
    rfc5280::ID_CE_SUBJECT_ALT_NAME,
    rfc5280::ID_CE_NAME_CONSTRAINTS,
    rfc5280::ID_CE_CRL_DISTRIBUTION_POINTS,
    rfc5280::ID_CE_POLICY_CONSTRAINTS,
    rfc5280::ID_CE_EXT_KEY_USAGE,
    rfc5280::ID_CE_CERTIFICATE_POLICIES,
    rfc5280::ID_CE_POLICY_MAPPINGS,
    rfc5280::ID_CE_INHIBIT_ANY_POLICY,
];

/// Fails unless some chain from the server's certificate to a root has only fit issuers. `anchors` are made from `roots`.
pub fn check_chain(
    leaf: &CertificateDer,
    intermediates: &[CertificateDer],
    anchors: &[TrustAnchor],
    roots: &[CertificateDer],
    now: UnixTime,
    algorithms: &[&dyn SignatureVerificationAlgorithm],
) -> Result<(), String> {
    let last_fault = RefCell::new(None);
    let check = |path: &VerifiedPath| {
        check_path(path, roots, Duration::from_secs(now.as_secs())).map_err(|fault| {
            last_fault.replace(Some(fault));
            webpki::Error::UnknownIssuer
        })
    };
    let leaf = EndEntityCert::try_from(leaf).map_err(|error| error.to_string())?;
    let usage = webpki::KeyUsage::server_auth();
    let verified = leaf.verify_for_usage(algorithms, anchors, intermediates, now, usage, None, Some(&check));
    verified.map(drop).map_err(|error| last_fault.take().unwrap_or_else(|| error.to_string()))
}

/// For a server whose own certificate is the authority.
pub fn check_pinned(leaf: &CertificateDer) -> Result<(), String> {
    check_purpose(&parse(leaf)?).map_err(|fault| format!("it {fault}: give the server another"))
}

fn check_path(path: &VerifiedPath, roots: &[CertificateDer], now: Duration) -> Result<(), String> {
    let mut below = 0;
    for intermediate in path.intermediate_certificates() {
        let fit = check_issuer(&parse(&intermediate.der())?, below, now);
        fit.map_err(|fault| format!("an intermediate certificate {fault}: give the server another chain"))?;
        below += 1;
    }
    // An authority that has been renewed is there twice, with one name and one key.
    let is_the_anchor = |root: &&CertificateDer| webpki::anchor_from_trusted_cert(root).as_ref() == Ok(path.anchor());
    let mut verdict = Err("is unknown".to_owned());
    for root in roots.iter().filter(is_the_anchor) {
        verdict = verdict.or_else(|_| check_issuer(&parse(root)?, below, now));
    }
    let cure = "set certificate-authority to the server's present authority, or to the server's own certificate";
    verdict.map_err(|fault| format!("the certificate that has signed it {fault}: {cure}"))
}

/// `below` is the number of intermediates between it and the server's certificate.
fn check_issuer(issuer: &Certificate, below: usize, now: Duration) -> Result<(), String> {
    let validity = issuer.tbs_certificate().validity();
    if now > validity.not_after.to_unix_duration() {
        return Err(format!("expired at {}", validity.not_after));
    } else if now < validity.not_before.to_unix_duration() {
        return Err(format!("is not valid before {}", validity.not_before));
    }
    let constraints = extension::<BasicConstraints>(issuer)?;
    // The first version of X.509 has no way to say so.
    let is_authority = constraints.as_ref().map_or(issuer.tbs_certificate().version() != Version::V3, |it| it.ca);
    let may_sign = extension::<KeyUsage>(issuer)?.is_none_or(|usage| usage.key_cert_sign());
    if !is_authority || !may_sign {
        return Err("is not an authority".into());
    }
    if constraints.and_then(|it| it.path_len_constraint).is_some_and(|most| below > usize::from(most)) {
        return Err("allows no chain this long".into());
    }
    check_purpose(issuer)
}

fn check_purpose(certificate: &Certificate) -> Result<(), String> {
    let extensions = certificate.tbs_certificate().extensions().into_iter().flatten();
    if let Some(unknown) = extensions.filter(|it| it.critical).find(|it| !UNDERSTOOD.contains(&it.extn_id)) {
        return Err(format!("has the unknown critical extension {}", unknown.extn_id));
    }
    let serves =
        |usage: &ObjectIdentifier| [rfc5280::ID_KP_SERVER_AUTH, rfc5280::ANY_EXTENDED_KEY_USAGE].contains(usage);
    match extension::<ExtendedKeyUsage>(certificate)? {
        Some(ExtendedKeyUsage(usages)) if !usages.iter().any(serves) => Err("is not for servers".into()),
        _ => Ok(()),
    }
}

fn parse(der: &[u8]) -> Result<Certificate, String> {
    Certificate::from_der(der).map_err(|error| format!("cannot be read ({error})"))
}

fn extension<T: AssociatedOid + for<'a> Decode<'a>>(certificate: &Certificate) -> Result<Option<T>, String> {
    let mut extensions = certificate.tbs_certificate().extensions().into_iter().flatten();
    let value = extensions.find(|it| it.extn_id == T::OID).map(|it| T::from_der(it.extn_value.as_bytes()));
    value.transpose().map_err(|_| format!("has the extension {}, which cannot be read", T::OID))
}
