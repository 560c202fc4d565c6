//! Each `sslmode` against servers whose certificates are made here.

use std::process::Command;
use std::time::Duration;
use std::{env, fs};

use cairnkv_engine::{Error, Result};
use cairnkv_engine_postgres::{Options, Postgres};
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use serde_json::json;

use crate::own_server::OwnServer;
use crate::support::{sql_at, url_parts};

/// The server admits `plain` only without TLS, `secure` only with it, and `holder` by certificate.
const ACCESS: &str = "host all postgres 127.0.0.1/32 scram-sha-256\nhostnossl all plain 127.0.0.1/32 trust\n\
    hostssl all secure 127.0.0.1/32 trust\nhostssl all holder 127.0.0.1/32 cert\n";

fn parameters(common_name: &str, host: &str) -> CertificateParams {
    let mut parameters = CertificateParams::new([host.to_owned()]).unwrap();
    parameters.distinguished_name.push(DnType::CommonName, common_name);
    parameters
}

fn authority(name: &str) -> CertifiedIssuer<'static, KeyPair> {
    let mut parameters = parameters(name, "127.0.0.1");
    parameters.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    CertifiedIssuer::self_signed(parameters, KeyPair::generate().unwrap()).unwrap()
}

fn start(certificate: &str, key: &str, root: &str) -> OwnServer {
    let server = OwnServer::start(json!({
        "settings": { "ssl": "on", "ssl_ca_file": "root.crt" },
        "files": { "server.crt": certificate, "server.key": key, "root.crt": root, "pg_hba.conf": ACCESS },
    }));
    let roles = ["plain", "secure", "holder"].map(|role| format!("CREATE ROLE {role} LOGIN SUPERUSER;"));
    sql_at(&server.url, &roles.concat());
    server
}

fn open(url: String) -> Result<()> {
    Postgres::open(Options { url, timeout: Duration::from_secs(60), ..Options::default() }).map(drop)
}

/// Opens `url` in a process of its own, which has no environment but `variables`.
fn outcome(url: &str, variables: &[(&str, &str)]) -> String {
    let mut command = Command::new(env::current_exe().unwrap());
    command.args(["--exact", "tls::a_server_without_tls_is_refused_when_tls_is_required", "--nocapture"]);
    command.env_clear().envs(env::var("SystemRoot").map(|root| ("SystemRoot", root)));
    let output = command.env("CAIRNKV_TEST_OPEN", url).envs(variables.iter().copied()).output().unwrap();
    String::from_utf8(output.stderr).unwrap()
}

#[test]
fn a_server_without_tls_is_refused_when_tls_is_required() {
    // This test is also the program that `outcome` runs.
    if let Ok(url) = env::var("CAIRNKV_TEST_OPEN") {
        return eprint!("{:?}", open(url));
    }
    let server = OwnServer::start(json!({}));
    let error = open(format!("{}?sslmode=require", server.url)).unwrap_err();
    assert!(matches!(&error, Error::Unavailable(why) if why.contains("does not support TLS")), "{error}");
    open(format!("{}?sslmode=prefer", server.url)).unwrap();
}

#[test]
fn each_mode_encrypts_and_verifies_as_libpq_does() {
    let (ours, key, directory) =
        (authority("ours"), KeyPair::generate().unwrap(), tempfile::tempdir().unwrap());
    let sign = |name, host| parameters(name, host).signed_by(&key, &ours).unwrap().pem();
    let file = |name: &str, text: String| {
        let path = directory.path().join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(&path, text).unwrap();
        path.to_str().unwrap().to_owned()
    };
    let (root, other) = (file("ours.crt", ours.pem()), file("other.crt", authority("other").pem()));
    let (holder, holder_key) =
        (file("holder.crt", sign("holder", "holder")), file("key", key.serialize_pem()));
    file("home/.postgresql/root.crt", authority("other").pem());
    file("home/postgresql/root.crt", authority("other").pem());
    let server = start(&sign("server", "localhost"), &key.serialize_pem(), &ours.pem());
    let (login, address, _) = url_parts(&server.url);
    let (port, empty) = (address.split_once(':').unwrap().1, directory.path().to_str().unwrap());
    let check = |who: &str, query: &str, variables: &[(&str, &str)], expected: &str| {
        let variables = [&[("HOME", empty), ("APPDATA", empty)], variables].concat();
        let found = outcome(&format!("postgres://{who}:{port}/postgres?{query}"), &variables);
        assert!(found.contains(expected), "{who} {query}: {found}");
    };
    let (plain, secure, named) = ("plain@127.0.0.1", "secure@127.0.0.1", "secure@localhost");
    let (ok, refused, untrusted) = ("Ok(())", "pg_hba.conf", "UnknownIssuer");
    for (who, query, expected) in [
        (plain, "sslmode=disable", ok),
        (secure, "sslmode=disable", refused),
        (plain, "sslmode=allow", ok),
        (secure, "sslmode=allow", ok),
        (plain, "", ok),
        (secure, "", ok),
        (plain, "sslmode=require", refused),
        (secure, "sslmode=require", ok),
        (secure, &format!("sslmode=require&sslrootcert={other}"), untrusted),
        (secure, "sslmode=verify-ca", "InvalidOption"),
        (secure, &format!("sslmode=verify-ca&sslrootcert={root}"), ok),
        (secure, &format!("sslmode=verify-ca&sslrootcert={other}"), untrusted),
        (secure, &format!("sslmode=verify-full&sslrootcert={root}"), "not valid for name"),
        (named, &format!("sslmode=verify-full&sslrootcert={root}"), ok),
        (named, &format!("sslmode=verify-full&sslrootcert={other}"), untrusted),
        (named, "sslmode=require&sslrootcert=system", "too weak"),
        (named, "sslmode=sometimes", "InvalidOption"),
        ("holder@127.0.0.1", "sslmode=require", "client certificate"),
        ("holder@127.0.0.1", &format!("sslmode=require&sslcert={holder}&sslkey={holder_key}"), ok),
    ] {
        check(who, query, &[], expected);
    }
    check(named, "sslrootcert=system", &[("SSL_CERT_FILE", &root)], ok);
    check(secure, "sslrootcert=system", &[("SSL_CERT_FILE", &root)], "not valid for name");
    check(named, "sslrootcert=system", &[("SSL_CERT_FILE", &other)], untrusted);
    let home = format!("{empty}/home");
    check(secure, "sslmode=require", &[("HOME", &home), ("APPDATA", &home)], untrusted);
    check(plain, "", &[("PGSSLMODE", "require")], refused);
    let password = login.rsplit_once(':').unwrap().1;
    check("postgres@127.0.0.1", "channel_binding=require", &[("PGPASSWORD", password)], ok);
    check("postgres@127.0.0.1", "", &[], "password missing");
}

#[test]
fn a_self_signed_certificate_is_trusted_only_as_its_own_root() {
    let (own, directory) = (authority("own"), tempfile::tempdir().unwrap());
    let server = start(&own.pem(), &own.key().serialize_pem(), &own.pem());
    for (root, trusted) in [(own.pem(), true), (authority("own").pem(), false)] {
        let path = directory.path().join("root.crt");
        fs::write(&path, root).unwrap();
        let outcome = open(format!("{}?sslmode=verify-full&sslrootcert={}", server.url, path.display()));
        assert_eq!(outcome.is_ok(), trusted, "{outcome:?}");
    }
}
