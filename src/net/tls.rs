//! TLS settings. The provider is always named, since rustls cannot choose when a program enables two.

use std::sync::Arc;

use rustls::{
    ClientConfig, RootCertStore,
    crypto::{CryptoProvider, ring},
    pki_types::{CertificateDer, pem::PemObject},
};

use crate::error::{Result, ensure, error};

#[allow(deprecated, reason = "ring lacks post-quantum key exchange, but builds in seconds on every target")]
fn provider() -> Arc<CryptoProvider> {
    Arc::new(ring::default_provider())
}

fn certificates(pem: &[u8]) -> Result<Vec<CertificateDer<'static>>> {
    let found: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(without_mark(pem)).collect();
    let found =
        found.map_err(|cause| error!(InvalidSetting, "the certificates are not valid PEM: {cause}"))?;
    ensure!(!found.is_empty(), InvalidSetting, "the certificates' PEM text has no BEGIN CERTIFICATE section");
    Ok(found)
}

fn without_mark(text: &[u8]) -> &[u8] {
    text.strip_prefix("\u{feff}".as_bytes()).unwrap_or(text)
}

/// Trusts the given certificates, or else the system's.
pub(crate) fn client_config(trusted: Option<&[u8]>) -> Result<ClientConfig> {
    let mut roots = RootCertStore::empty();
    match trusted {
        Some(pem) => {
            for certificate in certificates(pem)? {
                roots
                    .add(certificate)
                    .map_err(|cause| error!(InvalidSetting, "a trusted certificate is unusable: {cause}"))?;
            }
        }
        None => drop(roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs)),
    }
    let builder = ClientConfig::builder_with_provider(provider()).with_safe_default_protocol_versions();
    Ok(builder
        .expect("ring supports the default versions")
        .with_root_certificates(roots)
        .with_no_client_auth())
}

pub(super) fn connector(trusted: Option<&[u8]>) -> Result<tokio_rustls::TlsConnector> {
    Ok(Arc::new(client_config(trusted)?).into())
}

#[cfg(feature = "relay")]
pub(crate) fn acceptor(chain: &[u8], key: &[u8]) -> Result<tokio_rustls::TlsAcceptor> {
    let key = rustls::pki_types::PrivateKeyDer::from_pem_slice(without_mark(key)).map_err(|cause| {
        error!(InvalidSetting, "the TLS key is no unencrypted private key in PEM: {cause}")
    })?;
    let builder =
        rustls::ServerConfig::builder_with_provider(provider()).with_safe_default_protocol_versions();
    let config = builder
        .expect("ring supports the default versions")
        .with_no_client_auth()
        .with_single_cert(certificates(chain)?, key);
    Ok(Arc::new(config.map_err(|cause| {
        error!(InvalidSetting, "the TLS certificate and key do not work together: {cause}")
    })?)
    .into())
}
