//! `sslmode` and the certificate files, with the meanings that libpq gives them.

use std::env;
use std::fmt::Display;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use cairnkv_engine::{Error, Result};
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::crypto::{self, WebPkiSupportedAlgorithms};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{CertificateError, ClientConfig, DigitallySignedStruct, RootCertStore, SignatureScheme};
use tokio_postgres::config::SslMode;
use tokio_postgres_rustls::MakeRustlsConnect;

use crate::address::{Address, invalid};

type Certificates = Vec<CertificateDer<'static>>;
type Verdict<T> = std::result::Result<T, rustls::Error>;

pub struct Tls {
    /// The ways to connect, in the order to try them.
    pub attempts: &'static [SslMode],
    pub connector: MakeRustlsConnect,
}

impl Tls {
    pub fn new(address: &Address) -> Result<Self> {
        let system = address.get("sslrootcert") == Some("system");
        let mode = address.get("sslmode").unwrap_or(if system { "verify-full" } else { "prefer" });
        let attempts: &[SslMode] = match mode {
            "disable" => &[SslMode::Disable],
            "allow" => &[SslMode::Disable, SslMode::Require],
            "prefer" => &[SslMode::Prefer, SslMode::Disable],
            "require" | "verify-ca" | "verify-full" => &[SslMode::Require],
            _ => {
                let modes = "disable, allow, prefer, require, verify-ca, verify-full";
                return Err(invalid(&format!("has an sslmode that is none of {modes}")));
            }
        };
        if system && mode != "verify-full" {
            return Err(Error::InvalidOption(format!(
                "sslmode={mode} is too weak for sslrootcert=system, as anyone can get a public certificate; \
                 use sslmode=verify-full"
            )));
        }
        let plain = mode == "disable" || address.is_unix_socket();
        #[allow(
            deprecated,
            reason = "ring lacks post-quantum key exchange, but builds with a C compiler alone"
        )]
        let provider = Arc::new(crypto::ring::default_provider());
        let verifier = Verifier {
            roots: if plain { None } else { Roots::load(address, mode)? },
            checks_name: mode == "verify-full",
            algorithms: provider.signature_verification_algorithms,
        };
        let builder = ClientConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .map_err(|error| Error::InvalidOption(format!("TLS cannot be set up: {error}")))?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(verifier));
        let config = match file(address, "sslcert", "postgresql.crt") {
            Some(path) if !plain && path.exists() => {
                let key_path = file(address, "sslkey", "postgresql.key").unwrap_or_default();
                let key = PrivateKeyDer::from_pem_file(&key_path)
                    .map_err(|_| unusable("sslkey", &key_path, "no unencrypted key can be read from it"))?;
                builder
                    .with_client_auth_cert(certificates("sslcert", &path)?, key)
                    .map_err(|error| unusable("sslkey", &key_path, error))?
            }
            _ => builder.with_no_client_auth(),
        };
        let attempts = if plain { &[SslMode::Disable] } else { attempts };
        Ok(Self { attempts, connector: MakeRustlsConnect::new(config) })
    }
}

fn file(address: &Address, parameter: &str, default_name: &str) -> Option<PathBuf> {
    address.get(parameter).map(PathBuf::from).or_else(|| {
        let directory = match cfg!(windows) {
            true => PathBuf::from(env::var_os("APPDATA")?).join("postgresql"),
            false => env::home_dir()?.join(".postgresql"),
        };
        Some(directory.join(default_name))
    })
}

fn unusable(parameter: &str, path: &Path, why: impl Display) -> Error {
    let path = path.display();
    Error::InvalidOption(format!("{path} cannot serve as {parameter} ({why}); set {parameter} to a PEM file"))
}

fn certificates(parameter: &str, path: &Path) -> Result<Certificates> {
    CertificateDer::pem_file_iter(path)
        .and_then(Iterator::collect)
        .map_err(|error| unusable(parameter, path, error))
}

#[derive(Debug)]
struct Roots {
    store: RootCertStore,
    certificates: Certificates,
}

impl Roots {
    /// A root file that exists is used in every mode. Only the verifying modes insist on one.
    fn load(address: &Address, mode: &str) -> Result<Option<Self>> {
        let path = file(address, "sslrootcert", "root.crt").unwrap_or_default();
        let certificates = if address.get("sslrootcert") == Some("system") {
            rustls_native_certs::load_native_certs().certs
        } else if path.exists() || mode.starts_with("verify") {
            certificates("sslrootcert", &path)?
        } else {
            return Ok(None);
        };
        let mut store = RootCertStore::empty();
        store.add_parsable_certificates(certificates.iter().cloned());
        if store.is_empty() {
            return Err(unusable("sslrootcert", &path, "it holds no certificate"));
        }
        Ok(Some(Self { store, certificates }))
    }

    /// A self-signed server certificate often calls itself an authority. OpenSSL accepts that when
    /// the very certificate is a root. webpki objects, but only after it has checked the dates.
    fn excuses(&self, certificate: &CertificateDer<'_>, error: &rustls::Error) -> bool {
        let rustls::Error::InvalidCertificate(CertificateError::Other(other)) = error else { return false };
        matches!(other.0.downcast_ref(), Some(webpki::Error::CaUsedAsEndEntity))
            && self.certificates.iter().any(|root| root[..] == certificate[..])
    }
}

#[derive(Debug)]
struct Verifier {
    roots: Option<Roots>,
    checks_name: bool,
    algorithms: WebPkiSupportedAlgorithms,
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _ocsp: &[u8],
        now: UnixTime,
    ) -> Verdict<ServerCertVerified> {
        if let Some(roots) = &self.roots {
            let (parsed, algorithms) = (ParsedCertificate::try_from(certificate)?, self.algorithms.all);
            verify_server_cert_signed_by_trust_anchor(&parsed, &roots.store, intermediates, now, algorithms)
                .or_else(|error| if roots.excuses(certificate, &error) { Ok(()) } else { Err(error) })?;
            if self.checks_name {
                verify_server_name(&parsed, name)?;
            }
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Verdict<HandshakeSignatureValid> {
        crypto::verify_tls12_signature(message, certificate, signature, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Verdict<HandshakeSignatureValid> {
        crypto::verify_tls13_signature(message, certificate, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
